"""A map of sigma from the object itself.

Patches give noisy values, which are cleared of outliers and smoothed into a map. A coarse first map
gives the variance to expect in each volume, which the final one needs to tell noise from signal.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.kernels import Shape, gather, map_items, occupied, origins, patch_means, patch_shape
from nccflow.ncc import variance_of_mean
from nccflow.noise._air import Air
from nccflow.noise._correlation import shared_noise
from nccflow.noise._field import local_median, smooth, upsample
from nccflow.noise._floor import coils_in_object
from nccflow.noise._series import Series
from nccflow.noise._variance import PatchEstimates, PatchVariances, interpret, measure

LEAST_VOLUMES = 5  # With fewer, neighbouring voxels stand in for volumes.
_MOST_VOLUMES = 64  # Volumes used at most, which bounds the time.
_AIR_WEIGHT = 0.02  # Weight of background patches, low so that they do not bias the object's edge.


class TissueFit(NamedTuple):
    """The map, and what it says about the object."""

    sigma: NDArray[np.float64]
    in_object: NDArray[np.bool_]
    """Where the volumes that were used hold signal."""
    too_dark: float
    """The share of the object that is darker than the floor which its variance and N imply."""
    like_air: bool
    """Whether the air's sigma accounts for the variance all over the object."""
    n_coils: NDArray[np.float64] | None = None
    """A map of N, if the object is too dark for that of the air."""


def fit_tissue(
    series: Series,
    n_coils: NDArray | None,
    step: float,
    air: Air | None,
    num_threads: int | None,
    *,
    revise_coils: bool,
) -> TissueFit | None:
    """Return the map for a map of N, or for Gaussian noise; None if no patch shows noise."""
    volumes, shared = _volumes(series), shared_noise(series).redundancy
    wanted = 700 if len(volumes) < LEAST_VOLUMES else np.clip(3 * len(volumes), 64, 125) * shared
    shape = patch_shape(series.grid, wanted, series.voxel_size)
    estimator = _Estimator(series, volumes, shape, n_coils, step, air, shared)
    spacing = 0.8 if math.prod(series.grid) < 400_000 else 1.0  # A fine grid needs no overlap.
    first = None if n_coils is None else estimator.run(2 * spacing, None, num_threads)
    fit = estimator.run(spacing, first and first.sigma, num_threads)
    if fit is None or n_coils is None:
        return fit
    revised = coils_in_object(series, fit.sigma, air.fit) if air and revise_coils else None
    ceiling = _ceiling(series, volumes, n_coils if revised is None else revised, step)
    return fit._replace(sigma=np.minimum(fit.sigma, ceiling), n_coils=revised)


def _ceiling(series: Series, volumes: NDArray, n_coils: NDArray, step: float) -> NDArray:
    """Return the largest sigma that the power around each voxel leaves room for.

    It keeps the object's sigma, which smoothing spreads, out of the less noisy air beside it.
    """
    volumes = volumes[np.argsort(series.powers[volumes], kind="stable")[:16]]
    width = 3 if len(volumes) > 4 else 7
    power, share = (
        ndimage.uniform_filter(field, width, mode="constant")
        for field in (series.mean_power(volumes), series.measured.astype(float))
    )
    share = np.maximum(share, 0.5 / width**3)
    chance = 1 + 1.5 / np.sqrt(n_coils * share * width**3 * len(volumes))
    level = np.sqrt(np.maximum(power, 0) / share) * series.unit + step / 2
    return np.where(series.measured & (level > 0), chance * level / np.sqrt(2 * n_coils), np.inf)


def _volumes(series: Series) -> NDArray[np.intp]:
    """Leave out the brightest volumes, where motion and pulsation outweigh the noise."""
    volumes = np.arange(len(series.volumes))
    weighted = series.powers < 4 * np.median(series.powers)
    if series.bvals is not None:
        weighted = series.bvals > 0
    if weighted.sum() >= 12:
        volumes = volumes[weighted]
    return volumes[np.unique(np.linspace(0, len(volumes) - 1, _MOST_VOLUMES).astype(int))]


