"""Noise levels that differ between volumes, as between shells or runs that were acquired apart.

The brightness of the background measures the level of each weighted volume to about 1%, but dark
tissue and ghosts can pass for it. The variance that no other volume predicts measures it only to
5 or 10%, but needs no background. So a difference in brightness counts if the variance confirms
it, and one in the variance alone must be large.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow._choices import MIN_COILS
from nccflow._words import briefly, spans
from nccflow.ncc import variance_of_mean
from nccflow.noise._chi import MAX_COILS
from nccflow.noise._series import Series
from nccflow.patches import origins, patch_shape

_PATCH_VOXELS, _LEAST_VOXELS = 150, 100
_MOST_PATCHES, _LEAST_PATCHES, _MOST_DARK = 400, 16, 64
_AIR_SHARE = 1 / 8  # Of the patches: the darkest, which ghosts reach least.
_AT_ONCE = 36  # Volumes that a patch has enough voxels to compare.
_LEAST_VOLUMES = 6  # Of a series, and of a group that the variance alone sets apart.
_BRIGHT = 4.0  # Times the median power: without a table, this marks the b=0 images.
# Correlations between volumes. Scanners that blank the air leave dark tissue, with 0.4 and more.
_TEXTURE, _NO_TEXTURE = 0.15, 0.03
# Differences of logarithms. The shells of sound scans differ by up to 0.05 and 0.11.
_AIR_STEP, _ROUGH_STEP = 0.07, 0.22
# A background that is this much brighter at b=0 holds signal, which direction changes a little.
_LIT, _LIT_STEP = 0.4, 0.14
_AGREEMENT = 0.1
_CLEAR_GAP = 0.03  # Between the sorted volumes, which chance leaves much closer together.
_CLEAR_STEP = 6.0  # In standard errors.
_SMOOTHER = 0.1  # A correlation between neighbours, beyond that of the noise in other volumes.
_MOST_LEVERAGE = 0.9


def estimate_scales(series: Series, n_coils: float | None, step: float) -> NDArray | None:
    """Return the noise of each volume over the root mean square of all, or None if it is even.

    `step` is that of the rounding. Volumes that are not among `series.volumes` get 1.
    """
    powers, bvals = series.powers, series.bvals
    is_b0 = powers > _BRIGHT * np.median(powers) if bvals is None else bvals == 0
    weighted = np.flatnonzero(~is_b0)
    patches = _sample(series) if len(weighted) >= _LEAST_VOLUMES else None
    if patches is None:
        return None
    air = _Air(patches, weighted)
    strengths = powers if bvals is None else bvals.round(-1)
    orders = [np.arange(len(weighted)), np.argsort(strengths[weighted], kind="stable")]
    logs = np.zeros(len(powers))
    has_air = air.texture < _TEXTURE
    is_lit = is_b0.any() and np.median(air.logs[is_b0]) > _LIT
    least = (_LIT_STEP if is_lit else _AIR_STEP) if has_air else _ROUGH_STEP
    logs[weighted] = _grouped(air.logs[weighted], orders, least)
    if not has_air or np.ptp(logs[weighted]):
        # Signal leaks least into the variance of dark patches.
        dark = patches[: len(patches) // 2]
        dark = dark[:: len(dark) // _MOST_DARK + 1][..., weighted].astype(float)
        step /= series.unit
        n = n_coils or (air.n_coils if has_air else 1.0)
        spread = _from_variance(dark, n, step)
        if not _confirms(spread.logs, logs[weighted]):
            trusted = np.where(spread.is_sure, spread.logs, np.median(spread.logs))
            logs[weighted] = _grouped(trusted, orders, _ROUGH_STEP)
        # Many coils lower the variance of dark volumes too, and without air N is not known.
        if np.ptp(logs[weighted]) and n_coils is None and not has_air:
            other = _from_variance(dark, max(spread.most_coils, n), step).logs
            logs[weighted] *= np.polyfit(logs[weighted], other, 1)[0] > 0.5
    if is_b0.any():
        logs[is_b0] = air.unweighted(np.flatnonzero(is_b0), logs)
    if not np.ptp(logs):
        return None
    scales = np.ones(series.data.shape[3])
    scales[series.volumes] = np.exp(logs) / np.sqrt(np.mean(np.exp(2 * logs)))
    return scales


def describe_scales(scales: NDArray, numbers: NDArray) -> str:
    """Return words such as "1.4 times as high in volume 3 as in volumes 0 to 2".

    `numbers` are those by which the user knows the volumes.
    """
    lowest, *others = np.unique(scales)
    parts = [
        f"{level / lowest:.2f} times as high in {spans('volume', numbers[scales == level])}"
        for level in others
    ]
    return f"{briefly(parts)} as in {spans('volume', numbers[scales == lowest])}"


def equalised(series: Series, scales: NDArray, offset: float = 0.0) -> Series:
    """Return a copy whose volumes all have one level of noise, with `offset` added first."""
    data = np.empty_like(series.data, np.result_type(series.data, np.float32))
    for volume, scale in enumerate(scales):
        shift = offset if volume in series.volumes else 0.0
        data[..., volume] = (series.data[..., volume] + np.float32(shift)) / scale
    used = scales[series.volumes]
    unit, powers = series.unit / used.min(), series.powers * (used.min() / used) ** 2
    return replace(series, data=data, unit=unit, powers=powers)


def _sample(series: Series) -> NDArray | None:
    """Return (patches, voxels, volumes) magnitudes in the series' unit, darkest patch first."""
    shape = patch_shape(series.grid, _PATCH_VOXELS, series.voxel_size)
    starts = np.stack(np.meshgrid(*map(origins, series.grid, shape, shape)), -1).reshape(-1, 3)
    regions = []
    for start in np.random.default_rng(0).permutation(starts):
        region = tuple(map(slice, start, start + shape))
        regions += [region] * bool(series.measured[region].all())
        if len(regions) == _MOST_PATCHES:
            break
    if len(regions) < _LEAST_PATCHES or np.prod(shape) < _LEAST_VOXELS:
        return None
    patches = np.abs([series.data[region] for region in regions]) / np.float32(series.unit)
    patches = patches.reshape(len(regions), -1, patches.shape[-1])[..., series.volumes]
    power = np.mean(patches**2, axis=1)
    # A blank slice or a constant says nothing of the noise.
    varied = np.flatnonzero(np.ptp(patches, axis=1).all(axis=1))
    if len(varied) < _LEAST_PATCHES:
        return None
    return patches[varied[np.argsort((power[varied] / power[varied].mean(axis=0)).mean(axis=1))]]


