"""The kurtosis estimators, for one block of voxels whose signal is scaled to a peak of 1."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from nccflow.models.kurtosis._design import Design
from nccflow.models.kurtosis._objective import Problem, make_terms
from nccflow.models.kurtosis._parameters import D_SQUARE, v_precision
from nccflow.models.tensor import INNER_TOLERANCE, Solution, first_target, newton
from nccflow.ncc import Estimate, majorize_minimize

# Where the signal is below the noise, as in fluid, the nonlinear fits would diverge. A broad prior
# around zero keeps them finite. These are its standard deviations, all well above those of tissue:
# for b D, for the mean of V, and for each of the 14 anisotropic components of V.
_WIDEST_D, _WIDEST_MEAN_V, _WIDEST_ANISOTROPY = 10.0, 2.0, 0.3
BROAD_PRECISION = block_diag(
    D_SQUARE / _WIDEST_D**2, v_precision(_WIDEST_MEAN_V**-2, _WIDEST_ANISOTROPY**-2), 0.0
)

TOLERANCE = 1e-3  # The last Newton step is then about a third of a standard error.
_MM_TOLERANCE = 1e-2  # In log-likelihood, which is a seventh of a standard error.
_LEAST_START = 0.003  # Of the signal whose logarithm starts a nonlinear fit.
_CLOSE_FIT = 0.2  # The root mean square of the log signal's residuals.


def weighted_least_squares(design: Design, logs: NDArray) -> Solution:
    """Fit the log signal, weighted by the signal that the unweighted fit predicts."""
    gamma = logs @ design.inverse.T
    terms = make_terms(design.matrix, np.ones(logs.shape[1]), BROAD_PRECISION)
    problem = Problem(terms, logs, gamma, np.zeros(len(logs)), linear=True)
    return newton(problem.evaluate, gamma, quadratic=True)


def nonlinear_least_squares(design: Design, signal: NDArray) -> Solution:
    """Fit the signal, whose noise is taken to be Gaussian and as large as its residuals."""
    start, variance = _start(design, signal)
    terms = make_terms(design.matrix, np.ones(signal.shape[1]), BROAD_PRECISION)
    problem = Problem(terms, signal, np.zeros(start.shape), variance)
    return newton(problem.evaluate, start, tolerance=TOLERANCE)


def maximum_likelihood(
    design: Design, signal: NDArray, sigma: NDArray, scales: NDArray, n_coils: NDArray
) -> Solution:
    """Maximise the NCC likelihood by a sequence of NLS fits (Varadarajan and Haldar 2015).

    With 22 parameters the plain maximum puts weak signals too low, and MK with them. A quarter of
    log det I, where I is the Fisher information, removes that bias (Firth 1993). Its gradient
    is close to half the sum of each volume's leverage times the gradient of its log signal.
    """
    slope = 0.5 * np.einsum("jk,kj->j", design.matrix, design.inverse) @ design.matrix
    terms = make_terms(design.matrix, scales**-2, BROAD_PRECISION, slope)

    def solve(target: NDArray, gamma: NDArray, rows: NDArray) -> Estimate:
        problem = Problem(terms, target, np.zeros(gamma.shape), sigma[rows] ** 2)
        gamma = newton(problem.evaluate, gamma, tolerance=INNER_TOLERANCE).gamma
        penalty = np.einsum("vk,vk->v", 0.5 * gamma @ BROAD_PRECISION - slope, gamma)
        return Estimate(predict(design, gamma), gamma, penalty)

    first = first_target(signal, sigma, scales, n_coils)
    start = solve(first, _start(design, first)[0], np.arange(len(signal)))
    levels = sigma[:, None] * (1 if np.all(scales == 1) else scales)
    best, converged = majorize_minimize(
        signal, levels, n_coils[:, None], solve, start, tolerance=_MM_TOLERANCE
    )
    return Solution(best.state, 0.5 * _sum_of_squares(signal - best.signal), converged)


def predict(design: Design, gamma: NDArray) -> NDArray[np.float64]:
    return np.exp(gamma @ design.matrix.T)


def _start(design: Design, signal: NDArray) -> tuple[NDArray, NDArray]:
    """Return a linear fit, weighted where that matters, and the variance of its residuals."""
    positive = np.maximum(signal, _LEAST_START)
    logs = np.log(positive)
    gamma = logs @ design.inverse.T
    residuals = logs - gamma @ design.matrix.T
    inexact = np.flatnonzero(_sum_of_squares(residuals) > logs.shape[1] * _CLOSE_FIT**2)
    if len(inexact):
        gamma[inexact] = weighted_least_squares(design, logs[inexact]).gamma
        residuals[inexact] = logs[inexact] - gamma[inexact] @ design.matrix.T
    residuals *= positive
    return gamma, _sum_of_squares(residuals) / logs.shape[1]


def _sum_of_squares(rows: NDArray) -> NDArray[np.float64]:
    return np.asarray(np.einsum("vj,vj->v", rows, rows))
