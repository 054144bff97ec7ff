"""A series as it was acquired: its values, its table, its grid and how it was encoded."""

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import PHASE_ENCODINGS, InputError, check_choice
from nccflow.kernels import as_mask, reordered
from nccflow.masking import brain_mask

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

USUAL_READOUT = 0.05  # In seconds. Any value gives the same images if all runs share it.
PARALLEL = 0.85  # The cosine between two phase-encoding axes that count as one: about 30°.
_LEAST_BRAIN = 500  # Voxels. Fewer do not fix the sixteen numbers of each volume.
_LEAST_SIZE = 5  # Fewer slices show no motion across them, and need not even be neighbours.
# A spike is _SPIKE times as bright as all but _MOST_SPIKES voxels. Fat and fluid stay below 4.
_SPIKE, _MOST_SPIKES = 10, 100
_LONGEST_READOUT = 1.0  # In seconds. A larger number was meant as milliseconds.


@dataclass(frozen=True, eq=False)
class Run:
    """One series from the scanner.

    Parameters
    ----------
    data
        (x, y, z, volumes), or one 3-D image.
    gtab
        Its directions are along the array's axes. None means that no volume is weighted.
    affine
        From voxels to the scanner's millimetres.
    phase_encoding
        As BIDS's PhaseEncodingDirection: "i", "j" or "k", followed by "-" for the opposite
        direction. Followed by "?", the axis is known but the direction is not.
    readout_time
        BIDS's TotalReadoutTime, in seconds. It is 0 for an undistorted image for the field.
    slice_axis
        The array axis along which the slices were acquired.
    slice_times
        BIDS's SliceTiming. Slices with the same time were excited together (multiband).
    """

    data: NDArray
    gtab: "GradientTable | None"
    affine: NDArray
    _: KW_ONLY
    phase_encoding: str | None = None
    readout_time: float | None = None
    slice_axis: int = 2
    slice_times: NDArray | None = None

    __module__ = "nccflow.correction"

    def __post_init__(self) -> None:
        data = _checked_data(np.asarray(self.data))
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "affine", _checked_affine(np.asarray(self.affine, float)))
        if self.gtab is not None:
            _check_table(self.gtab, data.shape[3])
        if self.phase_encoding is not None:
            check_choice("phase_encoding", self.phase_encoding, PHASE_ENCODINGS)
        time = self.readout_time
        if time is not None and not (
            isinstance(time, numbers.Real) and 0 <= float(time) < _LONGEST_READOUT
        ):
            raise InputError(f"The readout time must be in seconds, such as 0.05, not {time!r}.")
        if self.slice_axis not in (0, 1, 2):
            raise InputError(f"slice_axis must be 0, 1 or 2, not {self.slice_axis!r}.")
        if self.slice_times is not None and np.shape(self.slice_times) != (self.n_slices,):
            raise InputError(
                f"There are {np.size(self.slice_times)} slice times for {self.n_slices} slices; "
                "give one for each slice, or none."
            )

    def __len__(self) -> int:
        return self.data.shape[3]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def voxel_size(self) -> NDArray[np.float64]:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def n_slices(self) -> int:
        return self.data.shape[self.slice_axis]

    @property
    def axis(self) -> int | None:
        """The array axis of phase encoding."""
        return None if self.phase_encoding is None else "ijk".index(self.phase_encoding[0])

    @property
    def sign(self) -> int:
        """The direction of phase encoding along `axis`, or 0 if it is not known."""
        return {"": 1, "-": -1, "?": 0}[(self.phase_encoding or "i?")[1:]]

    @property
    def axes(self) -> NDArray[np.float64]:
        """The orthogonal matrix that takes directions along the array's axes to the scanner's."""
        left, _, right = np.linalg.svd(self.affine[:3, :3] / self.voxel_size)
        return left @ right

    @property
    def encoding(self) -> NDArray[np.float64]:
        """The direction of phase encoding in the scanner's axes, or zeros if it is not known."""
        return self.sign * self.axes[:, self.axis or 0]

    @property
    def bvals(self) -> NDArray[np.float64]:
        """The b-values, with 0 for all that count as b=0."""
        if self.gtab is None:
            return np.zeros(len(self))
        return np.where(self.gtab.b0s_mask, 0.0, self.gtab.bvals)

    @property
    def bvecs(self) -> NDArray[np.float64]:
        return np.zeros((len(self), 3)) if self.gtab is None else self.gtab.bvecs

    def volume(self, index: int) -> NDArray[np.float32]:
        """Return a C-ordered copy of one volume, with 0 for each `invalid` value."""
        values = reordered(self.data[..., index])
        values[invalid(values)] = 0
        return values

    def part(self, volumes: NDArray[np.intp]) -> "Run":
        """Return the run of some volumes, none of them a trace image."""
        from dipy.core.gradients import gradient_table

        table = gradient_table(self.bvals[volumes], bvecs=self.bvecs[volumes], b0_threshold=0)
        return replace(self, data=self.data[..., volumes], gtab=table)

    def brain(self, mask: ArrayLike | None) -> NDArray[np.bool_]:
        """Return `mask` once it is checked, or for None the brain as it was acquired."""
        if mask is None:
            mask = brain_mask(self.data, self.gtab, voxel_size=tuple(self.voxel_size))
        brain = np.ascontiguousarray(as_mask(mask, self.shape))
        if brain.sum() < _LEAST_BRAIN:
            raise InputError(
                f"The mask holds only {brain.sum()} voxels, too few to measure motion in; give a "
                "mask of the whole brain, or leave out the correction."
            )
        return brain


