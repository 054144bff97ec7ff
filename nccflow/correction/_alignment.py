"""Everything that is estimated about the volumes of some runs, apart from their values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from nccflow.core import InputError
from nccflow.correction._runs import USUAL_READOUT, Run, invalid
from nccflow.correction._warps import N_EDDY, Field, Warp

_RANK = 0.1  # A direction that the gradients span less than this is not extrapolated to.


@dataclass(eq=False)
class Alignment:
    """Volumes are counted through all runs. The reference grid is that of the first run."""

    poses: NDArray[np.float64]
    """(volumes, 4, 4): from the scanner's coordinates in the reference to those in a volume."""
    eddy: NDArray[np.float64]
    """(volumes, terms): millimetres along the phase-encoding axis, at `radius` from `centre`."""
    gains: NDArray[np.float64]
    """(volumes,): what the values are divided by."""
    levels: NDArray[np.float64]
    """(volumes,): the mean of the valid slices over the brain."""
    lost: NDArray[np.bool_]
    """(volumes, slices of the thickest run)."""
    brain: NDArray[np.bool_]
    """Where on the reference grid the volumes were compared."""
    centre: NDArray[np.float64]
    """Of the brain in the reference, in the scanner's coordinates."""
    radius: float
    """Of the brain: the root mean square distance from the centre."""
    field: NDArray[np.float32] | None
    """In Hz, on the reference grid."""
    affine: NDArray[np.float64]
    """Of the reference grid."""
    counts: NDArray[np.intp]
    """The number of volumes in each run."""
    paths: NDArray[np.float64] | None = None
    """(volumes, slices, 6): the `rigid` step about `centre` that precedes the volume's pose, for
    each slice. It is zero in a volume that moved as a whole, and None if none was examined."""
    slice_motion: NDArray[np.float64] | None = None
    """(volumes,): how far those steps move the brain in mm, or NaN if it was not examined."""

    @classmethod
    def still(
        cls, runs: Sequence[Run], brain: NDArray[np.bool_], field: NDArray | None
    ) -> "Alignment":
        """Return the alignment of a head that never moved."""
        count, affine = sum(map(len, runs)), runs[0].affine
        positions = np.argwhere(brain) @ affine[:3, :3].T + affine[:3, 3]
        return cls(
            np.tile(np.eye(4), (count, 1, 1)),
            np.zeros((count, N_EDDY)),
            np.ones(count),
            np.ones(count),
            np.zeros((count, max(run.n_slices for run in runs)), bool),
            brain,
            positions.mean(axis=0),
            float(np.sqrt(positions.var(axis=0).sum())),
            field,
            affine,
            np.array([len(run) for run in runs]),
        )

    def to_arrays(self) -> dict[str, NDArray]:
        """Return what `np.savez` can store, and `from_arrays` reads."""
        return {name: np.asarray(x) for name, x in vars(self).items() if x is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray]) -> "Alignment":
        found: dict = {"field": None, **arrays, "radius": float(arrays["radius"])}
        return cls(**found)

    def warp(self, volume: int, run: Run) -> Warp:
        """Return the warp of a `volume` of `run`."""
        inverse, axis = np.linalg.inv(run.affine), run.axis or 0
        origin = inverse[:3, :3] @ self.centre + inverse[:3, 3]
        return Warp(
            inverse @ self.poses[volume] @ self.affine,
            run.shape,
            axis,
            self.eddy[volume] / run.voxel_size[axis],
            np.array([origin, run.voxel_size / self.radius]),
            run.sign * (run.readout_time or USUAL_READOUT),
        )

    def motion(self) -> NDArray[np.float64]:
        """Return (volumes, 6): how far the centre moved, and the rotation vector in radians."""
        turns = self.poses[:, :3, :3]
        shifts = turns @ self.centre + self.poses[:, :3, 3] - self.centre
        return np.hstack([shifts, Rotation.from_matrix(turns).as_rotvec()])

    def within(self, number: int, run: Run, brain: NDArray[np.bool_]) -> "Alignment":
        """Return the alignment of run `number` to its own most typical volume, without a field."""
        if len(run) != self.counts[number]:
            raise InputError("The alignment belongs to other runs; estimate it from these.")
        own = np.repeat(np.arange(len(self.counts)), self.counts) == number
        names = ("poses", "eddy", "gains", "levels", "lost")
        part = replace(self, **{name: getattr(self, name)[own] for name in names})
        part.paths = part.slice_motion = None
        moves = part.motion() * np.repeat([1, self.radius], 3)
        typical = np.argmin(np.linalg.norm(moves - np.median(moves, axis=0), axis=1))
        poses = part.poses @ np.linalg.inv(part.poses[typical])
        counts = self.counts[[number]]
        return replace(part, poses=poses, brain=brain, field=None, affine=run.affine, counts=counts)


class Sample(NamedTuple):
    """One volume at points of the reference."""

    values: NDArray[np.float32]
    covered: NDArray[np.bool_]
    """Where the points lay in the field of view."""
    valid: NDArray[np.bool_]
    """Where they also lay clear of lost slices."""
    jacobian: NDArray[np.float32]


