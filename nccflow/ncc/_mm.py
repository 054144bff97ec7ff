"""Majorize-minimize for the non-central chi likelihood (Varadarajan and Haldar 2015).

Minimises `data_cost(x, y).sum() + penalty(x)` by a sequence of least-squares problems whose
target is `y I_N(t) / I_{N-1}(t)`, with `t = x y / sigma²`. Denoising, spherical harmonics and
the tensor differ only in the solver of those problems.

Each row of `y` is a problem of its own (a voxel in a fit, a volume in denoising), with its own
acceleration and its own stop. Targets are extrapolated by Anderson's method with one step of
memory. A step that raises a row's cost is thrown away and followed by a plain step, so the cost
never rises.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.kernels import helper, kernel
from nccflow.ncc._bessel import ratio, ratio_and_log

_LANES = 8  # Doubles in the widest vector.
_LONGEST_STEP = 20.0  # The longest extrapolation, in plain MM steps.
_LOWEST_TARGET = 0.1  # Least target over the plain one, since zero is a fixed point of MM.


class Estimate(NamedTuple):
    """A solution for each row: C-contiguous float64 arrays."""

    signal: NDArray[np.float64]
    """(rows, measurements): the noiseless signal x that the solution predicts."""
    state: NDArray[np.float64]
    """(rows, any): what the solver keeps, such as coefficients and a warm start."""
    penalty: NDArray[np.float64]
    """(rows,): the penalty, in the units of the negative log-likelihood."""


Solver = Callable[[NDArray[np.float64], NDArray[np.float64], NDArray[np.intp]], Estimate]
"""`solve(target, state, rows)` lowers `|x - target|² / (2 sigma²) + penalty` for each row.

`rows` indexes the rows that have not stopped; `target` and `state` hold those rows only. `state`
is a copy, which the solver may update in place and return.
"""


def majorize_minimize(
    y: NDArray[np.float64],
    sigma: ArrayLike,
    n_coils: ArrayLike,
    solve: Solver,
    start: Estimate,
    *,
    max_iterations: int = 100,
    tolerance: float = 1e-4,
    callback: Callable[[NDArray[np.float64]], None] | None = None,
) -> tuple[Estimate, NDArray[np.bool_]]:
    """Return the penalised maximum-likelihood estimate, and which rows converged.

    Parameters
    ----------
    y
        (rows, measurements) finite magnitudes, none negative.
    sigma, n_coils
        Scalars, or arrays of shape (rows, 1), (1, measurements) or that of `y`.
    solve
        The least-squares solver; see `Solver`.
    start
        A feasible first estimate whose signal is not zero. It is updated in place and returned.
    tolerance
        A row stops when a step lowers its cost by less than this, and its target has settled
        to the same measure.
    callback
        Receives the cost of every row, at the start and after each iteration.
    """
    y = np.ascontiguousarray(y, np.float64)
    precisions, coils = _noise_rows(sigma, n_coils)
    # The plain target at each row's estimate, and its change in the step that led there.
    history = np.empty((2, *y.shape))
    cost = np.full(len(y), np.inf)
    phase = np.full(len(y), _START, np.int8)
    rows = np.arange(len(y))
    target = np.zeros(y.shape)
    trial = start
    for iteration in range(max_iterations + 1):
        if iteration:
            trial = solve(target[: len(rows)], start.state.take(rows, axis=0), rows)
        running = _advance(
            y, precisions, coils, rows, *trial, *start, cost, history, phase, target, tolerance
        )
        rows = rows[:running]
        if callback is not None:
            callback(cost.copy())
        if not running:
            break
    return start, phase == _STOPPED


def _noise_rows(sigma: ArrayLike, n_coils: ArrayLike) -> list[NDArray[np.float64]]:
    """Return 1 / sigma² and N as 2-D arrays of one shape."""
    pair = np.broadcast_arrays(1 / np.square(sigma, dtype=np.float64), n_coils)
    return [np.array(values, np.float64, order="C", ndmin=2) for values in pair]


# What produced the target that a row is solving for.
_START, _FIRST, _PLAIN, _EXTRAPOLATED, _STOPPED = range(5)


@helper
def _majorize(x: NDArray, y: NDArray, precision: NDArray, n: NDArray, target: NDArray) -> float:
    """Write the target of the majorant at x, and return the data cost there.

    `precision`, `n` and `target` are padded to whole vectors, because the Bessel terms of each
    measurement left over would take nearly as long as those of a vector.
    """
    cost = 0.0
    for j in range(len(y)):
        target[j] = abs(x[j]) * y[j] * precision[j]
        cost += 0.5 * precision[j] * (abs(x[j]) - y[j]) ** 2
    for j in range(len(target)):
        target[j], log_bessel = ratio_and_log(n[j], target[j] if j < len(y) else 1.0)
        cost -= log_bessel if j < len(y) else 0.0
    for j in range(len(y)):
        target[j] *= y[j]
    return cost


@helper
def _copy(source: NDArray, destination: NDArray) -> None:
    for j in range(len(source)):
        destination[j] = source[j]


@helper
def _broadcast(values: NDArray, row: int, buffer: NDArray) -> None:
    """Fill the start of `buffer` with a row of `values`, or all of it with that row's one value."""
    row = row if len(values) > 1 else 0
    first = values[row, 0]
    for j in range(len(buffer)):
        buffer[j] = first
    for j in range(values.shape[1]):
        buffer[j] = values[row, j]


