"""Groups of volumes that share a level, found from a noisy measurement of each."""

import numpy as np
from numpy.typing import NDArray

_FEWEST = 6  # Fewest volumes in a group, since four imprecise values can be off by chance.
_FEWEST_PRECISE = 2  # The same if the values are precise.
# Least gap between sorted log levels that splits a group; chance leaves much less.
_LEAST_GAP = 0.03
_Z_THRESHOLD = 6.0  # Standard errors by which two groups must differ.


def grouped(logs: NDArray, orders: list[NDArray], least: float, *, precise: bool) -> NDArray:
    """Replace the values by the medians of groups that differ by `least` or more.

    A group is cut in two at some point of one of `orders`, or at a gap between `precise` values.
    """
    fewest = _FEWEST_PRECISE if precise else _FEWEST
    groups, pending = [], [np.arange(len(logs))]
    while pending:
        members = pending.pop()
        cuts = [_best_cut(logs, order[np.isin(order, members)], fewest) for order in orders]
        cuts += [_best_cut(logs, members[np.argsort(logs[members])], fewest, True)] * precise
        _, first, second = min(cuts, key=lambda cut: cut[0])
        if len(second) and abs(np.median(logs[first]) - np.median(logs[second])) > least / 2:
            pending += [first, second]
        else:
            groups.append(members)
    groups.sort(key=lambda members: np.median(logs[members]))
    while len(gaps := np.diff([np.median(logs[members]) for members in groups])):
        if gaps[index := int(gaps.argmin())] >= least:
            break
        groups[index : index + 2] = [np.concatenate(groups[index : index + 2])]
    result = np.empty(len(logs))
    for members in groups:
        result[members] = np.median(logs[members])
    return result


def _best_cut(
    logs: NDArray, order: NDArray, fewest: int, is_sorted: bool = False
) -> tuple[float, NDArray, NDArray]:
    """Return the variance that is left and the two parts; the second is empty without a cut."""
    count, values = len(order), logs[order] - logs[order].mean()
    sizes = np.arange(fewest, count - fewest + 1)
    if not len(sizes):
        return np.inf, order, order[:0]
    sums, weights = np.cumsum(values)[sizes - 1], count / (sizes * (count - sizes))
    best = int(np.argmax(sums**2 * weights))
    variance = max(values @ values - sums[best] ** 2 * weights[best], 0) / (count - 2)
    if is_sorted:
        is_significant = np.diff(values)[sizes[best] - 1] > _LEAST_GAP
    else:
        # Compare quartiles, so that a few outliers do not split a group.
        low, high = (np.quantile(part, [0.25, 0.75]) for part in np.split(values, [sizes[best]]))
        is_significant = max(high[0] - low[1], low[0] - high[1]) > np.sqrt(variance)
        is_significant &= sums[best] ** 2 * weights[best] > _Z_THRESHOLD**2 * variance
    cut = sizes[best] if is_significant else count
    return variance if is_significant else np.inf, order[:cut], order[cut:]