class _Air:
    """The darkest patches, which are the background if the image has any."""

    def __init__(self, patches: NDArray, weighted: NDArray) -> None:
        values = patches[: max(int(_AIR_SHARE * len(patches)), _LEAST_PATCHES // 4)].astype(float)
        power, self.weighted = np.mean(values**2, axis=1), weighted
        self.ratios = 0.5 * np.log(power)
        self.ratios -= self.ratios[:, weighted].mean(axis=1, keepdims=True)
        self.logs: NDArray = np.median(self.ratios, axis=0)
        self.shapes = np.median(power**2 / np.var(values**2, axis=1), axis=0)
        """Each volume's N, by its moments. Signal raises it."""
        self.n_coils = max(float(np.median(self.shapes[weighted])), MIN_COILS)
        scores = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
        count = len(weighted)
        shared = (count * scores[..., weighted].mean(axis=2).var(axis=1) - 1) / (count - 1)
        self.texture = float(np.median(shared))

    def unweighted(self, volumes: NDArray, logs: NDArray) -> NDArray:
        """Return the levels of the b=0 `volumes`: by default those of the volumes that follow.

        The tissue cannot tell them, and ghosts raise their background. So the background counts
        only where it is lower than expected, or looks exactly like that of the other volumes.
        """
        weighted = self.weighted
        result = logs[weighted[np.minimum(np.searchsorted(weighted, volumes), len(weighted) - 1)]]
        if self.texture >= _TEXTURE:
            return result
        own = self.logs[volumes] + np.median((logs - self.logs)[weighted])
        low, high = np.quantile(self.ratios[:, volumes], [0.15, 0.85], axis=0)
        usual = np.ptp(np.quantile(self.ratios[:, weighted], [0.15, 0.85], axis=0), axis=0)
        alike = np.abs(np.median(np.log(self.shapes[volumes] / self.n_coils))) < _AGREEMENT
        is_clean = (
            alike and self.texture < _NO_TEXTURE and np.median(high - low) < 1.3 * np.median(usual)
        )
        differs = (own < result - 2 * _AIR_STEP) | (is_clean & (own > result + 2 * _AIR_STEP))
        known = list(np.unique(logs[weighted]))
        for index in np.flatnonzero(differs):
            nearest = min(known, key=lambda level: abs(level - own[index]))
            if abs(nearest - own[index]) > _AIR_STEP:
                nearest = np.mean(own[np.abs(own - own[index]) < _AIR_STEP])
                known.append(nearest)
            result[index] = nearest
        return result


class _Spread(NamedTuple):
    logs: NDArray
    """The logarithm of each volume's level."""
    is_sure: NDArray[np.bool_]
    """False for a volume whose remainder is smooth, and so is signal that no other volume has."""
    most_coils: float
    """The N at which the darkest volume would hold noise alone."""


def _from_variance(patches: NDArray, n_coils: float, step: float) -> _Spread:
    logs, snr, smoothness = np.empty((3, *patches.shape[::2]))
    parts = -(-patches.shape[2] // _AT_ONCE)
    for part in (np.s_[..., first::parts] for first in range(parts)):
        logs[part], snr[part], smoothness[part] = _log_sigmas(patches[part], n_coils, step)
    # Central chi noise has a mean of about 2 sqrt(N) standard deviations.
    most_coils = min(np.quantile(snr, 0.25, axis=0).min() ** 2 / 4, MAX_COILS)
    logs = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
    smoothness = np.median(smoothness, axis=0)
    return _Spread(logs, smoothness < np.quantile(smoothness, 0.25) + _SMOOTHER, float(most_coils))


def _log_sigmas(patches: NDArray, n_coils: float, step: float) -> tuple[NDArray, ...]:
    """Return (patches, volumes) log sigmas, SNRs of the mean, and correlations of neighbours.

    What the other volumes cannot predict of one is its noise over one less its leverage on the
    signal's components. That noise has the variance xi sigma² (Koay and Basser 2006).
    """
    _, rows, count = patches.shape
    means = patches.mean(axis=1)
    centred = patches - means[:, None]
    covariance = centred.mT @ centred / (rows - 1)
    covariance *= 1 + 1e-9 * np.eye(count)  # A volume may have been stored twice.
    precision = np.linalg.inv(covariance)
    remainder = (rows - 1) / (rows - count) / np.einsum("pvv->pv", precision)
    rest = centred @ precision
    smoothness = np.sum(rest[:, 1:] * rest[:, :-1], axis=1) / np.sum(rest**2, axis=1)
    edge = 1.1 * (1 + np.sqrt(count / rows)) ** 2  # A little above Marchenko and Pastur's.

    def solve(variance: NDArray) -> tuple[NDArray, NDArray]:
        """Return log sigma, and the deviations if each volume had one level in all patches."""
        variance = np.maximum(variance - step**2 / 12, variance / 4)
        xi = np.ones_like(variance)
        for _ in range(6):
            logs = 0.5 * np.log(variance / xi)
            local = logs.mean(axis=1, keepdims=True)
            sigma = np.exp(local + np.median(logs - local, axis=0))
            xi = variance_of_mean(means / sigma, n_coils)
        return logs, np.sqrt(sigma**2 * xi + step**2 / 12)

    logs, deviations = solve(remainder)
    for _ in range(2):
        sizes, axes = np.linalg.eigh(covariance / deviations[:, None] / deviations[:, :, None])
        shares = np.where(sizes > edge, 1 - 1 / np.maximum(sizes, edge), 0)
        leverage = np.minimum(np.einsum("pvk,pk->pv", axes**2, shares), _MOST_LEVERAGE)
        logs, deviations = solve(remainder * (1 - leverage))
    return logs, means / deviations, smoothness


def _confirms(spread: NDArray, logs: NDArray) -> bool:
    """Return whether the groups of `logs` differ, and by about as much in `spread`."""
    levels = np.unique(logs)
    found = np.array([np.median(spread[logs == level]) for level in levels])
    allowed = min(_AGREEMENT + 0.1 * np.ptp(levels), 0.6 * np.ptp(levels))
    return bool(len(levels) > 1 and np.ptp(found - levels) < allowed)


def _grouped(logs: NDArray, orders: list[NDArray], least: float) -> NDArray:
    """Replace the values by the medians of groups that differ by `least` or more.

    A group is cut in two at some point of one of `orders`, or at a gap between precise values.
    """
    precise = least < _ROUGH_STEP
    fewest = 2 if precise else _LEAST_VOLUMES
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
    """Return the variance that is left and the two parts; the second is empty if none is clear."""
    count, values = len(order), logs[order] - logs[order].mean()
    sizes = np.arange(fewest, count - fewest + 1)
    if not len(sizes):
        return np.inf, order, order[:0]
    sums, weights = np.cumsum(values)[sizes - 1], count / (sizes * (count - sizes))
    best = int(np.argmax(sums**2 * weights))
    variance = max(values @ values - sums[best] ** 2 * weights[best], 0) / (count - 2)
    if is_sorted:
        is_clear = np.diff(values)[sizes[best] - 1] > _CLEAR_GAP
    else:
        # A few odd volumes must not carry a group with them.
        low, high = (np.quantile(part, [0.25, 0.75]) for part in np.split(values, [sizes[best]]))
        is_clear = max(high[0] - low[1], low[0] - high[1]) > np.sqrt(variance)
        is_clear &= sums[best] ** 2 * weights[best] > _CLEAR_STEP**2 * variance
    cut = sizes[best] if is_clear else count
    return variance if is_clear else np.inf, order[:cut], order[cut:]
