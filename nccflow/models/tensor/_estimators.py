"""The eight tensor estimators, for one block of voxels whose signal is scaled to a peak of 1.

Each returns its solution and that solution's eigensystem. Only NLS and CNLS report their cost in
the units of the signal.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import exp, kernel, log
from nccflow.models.tensor._design import Design
from nccflow.models.tensor._eigen import eigensystem
from nccflow.models.tensor._minimize import constrain, minimize
from nccflow.models.tensor._newton import Solution
from nccflow.models.tensor._objective import COLUMN, ROW, Problem, beyond_bound, project, seven
from nccflow.models.tensor._prior import make_prior
from nccflow.ncc import Estimate, majorize_minimize

_BOUND_WIDTH = 0.05  # Passing the limit by this share in one direction costs as much as 1 sigma.
_CLOSE_FIT = 0.2  # The root mean square of the log signal's residuals.
_BEYOND_NOISE = 10.0  # A change of the predicted signal, in sigmas.
INNER_TOLERANCE = 0.1  # The MM loop moves the target anyway, and checks the cost itself.


def least_squares(
    design: Design, signal: NDArray, method: str, full_hessian: bool
) -> tuple[Solution, NDArray]:
    """Return the LLS, WLLS or NLS estimate, or with a leading C the constrained one.

    WLLS takes its weights from the signal that LLS predicts.
    """
    base = method.removeprefix("C")
    if base == "NLS":
        problem, start = Problem(design.columns, signal), _start(design, signal)
    else:
        logs, start, _ = _log_linear(design, signal)
        problem = Problem(design.columns, logs, start if base == "WLLS" else np.zeros(start.shape))
    problem = problem._replace(full_hessian=full_hessian)
    solution = minimize(problem, start)
    return solution, eigensystem(solution.gamma) if base == method else constrain(problem, solution)


def maximum_likelihood(
    design: Design, signal: NDArray, sigma: NDArray, n_coils: NDArray, full_hessian: bool
) -> tuple[Solution, NDArray]:
    """Return the tensor of greatest NCC likelihood within the bound, made positive semi-definite.

    A constraint in the fit would only ever raise the trace, and so bias MD at low SNR. Hence a
    negative eigenvalue that noise can explain is removed afterwards, at a constant trace, and
    only the other voxels are fitted under the constraint.
    """
    signal = np.maximum(signal, 0)
    best, converged = _run_mm(design, signal, sigma, n_coils, full_hessian, constrained=False)
    gamma, system = best.state, eigensystem(best.state)
    rows = np.flatnonzero(system[:, 2] < 0)
    gamma[rows, :6] = _positive_with_same_trace(system[rows])
    change = np.linalg.norm(predict(design, gamma[rows])[0] - best.signal[rows], axis=1)
    refit = rows[change > _BEYOND_NOISE * sigma[rows]]
    if len(refit):
        data = signal[refit], sigma[refit], n_coils[refit]
        again, converged[refit] = _run_mm(design, *data, full_hessian, constrained=True)
        gamma[refit] = again.state
    system[rows] = eigensystem(gamma[rows])
    return Solution(gamma, np.zeros(len(gamma)), converged), system


def penalised_likelihood(
    design: Design, signal: NDArray, sigma: NDArray, n_coils: NDArray, full_hessian: bool
) -> tuple[Solution, NDArray]:
    """Return the positive semi-definite tensor of greatest NCC likelihood times a weak prior.

    The prior leaves few negative eigenvalues, so the constraint hardly biases MD.
    """
    data = np.maximum(signal, 0), sigma, n_coils
    best, converged = _run_mm(design, *data, full_hessian, constrained=True, penalised=True)
    return Solution(best.state, np.zeros(len(signal)), converged), eigensystem(best.state)


LIKELIHOOD_FITS = {"ML": maximum_likelihood, "PML": penalised_likelihood}
"""The estimators that need the noise and remove its floor, and so are for raw data alone."""


def _run_mm(
    design: Design,
    signal: NDArray,
    sigma: NDArray,
    n_coils: NDArray,
    full_hessian: bool,
    *,
    constrained: bool,
    penalised: bool = False,
) -> tuple[Estimate, NDArray[np.bool_]]:
    """Maximise the likelihood by a sequence of NLS or CNLS fits (Varadarajan and Haldar 2015).

    The NLS fit of the first target sets the prior.
    """
    bound_weight = (sigma / _BOUND_WIDTH) ** 2
    first = first_target(signal, sigma, design.scales, n_coils)
    plain = Problem(
        design.columns,
        first,
        bound=design.bound,
        bound_weight=bound_weight,
        full_hessian=full_hessian,
        weights=design.scales**-2,
    )
    gamma, prior = _start(design, first), None
    if penalised:
        gamma = minimize(plain, gamma, tolerance=INNER_TOLERANCE).gamma
        prior = make_prior(design, gamma, sigma, n_coils)

    def solve(target: NDArray, gamma: NDArray, rows: NDArray) -> Estimate:
        problem = plain._replace(target=target, bound_weight=bound_weight[rows])
        if prior is not None:
            problem = problem._replace(prior=prior.majorant(gamma, rows, sigma))
        solution = minimize(problem, gamma, tolerance=INNER_TOLERANCE)
        if constrained:
            constrain(problem, solution)
        model, penalty = predict(design, solution.gamma)
        if prior is not None:
            penalty += prior.penalty(solution.gamma, rows)
        return Estimate(model, solution.gamma, penalty)

    start = solve(first, gamma, np.arange(len(signal)))
    levels = sigma[:, None] * (1 if np.all(design.scales == 1) else design.scales)
    return majorize_minimize(signal, levels, n_coils[:, None], solve, start)


def _positive_with_same_trace(system: NDArray) -> NDArray:
    """Return the elements of the nearest positive semi-definite tensors of the same trace."""
    evals, evecs = system[:, :3], system[:, 3:].reshape(-1, 3, 3)
    trace = np.maximum(evals.sum(axis=1, keepdims=True), 0)
    shift = ((evals.cumsum(axis=1) - trace) / [1, 2, 3]).max(axis=1, keepdims=True)
    return np.einsum(
        "vki,vki,vi->vk", evecs[:, ROW], evecs[:, COLUMN], np.maximum(evals - shift, 0)
    )


def predict(design: Design, gamma: NDArray) -> tuple[NDArray, NDArray]:
    """Return the signal, and the bound's penalty in units of the log-likelihood."""
    signal, penalty = np.empty((len(gamma), len(design.volumes))), np.empty(len(gamma))
    _predict(design.matrix.T.copy(), design.bound[:, :7].T.copy(), gamma, signal, penalty)
    return signal, penalty


