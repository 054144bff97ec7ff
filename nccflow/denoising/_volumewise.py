"""Denoising of each volume on its own with the TV prior, and the choice of its weight."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.denoising._problem import Problem, deviation_of_squares
from nccflow.denoising._tv import TotalVariation
from nccflow.kernels import map_items, patch_shape
from nccflow.ncc import Estimate, invert_ncc_mean, majorize_minimize, ncc_mean, ncc_variance

_SAMPLE_VOXELS = 30_000  # The weight is chosen on a block of this size.
_SAMPLE_VOLUMES = 3  # The weight is chosen on the darkest, the median and the brightest volume.
_INNER_ITERATIONS = 25  # Enough for one MM step, which starts from the solution of the last.
_COLD_ITERATIONS = 4 * _INNER_ITERATIONS  # For a least-squares solve, which has no warm start.
_MOST_MM_STEPS = 40  # Most MM iterations.
_TOLERANCE = 1e-4  # MM stops when a step gains less log-likelihood than this for each voxel.
_LOWEST_START = 0.1  # Lower bound of the start in sigmas, since zero is a fixed point of MM.
# Size of the random perturbation in sigmas: above the solver's error, yet still linear.
_PROBE = 0.3
_MOST_PROBES = 4  # Most perturbations that are averaged, for a small image.
_EQUAL_RISK = 3e-4  # In sigma². Stein's estimate cannot rank weights whose risks are closer.
# The concave penalty's scale over sigma sqrt(N); it levels off within half the floor.
_CONCAVE_SCALE = 0.15
_CONCAVE_SLOPE = 0.5  # Its slope at zero, as a share of the TV weight.
# The search covers weights from 0.03 to 8.5, which suit clear images and pure noise.
_FIRST_WEIGHT, _WEIGHT_STEP, _MOST_STEPS = 0.5, 1.5, 7


def denoise_tv(
    problem: Problem, out: NDArray, weight: float | None, threads: int, *, plain: bool
) -> dict[str, Any]:
    """Write the estimate to `out`, and return the resolved parameters."""
    series, active = problem.series, problem.active
    box = ndimage.find_objects(active.astype(np.int8))[0]
    unit = float(np.median(problem.sigma[active]))

    def volume(index: int, region: tuple[slice, ...]) -> Volume:
        inside = active[region]
        stored = series.data[(*region, series.volumes[index])].astype(float)
        values = np.where(inside, stored + problem.offset, 0) / unit
        values = np.maximum(values, 0) if problem.method == "mm" else values
        sigma, n_coils = problem.sigma[region] / unit, problem.n_coils[region]
        return Volume(values, inside, sigma, n_coils, series.voxel_size, problem.method, plain)

    weights = np.full(len(series.volumes), weight, float)
    if weight is None:
        # The best weight follows the SNR, so a few volumes stand for all.
        order, logs = np.argsort(series.powers), np.log(series.powers)
        chosen = np.unique(np.linspace(0, len(order) - 1, _SAMPLE_VOLUMES).round().astype(int))
        block = _sample_block(active, series.voxel_size)
        best = map_items(lambda index: volume(index, block).best_weight(), order[chosen], threads)
        weights = np.exp(np.interp(logs, logs[order[chosen]], np.log(best)))

    def solve(index: int) -> None:
        out[(*box, index)] = volume(index, box).denoise(weights[index]) * unit

    map_items(solve, range(len(weights)), threads)
    return {"Prior": "plain-tv" if plain else "tv", "Weight": weights.tolist()}


def _sample_block(active: NDArray[np.bool_], voxel_size: tuple[float, ...]) -> tuple[slice, ...]:
    """Return a block around the active voxel that is nearest to the centre of them all."""
    points = np.argwhere(active)
    centre = points[np.argmin(np.sum((points - points.mean(axis=0)) ** 2, axis=1))]
    shape = np.array(patch_shape(active.shape, _SAMPLE_VOXELS, voxel_size))
    first = np.clip(centre - shape // 2, 0, active.shape - shape)
    return tuple(map(slice, first, first + shape))


@dataclass(frozen=True)
class Volume:
    """One image with its noise maps, scaled so that sigma is of order 1."""

    values: NDArray
    active: NDArray[np.bool_]
    sigma: NDArray
    n_coils: NDArray
    voxel_size: tuple[float, ...]
    method: str
    plain: bool = False
    """Whether MM minimises the objective of the paper, without the concave penalty."""

    def denoise(self, weight: float, callback: Any = None) -> NDArray:
        """Return the estimate of `method`; `callback` follows the cost of MM."""
        if self.method == "gaussian":
            return self._least_squares(self.values, self.sigma, weight)
        if self.method == "squared":
            floor = 2 * self.n_coils * self.sigma**2
            unit = deviation_of_squares(self.values[self.active] ** 2, floor)
            squares = unit * self._least_squares(self.values**2 / unit, self.sigma, weight)
            return np.sqrt(np.maximum(squares - floor, 0))
        return self._likelihood(weight, callback)

    def _least_squares(self, values: NDArray, sigma: NDArray, weight: float) -> NDArray:
        solver = TotalVariation(sigma, self.active, self.voxel_size, weight)
        return solver.solve(values, solver.start(values), _COLD_ITERATIONS).reshape(values.shape)

    def _likelihood(self, weight: float, callback: Any) -> NDArray:
        solver = TotalVariation(self.sigma, self.active, self.voxel_size, weight)
        y, sigma, n = (np.reshape(a, (1, -1)) for a in (self.values, self.sigma, self.n_coils))

        # The likelihood is flat to fourth order at zero, so TV alone would lift the background.
        # A concave penalty, which is constant above half the floor, holds it down.
        scale, slope = (
            _CONCAVE_SCALE * sigma * np.sqrt(n),
            (0 if self.plain else _CONCAVE_SLOPE * weight) * sigma,
        )

        def estimate(state: NDArray) -> Estimate:
            x = state[:, : y.size].copy()
            near_zero = -np.sum(slope * scale / sigma**2 * np.expm1(-x / scale))
            return Estimate(x, state, np.array([solver.penalty(x[0]) + near_zero]))

        def solve(target: NDArray, state: NDArray, rows: NDArray) -> Estimate:
            tangent = slope * np.exp(-state[:, : y.size] / scale)
            solver.solve(target - tangent, state[0], _INNER_ITERATIONS)
            return estimate(state)

        # The start is a smoothed image with its floor removed, kept above the fixed point at zero.
        state = solver.start(y)
        x = invert_ncc_mean(solver.solve(y, state, _INNER_ITERATIONS), sigma, n)
        state[: y.size] = x = np.maximum(x, _LOWEST_START * sigma)[0] * self.active.ravel()
        start = estimate(state[None])
        tolerance = _TOLERANCE * self.active.sum()
        best, _ = majorize_minimize(
            y,
            sigma,
            n,
            solve,
            start,
            max_iterations=_MOST_MM_STEPS,
            tolerance=tolerance,
            callback=callback,
        )
        return best.signal.reshape(self.values.shape)

    def risk(self, weight: float) -> float:
        """Return Stein's estimate of the error of the predicted mean magnitude, plus a constant.

        The divergence is measured by random perturbation (Ramani et al. 2008), with more
        perturbations for a small image.
        """
        rng, x = np.random.default_rng(0), self.denoise(weight)
        mean, variance = self._mean(x), self.sigma**2
        if self.method != "gaussian":
            variance = ncc_variance(x, self.sigma, self.n_coils)
        slopes = []
        for _ in range(int(np.clip(_SAMPLE_VOXELS // x.size, 1, _MOST_PROBES))):
            probe = rng.choice([-_PROBE, _PROBE], x.shape) * self.sigma
            perturbed = self.values + probe * self.active
            perturbed = perturbed if self.method == "gaussian" else np.abs(perturbed)
            slopes.append(
                (self._mean(replace(self, values=perturbed).denoise(weight)) - mean) / probe
            )
        terms = (mean - self.values) ** 2 + 2 * variance * np.mean(slopes, axis=0)
        return float(np.mean((terms / self.sigma**2)[self.active]))

    def _mean(self, x: NDArray) -> NDArray:
        return x if self.method == "gaussian" else ncc_mean(x, self.sigma, self.n_coils)

    def best_weight(self) -> float:
        """Return the weight of least `risk`: walk downhill, then fit a parabola."""
        risk = cache(lambda step: self.risk(_FIRST_WEIGHT * _WEIGHT_STEP**step))
        step = 0
        direction = 1 if risk(1) < risk(0) else -1
        while abs(step) < _MOST_STEPS and risk(step + direction) < risk(step):
            step += direction
        low, middle, high = risk(step - 1), risk(step), risk(step + 1)
        curvature = max(low - 2 * middle + high, 1e-30)
        vertex = np.clip((low - high) / (2 * curvature), -0.5, 0.5)
        # Near the floor the risk is flat and insensitive to lost signal, so err on the low side.
        margin = min(np.sqrt(2 * _EQUAL_RISK / curvature), 0.5)
        return float(_FIRST_WEIGHT * _WEIGHT_STEP ** (step + vertex - margin))
