"""The locally low-rank prior: in a small patch, the volumes of a series vary in few ways.

A first pass shrinks the singular values of patches (Gavish and Donoho 2017). Its result is the
pilot for passes of a Wiener filter, each of which guides the next. For magnitudes they filter the
target of a majorize-minimize step, which has no noise floor. Last, the anisotropy that filtering
removed is restored. These are plug-in filters: no cost is minimised.

Everything is in units of the local sigma.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.denoising._problem import LOWEST_SIGNAL, Problem
from nccflow.denoising._refit import refit, shell_labels
from nccflow.denoising._sweep import Totals, sweep
from nccflow.denoising._wiener import MOST_VOXELS, Frequencies, add_wiener_estimates, frequencies
from nccflow.kernels import (
    Bar,
    Shape,
    Spectrum,
    gather,
    gram,
    kernel,
    map_items,
    optimal_gains,
    patch_shape,
    shrink,
)
from nccflow.ncc import invert_ncc_mean, ratio, variance_of_mean
from nccflow.noise import Series, as_series, shared_noise

# Voxels in the pilot's patch for each volume, since more volumes need more samples.
_VOXELS_PER_VOLUME = 1.5
# The bounds of that patch's size; a larger patch loses more of a small bundle.
_PILOT_VOXELS = (18, 216)
_PILOT_STRIDE = 0.7  # Strides are shares of a patch's edge.
# The stride of each pass, and whether it is staggered. A pass that only guides can be coarse.
_WIENER_PASSES = ((0.75, False), (0.5, True), (0.5, False))
_ONE_PASS_VOXELS = (27, 216)  # The bounds for `shrink_patches`, which no Wiener pass follows.
_ONE_PASS_STRIDE = 0.4  # Its stride, which is finer for the same reason.
# The variance of the estimate near the floor, in sigma², is modelled as min(slope * rank / volumes,
# cap) * (sqrt(N) - offset). These values leave the least bias at high b in simulations with 1 to 32
# coils.
_VARIANCE_SLOPE, _VARIANCE_CAP, _VARIANCE_OFFSET = 1.5, 0.2, 0.65
# In its brightest shell, background stays below this times the fourth root of N.
_LEAST_OBJECT = 1.2
_MARGIN = 2  # Voxels around the object that get the fine passes too.
# Lower bound of the result, in sigmas. Magnitudes cannot tell less from zero, and a zero would
# break fits of the log signal.
_LEAST_RESULT = 0.2
# Lower bound of the lowest weighted shell, as a share of its mean: values near zero there make MD
# diverge. A larger share, or the same bound on higher shells, would put back part of the floor
# along the fibres.
_LEAST_SHARE = 0.2
_HIGHEST_BOUND = 0.5  # The cap on that bound, in sigmas; the data can resolve a higher signal.


def denoise_lowrank(
    problem: Problem,
    out: NDArray[np.float32],
    weight: float | None,
    patch_size: int | tuple[int, ...] | None,
    threads: int,
) -> tuple[dict[str, Any], NDArray[np.float32]]:
    """Write the estimate to `out`; return the resolved parameters and the map of the rank."""
    series, active = problem.series, problem.active
    shared = shared_noise(series)
    first, later = _patch_shapes(series, shared.redundancy, patch_size)
    filters = _Filters(problem, out, weight or 1.0, shared.redundancy)

    strides = _strides(first, _PILOT_STRIDE)
    rank = sweep(filters.measurements, filters.shrink, out, active, first, strides, 0, threads)
    if problem.method == "mm":
        map_items(filters.invert_mean, range(len(out)), threads)
    # The variance of the estimate near the floor grows with the rank and with N.
    variance = np.minimum(_VARIANCE_SLOPE * rank / len(series.volumes), _VARIANCE_CAP)
    variance *= np.sqrt(problem.n_coils) - _VARIANCE_OFFSET
    transform = frequencies(later, shared.correlations, filters.weight**2)
    shells, fine = shell_labels(series.data, series.measured, series.volumes), filters
    for step, (stride, staggered) in enumerate(_WIENER_PASSES):
        target, wiener = partial(fine.target, variance), partial(fine.wiener, transform)
        inside, strides = fine.problem.active, _strides(later, stride)
        sweep(target, wiener, out, inside, later, strides, step, threads, staggered=staggered)
        if step == 0 and problem.method != "squared":
            fine = replace(filters, problem=replace(problem, active=filters.near_signal(shells)))
    # The noise of squared magnitudes depends on the signal, so it has no single level.
    noise = np.inf if problem.method == "squared" else filters.weight
    refit(out, target, inside, shells, noise, threads)
    map_items(partial(filters.to_signal, shells), range(len(out)), threads)
    parameters = {
        "Prior": "lowrank",
        "Weight": float(filters.weight),
        "PatchSize": list(first),
        "RefinementPatchSize": list(later),
        "RefinementPasses": len(_WIENER_PASSES),
        "NoiseRedundancy": shared.redundancy,
        "NoiseCorrelation": shared.correlations[:, 0].tolist(),
    }
    return parameters, rank


def shrink_patches(data: NDArray, sigma: float, threads: int) -> NDArray[np.float32]:
    """Return a real series with the singular values of its patches shrunk, and nothing else done.

    It suits an error that is smooth in space, such as aliasing, which the Wiener filter would keep.
    """
    series = as_series(data, None, None, None, has_volumes=True)
    active, n_volumes = series.measured, len(series.volumes)
    problem = Problem(series, active, series.on_grid(sigma), series.on_grid(1.0), "gaussian", 0.0)
    out = np.zeros((*series.grid, n_volumes), np.float32)
    filters = _Filters(problem, out, 1.0, shared_noise(series).redundancy)
    n_voxels = np.clip(_VOXELS_PER_VOLUME * n_volumes, *_ONE_PASS_VOXELS) * filters.redundancy
    shape = patch_shape(series.grid, n_voxels, series.voxel_size)
    strides = _strides(shape, _ONE_PASS_STRIDE)
    sweep(filters.measurements, filters.shrink, out, active, shape, strides, 0, threads)
    result = np.zeros(series.data.shape, np.float32)
    result[..., series.volumes] = np.maximum(out, 0) * sigma
    return result.reshape(data.shape)


def _patch_shapes(
    series: Series, redundancy: float, patch_size: int | tuple[int, ...] | None
) -> tuple[Shape, Shape]:
    """Return the patch of the pilot, and that of the Wiener filter."""
    n_volumes, bounds = len(series.volumes), series.grid
    if patch_size is None:
        n_voxels = np.clip(_VOXELS_PER_VOLUME * n_volumes, *_PILOT_VOXELS)
        first = patch_shape(bounds, n_voxels * redundancy, series.voxel_size)
    else:
        edges = [patch_size] * 3 if np.ndim(patch_size) == 0 else [*np.ravel(patch_size), 1, 1]
        first = bounds = tuple(np.minimum(edges[:3], bounds).tolist())
    shapes = (patch_shape(bounds, n, series.voxel_size) for n in range(MOST_VOXELS, 0, -1))
    return first, next(shape for shape in shapes if math.prod(shape) <= MOST_VOXELS)


def _strides(shape: Shape, share: float) -> Shape:
    return tuple(max(math.floor(share * size + 0.5), 1) for size in shape)


@dataclass(frozen=True)
class _Filters:
    problem: Problem
    estimate: NDArray[np.float32]
    weight: float
    redundancy: float

    def measurements(self, z: int) -> NDArray[np.float32]:
        values = self.problem.measurements(np.s_[:, :, z : z + 1])[:, :, 0]
        values /= self.problem.sigma[:, :, z, None].astype(np.float32)
        return np.square(values, out=values) if self.problem.method == "squared" else values

    def target(self, variance: NDArray, z: int) -> NDArray[np.float32]:
        """Return the slice that the Wiener filter treats as Gaussian data."""
        values = self.measurements(z)
        if self.problem.method == "mm":
            maps = self.problem.n_coils, variance, self.problem.active
            rows = (a.reshape(-1, a.shape[2]) for a in (values, self.estimate[:, :, z].copy()))
            _majorize(*rows, *(field[:, :, z].flatten() for field in maps))
        return values

    def _deviations(self, means: NDArray, bar: Bar, starts: NDArray, size: int) -> NDArray:
        """Return the standard deviation of the measurements in each column of each patch."""
        n = self.problem.n_coils[bar].mean(axis=(1, 2))[starts + size // 2, None]
        if self.problem.method == "mm":
            return self.weight * np.sqrt(variance_of_mean(means, n))
        if self.problem.method == "squared":
            return self.weight * 2 * np.sqrt(np.maximum(means - n, n))
        return np.full_like(means, self.weight)

    def near_signal(self, shells: NDArray) -> NDArray[np.bool_]:
        """Return the active voxels near any signal. The background needs no fine passes."""
        brightest = (shells == shells.max()).astype(np.float32)
        level = self.estimate @ brightest / brightest.sum()
        found = level > _LEAST_OBJECT * self.problem.n_coils**0.25
        active = self.problem.active
        return ndimage.maximum_filter(found, 2 * _MARGIN + 1) & active if found.any() else active

    def invert_mean(self, x: int) -> None:
        plane, inside = self.estimate[x], self.problem.active[x]
        plane[inside] = invert_ncc_mean(plane[inside], 1.0, self.problem.n_coils[x][inside, None])

    def to_signal(self, shells: NDArray, x: int) -> None:
        plane = self.estimate[x]
        if self.problem.method == "squared":
            plane[:] = np.sqrt(np.maximum(plane - 2 * self.problem.n_coils[x][..., None], 0))
        elif self.problem.method == "mm":
            np.maximum(plane, _LEAST_RESULT, out=plane)
            lowest = (shells == max(shells.max() - 1, 0)).astype(np.float32)
            least = np.minimum(plane @ (_LEAST_SHARE * lowest / lowest.sum()), _HIGHEST_BOUND)
            np.maximum(plane, least[..., None] * lowest, out=plane)
        plane *= self.problem.sigma[x][..., None].astype(np.float32)

    def shrink(self, values: NDArray, bar: Bar, starts: NDArray, size: int, totals: Totals) -> None:
        patches = gather(values, self.problem.active[bar], starts, size)
        scales = self._deviations(patches.means, bar, starts, size)
        white = np.multiply(patches.centred, 1 / scales[:, None], out=patches.centred)
        spectrum = Spectrum(gram(white))
        rows = np.maximum(patches.counts[:, None] - 1, 1) / self.redundancy
        gains = optimal_gains(spectrum.values / self.redundancy, rows, white.shape[2])
        weights = 1 / (1 + np.sum(gains**2, axis=1))
        ranks = np.count_nonzero(gains, axis=1).astype(float)
        _add_patches(totals, shrink(white, spectrum, gains), scales, patches.means, weights, ranks)

    def wiener(
        self,
        transform: Frequencies,
        values: NDArray,
        bar: Bar,
        starts: NDArray,
        size: int,
        totals: Totals,
    ) -> None:
        active = self.problem.active[bar].flatten()
        data, pilot = (a.reshape(len(active), -1) for a in (values, self.estimate[bar].copy()))
        squared = self.problem.method == "squared"
        coils = self.problem.n_coils[bar].flatten() if squared else np.empty(0)
        add_wiener_estimates(data, pilot, active, coils, transform, totals)


@kernel
def _add_patches(
    totals: Totals,
    centred: NDArray,
    scales: NDArray,
    means: NDArray,
    patch_weights: NDArray,
    ranks: NDArray,
) -> None:
    """Add `centred * scales + means` as the estimate of each patch."""
    sums, weight_sums = totals.sums, totals.weight_sums
    for k, first in enumerate(totals.first):
        for i, taper in enumerate(totals.window):
            row, weight = first + i, patch_weights[k] * taper
            weight_sums[row, 0] += weight
            weight_sums[row, 1] += weight * ranks[k]
            for j in range(means.shape[1]):
                sums[row, j] += weight * (centred[k, i, j] * scales[k, j] + means[k, j])


@kernel
def _majorize(y: NDArray, x: NDArray, n_coils: NDArray, variance: NDArray, active: NDArray) -> None:
    """Replace the active rows of y by the target of the majorant at x.

    Near the floor the data measures x², so smoothing gives the root mean square of what it
    averages, which exceeds the mean by about `variance` / 2x. The target is lowered to match.
    """
    for row in range(len(y)):
        if active[row]:
            n = n_coils[row]
            for j in range(y.shape[1]):
                signal = max(x[row, j], LOWEST_SIGNAL)
                excess = variance[row] * signal * n / (signal * signal + n) ** 2
                y[row, j] = y[row, j] * ratio(n, signal * y[row, j]) - excess
