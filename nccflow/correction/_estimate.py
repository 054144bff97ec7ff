"""Estimate the alignment of runs: within each group, and then between the groups."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, b_values, listed, named, note, warn
from nccflow.correction._alignment import Alignment, Volumes
from nccflow.correction._groups import LEAST_VOLUMES, contrast, make_groups
from nccflow.correction._runs import PARALLEL, USUAL_READOUT, Run, with_readout_times
from nccflow.correction._shells import Mean, Outcome, ShellRegistration
from nccflow.correction._splines import linear
from nccflow.correction._warps import grid_points
from nccflow.correction.outliers import gain_between_runs, gains_over_time
from nccflow.correction.registration import ALL_MOVES, MIN_CORRELATION, is_tube
from nccflow.correction.slicewise import find_paths, has_timing
from nccflow.kernels import resolve_threads, serial_blas
from nccflow.ncc import fill_nearest

SAME_HEAD = 0.45  # The detail of b=0 images correlates by 0.7 in one head, and 0.3 in two.
_SAME_DISTORTION = 0.8  # Clear scans that share their phase encoding reach 0.9.
_NEAR_SHELL = 0.2  # Shells whose b-values differ by less than this share have one contrast.
_SAME_SHELL = 0.03  # If they differ by less than this, their signals differ by under 3%.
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
                f"The first b=0 image of run {number}, to which the rest is registered, holds no "
                "signal; remove that volume."
            )
    _note_limits(runs, hertz is not None)
    with serial_blas():
        if hertz is not None:
            brain = _undistorted(brain, runs[0], hertz)
        estimation = _Estimation(Volumes(runs, Alignment.still(runs, brain, hertz)), threads)
        for number in range(len(runs)):
            estimation.add_run(number)
    estimation.report()
    _note_missing_times(runs)
    return estimation.alignment


def shell_mean(run: Run, brain: NDArray[np.bool_], threads: int) -> NDArray[np.float32] | None:
    """Return the mean weighted image where the first b=0 lay, or None if it is unreliable."""
    shells = ShellRegistration(Volumes([run], Alignment.still([run], brain, None)), threads)
    b0, weighted = np.flatnonzero(run.bvals == 0), np.flatnonzero(run.bvals)
    if not shells.is_brain or _is_coarse(shells.volumes):
        return None
    shells(b0, b0[:0], mean_only=True)
    outcome = shells(weighted, b0, [shells.mean(b0, shells.around)], mean_only=True)
    if outcome.failed or not outcome.is_aligned or outcome.correlation <= MIN_CORRELATION:
        return None
    mean = shells.mean(weighted, np.ones_like(brain), sharp=True).modulated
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
            note(
                f"The phase-encoding axis of {name} is not known, so its motion was corrected but "
                "not its eddy currents; phase_encoding (--pe-dir) gives the axis."
            )
        if 0 < np.count_nonzero(run.bvals) < LEAST_VOLUMES:
            note(
                f"With fewer than {LEAST_VOLUMES} weighted volumes, {name} has too few to predict "
                "from, so its motion is approximate and its eddy currents were not corrected."
            )
    if runs[0].bvals.all():
        note(
            "The first run has no b=0 image, so the result lies where the first volume of its "
            "lowest shell lay."
        )
    signed = [run.encoding for run in runs if run.sign]
    if not has_field and any(x @ signed[0] < PARALLEL for x in signed):
        warn(
            "The runs differ in phase encoding and there is no field, so their distortions differ "
            "and blur the maps; give images with opposite phase encoding, or keep the runs apart."
        )


def _note_missing_times(runs: Sequence[Run]) -> None:
    if untimed := [k for k, run in enumerate(runs, 1) if run.bvals.any() and not has_timing(run)]:
        name = listed([f"run {k}" for k in untimed]) if len(runs) > 1 else "the series"
        note(
            f"The times at which the slices of {name} were excited are not known, so motion "
            "within a volume was not corrected; SliceTiming in the sidecar (slice_times in "
            "Python) gives them."
        )


def _undistorted(mask: NDArray[np.bool_], run: Run, field: NDArray) -> NDArray[np.bool_]:
    at = grid_points(run.shape)
    at[run.axis] += _F(run.sign * (run.readout_time or USUAL_READOUT)) * field.ravel()
    return linear(mask, at).reshape(run.shape) > _MASK_LEVEL


def _is_coarse(volumes: Volumes) -> bool:
    return bool(volumes.alignment.radius < _COARSE * volumes.runs[0].voxel_size.prod() ** (1 / 3))


class _Estimation:
    def __init__(self, volumes: Volumes, threads: int) -> None:
        self.volumes, self.alignment = volumes, volumes.alignment
        self.shells = ShellRegistration(volumes, threads)
        self.means: dict[float, Mean] = {}
        """The mean image of each shell that is in place, by its b-value."""
        self.outcomes: list[tuple[float, Outcome]] = []

    def add_run(self, number: int) -> None:
        volumes, alignment, shells = self.volumes, self.alignment, self.shells
        own, measured = np.flatnonzero(volumes.owner == number), volumes.measured(number)
        # Small shells come last, because they borrow their eddy currents and target from the rest.
        groups = make_groups(measured, volumes.bvals)
        groups.sort(key=lambda x: volumes.bvals[x].any() and len(x) < LEAST_VOLUMES)
        placed, earlier, new = measured[:0], list(self.means), {}
        shared: list[tuple[float, float, NDArray]] = []
        for members in groups:
            b = float(volumes.bvals[members].mean())
            targets = sorted(self.means, key=lambda x: abs(contrast(x) - contrast(b)))[:1]
            same_shell = bool(targets) and abs(targets[0] - b) <= _NEAR_SHELL * b
            if targets and not same_shell and len(members) >= LEAST_VOLUMES:
                targets = sorted({min(self.means), *targets})  # Errors would add up along a chain.
            outcome = shells(
                members, placed, [self.means[x] for x in targets], same_shell=same_shell
            )
            self.outcomes.append((b, outcome))
            if shells.is_brain and outcome.is_aligned:
                find_paths(volumes, np.setdiff1d(members, outcome.failed), shells.threads)
            if same_shell and targets[0] in earlier:
                if not shared:
                    self._check_head(number, outcome.correlation)
                shared.append((abs(targets[0] - b) / max(b, 1), targets[0], members))
            is_last = members is groups[-1] and number + 1 == len(volumes.runs)
            if not is_last and not (targets and abs(targets[0] - b) <= _SAME_SHELL * b):
                self.means[b], new[b] = shells.mean(members, shells.around), members
            placed = np.union1d(placed, members)
        volumes.copy_poses(placed, np.setdiff1d(own, placed))
        self._find_gains(number)
        if number:
            alignment.gains[own] *= self._match_gain(number, shared)
        volumes.cached = {}
        for b, members in new.items():
            self.means[b].modulated[:] /= alignment.gains[members].mean()
        share = alignment.lost[own].sum() / (len(own) * volumes.runs[number].n_slices)
        if share > _MANY_LOST:
            warn(
                f"{share:.0%} of the slices had lost their signal and were replaced by "
                "predictions; look at the series, and consider leaving it out of the study."
            )

    def _find_gains(self, number: int) -> None:
        volumes, alignment = self.volumes, self.alignment
        own, measured = np.flatnonzero(volumes.owner == number), volumes.measured(number)
        valid = measured[~alignment.lost[measured, : volumes.runs[number].n_slices].all(axis=1)]
        alignment.gains[own], ambiguous = gains_over_time(
            volumes.runs[number], alignment.levels[own], valid - own[0]
        )
        if ambiguous:
            warn(
                f"The level of the weighted volumes steps by {ambiguous:.0%}, and no later b=0 "
                "image shows which side is right, so diffusivities may be biased; see the gain in "
                "the confounds table, and consider leaving out the volumes that differ."
            )

    def _match_gain(self, number: int, shared: list[tuple[float, float, NDArray]]) -> float:
        """Return a run's gain, from the `shared` shell that is nearest in b to an earlier one."""
        gap, other, members = min(shared, key=lambda x: x[0], default=(np.inf, 0.0, None))
        if gap > _SAME_SHELL:
            warn(
                f"Run {number + 1} shares no b-value with the runs before it, so a difference in "
                "gain cannot be told from decay, and would bias diffusivities; join it only if the "
                "scanner kept its gain, or with a b=0 image of its own."
            )
        if members is None or (gap > _SAME_SHELL and 0 not in self.means):
            return 1.0
        brain, target, decay = self.alignment.brain, self.means[other].modulated, 0.0
        if gap and other and 0 in self.means:
            decay = np.log(_ratio(target, self.means[0].modulated, brain))
            decay *= self.volumes.bvals[members].mean() / other - 1
        mean = self.shells.mean(members, brain).modulated
        ratio = _ratio(mean, target, brain) / self.alignment.gains[members].mean()
        return gain_between_runs(ratio, decay)

    def _check_head(self, number: int, correlation: float) -> None:
        if not self.shells.has_detail:
            return
        if correlation < SAME_HEAD:
            mismatch = (
                f"Run {number + 1} does not match the first run after alignment (their details "
                f"correlate by {correlation:.2f}); check that both are of one head, and that their "
                "phase-encoding directions are right."
            )
            if self.shells.is_brain:
                raise InputError(mismatch)
            warn(mismatch)  # A cord may bend between two runs.
        elif correlation < _SAME_DISTORTION and not all(
            self.volumes.runs[k].sign for k in (0, number)
        ):
            warn(
                f"Run {number + 1} matches the first only roughly, and the direction of their "
                "phase encoding is not known. If it is opposite, their distortions differ and "
                "spoil the maps; give the directions, as in --pe-dir AP,PA."
            )

    def report(self) -> None:
        """Tell what could not be registered."""
        if missing := len(ALL_MOVES) - self.shells.moves.shape[1]:
            note(
                f"The images determine only {6 - missing} of the 6 kinds of rigid motion, as in a "
                "spinal cord or a bottle, so no volume was moved in the other ways."
                + " Of the eddy currents, only the shifts were corrected."
                * is_tube(self.shells.moves)
            )
        if self.shells.is_brain and _is_coarse(self.volumes):
            note(
                "The brain is only a few voxels across, so the shells may be turned against the "
                "b=0 image by a degree or more."
            )
        if failed := [v for _, outcome in self.outcomes for v in outcome.failed]:
            which = named("Volume", failed)
            if not is_tube(self.shells.moves):
                warn(
                    f"{which} did not come to match the others from any start, and stayed in "
                    "place; check the corrected series, and leave out what is corrupted."
                )
            else:  # Along a cord, for one, diffusion leaves no signal.
                note(f"{which} showed too little to be registered, and stayed in place.")
        if shells := self._shells_with(lambda x: not x.is_aligned):
            (warn if self.shells.is_brain else note)(
                f"The volumes at {shells} have too little in common to be aligned, and were left "
                "in place; if the subject moved, leave that shell out of the fits."
            )
        if shells := self._shells_with(lambda x: not x.is_placed):
            warn(
                f"The volumes at {shells} share no fine detail with the other shells, so they may "
                "lie several millimetres from them; compare them with b=0 in the corrected "
                "series, and do not use the maps if they are displaced."
            )
        if shells := self._shells_with(lambda x: x.is_placed and x.correlation <= MIN_CORRELATION):
            note(f"The volumes at {shells} were registered to the others by their outline alone.")

    def _shells_with(self, test: Callable[[Outcome], bool]) -> str:
        found = sorted({round(b, -1) for b, outcome in self.outcomes if test(outcome)})
        return b_values(found) if found else ""


def _ratio(image: NDArray, target: NDArray, brain: NDArray[np.bool_]) -> float:
    both = brain & (image > 0) & (target > 0)
    return float(np.median(image[both] / target[both])) if both.any() else 1.0