@dataclass(frozen=True)
class _Estimator:
    series: Series
    volumes: NDArray[np.intp]
    shape: Shape
    n_coils: NDArray | None
    step: float
    air: Air | None
    redundancy: float

    def run(self, spacing: float, first: NDArray | None, threads: int | None) -> TissueFit | None:
        """Estimate on patches that lie `spacing` times their size apart."""
        grid = self.series.grid
        strides = [math.ceil(spacing * size) for size in self.shape]
        starts = list(map(origins, grid, self.shape, strides))
        layers = map_items(partial(self._layer, starts, first), starts[2], threads)
        found = PatchEstimates(*np.stack(layers, axis=-1))
        valid = found.samples > 0
        if not valid.any():
            return None
        error = np.sqrt(2 / np.median(found.samples[valid]))  # Of a patch's variance.

        # Without signal the variance hardly tells sigma, but the mean does. Nor can a mean lie
        # below the floor, which caps what motion and pulsation add to the variance.
        variance_ratio = local_median(found.variance_ratio, valid)
        empty = variance_ratio > 0.97 - error
        air_share = self._air_share(starts)
        empty |= air_share > 0.8
        sigma = np.where(empty, found.level, np.minimum(found.sigma, found.cap))
        logs = np.log(np.where(valid, sigma, 1))
        typical = local_median(logs, valid)
        weights = found.samples * np.where(empty, _AIR_WEIGHT, 1)
        # More variance than even pure noise would have is an artefact, and says nothing of sigma.
        weights[variance_ratio > 1.1 + 2 * error] *= 0.01
        centres = [start + (size - 1) / 2 for start, size in zip(starts, self.shape, strict=True)]
        offsets = self._offsets(starts, centres) / np.reshape(strides, (3, 1, 1, 1))
        width = float(np.clip(0.5 * (error / 0.02) ** (2 / 3), 0.6, 1.2))
        logs = smooth(np.clip(logs, typical - error, typical + error), weights, offsets, width)

        inside = valid & ~empty
        tissue = valid & (air_share < 0.1)
        too_dark = np.sum(tissue & (found.sigma > (1.1 + error) * found.cap)) / max(tissue.sum(), 1)
        # Signal too weak to count as a component adds to the variance, the more with few volumes.
        core = inside & tissue
        core = core if core.any() else valid
        misfit = local_median(found.misfit, core)[core]
        low, high = np.quantile(misfit, [0.1, 0.9])
        # Where the air shows no trace of parallel imaging, it is allowed a larger share.
        uniform = self.air is not None and self.air.uniform
        allowed, leak = 0.03 + error, (6.0 if uniform else 1.2) / len(self.volumes)
        like_air = self.air is not None and -allowed < low and high < allowed + leak
        in_object = upsample(inside.astype(float), centres, grid) > 0.5
        return TissueFit(np.exp(upsample(logs, centres, grid)), in_object, too_dark, bool(like_air))

    def _air_share(self, starts: list[NDArray]) -> NDArray:
        """Return the share of air in each patch, with the margin that the search for air leaves."""
        measured = self.series.measured
        air = np.zeros_like(measured)
        if self.air is not None:
            air = ndimage.maximum_filter(self.air.voxels, (5, 5, 1)) & measured
        shares = [patch_means(voxels, starts, self.shape) for voxels in (air, measured)]
        return np.asarray(shares[0] / np.maximum(shares[1], 1e-9))

    def _offsets(self, starts: list[NDArray], centres: list[NDArray]) -> NDArray:
        """Return how far the measured voxels of each patch lie from its centre."""
        measured = self.series.measured
        share = np.maximum(patch_means(measured, starts, self.shape), 1e-9)
        positions: tuple[NDArray, ...] = np.indices(measured.shape, np.float32, sparse=True)
        centroids = [patch_means(measured * p, starts, self.shape) / share for p in positions]
        return np.asarray(centroids - np.array(np.meshgrid(*centres, indexing="ij")))

    def _layer(self, starts: list[NDArray], first: NDArray | None, z: int) -> NDArray:
        """Return the fields of `PatchEstimates` for the patches that start in slice z."""
        size, height, depth = self.shape
        found = np.zeros((len(PatchEstimates._fields), len(starts[0]), len(starts[1])))
        parts, places = [], []
        for y in starts[1]:
            bar = np.s_[:, y : y + height, z : z + depth]
            values, active = self.series.block(bar)[..., self.volumes], self.series.measured[bar]
            if len(self.volumes) < LEAST_VOLUMES:
                values, active = _stack_neighbours(values, active)
            xs = occupied(active, starts[0], size, max(math.prod(self.shape) // 6, 4))
            if not len(xs):
                continue
            patches = gather(values, active, xs, size)
            scales = np.ones_like(patches.means)
            if first is not None and self.n_coils is not None:
                sigma, n = (self._at_centres(m, xs, y, z) for m in (first, self.n_coils))
                rounding = (self.step / sigma) ** 2 / 12
                scales = np.sqrt(variance_of_mean(patches.means / sigma, n) + rounding)
            used = active[xs[:, None] + np.arange(size)].reshape(len(xs), -1)
            parts.append(measure(patches, used, scales, self.redundancy))
            places.append(np.broadcast_arrays(xs, y))
        if parts:
            x, y = np.hstack(places)
            coils = None if self.n_coils is None else self._at_centres(self.n_coils, x, y, z)
            shift, reference = (self.air.fit.shift, self.air.fit.sigma) if self.air else (0, None)
            measured = PatchVariances(*map(np.concatenate, zip(*parts, strict=True)))
            columns = np.array(interpret(measured, coils, self.step, shift, reference))
            found[:, np.searchsorted(starts[0], x), np.searchsorted(starts[1], y)] = columns[..., 0]
        return found

    def _at_centres(self, field: NDArray, x: NDArray, y: NDArray | int, z: int) -> NDArray:
        size, height, depth = self.shape
        return np.asarray(field[x + size // 2, y + height // 2, z + depth // 2])[:, None]


def _stack_neighbours(values: NDArray, active: NDArray) -> tuple[NDArray, NDArray]:
    """Return a bar whose volumes are the neighbours of each voxel in the darkest volume."""
    image = values[..., np.argmin(values.mean(axis=(0, 1, 2)))]
    long = np.greater(image.shape, 4)
    window = np.where(long, 3 if long.all() else 5, 1)
    stack, complete = (
        sliding_window_view(np.pad(array, window[:, None] // 2), tuple(window)).reshape(
            *image.shape, -1
        )
        for array in (image, active)
    )
    return stack, np.asarray(complete.all(axis=-1))