def _start(design: Design, signal: NDArray) -> NDArray:
    """Return the WLLS estimate, or LLS's where that fits so well that weights would add little."""
    logs, gamma, misfit = _log_linear(design, signal)
    inexact = np.flatnonzero(misfit > _CLOSE_FIT**2)
    return minimize(Problem(design.columns, logs, gamma), gamma, rows=inexact).gamma


def _log_linear(design: Design, signal: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the log signal, its LLS fit, and the mean square of that fit's residuals."""
    logs, gamma = np.empty_like(signal), np.empty((len(signal), 7))
    misfit = np.empty(len(signal))
    _log_fit(signal, design.matrix.T.copy(), design.inverse, logs, gamma, misfit)
    return logs, gamma, misfit


@kernel
def _log_fit(
    signal: NDArray,
    matrix: NDArray,
    inverse: NDArray,
    logs: NDArray,
    gamma: NDArray,
    misfit: NDArray,
) -> None:
    """A value without a logarithm counts as the voxel's least positive one, but at most 1%."""
    for v in range(len(signal)):
        missing = 0
        for j in range(signal.shape[1]):
            missing += signal[v, j] < 1e-30
        floor = 0.01 if missing else 0.0
        for j in range(signal.shape[1] if missing else 0):
            floor = signal[v, j] if 1e-30 <= signal[v, j] < floor else floor
        for j in range(signal.shape[1]):
            logs[v, j] = log(signal[v, j] if signal[v, j] > floor else floor)
        xx = xy = yy = xz = yz = zz = s0 = 0.0
        for j in range(signal.shape[1]):
            y = logs[v, j]
            xx, xy, yy = xx + inverse[0, j] * y, xy + inverse[1, j] * y, yy + inverse[2, j] * y
            xz, yz, zz = xz + inverse[3, j] * y, yz + inverse[4, j] * y, zz + inverse[5, j] * y
            s0 += inverse[6, j] * y
        point, total = (xx, xy, yy, xz, yz, zz, s0), 0.0
        for j in range(signal.shape[1]):
            total += (logs[v, j] - project(point, matrix, j)) ** 2
        misfit[v] = total / signal.shape[1]
        for k in range(7):
            gamma[v, k] = point[k]


@kernel
def first_target(signal: NDArray, sigma: NDArray, scales: NDArray, n_coils: NDArray) -> NDArray:
    """Return the start of the MM loop: the limit of its later targets at high SNR."""
    target = np.empty_like(signal)
    for v in range(len(signal)):
        power = (2.0 * n_coils[v] - 1.0) * sigma[v] ** 2
        for j in range(signal.shape[1]):
            square, floor = signal[v, j] ** 2, power * scales[j] ** 2
            least = 0.04 * square
            target[v, j] = np.sqrt(square - floor if square - floor > least else least)
    return target


@kernel
def _predict(
    matrix: NDArray, bound: NDArray, gamma: NDArray, signal: NDArray, penalty: NDArray
) -> None:
    for v in range(len(gamma)):
        point, total = seven(gamma, v, 0), 0.0
        for j in range(signal.shape[1]):
            signal[v, j] = exp(project(point, matrix, j))
        for j in range(bound.shape[1]):
            total += beyond_bound(project(point, bound, j)) ** 2
        penalty[v] = 0.5 * total / _BOUND_WIDTH**2
