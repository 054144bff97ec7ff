"""The weak prior of the penalised likelihood fit, PML. In units of log-likelihood it costs

    3/2 log(a² + v)  -  u gamma

**Anisotropy.** a² is the sum of the eigenvalues' squared distances from MD, and v is the amount
that noise alone adds to it. This is Stein's (1981) harmonic prior on the five anisotropic
components of the tensor, rounded off within the noise. It shrinks anisotropy that noise could
explain, and hardly changes anisotropy that is well above the noise.

**The floor.** The likelihood is flat where a signal is below the noise, so diffusivities
diverge. u is the gradient of a share of log det I, where I is the Fisher information (Firth 1993).
It favours tensors whose signal can be measured.

v and u are fixed at a first estimate of each voxel. No term holds a typical diffusivity or
signal, and both become negligible as sigma vanishes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import exp, helper, kernel, log
from nccflow.models.tensor._design import Design
from nccflow.models.tensor._newton import LANES
from nccflow.models.tensor._objective import (
    ANISOTROPY,
    COST,
    HESSIAN,
    N_PARAMETERS,
    project,
    seven,
)

_STEIN_POWER = 3.0  # Two less than the number of components.
# A share of 1/4 would remove the first-order bias of the plain maximum. Most of MD's bias comes
# from false anisotropy, though, which the other term removes; this share takes the rest.
_INFORMATION_SHARE = 0.08
_LEAST_PIVOT = 1e-12  # As a share of the information on S0, for signals that have decayed away.
_LOWEST_LOG_SNR, _HIGHEST_LOG_SNR = -15.0, 75.0  # The fourth power of the SNR must stay finite.


class Prior(NamedTuple):
    """The prior of each voxel of a block."""

    linear: NDArray[np.float64]
    """(voxels, 7): u."""
    spread: NDArray[np.float64]
    """(voxels,): v."""

    def penalty(self, gamma: NDArray, rows: NDArray) -> NDArray[np.float64]:
        """Return the cost of the voxels `rows`, whose tensors are `gamma`."""
        cost = np.empty(len(rows))
        _penalty(*self, gamma, rows, cost)
        return cost

    def majorant(self, gamma: NDArray, rows: NDArray, sigma: NDArray) -> NDArray[np.float64]:
        """Return the quadratic that touches the cost from above at `gamma`, for a `Problem`."""
        terms = np.empty((len(rows), N_PARAMETERS + 1))
        _majorant(*self, gamma, rows, sigma, terms)
        return terms


def make_prior(design: Design, gamma: NDArray, sigma: NDArray, n_coils: NDArray) -> Prior:
    """Return the prior of voxels whose first estimate is `gamma`."""
    prior = Prior(np.empty(gamma.shape), np.empty(len(gamma)))
    columns = design.columns[: len(design.volumes)]
    _make_prior(columns, gamma, np.log(sigma), np.log(design.scales), n_coils, *prior)
    return prior


@helper
def _squared_anisotropy(gamma: NDArray, v: int) -> float:
    xx, xy, yy, xz, yz, zz, _ = seven(gamma, v, 0)
    return ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 3 + 2 * (xy**2 + xz**2 + yz**2)


@kernel
def _penalty(
    linear: NDArray, spread: NDArray, gamma: NDArray, rows: NDArray, cost: NDArray
) -> None:
    for i, v in enumerate(rows):
        cost[i] = 0.5 * _STEIN_POWER * log(_squared_anisotropy(gamma, i) + spread[v])
        for k in range(N_PARAMETERS):
            cost[i] -= linear[v, k] * gamma[i, k]


@kernel
def _majorant(
    linear: NDArray, spread: NDArray, gamma: NDArray, rows: NDArray, sigma: NDArray, terms: NDArray
) -> None:
    for i, v in enumerate(rows):
        variance = sigma[v] ** 2
        for k in range(N_PARAMETERS):
            terms[i, k] = variance * linear[v, k]
        terms[i, -1] = variance * _STEIN_POWER / (_squared_anisotropy(gamma, i) + spread[v])


@helper
def _covariance(columns: NDArray, weights: NDArray, tile: NDArray) -> None:
    """Write the inverse of W' diag(weights) W for each lane, in the Hessian's places of `tile`.

    Sweeping a symmetric matrix on every pivot leaves minus its inverse.
    """
    tile.fill(0.0)
    for j in range(len(columns)):
        for k in range(N_PARAMETERS, COST):
            product = columns[j, k]
            for v in range(LANES):
                tile[k, v] += product * weights[j, v]
    least, ratio = tile[0], tile[1]
    for v in range(LANES):
        least[v] = _LEAST_PIVOT * tile[COST - 1, v]
    for k in range(N_PARAMETERS):
        pivot = tile[HESSIAN[k, k]]
        for v in range(LANES):
            pivot[v] = -1.0 / (abs(pivot[v]) + least[v])
        for a in range(N_PARAMETERS):
            left = tile[HESSIAN[a, k]]
            for b in range(a, N_PARAMETERS if a != k else 0):
                if b != k:
                    entry, right = tile[HESSIAN[a, b]], tile[HESSIAN[b, k]]
                    for v in range(LANES):
                        ratio[v] = left[v] * pivot[v]
                    for v in range(LANES):
                        entry[v] += ratio[v] * right[v]
            for v in range(LANES if a != k else 0):
                left[v] *= -pivot[v]
    for k in range(N_PARAMETERS, COST):
        for v in range(LANES):
            tile[k, v] = -tile[k, v]


@kernel
def _make_prior(
    columns: NDArray,
    gamma: NDArray,
    log_sigma: NDArray,
    log_scales: NDArray,
    n_coils: NDArray,
    linear: NDArray,
    spread: NDArray,
) -> None:
    """A log signal at the SNR theta holds close to the information w = theta⁴ / (theta² + N).

    The gradient of log det I is then the sum of each volume's leverage times that of its log w.
    """
    point, sums = np.empty((N_PARAMETERS, LANES)), np.empty((N_PARAMETERS, LANES))
    power, weights = np.empty((len(columns), LANES)), np.empty((len(columns), LANES))
    tile, n, slope = np.empty((COST, LANES)), np.empty(LANES), np.empty(LANES)
    twice = np.full(COST, 2.0)  # An element off the diagonal stands for two.
    for k in range(N_PARAMETERS):
        twice[HESSIAN[k, k]] = 1.0
    for first in range(0, len(gamma), LANES):
        count = min(LANES, len(gamma) - first)
        for v in range(LANES):
            voxel = first + min(v, count - 1)
            for k in range(N_PARAMETERS):
                point[k, v] = gamma[voxel, k]
            point[6, v] -= log_sigma[voxel]
            n[v] = n_coils[voxel]
        for j in range(len(columns)):
            row = seven(columns, j, 0)
            for v in range(LANES):
                log_snr = project(row, point, v) - log_scales[j]
                log_snr = min(max(log_snr, _LOWEST_LOG_SNR), _HIGHEST_LOG_SNR)
                power[j, v] = exp(2.0 * log_snr)
                weights[j, v] = power[j, v] ** 2 / (power[j, v] + n[v])
        _covariance(columns, weights, tile)
        sums.fill(0.0)
        for j in range(len(columns)):
            slope.fill(0.0)
            for k in range(N_PARAMETERS, COST):
                product = twice[k] * columns[j, k]
                for v in range(LANES):
                    slope[v] += product * tile[k, v]
            for v in range(LANES):
                leverage = min(max(slope[v] * weights[j, v], 0.0), 1.0)
                slope[v] = leverage * (4.0 - 2.0 * power[j, v] / (power[j, v] + n[v]))
                # A signal lost in the noise would make v infinite, and so switch the prior off
                # where it is needed most. Hence theta² is raised by its own standard error.
                raised = power[j, v] + 2.0 * np.sqrt(n[v])
                weights[j, v] = raised**2 / (raised + n[v])
            for k in range(N_PARAMETERS):
                factor = _INFORMATION_SHARE * columns[j, k]
                for v in range(LANES):
                    sums[k, v] += factor * slope[v]
        _covariance(columns, weights, tile)
        for v in range(count):
            total = 0.0
            for a in range(N_PARAMETERS):
                linear[first + v, a] = sums[a, v]
                for b in range(N_PARAMETERS):
                    total += ANISOTROPY[a, b] * tile[HESSIAN[a, b], v]
            spread[first + v] = abs(total)
