"""Estimate the alignment of runs: within each group, and then between the groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import InputError, b_values, listed, warn
from nccflow.correction._alignment import Alignment, Sample, Volumes
from nccflow.correction._groups import LEAST_VOLUMES, make_groups
from nccflow.correction._runs import PARALLEL, USUAL_READOUT, Run, with_readout_times
from nccflow.correction._splines import QuadraticSpline, QuinticSpline, linear
from nccflow.correction._warps import grid_points
from nccflow.correction.outliers import find_lost, gains_over_time
from nccflow.correction.registration import (
    MIN_CORRELATION,
    Group,
    Match,
    RigidRegistration,
    make_level,
    spacings,
)
from nccflow.kernels import map_items, resolve_threads, serial_blas
from nccflow.ncc import fill_nearest

SAME_HEAD = 0.45  # The detail of b=0 images correlates by 0.7 in one head, and 0.3 in two.
_SAME_DISTORTION = 0.8  # Clear scans that share their phase encoding reach 0.9.
_SAME_SHELL = 0.2  # A difference in log b.
_EMPTY = 0.2  # A volume below this share of its shell's median has lost all its slices.
_SURROUNDINGS = 0.2  # Margin around the brain in a group's mean, as a share of its radius.
_ROUGH_VOLUMES = 4  # Their mean is enough to bring a group near the others.
_MISALIGNED = 0.35  # A volume below this share of its group's median correlation is misaligned.
_MASK_LEVEL = 0.4  # A little under a half, so that moving a mask does not wear it away.
_LARGEST_FIELD = 2000.0  # In Hz: beyond what air and bone cause even in a small-animal magnet.
_COARSE = 10  # Least radius of a brain in voxels: an adult's with voxels of 6 mm.
_MANY_LOST = 0.1  # A larger share of replaced slices gets a warning.
_F = np.float32


def estimate_alignment(
    runs: Sequence[Run],
    *,
    mask: ArrayLike | None = None,
    field: ArrayLike | None = None,
    num_threads: int | None = None,
) -> Alignment:
    """Return the motion, eddy currents, gains and lost slices of `runs`, under a known `field`.

    `mask` is the brain in the first run as it was acquired, and `field` is in Hz on that grid.
    """
    threads, runs = resolve_threads(num_threads), with_readout_times(runs)
    hertz = None if field is None else _checked_field(np.asarray(field), runs)
    brain = runs[0].brain(mask)
    for number, run in enumerate(runs, 1):
        if not run.volume(int(np.argmin(run.bvals))).max() > 0:
            raise InputError(
                f"The first b=0 image of run {number}, on which all others are laid, holds no "
                "signal; remove that volume."
            )
    _note_limits(runs, hertz is not None)
    with serial_blas():
        if hertz is not None:
            brain = _undistorted(brain, runs[0], hertz)
        estimation = _Estimation(runs, brain, hertz, threads)
        for number in range(len(runs)):
            estimation.add_run(number)
    for message in dict.fromkeys(estimation.warnings):
        warn(message)
    if estimation.unmatched:
        warn(
            f"The volumes at {b_values(sorted({round(b, -1) for b in estimation.unmatched}))} "
            "share no fine detail with the other shells, so they may lie a millimetre or two off; "
            "check the corrected series."
        )
    return estimation.alignment


def shell_mean(run: Run, brain: NDArray[np.bool_], threads: int) -> NDArray[np.float32] | None:
    """Return the mean weighted image where the first b=0 lay, or None if it is unreliable."""
    estimation = _Estimation([run], brain, None, threads)
    estimation.is_final = False
    estimation.add_run(0)
    if estimation.warnings or estimation.unmatched:
        return None
    everywhere = np.ones_like(brain)
    mean = estimation.mean(np.flatnonzero(run.bvals), everywhere, sharp=True).modulated
    return fill_nearest(mean, np.isfinite(mean))


def _checked_field(field: NDArray, runs: Sequence[Run]) -> NDArray[np.float32]:
    if (
        field.shape != runs[0].shape
        or field.dtype.kind not in "fiu"
        or not np.isfinite(field).all()
    ):
        raise InputError(
            f"The field must be a map of finite numbers of shape {runs[0].shape}; give it in Hz, "
            "on the grid of the series."
        )
    if not all(run.sign for run in runs):
        raise InputError(
            "The field needs the phase-encoding direction of every run, with its sign; add "
            "PhaseEncodingDirection to the sidecars, or give --pe-dir."
        )
    if np.percentile(np.abs(field), 90) > _LARGEST_FIELD:
        raise InputError(
            f"The field is above {_LARGEST_FIELD:.0f} in much of the image; give it in Hz."
        )
    return np.ascontiguousarray(field, _F)


def _note_limits(runs: Sequence[Run], has_field: bool) -> None:
    for number, run in enumerate(runs, 1):
        name = f"run {number}" if len(runs) > 1 else "the series"
        if run.axis is None and run.bvals.any():
            warn(
                f"The phase-encoding axis of {name} is not known, so its motion was corrected but "
                "not its eddy currents; add PhaseEncodingDirection to its sidecar, or give "
                "--pe-dir."
            )
        if 0 < np.count_nonzero(run.bvals) < LEAST_VOLUMES:
            warn(
                f"With fewer than {LEAST_VOLUMES} weighted volumes, {name} has too few to predict "
                "from, so its motion is approximate and its eddy currents were not corrected."
            )
    if runs[0].bvals.all():
        warn(
            "The first run has no b=0 image, so the result lies where the first volume of its "
            "lowest shell lay."
        )
    signed = [run.encoding for run in runs if run.sign]
    if not has_field and any(x @ signed[0] < PARALLEL for x in signed):
        warn(
            "The runs differ in phase encoding and there is no field, so their distortions differ "
            "and blur the maps; give images with opposite phase encoding, or keep the runs apart."
        )


def _undistorted(mask: NDArray[np.bool_], run: Run, field: NDArray) -> NDArray[np.bool_]:
    at = grid_points(run.shape)
    at[run.axis] += _F(run.sign * (run.readout_time or USUAL_READOUT)) * field.ravel()
    return linear(mask, at).reshape(run.shape) > _MASK_LEVEL


class _Mean(NamedTuple):
    modulated: NDArray[np.float32]
    plain: NDArray[np.float32]
    """Not multiplied by the Jacobian. That holds the detail of the b=0 images that gave the field,
    and would push a weighted image, whose contrast is the opposite, half a degree away."""


class _Estimation:
    def __init__(
        self, runs: Sequence[Run], brain: NDArray[np.bool_], field: NDArray | None, threads: int
    ) -> None:
        self.threads, self.alignment = threads, Alignment.still(runs, brain, field)
        self.volumes, size = Volumes(runs, self.alignment), runs[0].voxel_size
        self.spacings = spacings(brain, size)
        self.levels = [make_level(brain, size, x, self.volumes.field) for x in self.spacings]
        self.registration = RigidRegistration(brain, runs[0].affine, self.spacings)
        reach = np.ceil(_SURROUNDINGS * self.alignment.radius / size).astype(int)
        self.around = ndimage.maximum_filter(brain, 2 * reach + 1)
        self.means: dict[float, _Mean] = {}
        """The mean image of each shell that is in place, by its b-value."""
        self.is_final = True
        """Whether each volume is wanted, and not only the mean, which needs no last steps."""
        self.warnings: list[str] = []
        first = runs[0].volume(int(np.argmin(runs[0].bvals)))
        if self.alignment.radius < _COARSE * size.prod() ** (1 / 3):
            self.warnings.append(
                "The brain is only a few voxels across, so the shells may be turned against the "
                "b=0 image by a degree or more; check the corrected series."
            )
        self.is_phantom = not self.registration.has_detail(first)
        if self.is_phantom:
            self.warnings.append(
                "The object shows no anatomy inside, like a water phantom, so only the motion that "
                "changes its outline was corrected."
            )
        self.unmatched: list[float] = []
        """The b-values of the groups that share no detail with the others."""

    def add_run(self, number: int) -> None:
        volumes, alignment = self.volumes, self.alignment
        own, measured = np.flatnonzero(volumes.owner == number), volumes.measured(number)
        groups, ratio = make_groups(measured, volumes.bvals), None
        placed = measured[:0]
        new: list[tuple[float, NDArray]] = []
        for members in groups:
            self._start_from(placed, members)
            volumes.cached = dict(
                zip(members, map_items(volumes.values, members, self.threads), strict=True)
            )
            b = float(volumes.bvals[members].mean())
            target, same_shell = self._target(b)
            correlation = self._register_group(members, target, same_shell)
            if target is not None and same_shell and number and ratio is None:
                self._check_head(number, correlation, target)
                mean = self.mean(members, alignment.brain).modulated
                ratio = members, _ratio(mean, target, alignment.brain)
            elif target is not None and correlation <= MIN_CORRELATION:
                self.unmatched.append(b)
            if not same_shell and (members is not groups[-1] or number + 1 < len(volumes.runs)):
                self.means[b], new = self.mean(members, self.around), [*new, (b, members)]
            placed = np.sort(np.r_[placed, members])
        volumes.cached = {}
        self._start_from(placed, np.setdiff1d(own, placed))
        valid = measured[~alignment.lost[measured, : volumes.runs[number].n_slices].all(axis=1)]
        found, ambiguous = gains_over_time(
            alignment.levels[valid], volumes.bvals[valid], volumes.directions()[valid], valid
        )
        if ambiguous:
            self.warnings.append(
                f"The level of the weighted volumes steps by {ambiguous:.0%}, and no later b=0 "
                "image shows which side is right, so diffusivities may be biased; see the gain in "
                "the confounds table, and consider leaving out the volumes that differ."
            )
        alignment.gains[own] = np.interp(own, valid, found) if valid.size else 1
        if ratio is not None:
            alignment.gains[own] *= ratio[1] / alignment.gains[ratio[0]].mean()
        elif number:
            self.warnings.append(
                f"Run {number + 1} shares no shell with the runs before it, so its gain is "
                "not matched."
            )
        for b, members in new:
            self.means[b].modulated[:] /= alignment.gains[members].mean()
        if (
            share := alignment.lost[own].sum() / (len(own) * volumes.runs[number].n_slices)
        ) > _MANY_LOST:
            self.warnings.append(
                f"{share:.0%} of the slices had lost their signal and were replaced by "
                "predictions; look at the series, and consider leaving it out of the study."
            )

    def _start_from(self, placed: NDArray[np.intp], members: NDArray[np.intp]) -> None:
        """Give each of `members` the pose of the last volume before it that is in place."""
        if placed.size:
            before = placed[np.maximum(np.searchsorted(placed, members) - 1, 0)]
            self.alignment.poses[members] = self.alignment.poses[before]

    def _target(self, b: float) -> tuple[NDArray | None, bool]:
        """Return the image to register a shell to, and whether that is of the same shell."""
        for other, mean in self.means.items():
            if abs(other - b) <= _SAME_SHELL * b:
                return mean.modulated, True
        return (self.means[min(self.means)].plain if self.means else None), False

    def _register_group(
        self, members: NDArray[np.intp], target: NDArray | None, same_shell: bool
    ) -> float:
        """Align a group, and return the correlation of its mean with the `target`."""
        group, poses = Group(self.volumes, members, self.threads), self.alignment.poses
        eddy = min(group.bvals) > 0 and group.run.axis is not None and len(members) >= LEAST_VOLUMES
        self._mark_empty(members)

        def mean(chosen: NDArray, where: NDArray) -> NDArray:
            found = self.mean(chosen, where)
            return found.modulated if same_shell else found.plain

        def register_mean(*, near: bool) -> float:
            if target is None:
                match = Match(np.linalg.inv(poses[members[0]]), 1.0)
            elif near:
                match = self.registration.finely(
                    mean(members, self.alignment.brain), target, group.shear() if eddy else None
                )
            else:
                few = members[:: -(-len(members) // _ROUGH_VOLUMES)]
                match = self.registration(mean(few, np.ones_like(self.around)), target)
            poses[members] = poses[members] @ match.pose
            self.alignment.eddy[members, :3] += match.eddy
            return match.correlation

        group.enter(self.levels[0], self.spacings[0])
        if len(members) == 1:
            correlation = register_mean(near=False)
            group.compare(refit=False)
        else:
            if self.is_phantom:
                group.freeze_undetermined()
            group.refine(25, eddy=False, directional=False)
            group.refine(4, eddy=eddy)
            register_mean(near=False)
            group.enter(self.levels[1], self.spacings[1])
            group.refine(5, eddy=eddy, detail=True)
            self._check_volumes(
                members,
                group.correlation(
                    self.registration.inner if not self.is_phantom else self.alignment.brain
                ),
            )
            group.enter(self.levels[2], self.spacings[2])
            find_lost(group, group.compare(refit=True))
            if self.is_final:
                group.interpolate_lost()
                group.refine(3, eddy=eddy, detail=True)
                find_lost(group, group.compare(refit=False))
            correlation = register_mean(near=True)
        self.alignment.levels[members] = group.scales
        return correlation

    def _mark_empty(self, members: NDArray[np.intp]) -> None:
        sums = np.array([self.volumes.values(v)[::2, ::2, ::2].sum() for v in members])
        bvals = self.volumes.bvals[members]
        for volume, total, b in zip(members, sums, bvals, strict=True):
            if (
                total <= _EMPTY * np.median(sums[bvals >= (1 - _SAME_SHELL) * b])
                and len(members) > 1
            ):
                self.volumes.lost(volume)[:] = True

    def _check_volumes(self, members: NDArray[np.intp], correlation: NDArray) -> None:
        typical, empty = np.median(correlation), [self.volumes.lost(v).all() for v in members]
        failed = members[(correlation < _MISALIGNED * typical) & ~np.array(empty)]
        if typical < MIN_CORRELATION / 2:
            self.warnings.append(
                f"The volumes at b={self.volumes.bvals[members].mean():.0f} have too little in "
                "common to be aligned reliably; check them in the corrected series."
            )
        elif failed.size:
            self.warnings.append(
                f"Volume{'s' * (len(failed) > 1)} {listed(map(str, failed))} (counted from 0) did "
                "not come to match the others, so the correction may have failed there; check "
                "the corrected series, and remove what is corrupted."
            )

    def _check_head(self, number: int, correlation: float, target: NDArray) -> None:
        if SAME_HEAD <= correlation < _SAME_DISTORTION and not all(
            self.volumes.runs[k].sign for k in (0, number)
        ):
            self.warnings.append(
                f"Run {number + 1} matches the first only roughly, and the direction of their "
                "phase encoding is not known. If it is opposite, their distortions differ and "
                "spoil the maps; give the directions, as in --pe-dir AP,PA."
            )
        if correlation >= SAME_HEAD:
            return
        if self.registration.has_detail(target):
            raise InputError(
                f"Run {number + 1} does not match the first run after alignment (their details "
                f"correlate by {correlation:.2f}); check that both are of one head, and that their "
                "phase-encoding directions are right."
            )
        self.warnings.append(
            "The runs show too little detail to be aligned to each other; check the result."
        )

    def mean(self, members: NDArray, where: NDArray[np.bool_], *, sharp: bool = False) -> _Mean:
        """Return the mean of aligned volumes, with NaN where most of them are not known."""
        volumes, points = self.volumes, np.array(np.nonzero(where), _F)
        offsets = None if volumes.field is None else volumes.field.maps[:, where]
        total, jacobian, count = np.zeros((3, points.shape[1]), _F)

        def sample(volume: int) -> Sample:
            image = (QuinticSpline if sharp else QuadraticSpline)(volumes.interpolated(volume))
            return volumes.read(volume, image, points, offsets)

        for first in range(0, len(members), 8):
            for found in map_items(sample, members[first : first + 8], self.threads):
                total += found.values * found.valid
                jacobian += found.jacobian * found.valid
                count += found.valid
        total[count < len(members) / 2] = np.nan
        means = np.full((2, *where.shape), np.nan, _F)
        means[0][where], means[1][where] = (total / np.maximum(x, 1e-3) for x in (count, jacobian))
        return _Mean(*means)


def _ratio(image: NDArray, target: NDArray, brain: NDArray[np.bool_]) -> float:
    both = brain & (image > 0) & (target > 0)
    return float(np.median(image[both] / target[both])) if both.any() else 1.0