class Volumes:
    """The volumes of some runs, counted through, each with the warp that it has at present."""

    def __init__(self, runs: Sequence[Run], alignment: Alignment) -> None:
        self.runs, self.alignment = runs, alignment
        self.field = None if alignment.field is None else Field(alignment.field)
        self.cached: dict[int, NDArray[np.float32]] = {}
        """A cache of the volumes that are read often."""
        self.owner = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
        self._within = np.concatenate([np.arange(len(run)) for run in runs])
        self.bvals = np.concatenate([run.bvals for run in runs])
        self.gradients = np.concatenate([run.bvecs @ run.axes.T for run in runs])
        """The directions in the scanner's axes."""

    def __len__(self) -> int:
        return len(self.owner)

    def measured(self, number: int | None = None) -> NDArray[np.intp]:
        """Return the volumes of one run or of all, without the scanner's trace images."""
        usable = (self.bvals == 0) | (np.linalg.norm(self.gradients, axis=1) > 0.5)
        return np.flatnonzero(usable if number is None else usable & (self.owner == number))

    def run(self, volume: int) -> Run:
        return self.runs[self.owner[volume]]

    def values(self, volume: int) -> NDArray[np.float32]:
        cached = self.cached.get(volume)
        return self.run(volume).volume(self._within[volume]) if cached is None else cached

    def interpolated(self, volume: int) -> NDArray[np.float32]:
        """Return the values, with each lost slice filled from the valid ones on both sides."""
        values, lost = self.values(volume), self.lost(volume)
        if lost.all() or not lost.any():
            return values
        values, valid = values.copy(), np.flatnonzero(~lost)
        slices = np.moveaxis(values, self.run(volume).slice_axis, 0)
        for index in np.flatnonzero(lost):
            place = np.interp(index, valid, np.arange(len(valid)))
            below, above, share = valid[int(place)], valid[int(np.ceil(place))], place % 1
            slices[index] = (1 - share) * slices[below] + share * slices[above]
        return values

    def missing(self, volume: int) -> NDArray[np.bool_]:
        """Return where a volume holds no valid number. `values` has zeros there."""
        return invalid(self.run(volume).data[..., self._within[volume]])

    def warp(self, volume: int) -> Warp:
        return self.alignment.warp(volume, self.run(volume))

    def lost(self, volume: int) -> NDArray[np.bool_]:
        return self.alignment.lost[volume, : self.run(volume).n_slices]

    def path(self, volume: int) -> NDArray[np.float64]:
        """Return the (slices, 6) steps from the volume's pose to that of each slice."""
        paths, count = self.alignment.paths, self.run(volume).n_slices
        return np.zeros((count, 6)) if paths is None else paths[volume, :count]

    def directions(self) -> NDArray[np.float64]:
        """Return the directions as the head saw them, in the scanner's axes of the reference."""
        return np.einsum("vji,vj->vi", self.alignment.poses[:, :3, :3], self.gradients)

    def eddy_design(self, chosen: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return the gradients over the strongest, in which eddy currents are nearly linear."""
        bvals = self.bvals[chosen]
        return self.gradients[chosen] * np.sqrt(bvals / max(bvals.max(), 1))[:, None]

    def copy_poses(self, known: NDArray[np.intp], chosen: NDArray[np.intp]) -> None:
        """Give each `chosen` volume the pose of the last `known` one before it, or of the first."""
        if known.size:
            before = known[np.maximum(np.searchsorted(known, chosen) - 1, 0)]
            self.alignment.poses[chosen] = self.alignment.poses[before]

    def predict_eddy(self, known: NDArray[np.intp], chosen: NDArray[np.intp]) -> None:
        """Give the `chosen` volumes the eddy currents of a linear fit to the `known` ones."""
        terms = self.alignment.eddy
        known = known[terms[known].any(axis=1)]
        if known.size:
            design = self.eddy_design(np.r_[known, chosen])
            weights = np.linalg.lstsq(design[: len(known)], terms[known], rcond=_RANK)[0]
            terms[chosen] = design[len(known) :] @ weights

    def read(
        self, volume: int, image: Callable, points: NDArray, offsets: NDArray | None
    ) -> Sample:
        """Read an `image` of a volume at `points` of the reference, whose field is `offsets`."""
        warp, lost = self.warp(volume), self.lost(volume)
        at, jacobian = warp.locate(points, offsets)
        values, covered = image(at), warp.covers(at)
        values *= jacobian
        valid = covered & ~near_slices(at[self.run(volume).slice_axis], lost)
        return Sample(values, covered, valid, jacobian)


def near_slices(position: NDArray, slices: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which positions along the slice axis draw on one of the chosen `slices`."""
    if not slices.any():
        return np.zeros(len(position), bool)
    nearest = np.clip(position + 0.02, 0, len(slices) - 1).astype(np.int32)
    following = np.clip(position + 0.98, 0, len(slices) - 1).astype(np.int32)
    return slices[nearest] | slices[following]
