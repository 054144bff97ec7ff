"""The rule by which a slice is lost, given its prediction (after Andersson et al. 2016)."""

import numpy as np
from numpy.typing import NDArray

_LEAST_LOSS = 0.15  # Smaller losses do less harm than replacing a slice of measurements.
_DEVIATIONS = 4.5  # Valid slices lie this far below their prediction once in 300,000.
_OWN_SPREAD_VOLUMES = 10  # With so many volumes, each slice's own scatter is estimated.
_MOST_OWN_SPREAD = 0.06  # However often a slice was lost, a loss of 30% still stands out.
_SAME_TIME = 1e-3  # In seconds.


def judge(
    ratios: NDArray, counts: NDArray, times: NDArray | None, least: float = _LEAST_LOSS
) -> NDArray[np.bool_]:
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
    lost = losses > np.maximum(least, _DEVIATIONS * spread)
    for together in _excitations(times):
        # An excitation is lost if most of its slices are. That decides its small slices too.
        for volume in range(len(ratios)):
            chosen = together[judged[volume, together]]
            limits = _DEVIATIONS * spread[volume, chosen] / np.sqrt(max(len(chosen), 1))
            if 2 * np.sum(losses[volume, chosen] > np.maximum(least, limits)) > len(chosen):
                unsure = ~judged[volume, together] | (losses[volume, together] > least / 2)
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
