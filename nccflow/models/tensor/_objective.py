"""The one objective of every tensor fit, with its gradient and Hessian (Koay et al. 2006).

    f(gamma) = 1/2 sum_j w_j (t_j - h(W_j gamma))²  +  k/2 sum_j max(|A_j gamma| - 1, 0)²
               +  r/2 gamma' Q gamma  -  u gamma

`gamma` is (Dxx, Dxy, Dyy, Dxz, Dyz, Dzz, ln S0). The linear fits take h as the identity and t as
the log signal (Eqs. 2 and 3); the others take h = exp and t as the signal (Eq. 4). The second
term is a soft bound: A_j gamma is the diffusivity along an axis j over its physical limit.
The last two stand in for the prior of the penalised likelihood, and are absent from other fits.

The constrained fits write D = (V L)(V L)' with a fixed rotation V and a lower triangular L, whose
entries take the place of D's in `rho` (Eqs. 5 and 6).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import exp, helper, kernel
from nccflow.models.tensor._newton import LANES

N_PARAMETERS = 7
COST = 35
ROW, COLUMN = np.array(np.tril_indices(3))
HESSIAN = np.array(
    [[7 + max(a, b) * (max(a, b) + 1) // 2 + min(a, b) for a in range(7)] for b in range(7)]
)
"""Where each element of the Hessian lies in a tile."""
_TRACE = np.append(ROW == COLUMN, 0)
ANISOTROPY = np.diag(np.append(np.where(ROW == COLUMN, 1, 2), 0)) - np.outer(_TRACE, _TRACE) / 3
"""Q, so that gamma' Q gamma is the sum of the eigenvalues' squared distances from MD."""

_GROUP = 4  # Measurements that are added to the sums at once.


class Problem(NamedTuple):
    """The objective for each voxel of a block."""

    columns: NDArray[np.float64]
    """W, passed through `with_products`."""
    target: NDArray[np.float64]
    """(voxels, measurements): t."""
    pilot: NDArray[np.float64] = np.empty((0, N_PARAMETERS))
    """(voxels, 7) for a linear fit, whose w is the squared signal of this first estimate."""
    bound: NDArray[np.float64] = np.empty((0, COST))
    """A, passed through `with_products`; by default there is no bound."""
    bound_weight: NDArray[np.float64] = np.empty(0)
    """(voxels,): k."""
    full_hessian: bool = True
    """False leaves the residuals out of the Hessian, as Levenberg-Marquardt does (Eq. 32)."""
    weights: NDArray[np.float64] = np.empty(0)
    """(measurements,): w for a nonlinear fit; by default 1."""
    prior: NDArray[np.float64] = np.empty((0, N_PARAMETERS + 1))
    """(voxels, 8): the linear term u and then the ridge r; by default there is no prior."""


def with_products(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """Append the 28 products of a (measurements, 7) matrix's columns, and rows of zeros."""
    first, second = np.tril_indices(N_PARAMETERS)
    columns = np.hstack([matrix, matrix[:, first] * matrix[:, second]])
    return np.pad(columns, ((0, -len(matrix) % _GROUP), (0, 0)))


