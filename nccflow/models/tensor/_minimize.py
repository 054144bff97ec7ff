"""Newton's method on the tensor's objective, with or without the constraint of positivity."""

import numpy as np
from numpy.typing import NDArray

from nccflow.models.tensor._eigen import eigensystem
from nccflow.models.tensor._newton import TOLERANCE, Solution, newton
from nccflow.models.tensor._objective import Problem, evaluate, from_factor

_LEAST_START = 0.02  # The least eigenvalue of a constrained start: a zero in L is stationary.


def minimize(
    problem: Problem,
    start: NDArray[np.float64],
    *,
    tolerance: float = TOLERANCE,
    rows: NDArray[np.intp] | None = None,
    frames: NDArray[np.float64] | None = None,
) -> Solution:
    """Return the minimum nearest `start` for the voxels `rows`; with `frames`, start is rho."""
    return newton(
        lambda running, points: evaluate(problem, running, points, frames),
        start,
        # Levenberg-Marquardt converges only linearly, so its last step leaves more behind.
        tolerance=tolerance if problem.full_hessian else 1e-3 * tolerance,
        rows=rows,
        quadratic=len(problem.pilot) > 0 and frames is None,
    )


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
