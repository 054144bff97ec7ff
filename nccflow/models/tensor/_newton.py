"""The modified full Newton method (Koay et al. 2006, Section 2.2), for a block of voxels.

Steps are undamped until one raises the cost. That step is then shortened, and the next ones are
damped. Where the Hessian is indefinite, its negative pivots change sign, so every step descends.
The signal and the b-values must be scaled to order 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import kernel
from nccflow.models.tensor._eigen import eigensystem
from nccflow.models.tensor._objective import (
    COST,
    HESSIAN,
    LANES,
    N_PARAMETERS,
    Problem,
    evaluate,
    from_factor,
)

_MAX_ITERATIONS = 200
_LEAST_DAMPING = 1e-4  # As a share of the Hessian's diagonal.
_NEGLIGIBLE_COST = 1e-20
_SHORT_STEP = 0.1  # Within it the quadratic model holds, so a last step needs no check.
_LONGEST_STEP = 3.0
_LEAST_START = (
    0.02  # The least eigenvalue of a constrained start: a zero in L is a stationary point.
)


class Solution(NamedTuple):
    """The estimate for each voxel, in the units of the problem."""

    gamma: NDArray[np.float64]
    cost: NDArray[np.float64]
    converged: NDArray[np.bool_]


def minimize(
    problem: Problem,
    start: NDArray[np.float64],
    *,
    tolerance: float = 1e-5,
    rows: NDArray[np.intp] | None = None,
    frames: NDArray[np.float64] | None = None,
) -> Solution:
    """Return the minimum nearest `start` for the voxels `rows`; with `frames`, start is rho.

    The last step is the one whose predicted decrease is below the share `tolerance` of the cost.
    """
    best, trial = start.copy(), start.copy()
    state = np.zeros((3, len(start)))
    state[0] = np.inf
    running = np.arange(len(start)) if rows is None else rows.copy()
    quadratic = len(problem.pilot) > 0 and frames is None
    # Levenberg-Marquardt converges only linearly, so its last step leaves more behind.
    tolerance = tolerance if problem.full_hessian else 1e-3 * tolerance
    for _ in range(_MAX_ITERATIONS):
        if not len(running):
            break
        tiles = evaluate(problem, running, trial, frames)
        _solve(running, state[1], tiles)
        running = running[: _advance(tiles, quadratic, tolerance, running, best, trial, state)]
    converged = np.ones(len(start), bool)
    converged[running] = False
    return Solution(best, state[0], converged)


def constrain(problem: Problem, solution: Solution) -> NDArray[np.float64]:
    """Make unconstrained minima positive semi-definite, in place; return their eigensystems.

    A minimum that is positive definite already is left alone. The others are solved again for a
    Cholesky factor in their own eigenframe, where the vanishing pivots come last.
    """
    system = eigensystem(solution.gamma)
    rows = np.flatnonzero(system[:, 2] < 0)
    if len(rows):
        frames = np.empty((len(system), 3, 3))
        frames[rows] = system[rows, 3:].reshape(-1, 3, 3)
        rho = np.zeros(solution.gamma.shape)
        rho[rows[:, None], [0, 2, 5]] = np.sqrt(np.maximum(system[rows, :3], _LEAST_START))
        rho[rows, 6] = solution.gamma[rows, 6]
        rho, cost, converged = minimize(problem, rho, rows=rows, frames=frames)
        solution.gamma[rows] = from_factor(rows, rho, frames)[rows]
        solution.cost[rows], solution.converged[rows] = cost[rows], converged[rows]
        system[rows] = eigensystem(solution.gamma[rows])
    return system


# After `_solve`, a tile holds the step in place of the gradient, and these in the Hessian's.
_GAIN, _INDEFINITE = N_PARAMETERS, N_PARAMETERS + 1


@kernel
def _solve(rows: NDArray, damping: NDArray, tiles: NDArray) -> None:
    """Solve (H + damping) step = -gradient by Gaussian elimination (Eq. 27), in place."""
    work = np.empty((5, LANES))
    scale, shift, ratio, gain, indefinite = work[0], work[1], work[2], work[3], work[4]
    for t in range(len(tiles)):
        tile = tiles[t]
        for v in range(LANES):
            scale[v] = 1e-200
            for k in range(6):
                scale[v] += abs(tile[HESSIAN[k, k], v]) / 6.0
            shift[v] = scale[v] * damping[rows[min(t * LANES + v, len(rows) - 1)]]
            gain[v] = indefinite[v] = 0.0
        for k in range(N_PARAMETERS):
            inverse = tile[HESSIAN[k, k]]
            for v in range(LANES):
                pivot = inverse[v] + shift[v]
                indefinite[v] += pivot < 0.0
                inverse[v] = 1.0 / (abs(pivot) + 1e-14 * scale[v])
                gain[v] += 0.5 * tile[k, v] ** 2 * inverse[v]
            for i in range(k + 1, N_PARAMETERS):
                below = tile[HESSIAN[i, k]]
                for v in range(LANES):
                    ratio[v] = below[v] * inverse[v]
                    tile[i, v] -= ratio[v] * tile[k, v]
                for j in range(k + 1, i + 1):
                    entry, above = tile[HESSIAN[i, j]], tile[HESSIAN[j, k]]
                    for v in range(LANES):
                        entry[v] -= ratio[v] * above[v]
        for k in range(N_PARAMETERS - 1, -1, -1):
            for i in range(k + 1, N_PARAMETERS):
                below = tile[HESSIAN[i, k]]
                for v in range(LANES):
                    tile[k, v] += below[v] * tile[i, v]
            inverse = tile[HESSIAN[k, k]]
            for v in range(LANES):
                tile[k, v] *= -inverse[v]
        for v in range(LANES):
            tile[_GAIN, v], tile[_INDEFINITE, v] = gain[v], indefinite[v]


@kernel
def _advance(
    tiles: NDArray,
    quadratic: bool,
    tolerance: float,
    rows: NDArray,
    best: NDArray,
    trial: NDArray,
    state: NDArray,
) -> int:
    """Accept or reject each trial and set the next; pack the `rows` that go on, and count them."""
    cost, damping, decrease = state[0], state[1], state[2]
    running = 0
    for position in range(len(rows)):
        v, t, lane = rows[position], position // LANES, position % LANES
        gain = tiles[t, _GAIN, lane]
        last = False
        if tiles[t, COST, lane] < cost[v] and gain < np.inf:
            cost[v] = tiles[t, COST, lane]
            length = 0.0
            for k in range(N_PARAMETERS):
                length += tiles[t, k, lane] ** 2
            trusted = damping[v] == 0.0 and tiles[t, _INDEFINITE, lane] == 0.0
            near = trusted and length < _SHORT_STEP**2 and gain < tolerance * cost[v]
            last = quadratic or near
            share = 1.0 if last or length < _LONGEST_STEP**2 else _LONGEST_STEP / np.sqrt(length)
            for k in range(N_PARAMETERS):
                before = trial[v, k]
                trial[v, k] = before + share * tiles[t, k, lane]
                best[v, k] = trial[v, k] if last else before
            decrease[v] = gain
            cost[v] = max(cost[v] - gain, 0.0) if last else cost[v]
            damping[v] = 0.1 * damping[v] if damping[v] > 2.0 * _LEAST_DAMPING else 0.0
        else:
            for k in range(N_PARAMETERS):
                trial[v, k] = 0.75 * best[v, k] + 0.25 * trial[v, k]
            decrease[v] *= 0.25
            damping[v] = 10.0 * damping[v] + _LEAST_DAMPING
        if not last and decrease[v] > 1e-5 * tolerance * cost[v] + _NEGLIGIBLE_COST:
            rows[running] = v
            running += 1
    return running