def invalid(volume: NDArray) -> NDArray[np.bool_]:
    """Return where a volume holds no finite number, or a spike far above its brightest tissue."""
    sizes = np.abs(volume, dtype=np.float32)
    found = ~np.isfinite(sizes)
    sizes[found] = 0
    if np.count_nonzero(sizes > sizes.max() / _SPIKE) < _MOST_SPIKES <= np.count_nonzero(sizes):
        found |= sizes > _SPIKE * np.partition(sizes, -_MOST_SPIKES, axis=None)[-_MOST_SPIKES]
    return found


def with_readout_times(runs: Sequence[Run]) -> list[Run]:
    """Give the first run's readout time to those without one, and to all if it has none."""
    first = runs[0].readout_time
    if first == 0:
        raise InputError("The readout time of a series must be in seconds, such as 0.05, not 0.")
    times = [(run.readout_time or first) if first else USUAL_READOUT for run in runs]
    return [
        run if run.readout_time == 0 else replace(run, readout_time=time)
        for run, time in zip(runs, times, strict=True)
    ]


def _checked_data(data: NDArray) -> NDArray:
    if data.dtype.kind not in "fiu" or data.ndim not in (3, 4) or data.size == 0:
        raise InputError(
            f"The data must be a 3-D image or a 4-D series of real numbers, not {data.dtype} of "
            f"shape {data.shape}; take the magnitude of complex data."
        )
    if min(data.shape[:3]) < _LEAST_SIZE:
        raise InputError(
            f"The image has shape {data.shape[:3]}, and motion cannot be measured in fewer than "
            f"{_LEAST_SIZE} slices; give the whole scan, or leave out the correction."
        )
    return data if data.ndim == 4 else data[..., None]


def _checked_affine(affine: NDArray) -> NDArray:
    finite = affine.shape == (4, 4) and np.isfinite(affine).all()
    if not finite or np.linalg.matrix_rank(affine) < 4:
        raise InputError("affine must be an invertible 4 x 4 matrix; use the image's affine.")
    return affine


def _check_table(gtab: "GradientTable", n_volumes: int) -> None:
    if not hasattr(gtab, "bvals"):
        raise InputError(
            f"gtab must be a DIPY GradientTable, not {type(gtab).__name__}; use read_gradients."
        )
    if getattr(gtab, "btens", None) is not None:
        raise InputError("The correction knows only linear encoding; give a table without btens.")
    if len(gtab.bvals) != n_volumes:
        raise InputError(
            f"The gradient table has {len(gtab.bvals)} entries but the data has {n_volumes} "
            "volumes; give the table of this series."
        )
