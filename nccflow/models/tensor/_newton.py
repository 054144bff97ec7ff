"""The modified full Newton method (Koay et al. 2006, Section 2.2), for a block of voxels.

Steps are undamped until one raises the cost. That step is then shortened, and the next ones are
damped. Where the Hessian is indefinite, its negative pivots change sign, so every step descends.
The signal and the b-values must be scaled to order 1.

The solver serves any number of parameters, of which ln S0 is the last. Voxels are evaluated in
tiles of `LANES`, so that inner loops run across voxels and vectorise. The result for a voxel is a
column of its tile: the gradient, then the lower triangle of the Hessian row by row, then the cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import helper, kernel

LANES = 64
TOLERANCE = 1e-5

_MAX_ITERATIONS = 200
_LEAST_DAMPING = 1e-4  # As a share of the Hessian's diagonal.
_NEGLIGIBLE_COST = 1e-20
_SHORT_STEP = 0.1  # Within it the quadratic model holds, so a last step needs no check.
_LONGEST_STEP = 3.0


class Solution(NamedTuple):
    """The estimate for each voxel, in the units of the problem."""

    gamma: NDArray[np.float64]
    cost: NDArray[np.float64]
    converged: NDArray[np.bool_]


def newton(
    evaluate: Callable[[NDArray[np.intp], NDArray[np.float64]], NDArray[np.float64]],
    start: NDArray[np.float64],
    *,
    tolerance: float = TOLERANCE,
    rows: NDArray[np.intp] | None = None,
    quadratic: bool = False,
) -> Solution:
    """Return the minimum nearest `start` for the voxels `rows`.

    `evaluate(rows, points)` returns the tiles of these rows of `points`. The last step is the one
    whose predicted decrease is below the share `tolerance` of the cost, or the first if the cost
    is `quadratic`.
    """
    best, trial = start.copy(), start.copy()
    state = np.zeros((3, len(start)))
    state[0] = np.inf
    running = np.arange(len(start)) if rows is None else rows.copy()
    for _ in range(_MAX_ITERATIONS):
        if not len(running):
            break
        tiles = evaluate(running, trial)
        _solve(start.shape[1], running, state[1], tiles)
        running = running[: _advance(tiles, quadratic, tolerance, running, best, trial, state)]
    converged = np.ones(len(start), bool)
    converged[running] = False
    return Solution(best, state[0], converged)


@helper
def _at(n: int, i: int, j: int) -> int:
    """Return where element (i, j) of the Hessian lies in a tile, for j <= i."""
    return n + i * (i + 1) // 2 + j


@kernel
def _solve(n: int, rows: NDArray, damping: NDArray, tiles: NDArray) -> None:
    """Solve (H + damping) step = -gradient by Gaussian elimination (Eq. 27), in place.

    The step replaces the gradient. The next two rows of the tile then hold the predicted decrease
    of the cost, and the number of negative pivots.
    """
    work = np.empty((5, LANES))
    scale, shift, ratio, gain, indefinite = work[0], work[1], work[2], work[3], work[4]
    for t in range(len(tiles)):
        tile = tiles[t]
        for v in range(LANES):
            scale[v] = 1e-200
        for k in range(n - 1):
            diagonal = tile[_at(n, k, k)]
            for v in range(LANES):
                scale[v] += abs(diagonal[v]) / (n - 1)
        for v in range(LANES):
            shift[v] = scale[v] * damping[rows[min(t * LANES + v, len(rows) - 1)]]
            gain[v] = indefinite[v] = 0.0
        for k in range(n):
            inverse = tile[_at(n, k, k)]
            for v in range(LANES):
                pivot = inverse[v] + shift[v]
                indefinite[v] += pivot < 0.0
                inverse[v] = 1.0 / (abs(pivot) + 1e-14 * scale[v])
                gain[v] += 0.5 * tile[k, v] ** 2 * inverse[v]
            for i in range(k + 1, n):
                below = tile[_at(n, i, k)]
                for v in range(LANES):
                    ratio[v] = below[v] * inverse[v]
                    tile[i, v] -= ratio[v] * tile[k, v]
                for j in range(k + 1, i + 1):
                    entry, above = tile[_at(n, i, j)], tile[_at(n, j, k)]
                    for v in range(LANES):
                        entry[v] -= ratio[v] * above[v]
        for k in range(n - 1, -1, -1):
            for i in range(k + 1, n):
                below = tile[_at(n, i, k)]
                for v in range(LANES):
                    tile[k, v] += below[v] * tile[i, v]
            inverse = tile[_at(n, k, k)]
            for v in range(LANES):
                tile[k, v] *= -inverse[v]
        for v in range(LANES):
            tile[n, v], tile[n + 1, v] = gain[v], indefinite[v]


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
    n, end, running = best.shape[1], tiles.shape[1] - 1, 0
    for position in range(len(rows)):
        v, t, lane = rows[position], position // LANES, position % LANES
        gain = tiles[t, n, lane]
        last = False
        if tiles[t, end, lane] < cost[v] and gain < np.inf:
            cost[v] = tiles[t, end, lane]
            length = 0.0
            for k in range(n):
                length += tiles[t, k, lane] ** 2
            trusted = damping[v] == 0.0 and tiles[t, n + 1, lane] == 0.0
            near = trusted and length < _SHORT_STEP**2 and gain < tolerance * cost[v]
            last = quadratic or near
            share = 1.0 if last or length < _LONGEST_STEP**2 else _LONGEST_STEP / np.sqrt(length)
            for k in range(n):
                before = trial[v, k]
                trial[v, k] = before + share * tiles[t, k, lane]
                best[v, k] = trial[v, k] if last else before
            decrease[v] = gain
            cost[v] = max(cost[v] - gain, 0.0) if last else cost[v]
            damping[v] = 0.1 * damping[v] if damping[v] > 2.0 * _LEAST_DAMPING else 0.0
        else:
            for k in range(n):
                trial[v, k] = 0.75 * best[v, k] + 0.25 * trial[v, k]
            decrease[v] *= 0.25
            damping[v] = 10.0 * damping[v] + _LEAST_DAMPING
        if not last and decrease[v] > 1e-5 * tolerance * cost[v] + _NEGLIGIBLE_COST:
            rows[running] = v
            running += 1
    return running
