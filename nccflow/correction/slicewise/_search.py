"""Find the volumes during which the head moved, fit their paths, and keep those that help.

Each volume is screened by the share of its residual that a path would explain. For a head at rest
that is all, and nothing about it changes.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.correction._alignment import Volumes
from nccflow.correction._groups import LEAST_VOLUMES
from nccflow.correction._runs import Run
from nccflow.correction.outliers import judge_sums
from nccflow.correction.slicewise._model import Model
from nccflow.correction.slicewise._path import Comparison, PathFit, Prediction
from nccflow.kernels import map_items

_LEAST_B0 = 3  # Of two images that differ, either may be the one that moved.
_LEAST_EXCITATIONS = 3  # Fewer describe no path.
# The shares of the squared residual from which a volume is fitted. Slow eddy currents shift and
# shear the slices of a still head, and moves like those explain up to 0.2. All the other moves
# seldom explain 0.03.
_ANY_MOVE, _OTHER_MOVES = 0.25, 0.05
# A jump of several voxels is beyond that linear estimate, but leaves a residual that exceeds the
# group's median by this share.
_EXCESS = 0.5
_LEAST_GAIN = 0.05  # A path is kept if it lowers the mean absolute residual by this share,
_LEAST_COVERAGE = 0.8  # keeps this share of the points in view,
# and moves the slices by these shares of the brain's radius, with and without those moves. In an
# adult, they are 1.5 and 0.5 mm.
_LEAST_MOTION = (0.025, 0.008)
_COSINES = 16  # The fastest takes a sixteenth of the volume's time from one side to the other.
_SLOW_COSINES = 4  # These hold nine tenths of even a sudden move, so they serve to screen.
_STEPS = (12, 6)  # In each round. The second has predictions without the stripes of the first.
_LEAST_EDDY = 5e-4  # Least prior deviation of an eddy term, as a share of the brain's radius.


def has_timing(run: Run) -> bool:
    """Return whether the slices of a run can be put in the order of their excitation."""
    if run.slice_times is None or run.axis == run.slice_axis:
        return False
    times = np.asarray(run.slice_times, float)
    return bool(np.isfinite(times).all() and len(np.unique(times)) >= _LEAST_EXCITATIONS)


def find_paths(volumes: Volumes, members: NDArray[np.intp], threads: int) -> None:
    """Give a path to those of a group's aligned `members` that need one, in their alignment."""
    alignment = volumes.alignment
    members = members[np.array([not volumes.lost(v).all() for v in members], bool)]
    least = LEAST_VOLUMES if volumes.bvals[members].any() else _LEAST_B0
    if len(members) < least or not has_timing(volumes.run(members[0])):
        return
    if alignment.paths is None or alignment.slice_motion is None:
        alignment.paths = np.zeros((*alignment.lost.shape, 6))
        alignment.slice_motion = np.full(len(volumes), np.nan)
    alignment.slice_motion[members] = 0
    model = Model(volumes, members, threads)
    evidence, sums = _screen(model, threads)
    # The worst comes first, since it spoils the predictions of the others.
    suspects = np.argsort(-evidence)[: np.sum(evidence > 1)]
    if not suspects.size:
        return
    eddy = _expected_eddy(volumes, members, evidence)
    fits = {k: model.fit(k, eddy[k], _COSINES) for k in suspects}
    for k, fit in fits.items():
        fit.refine(model.prediction(k), _STEPS[0])
        model.update(k)
    kept = []
    for k, fit in fits.items():
        if found := _finish(fit, model.prediction(k)):
            alignment.slice_motion[members[k]], sums[:, k] = fit.extent(found)[0], found.sums
            kept.append(k)
        model.update(k)
    # A slice that moved towards the end of the brain may only have seemed to lose its signal.
    lost = judge_sums(sums, model.run.slice_times)
    alignment.lost[members[kept], : model.run.n_slices] = lost[kept]


def _screen(model: Model, threads: int) -> tuple[NDArray, NDArray]:
    """Return each member's evidence of motion, which counts from 1, and the sums of its slices."""
    alignment = model.volumes.alignment

    def examine(member: int) -> tuple[float, float, NDArray]:
        eddy = alignment.eddy[model.members[member]]
        fit = model.fit(
            member, np.array([eddy, 0 * eddy + _LEAST_EDDY * alignment.radius]), _SLOW_COSINES
        )
        comparison = fit.compare(model.prediction(member))
        every, other = fit.explained(comparison)
        misfit = np.nansum(np.abs(comparison.residuals)) / max(comparison.sums[2].sum(), 1)
        return max(every / _ANY_MOVE, other / _OTHER_MOVES), misfit, comparison.sums

    found = map_items(examine, range(len(model.members)), threads)
    shares, misfits, sums = (np.array(x) for x in zip(*found, strict=True))
    excess = misfits / max(np.median(misfits), 1e-30) - 1
    return np.maximum(shares, excess / _EXCESS), sums.swapaxes(0, 1)


def _finish(fit: PathFit, prediction: Prediction) -> Comparison | None:
    """Complete a fit and check it. If the volume matched as well as a whole, it is put back."""
    after = fit.refine(prediction, _STEPS[1])
    extent, found = fit.extent(after), fit.state()
    fit.restore(fit.start)
    before = fit.compare(prediction)
    both = np.isfinite(after.residuals + before.residuals)
    new, old = (np.abs(x.residuals[both]).sum() for x in (after, before))
    if (
        new < (1 - _LEAST_GAIN) * old
        and both.sum() > _LEAST_COVERAGE * np.isfinite(before.residuals).sum()
        and np.any(np.divide(extent, fit.volumes.alignment.radius) > _LEAST_MOTION)
    ):
        fit.restore(found)
        return after
    return None


def _expected_eddy(volumes: Volumes, members: NDArray[np.intp], evidence: NDArray) -> NDArray:
    """Return (members, 2, terms): the mean and deviation that the stiller volumes suggest.

    Registered as a whole, a volume's eddy currents took up some of the motion within it.
    """
    terms, least = volumes.alignment.eddy[members], _LEAST_EDDY * volumes.alignment.radius
    design = np.c_[volumes.eddy_design(members), np.ones(len(members))]
    still = np.argsort(evidence)[: max(np.sum(evidence <= 1), len(members) // 2, LEAST_VOLUMES)]
    weights, _, rank, _ = np.linalg.lstsq(design[still], terms[still], rcond=0.1)
    expected = design @ weights
    variances = np.sum((terms - expected)[still] ** 2, axis=0) / max(len(still) - rank, 1)
    return np.stack(np.broadcast_arrays(expected, np.sqrt(variances + least**2)), axis=1)
