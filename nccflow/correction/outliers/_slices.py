"""Find the slices that lost their signal (after Andersson et al. 2016).

A slice is judged where it was acquired, by its sum over the brain against that of its prediction.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.correction._alignment import Volumes
from nccflow.correction._splines import linear
from nccflow.correction.registration import Comparison, Group, is_tube
from nccflow.kernels import map_items

_EMPTY = 0.2  # A volume below this share of its shell's median has lost all its slices.
_SAME_SHELL = 0.8  # Volumes with at least this share of a b-value are no brighter by nature.
_LEAST_LOSS = 0.15  # Smaller losses do less harm than replacing a slice of measurements.
_LEAST_LOSS_IN_TUBE = 0.3  # Each slice of a cord is one bundle, whose bends look like losses.
_DEVIATIONS = 4.5  # Valid slices lie this far below their prediction once in 300,000.
_OWN_SPREAD_VOLUMES = 10  # With so many volumes, each slice's own scatter is estimated.
_MOST_OWN_SPREAD = 0.06  # However often a slice was lost, a loss of 30% still stands out.
_LEAST_POINTS = 12  # A slice with fewer points in the brain is not judged.
_LEAST_SIGNAL = 0.06  # Nor is one with less than this share of the largest slice's sum.
_SLICE_POINTS = 2500  # A slice is read at about so many points, brain or not.
_SAME_TIME = 1e-3  # In seconds.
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
    judged = (counts >= _LEAST_POINTS) & (expected > 0)
    # A slice that only grazes the brain is predicted from the blur of its neighbour.
    judged &= expected > _LEAST_SIGNAL * expected.max(axis=1, keepdims=True)
    ratios = np.where(judged, measured / np.where(judged, expected, 1), np.nan)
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


def judge(ratios: NDArray, counts: NDArray, times: NDArray | None) -> NDArray[np.bool_]:
    """Return which of (volumes, slices) are lost, from their sums over their predictions.

    `counts` are the points in each sum, and a ratio of NaN cannot be judged.
    """
    judged = np.isfinite(ratios)
    if not judged.any():
        return judged
    losses = 1 - np.array([row / _level(row) for row in ratios])
    if len(ratios) >= 6:  # What blur does to the ends of the brain, it does in every volume.
        losses -= np.clip([_median(column) for column in losses.T], -0.1, 0.1)
    # The error of a ratio has a part that falls with the size of the slice and one that does not.
    relative = np.sqrt(1 + np.median(counts[judged]) / np.maximum(counts, 1))
    gains = -(losses / relative)[judged & (losses <= 0)]  # Lost slices leave this side alone.
    spread = 1.4826 * _median(gains) * relative
    if len(ratios) >= _OWN_SPREAD_VOLUMES:  # One bundle can fill a slice at the end of the brain.
        own = [1.4826 * _median(np.abs(column - _median(column))) for column in losses.T]
        spread = np.maximum(spread, np.minimum(own, _MOST_OWN_SPREAD))
    lost = losses > np.maximum(_LEAST_LOSS, _DEVIATIONS * spread)
    for together in _excitations(times):
        # An excitation is lost if most of its slices are. That decides its small slices too.
        for volume in range(len(ratios)):
            chosen = together[judged[volume, together]]
            limits = _DEVIATIONS * spread[volume, chosen] / np.sqrt(max(len(chosen), 1))
            if 2 * np.sum(losses[volume, chosen] > np.maximum(_LEAST_LOSS, limits)) > len(chosen):
                unsure = ~judged[volume, together] | (losses[volume, together] > _LEAST_LOSS / 2)
                lost[volume, together[unsure]] = True
    return lost


def _median(values: NDArray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if values.size else 0.0


def _level(ratios: NDArray) -> float:
    """Return the ratio of a volume's valid slices, even if they are fewer than half."""
    ratios = ratios[np.isfinite(ratios)]
    if not ratios.size:
        return 1.0
    return max(_median(ratios[ratios >= (1 - _LEAST_LOSS) * np.percentile(ratios, 75)]), 1e-30)


def _excitations(times: NDArray | None) -> list[NDArray[np.intp]]:
    if times is None:
        return []
    order = np.argsort(times)
    groups = np.split(order, np.flatnonzero(np.diff(np.sort(times)) > _SAME_TIME) + 1)
    return [group for group in groups if 1 < len(group) < len(order)]