@helper
def _secant_length(plain: NDArray, solved: NDArray, change: NDArray, precision: NDArray) -> float:
    """Return Anderson's extrapolation length, and store the new `change` of the target."""
    along, norm = 0.0, 0.0
    for j in range(len(plain)):
        new = plain[j] - solved[j]
        along += precision[j] * new * (change[j] - new)
        norm += precision[j] * (change[j] - new) ** 2
        change[j] = new
    length = along / norm if norm > 0.0 else 0.0
    # Beyond -1 the steps are growing, as they do on leaving zero: go on in their direction.
    return 1.0 if length < -1.0 else min(length, _LONGEST_STEP)


@kernel
def _advance(
    y: NDArray,
    precisions: NDArray,
    coils: NDArray,
    rows: NDArray,
    trial_signal: NDArray,
    trial_state: NDArray,
    trial_penalty: NDArray,
    signal: NDArray,
    state: NDArray,
    penalty: NDArray,
    cost: NDArray,
    history: NDArray,
    phase: NDArray,
    target: NDArray,
    tolerance: float,
) -> int:
    """Accept or reject each trial; pack the `rows` that go on, with their next `target`."""
    size = y.shape[1]
    scratch = np.empty((3, -(-size // _LANES) * _LANES))
    precision, n, padded, plain = scratch[0], scratch[1], scratch[2], scratch[2, :size]
    running = 0
    for k in range(len(rows)):
        row = rows[k]
        _broadcast(precisions, row, precision)
        _broadcast(coils, row, n)
        previous, change = history[0, row], history[1, row]
        new_cost = _majorize(trial_signal[k], y[row], precision, n, padded) + trial_penalty[k]
        gain = cost[row] - new_cost
        following = target[running]
        if phase[row] == _START:
            cost[row], phase[row] = new_cost, _FIRST
            for j in range(size):
                change[j] = 0.0
            _copy(plain, previous)
            _copy(plain, following)
        elif gain >= 0.0:
            cost[row], penalty[row] = new_cost, trial_penalty[k]
            _copy(trial_signal[k], signal[row])
            _copy(trial_state[k], state[row])
            length = _secant_length(plain, target[k], change, precision)
            length = 0.0 if phase[row] == _FIRST else length
            remaining = 0.0
            for j in range(len(plain)):
                remaining += 0.5 * precision[j] * change[j] ** 2
                extrapolated = plain[j] + length * (plain[j] - previous[j])
                following[j] = max(extrapolated, _LOWEST_TARGET * plain[j])
                previous[j] = plain[j]
            if gain < tolerance and remaining < tolerance:
                phase[row] = _STOPPED
            else:
                phase[row] = _EXTRAPOLATED if length != 0.0 else _PLAIN
        elif phase[row] == _EXTRAPOLATED:
            phase[row] = _PLAIN
            _copy(previous, following)
        else:  # A plain step fails only at the limit of rounding or of the solver's accuracy.
            phase[row] = _STOPPED
        if phase[row] != _STOPPED:
            rows[running] = row
            running += 1
    return running


@kernel
def overwrite_with_target(x: NDArray, y: NDArray, sigma: NDArray, n_coils: NDArray) -> None:
    """Replace the (rows, measurements) estimate x by its target; the noise is one value a row.

    This is the majorisation alone, for plug-in priors, which have no cost to guard.
    """
    for row in range(len(y)):
        precision, n = 1.0 / sigma[row] ** 2, n_coils[row]
        estimate, measured = x[row], y[row]
        for j in range(len(measured)):
            estimate[j] = measured[j] * ratio(n, abs(precision * estimate[j] * measured[j]))
