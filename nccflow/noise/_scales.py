"""Noise levels that differ between volumes, as between shells or runs that were acquired apart.

The brightness of the background measures the level of each weighted volume to about 1%, but dark
tissue and ghosts can pass for it. The variance that no other volume predicts measures it only to
5 or 10%, but needs no background. So a difference in brightness counts if the variance confirms
it, and one in the variance alone must be large.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nccflow.core import MIN_COILS, briefly, spans
from nccflow.kernels import origins, patch_shape
from nccflow.noise._groups import grouped
from nccflow.noise._series import Series
from nccflow.noise._spread import from_variance

_PATCH_VOXELS = 150  # Voxels in a patch: several for each volume that is compared.
_LEAST_VOXELS = 100  # An image that allows only smaller patches is not tested.
_MOST_PATCHES = 400  # Patches sampled at most.
_LEAST_PATCHES = 16  # With fewer patches, the series is not tested.
_MOST_COMPARED = 64  # Patches whose variance is analysed at most, which bounds the time.
# Share of the patches taken as background: the darkest, which ghosts reach least.
_AIR_SHARE = 1 / 8
_LEAST_VOLUMES = 6  # With fewer, the volumes cannot predict each other.
_BRIGHT = 4.0  # Without a table, volumes above this times the median power are taken for b=0.
_TEXTURE = 0.15  # Patches that correlate more between volumes are tissue, which gives 0.4 and more.
_NO_TEXTURE = 0.03  # Patches that correlate less between volumes are free of ghosts.
_AIR_STEP = 0.07  # Least difference in log sigma from the background; valid scans show up to 0.05.
_VARIANCE_STEP = 0.22  # The same from the variance, where valid scans show up to 0.11.
_GHOSTED = 0.4  # A background whose log level is this much higher at b=0 holds ghosts.
_GHOSTED_STEP = 0.14  # `_AIR_STEP` for such a background, which varies a little with direction.
_AGREEMENT = 0.1  # Two measurements of a log level agree if they differ by less.
_LEAK = 0.2  # The share of a difference that the signal of bright patches may hide.


def estimate_scales(series: Series, n_coils: float | None, step: float) -> NDArray | None:
    """Return the noise of each volume over the root mean square of all, or None if all are equal.

    `step` is that of the rounding. A volume that is not measured takes the next one's level.
    """
    powers, bvals = series.powers, series.bvals
    is_b0 = powers > _BRIGHT * np.median(powers) if bvals is None else bvals == 0
    weighted = np.flatnonzero(~is_b0)
    patches = _sample(series) if len(weighted) >= _LEAST_VOLUMES else None
    if patches is None:
        return None
    air, strengths = _Air(patches, weighted), powers if bvals is None else bvals.round(-1)
    orders = [np.arange(len(weighted)), np.argsort(strengths[weighted], kind="stable")]
    found = _weighted_levels(patches[..., weighted], air, orders, n_coils, step / series.unit)
    # A run starts with its b=0 image, whose own level the variance cannot tell.
    logs = _from_following(found, weighted, len(powers))
    agrees = np.ptp(np.quantile(air.logs[weighted] - found, [0.1, 0.9])) < _AGREEMENT
    if air.exists and agrees and is_b0.any():
        logs[is_b0] = air.unweighted(np.flatnonzero(is_b0), logs)
    if not np.ptp(logs):
        return None
    scales = np.exp(logs) / np.sqrt(np.mean(np.exp(2 * logs)))
    return _from_following(scales, series.volumes, series.data.shape[3])


def _from_following(values: NDArray, places: NDArray, count: int) -> NDArray:
    """Spread `values` over `count` volumes; those between their `places` take the next one."""
    return np.asarray(values[np.minimum(np.searchsorted(places, range(count)), len(values) - 1)])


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
        self.exists = self.texture < _TEXTURE
        b0s = np.delete(self.logs, weighted)
        self.has_ghosts = bool(len(b0s) and np.median(b0s) > _GHOSTED)

    def unweighted(self, volumes: NDArray, logs: NDArray) -> NDArray:
        """Return the levels of the b=0 `volumes`, which are expected to be those in `logs`.

        Ghosts raise their background. So it counts only where it is lower than expected, or
        looks exactly like that of the other volumes.
        """
        weighted, result = self.weighted, logs[volumes]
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


def _weighted_levels(
    patches: NDArray, air: _Air, orders: list[NDArray], n_coils: float | None, step: float
) -> NDArray:
    """Return the logarithm of the level of each weighted volume's group."""
    least = (_GHOSTED_STEP if air.has_ghosts else _AIR_STEP) if air.exists else _VARIANCE_STEP
    logs = grouped(air.logs[air.weighted], orders, least, precise=air.exists)
    n = n_coils or (air.n_coils if air.exists else 1.0)
    if not air.exists or np.ptp(logs):
        logs = _by_variance(patches, logs, orders, n, step, not (n_coils or air.exists))
    shapes = [np.median(air.shapes[air.weighted][logs == level]) for level in np.unique(logs)]
    is_alike = air.exists and np.ptp(np.log(shapes)) < 2 * _AGREEMENT
    return logs if is_alike or len(shapes) == 1 else _in_object(patches, logs, n, step)


def _by_variance(
    patches: NDArray, logs: NDArray, orders: list[NDArray], n: float, step: float, is_assumed: bool
) -> NDArray:
    """Return `logs` if the variance confirms them, or else the groups that it shows by itself."""
    dark = _subsample(patches[: len(patches) // 2])  # Signal leaks least into their variance.
    spread = from_variance(dark, n, step)
    if not _confirms(spread.logs, logs):
        trusted = np.where(spread.is_reliable, spread.logs, np.median(spread.logs))
        logs = grouped(trusted, orders, _VARIANCE_STEP, precise=False)
    # Many coils lower the variance of dark volumes too, so a difference must not rest on N=1.
    if np.ptp(logs) and is_assumed:
        other = from_variance(dark, max(spread.most_coils, n), step).logs
        return logs * (np.polyfit(logs, other, 1)[0] > 0.5)
    return logs


def _in_object(patches: NDArray, logs: NDArray, n: float, step: float) -> NDArray:
    """Return `logs`, or the levels of the same groups in the object if those are far from them.

    That is so where the background of only some volumes was blanked or filtered.
    """
    spread = from_variance(
        _subsample(patches[-max(len(patches) // 5, _LEAST_PATCHES // 2) :]), n, step
    )
    levels, groups = np.unique(logs, return_inverse=True)
    own = np.array([np.median(spread.logs[groups == group]) for group in range(len(levels))])
    if np.ptp(own - levels) < _VARIANCE_STEP + _LEAK * np.ptp(levels):
        return logs
    return own[groups] * (np.ptp(own) > _VARIANCE_STEP)


def _subsample(patches: NDArray) -> NDArray:
    return patches[:: len(patches) // _MOST_COMPARED + 1].astype(float)


def _confirms(spread: NDArray, logs: NDArray) -> bool:
    """Return whether the groups of `logs` differ, and by about as much in `spread`."""
    levels = np.unique(logs)
    found = np.array([np.median(spread[logs == level]) for level in levels])
    allowed = min(_AGREEMENT + 0.1 * np.ptp(levels), 0.6 * np.ptp(levels))
    return bool(len(levels) > 1 and np.ptp(found - levels) < allowed)
