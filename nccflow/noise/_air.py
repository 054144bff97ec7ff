"""Find the voxels that hold noise alone, and fit sigma and N to them.

The fit uses the darkest volumes. The brightest show where there is signal: tissue, ghosts and
wrap-around all fade with diffusion weighting, so their excess over the dark volumes predicts
what is left of them there. That test does not depend on the noise level. Where all volumes are
alike, air is the darkest level, provided that it lines the edge of the image. A few volumes
cannot show what repeats, so there air must also have the low correlation and the skew of noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.noise._chi import MAX_COILS, ChiFit, fit_chi
from nccflow.noise._series import Series

_MOST_VOLUMES = 24  # Darkest volumes used at most.
_MOST_SAMPLES = 1_000_000  # Values fitted at most, which bounds the time.
_LEAST_SAMPLES = 500  # Fewer values are not fitted.
_GHOST = 0.1  # The share of the dark volumes' power that may be signal.
_UNIFORM = 0.02  # Relative standard deviation of the background's power up to which it is uniform.
_LEAST_SHARE = 0.02  # Least share of the voxels that must be air; less is only a rim or a cavity.
_FEW_VOLUMES = 4  # Up to this many volumes, air must also have the correlation and skew of noise.
_TISSUE_CORRELATION = 0.3  # Neighbours that correlate more than this along every axis are tissue.
_IN_PLANE_CORRELATION = 0.65  # The same for one slice, within which a scanner may filter the noise.
# Least skewness of air over that of central chi noise; uniform signal has almost none.
_LEAST_SKEW = 0.75
_RICIAN = 1.3  # Up to this N the skewness is not tested, as any signal is too weak to matter.


class Air(NamedTuple):
    """The fit, and the voxels that were fitted."""

    fit: ChiFit
    voxels: NDArray[np.bool_]
    uniform: bool
    """Whether the noise has one level all over the air, which parallel imaging rules out."""


def fit_air(
    series: Series, step: float, n_coils: float | None, excluded: NDArray | None = None
) -> Air | None:
    """Return the fit to the air outside `excluded`, or None if the image has too little."""
    order = np.argsort(series.powers, kind="stable")
    dark = order[: min(max(len(order) // 2, min(len(order) - 1, 6), 1), _MOST_VOLUMES)]
    least = max(1.5 * series.powers[dark].mean(), 0.5 * series.powers.max())
    bright = order[-4:][series.powers[order[-4:]] > least]
    local = _Neighbourhoods(series, np.setdiff1d(dark, bright))
    level, usable = local.level, local.usable
    if excluded is not None and not excluded.all():
        usable = usable & ~excluded
    if not usable.any():
        return None

    if len(bright):
        contrast = local.mean(series.mean_power(bright))
        chance = 2 * np.sqrt((1 / len(bright) + 1 / len(dark)) / local.counts)
        in_object = usable & (contrast >= np.quantile(contrast[usable], 0.9))
        ghost = min(_GHOST * np.median(contrast[in_object] / level[in_object]), 2)
        # Fat hardly fades, but is far brighter than the darkest places.
        usable = usable & (level < 16 * np.quantile(level[usable], 0.02))
        choices = [contrast < level * (1 + np.maximum(chance, excess)) for excess in (ghost, 0)]
    else:
        contrast, choices = level, [local.darkest(usable)]
    usable = usable & local.without_texture()

    for choice in choices:
        air = usable & choice
        fit = local.fit(air, step, n_coils) if air.mean() >= _LEAST_SHARE else None
        if fit is None:
            return None
        # A uniform region of tissue can pass for air with a large N. Unless there is a far
        # brighter object, only a fit as close as chance allows tells them apart.
        has_object = np.quantile(contrast[series.measured], 0.99) > 3 * np.median(contrast[air])
        close = fit.distance < 1.6 / np.sqrt(fit.n_samples)
        # Signal raises N, so where the bright volumes show some, only a Rayleigh fit clears it.
        clean = np.median(contrast[air] / level[air]) < 1.4
        plausible = n_coils is not None or fit.n_coils < (MAX_COILS / 2 if clean else 1.5)
        if len(order) <= _FEW_VOLUMES and local.is_tissue(air, fit.n_coils):
            return None
        if plausible and (has_object or close):
            return Air(fit, air, local.is_uniform(air))
    return None


def fit_noise_scan(scan: Series, step: float, n_coils: float | None) -> ChiFit | None:
    """Return the fit to images that are all air, or None if they are too small."""
    local = _Neighbourhoods(scan, np.arange(len(scan.volumes))[:_MOST_VOLUMES])
    return local.fit(local.usable, step, n_coils)


class _Neighbourhoods:
    """Moments of some volumes in the box around each voxel, less the voxel itself."""

    def __init__(self, series: Series, volumes: NDArray[np.intp]) -> None:
        self.series, self.volumes = series, volumes
        self._box = (5, 5, 1) if len(volumes) > 4 else (7, 7, 3)
        self.counts = np.maximum(self._sum(series.measured), 1)
        self._power = series.mean_power(volumes)
        self.level = self.mean(self._power)
        self._fourth = self.mean(series.mean_power(volumes, 4))
        spike = self._power > self.level * (1 + 12 / np.sqrt(len(volumes)) + 12 / len(volumes))
        surrounded = self.counts >= 0.6 * self.counts.max()
        filled = self.level > 1e-9 * np.quantile(self._power[series.measured], 0.99)
        self.usable = series.measured & surrounded & ~spike & filled

    def _sum(self, values: NDArray) -> NDArray:
        total = values.astype(float)
        for axis, size in enumerate(self._box):
            total = ndimage.correlate1d(total, np.ones(size), axis, mode="constant")
        return np.asarray(total - values)

    def mean(self, values: NDArray) -> NDArray:
        return np.asarray(self._sum(values) / self.counts)

    def without_texture(self) -> NDArray[np.bool_]:
        """Texture that repeats in every volume is signal: an analysis of variance over the box."""
        if len(self.volumes) < 3:
            return self.usable
        repeated = self.mean(self._power**2)
        between = (repeated - self.level**2) * (len(self.volumes) - 1)
        return np.asarray(between < 2.5 * (self._fourth - repeated))

    def is_uniform(self, air: NDArray[np.bool_]) -> bool:
        """The covariance of a voxel's power with its neighbours' is the variance of the level."""
        own, around = (field[air] / field[air].mean() - 1 for field in (self._power, self.level))
        products = own * around
        return bool(products.mean() < _UNIFORM**2 + 3 * products.std() / np.sqrt(len(products)))

    def is_tissue(self, air: NDArray[np.bool_], n_coils: float) -> bool:
        """Return whether the darkest volume is smoother, or less skewed, than noise would be."""
        series = self.series
        image = np.abs(series.data[..., series.volumes[self.volumes[0]]]) / np.float64(series.unit)
        correlations = []
        for axis in range(3):
            values, inside = np.moveaxis(image, axis, 0), np.moveaxis(air, axis, 0)
            pairs = inside[1:] & inside[:-1]
            first, second = values[1:][pairs], values[:-1][pairs]
            if len(first) >= _LEAST_SAMPLES // 5 and first.std() * second.std() > 0:
                correlations.append(np.corrcoef(first, second)[0, 1])
        if min(correlations, default=0) > (
            _TISSUE_CORRELATION if len(correlations) == 3 else _IN_PLANE_CORRELATION
        ):
            return True
        scores = image[air] / np.sqrt(self.level[air])
        scores = (scores - scores.mean()) / scores.std()
        skew = np.mean(scores**3) + 2 * np.sqrt(6 / len(scores))  # Two standard errors more.
        # Central chi noise has a skewness of about 1 / sqrt(4 N).
        return bool(n_coils > _RICIAN and skew < _LEAST_SKEW / np.sqrt(4 * n_coils))

    def darkest(self, usable: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return the voxels at the lowest level, or none if they do not line the image's edge."""
        low = usable & (self.level <= np.quantile(self.level[usable], 0.1))
        spread = np.abs(self._fourth[low] / self.level[low] ** 2 - 1)
        error = np.sqrt(np.median(spread / self.counts[low]) / len(self.volumes))
        darkest = self.level < self.level[low].max() * (1 + 5 * error)
        edge = np.ones(usable.shape, bool)
        edge[4:-4, 4:-4] = False
        return np.asarray(darkest & (np.mean((darkest & usable)[edge]) > 0.1))

    def fit(self, air: NDArray[np.bool_], step: float, n_coils: float | None) -> ChiFit | None:
        series, count = self.series, int(air.sum()) * len(self.volumes)
        if count < _LEAST_SAMPLES:
            return None
        x, y, z = (axis[:: count // _MOST_SAMPLES + 1, None] for axis in np.nonzero(air))
        samples, level = (
            np.abs(series.data[x, y, z, series.volumes[self.volumes]]),
            self.level[x, y, z],
        )
        # Scanners also write zeros where they measured nothing.
        keep_zeros = len(self.volumes) > 4 and np.median(level) * series.unit**2 < (4 * step) ** 2
        return fit_chi(samples, level[:, 0], step, bool(keep_zeros), n_coils)