def evaluate(
    problem: Problem, rows: NDArray[np.intp], points: NDArray, frames: NDArray | None = None
) -> NDArray[np.float64]:
    """Return the (tiles, 36, LANES) derivatives and cost for the voxels `rows`.

    `points` holds gamma for every voxel of the problem, or rho if there are `frames`.
    """
    gamma = points if frames is None else from_factor(rows, points, frames)
    tiles = np.empty((-(-len(rows) // LANES), COST + 1, LANES))
    _evaluate(*problem[:-1], rows, gamma, tiles)
    if len(problem.prior):
        _add_prior(problem.prior, rows, gamma, tiles)
    if frames is not None:
        _chain_rule(rows, points, frames, problem.full_hessian, tiles)
    return tiles


@helper
def seven(values: NDArray, i: int, k: int) -> tuple:
    """Return seven values of row `i`, from `k`, as a tuple, which loops keep in registers."""
    v = values[i, k:]
    return v[0], v[1], v[2], v[3], v[4], v[5], v[6]


@helper
def project(row: tuple, columns: NDArray, j: int) -> float:
    """Return the product of `row` with column `j`."""
    total = 0.0
    for k in range(N_PARAMETERS):
        total += row[k] * columns[k, j]
    return total


@helper
def beyond_bound(share: float) -> float:
    """Return how far `share` lies outside [-1, 1], with its sign."""
    return share - 1.0 if share > 1.0 else (share + 1.0 if share < -1.0 else 0.0)


@kernel
def _evaluate(
    columns: NDArray,
    targets: NDArray,
    pilots: NDArray,
    bound: NDArray,
    bound_weight: NDArray,
    full_hessian: bool,
    weights: NDArray,
    rows: NDArray,
    gamma: NDArray,
    tiles: NDArray,
) -> None:
    """Sum W' slope and W' diag(curvature) W, with derivatives taken in W_j gamma (Eqs. 13, 15)."""
    voxel, cost, strength = np.empty(LANES, np.uintp), np.empty(LANES), np.empty(LANES)
    point, pilot = np.empty((N_PARAMETERS, LANES)), np.empty((N_PARAMETERS, LANES))
    factors, sums = np.empty((2, _GROUP, LANES)), np.empty((COST // 7, 7, LANES))
    share = 1.0 if full_hessian else 0.0
    for tile in range(len(tiles)):
        for v in range(LANES):
            voxel[v], cost[v] = rows[min(tile * LANES + v, len(rows) - 1)], 0.0
            strength[v] = bound_weight[voxel[v]] if len(bound) else 0.0
            for k in range(N_PARAMETERS):
                point[k, v] = gamma[voxel[v], k]
                pilot[k, v] = pilots[voxel[v], k] if len(pilots) else 0.0
        sums.fill(0.0)
        for start in range(0, len(columns) + len(bound), _GROUP):
            is_bound = start >= len(columns)
            matrix, first = (bound, start - len(columns)) if is_bound else (columns, start)
            active = not is_bound
            for i in range(_GROUP):
                row, slope, curvature = seven(matrix, first + i, 0), factors[0, i], factors[1, i]
                if is_bound:
                    for v in range(LANES):
                        excess = beyond_bound(project(row, point, v))
                        curvature[v] = strength[v] * (excess != 0.0)
                        slope[v] = curvature[v] * excess
                        cost[v] += 0.5 * slope[v] * excess
                        active |= excess != 0.0
                    continue
                # Beyond the last measurement W_j is zero, so only the cost must leave it out.
                j, half = (first + i, 0.5) if first + i < targets.shape[1] else (0, 0.0)
                for v in range(LANES):
                    slope[v] = targets[voxel[v], j]
                if len(pilots):
                    for v in range(LANES):
                        residual = slope[v] - project(row, point, v)
                        curvature[v] = exp(2.0 * project(row, pilot, v))
                        slope[v] = -curvature[v] * residual
                        cost[v] -= half * slope[v] * residual
                else:
                    weight = weights[j] if len(weights) else 1.0
                    for v in range(LANES):
                        signal = exp(project(row, point, v))
                        residual = slope[v] - signal
                        slope[v] = -weight * signal * residual
                        curvature[v] = weight * signal * (signal - share * residual)
                        cost[v] += half * weight * residual * residual
            for part in range(len(sums) if active else 0):
                a, b = seven(matrix, first, 7 * part), seven(matrix, first + 1, 7 * part)
                c, d = seven(matrix, first + 2, 7 * part), seven(matrix, first + 3, 7 * part)
                f, total = factors[min(part, 1)], sums[part]
                for v in range(LANES):
                    p, q, r, s = f[0, v], f[1, v], f[2, v], f[3, v]
                    for k in range(7):
                        total[k, v] += a[k] * p + b[k] * q + c[k] * r + d[k] * s
        for k in range(COST + 1):
            source = sums[k // 7, k % 7] if k < COST else cost
            for v in range(LANES):
                tiles[tile, k, v] = source[v]


@kernel
def _add_prior(prior: NDArray, rows: NDArray, gamma: NDArray, tiles: NDArray) -> None:
    """The constant u_7 keeps the cost positive, which the solver's tolerances rely on."""
    for position, v in enumerate(rows):
        tile, lane = position // LANES, position % LANES
        ridge, cost = prior[v, N_PARAMETERS], prior[v, 6]
        for k in range(N_PARAMETERS):
            slope = 0.0
            for j in range(6):
                slope += ridge * ANISOTROPY[k, j] * gamma[v, j]
            for j in range(k + 1):
                tiles[tile, HESSIAN[k, j], lane] += ridge * ANISOTROPY[k, j]
            tiles[tile, k, lane] += slope - prior[v, k]
            cost += (0.5 * slope - prior[v, k]) * gamma[v, k]
        tiles[tile, COST, lane] += cost


def from_factor(rows: NDArray[np.intp], rho: NDArray, frames: NDArray) -> NDArray[np.float64]:
    """Return an array like `rho` whose `rows` hold gamma(rho)."""
    gamma = np.empty_like(rho)
    _from_factor(rows, rho, frames, gamma)
    return gamma


@kernel
def _from_factor(rows: NDArray, rho: NDArray, frames: NDArray, gamma: NDArray) -> None:
    for v in rows:
        for k in range(6):
            total = 0.0
            for j in range(3):
                total += _root(rho, frames, v, ROW[k], j) * _root(rho, frames, v, COLUMN[k], j)
            gamma[v, k] = total
        gamma[v, 6] = rho[v, 6]


@helper
def _root(rho: NDArray, frames: NDArray, v: int, a: int, j: int) -> float:
    """Return element (a, j) of V L."""
    total = 0.0
    for i in range(j, 3):
        total += frames[v, a, i] * rho[v, i * (i + 1) // 2 + j]
    return total


@kernel
def _chain_rule(
    rows: NDArray, rho: NDArray, frames: NDArray, full_hessian: bool, tiles: NDArray
) -> None:
    """Turn the gradients and Hessians in gamma into those in rho (Eqs. 22 to 25).

    Levenberg-Marquardt keeps the curvature of the factorisation where that is convex: without
    it, the Hessian is singular at every solution that lies on the boundary.
    """
    jacobian, by_gamma = np.empty((N_PARAMETERS, N_PARAMETERS)), np.empty(COST)
    product = np.empty(N_PARAMETERS)
    for position, v in enumerate(rows):
        tile, lane = position // LANES, position % LANES
        for k in range(COST):
            by_gamma[k] = tiles[tile, k, lane]
        jacobian[6, 6] = 1.0
        for p in range(6):
            jacobian[p, 6] = jacobian[6, p] = 0.0
            for k in range(6):
                a, b, i, j = ROW[k], COLUMN[k], ROW[p], COLUMN[p]
                jacobian[p, k] = frames[v, a, i] * _root(rho, frames, v, b, j)
                jacobian[p, k] += frames[v, b, i] * _root(rho, frames, v, a, j)
        for p in range(N_PARAMETERS):
            slope = 0.0
            for k in range(N_PARAMETERS):
                slope += jacobian[p, k] * by_gamma[k]
                total = 0.0
                for n in range(N_PARAMETERS):
                    total += jacobian[p, n] * by_gamma[HESSIAN[k, n]]
                product[k] = total
            tiles[tile, p, lane] = slope
            for q in range(p + 1):
                total, second = 0.0, 0.0
                for k in range(N_PARAMETERS):
                    total += product[k] * jacobian[q, k]
                if p < 6 and COLUMN[p] == COLUMN[q]:
                    for k in range(6):
                        a, b, i, j = ROW[k], COLUMN[k], ROW[p], ROW[q]
                        second += by_gamma[k] * frames[v, a, i] * frames[v, b, j]
                        second += by_gamma[k] * frames[v, b, i] * frames[v, a, j]
                keep = full_hessian or (p == q and second > 0.0)
                tiles[tile, HESSIAN[p, q], lane] = total + second if keep else total
