"""Find the slices that lost their signal (after Andersson et al. 2016).

A slice is judged where it was acquired, by its sum over the brain against that of its prediction.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.correction._alignment import Volumes
from nccflow.correction._splines import linear
from nccflow.correction.registration import Comparison, Group, is_tube
from nccflow.inspection import judge
from nccflow.kernels import map_items

_EMPTY = 0.2  # A volume below this share of its shell's median has lost all its slices.
_SAME_SHELL = 0.8  # Volumes with at least this share of a b-value are no brighter by nature.
_LEAST_LOSS_IN_TUBE = 0.3  # Each slice of a cord is one bundle, whose bends look like losses.
_LEAST_POINTS = 12  # A slice with fewer points in the brain is not judged.
_LEAST_SIGNAL = 0.06  # Nor is one with less than this share of the largest slice's sum.
_SLICE_POINTS = 2500  # A slice is read at about so many points, brain or not.
_F = np.float32


def mark_empty(volumes: Volumes, members: NDArray[np.intp]) -> None:
    """Mark all slices of the volumes that are far darker than the rest of their group."""
    sums = np.array([volumes.values(v)[::2, ::2, ::2].sum() for v in members])
    bvals = volumes.bvals[members]
    for volume, total, b in zip(members, sums, bvals, strict=True):
        if total <= _EMPTY * np.median(sums[bvals >= _SAME_SHELL * b]) and len(members) > 1:
            volumes.lost(volume)[:] = True


def find_lost(group: Group, comparison: Comparison) -> None:
    """Mark the lost slices of a group. A volume that has lost them all stays so."""
    volumes, level, run = group.volumes, group.level, group.run
    step = max(round(np.sqrt(np.prod(run.shape) / run.n_slices / _SLICE_POINTS)), 1)
    lattice = tuple(slice(None, None, 1 if k == run.slice_axis else step) for k in range(3))
    voxels = np.indices(run.shape, _F, sparse=True)
    at = np.reshape([np.broadcast_to(each, run.shape)[lattice] for each in voxels], (3, -1))
    slices = at[run.slice_axis].astype(int)
    n_known = comparison.known.sum(axis=0)
    to_lattice = (1 / level.strides[:, None]).astype(_F)

    def sum_slices(member: int) -> list[NDArray]:
        volume = group.members[member]
        warp = volumes.warp(volume)
        points, jacobian = warp.trace_back(at, volumes.field)
        inside = np.all(
            (points > -0.5) & (np.array(volumes.alignment.brain.shape) - 0.5 > points.T).T, 0
        )
        points *= to_lattice
        predictable = level.in_brain & (n_known > comparison.known[member])
        inside &= linear(level.as_image(predictable), points) > 0.9
        expected = linear(level.as_image(comparison.prediction(member)), points[:, inside])
        measured = volumes.values(volume)[lattice].ravel()[inside] * jacobian[inside]
        weights = (measured / group.scales[member], expected, None)
        return [np.bincount(slices[inside], each, run.n_slices) for each in weights]

    sums = np.array(map_items(sum_slices, range(len(group.members)), group.threads))
    measured, expected, counts = sums.transpose(1, 0, 2)
    ratios = _ratios(measured, expected, counts)
    judged = np.isfinite(ratios)
    lost = volumes.alignment.lost[:, : run.n_slices]
    empty = lost[group.members].all(axis=1, keepdims=True)
    lost[group.members] = empty | judge(np.where(empty, np.nan, ratios), counts, run.slice_times)
    if is_tube(group.moves):
        usual = np.ma.median(np.ma.masked_invalid(ratios), axis=1).filled(1)[:, None]
        lost[group.members] &= empty | ~(ratios > (1 - _LEAST_LOSS_IN_TUBE) * usual)
    # Few points lie clear of many lost slices, so the level is taken from the valid slices instead.
    valid = judged & ~lost[group.members]
    levels = np.sum(measured * valid, axis=1) / np.maximum(np.sum(expected * valid, axis=1), 1e-30)
    corrupted = lost[group.members].any(axis=1) & (levels > 0)
    if corrupted.any():
        group.scales[corrupted] *= levels[corrupted] / np.median(levels[levels > 0])


def judge_sums(sums: NDArray, times: NDArray | None) -> NDArray[np.bool_]:
    """Return the lost slices from (3, volumes, slices): measured and predicted sums, and counts."""
    return judge(_ratios(*sums), sums[2], times)


def _ratios(measured: NDArray, expected: NDArray, counts: NDArray) -> NDArray:
    judged = (counts >= _LEAST_POINTS) & (expected > 0)
    # A slice that only grazes the brain is predicted from the blur of its neighbour.
    judged &= expected > _LEAST_SIGNAL * expected.max(axis=1, keepdims=True)
    return np.where(judged, measured / np.where(judged, expected, 1), np.nan)
