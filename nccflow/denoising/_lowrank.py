"""The locally low-rank prior: in a small patch, the volumes of a series vary in few ways.

A first pass shrinks the singular values of large patches (Gavish and Donoho 2017). Its result is
the pilot for passes over small patches, each a Wiener filter across the volumes with the pilot's
covariance. For magnitudes these passes are MM steps: they filter the target of the majorant.
Everything is in units of the local sigma.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow._jit import kernel
from nccflow._parallel import map_items
from nccflow.denoising._problem import Problem
from nccflow.denoising._sweep import Totals, add_patch, sweep
from nccflow.denoising._wiener import add_wiener_estimates
from nccflow.ncc import invert_ncc_mean, ratio, variance_of_mean
from nccflow.noise import redundancy
from nccflow.patches import Bar, Patches, Spectrum, gather, gram, optimal_gains, patch_shape, shrink

_MM_STEPS = 2
_PILOT_SHARE = 0.75  # Of the pilot's covariance that is signal; the rest is the data's own noise.
_LOWEST_SIGNAL = 0.01  # Zero is a fixed point of MM.


def denoise_lowrank(
    problem: Problem,
    out: NDArray[np.float32],
    weight: float | None,
    patch_size: int | tuple[int, ...] | None,
    threads: int,
) -> tuple[dict[str, Any], NDArray[np.float32]]:
    """Write the estimate to `out`; return the resolved parameters and the map of the rank."""
    series, active = problem.series, problem.active
    n_volumes, shared = len(series.volumes), redundancy(series)
    # More volumes need more voxels to find their components; fewer need a simpler patch.
    n_voxels = 216 if n_volumes >= 48 else max(2 * n_volumes, 48)
    large = patch_shape(series.grid, n_voxels * shared, series.voxel_size)
    if patch_size is not None:
        edges = (
            np.full(3, patch_size) if np.ndim(patch_size) == 0 else [*np.ravel(patch_size), 1, 1]
        )
        large = tuple(np.minimum(edges[:3], series.grid).tolist())
    small = patch_shape(large, min(n_volumes + 11, 27) * shared, series.voxel_size)
    filters = _Filters(problem, out, weight or 1.0, shared)

    strides = tuple(max(round(0.6 * size), 1) for size in large)
    rank = sweep(filters.shrink, out, active, large, strides, 0, threads)
    if problem.method == "mm":
        map_items(filters.invert_mean, range(len(out)), threads)
    # The error grows with the rank; the factor was calibrated for no bias on simulated series.
    wiener = partial(filters.wiener, np.minimum(3 * rank / n_volumes, 0.5))
    for step in range(_MM_STEPS):
        sweep(wiener, out, active, small, tuple((s + 1) // 2 for s in small), step, threads)
    map_items(filters.to_signal, range(len(out)), threads)
    parameters = {
        "Prior": "lowrank",
        "Weight": float(filters.weight),
        "PatchSize": list(large),
        "RefinementPatchSize": list(small),
        "NoiseRedundancy": shared,
    }
    return parameters, rank


@dataclass(frozen=True)
class _Filters:
    problem: Problem
    estimate: NDArray[np.float32]
    weight: float
    redundancy: float

    def _measurements(self, bar: Bar) -> NDArray[np.float32]:
        values = self.problem.measurements(bar)
        values /= self.problem.sigma[bar][..., None].astype(np.float32)
        return np.square(values, out=values) if self.problem.method == "squared" else values

    def _deviations(self, patches: Patches, bar: Bar, starts: NDArray, size: int) -> NDArray:
        """Return the standard deviation of the measurements in each column of each patch."""
        n = self.problem.n_coils[bar].mean(axis=(1, 2))[starts + size // 2, None]
        if self.problem.method == "mm":
            return self.weight * np.sqrt(variance_of_mean(patches.means, n))
        if self.problem.method == "squared":
            return self.weight * 2 * np.sqrt(np.maximum(patches.means - n, n))
        return np.full_like(patches.means, self.weight)

    def invert_mean(self, x: int) -> None:
        plane, inside = self.estimate[x], self.problem.active[x]
        plane[inside] = invert_ncc_mean(plane[inside], 1.0, self.problem.n_coils[x][inside, None])

    def to_signal(self, x: int) -> None:
        plane = self.estimate[x]
        if self.problem.method == "squared":
            plane[:] = np.sqrt(np.maximum(plane - 2 * self.problem.n_coils[x][..., None], 0))
        plane *= self.problem.sigma[x][..., None].astype(np.float32)

    def shrink(self, bar: Bar, starts: NDArray, size: int, totals: Totals) -> None:
        patches = gather(self._measurements(bar), self.problem.active[bar], starts, size)
        scales = self._deviations(patches, bar, starts, size)
        white = np.multiply(patches.centred, 1 / scales[:, None], out=patches.centred)
        spectrum = Spectrum(gram(white))
        rows = np.maximum(patches.counts[:, None] - 1, 1) / self.redundancy
        gains = optimal_gains(spectrum.values / self.redundancy, rows, white.shape[2])
        weights = 1 / (1 + np.sum(gains**2, axis=1))
        ranks = np.count_nonzero(gains, axis=1).astype(float)
        _add_patches(totals, shrink(white, spectrum, gains), scales, patches.means, weights, ranks)

    def wiener(self, doubt: NDArray, bar: Bar, starts: NDArray, size: int, totals: Totals) -> None:
        active, n = self.problem.active[bar].flatten(), self.problem.n_coils[bar].flatten()
        y, x = (a.reshape(len(n), -1) for a in (self._measurements(bar), self.estimate[bar].copy()))
        if self.problem.method == "mm":
            _majorize(y, x, n, doubt[bar].flatten(), active)
        coils = n if self.problem.method == "squared" else n[:0]
        add_wiener_estimates(y, x, active, self.weight**2 / _PILOT_SHARE, coils, totals)


@kernel
def _add_patches(
    totals: Totals,
    centred: NDArray,
    scales: NDArray,
    means: NDArray,
    trust: NDArray,
    ranks: NDArray,
) -> None:
    for k in range(len(ranks)):
        add_patch(totals, k, centred[k], scales[k], means[k], trust[k], ranks[k])


@kernel
def _majorize(y: NDArray, x: NDArray, n_coils: NDArray, doubt: NDArray, active: NDArray) -> None:
    """Replace the active rows of y by the target of the majorant at x.

    Near the floor the data measures x², so smoothing gives the root mean square of what it
    averages, which exceeds the mean by about `doubt` / 2x. The target is lowered to match.
    """
    for row in range(len(y)):
        if active[row]:
            n = n_coils[row]
            for j in range(y.shape[1]):
                signal = max(x[row, j], _LOWEST_SIGNAL)
                excess = doubt[row] * signal * n / (signal * signal + n) ** 2
                y[row, j] = y[row, j] * ratio(n, signal * y[row, j]) - excess
