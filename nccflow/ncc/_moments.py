"""The mean and variance of a non-central chi magnitude, and the inverse of the mean.

In units of sigma, a signal theta gives the mean square 2N + theta² and the variance xi, the
correction factor of Koay and Basser (2006). So mean² = 2N + theta² - xi, in either direction,
and only xi needs a table. It is smooth and lies between 0.36 and 1, and one table over 1/N and
a compressed signal axis serves every real N.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from nccflow.kernels import helper, kernel

_ROWS = 128  # Steps of 1/N, from 0 to 2.
_COLUMNS = 512  # Steps of 2N / (2N + excess), from 0 (no noise) to 1 (no signal).


@kernel
def _mix_over_poisson(coils: NDArray, rates: NDArray, means: NDArray) -> None:
    """Turn the mean of a chi variable with N + floor(rate) coils into the NCC mean.

    NCC is a mixture of chi variables with N + k coils, where k is Poisson with rate theta² / 2.
    The closed form is of no use: SciPy's `hyp1f1` overflows for large N.
    """
    for i, n in enumerate(coils):
        for j, rate in enumerate(rates[i]):
            total, mass = 1.0, 1.0
            k, weight, term = math.floor(rate), 1.0, 1.0
            while weight > 1e-14:
                weight *= rate / (k + 1)
                term *= (n + k + 0.5) / (n + k)
                total, mass, k = total + weight * term, mass + weight, k + 1
            k, weight, term = math.floor(rate), 1.0, 1.0
            while weight > 1e-14 and k > 0:
                weight *= k / rate
                term *= (n + k - 1) / (n + k - 0.5)
                total, mass, k = total + weight * term, mass + weight, k - 1
            means[i, j] *= total / mass


@cache
def xi_tables() -> NDArray[np.float64]:
    """Return xi by theta² (`[0]`) and by the excess of mean² over its floor (`[1]`)."""
    share = np.linspace(0, 1, _COLUMNS + 1)
    n = _ROWS / 2 / np.arange(1, _ROWS + 1)[:, None]
    theta2 = 2 * n * (1 / share[1:] - 1)
    mean2 = np.sqrt(2) * special.poch(n + np.floor(theta2 / 2), 0.5)
    _mix_over_poisson(n[:, 0].copy(), theta2 / 2, mean2)
    mean2 **= 2
    tables = np.empty((2, _ROWS + 1, _COLUMNS + 1))
    tables[:, 0] = 1 - share / 2
    tables[:, :, 0] = 1
    tables[0, 1:, 1:] = 2 * n + theta2 - mean2
    shares = 2 * n / (2 * n + mean2 - mean2[:, -1:])
    for row in range(_ROWS):
        tables[1, row + 1, 1:] = np.interp(share[1:], shares[row], tables[0, row + 1, 1:])
    return tables


@helper
def _lookup(table: NDArray, n: float, excess: float) -> float:
    row = (_ROWS / 2) / n
    column = _COLUMNS * 2.0 * n / (2.0 * n + excess)
    column = column if column >= 0.0 else 0.0  # NaN must not become an index.
    i, j = max(min(int(row), _ROWS - 1), 0), min(int(column), _COLUMNS - 1)
    upper = table[i, j] + (column - j) * (table[i, j + 1] - table[i, j])
    lower = table[i + 1, j] + (column - j) * (table[i + 1, j + 1] - table[i + 1, j])
    return upper + (row - i) * (lower - upper)


@helper
def xi_of_signal(tables: NDArray, n: float, theta: float) -> float:
    """Return the variance at the signal theta."""
    return _lookup(tables[0], n, theta * theta)


@helper
def _excess(tables: NDArray, n: float, mean: float) -> float:
    mean = 0.0 if mean < 0.0 else mean
    excess = mean * mean - (2.0 * n - _lookup(tables[1], n, 0.0))
    return 0.0 if excess < 0.0 else excess


@helper
def xi_of_mean(tables: NDArray, n: float, mean: float) -> float:
    """Return the variance of a magnitude with this mean."""
    return _lookup(tables[1], n, _excess(tables, n, mean))


@helper
def mean_of_signal(tables: NDArray, n: float, theta: float) -> float:
    """Return the mean magnitude at the signal theta."""
    return math.sqrt(2.0 * n + theta * theta - xi_of_signal(tables, n, theta))


@helper
def signal_of_mean(tables: NDArray, n: float, mean: float) -> float:
    """Return the signal that has this mean magnitude; 0 at or below the floor."""
    excess = _excess(tables, n, mean)
    theta2 = excess + (_lookup(tables[1], n, excess) - _lookup(tables[1], n, 0.0))
    return 0.0 if theta2 < 0.0 or excess == 0.0 else math.sqrt(theta2)


_MEAN, _SIGNAL, _XI, _XI_OF_MEAN = range(4)


@kernel
def _evaluate(what: int, tables: NDArray, coils: NDArray, values: NDArray) -> None:
    """Each row of `values` has one N, so what depends on N alone leaves the inner loops."""
    for i, n in enumerate(coils):
        if what == _MEAN:
            for j in range(values.shape[1]):
                values[i, j] = mean_of_signal(tables, n, values[i, j])
        elif what == _SIGNAL:
            for j in range(values.shape[1]):
                values[i, j] = signal_of_mean(tables, n, values[i, j])
        elif what == _XI:
            for j in range(values.shape[1]):
                values[i, j] = xi_of_signal(tables, n, values[i, j])
        else:
            for j in range(values.shape[1]):
                values[i, j] = xi_of_mean(tables, n, values[i, j])


def _apply(what: int, value: ArrayLike, sigma: ArrayLike, n_coils: ArrayLike) -> NDArray:
    result = np.empty(np.broadcast_shapes(*map(np.shape, (value, sigma, n_coils))))
    np.divide(value, sigma, out=result, dtype=np.float64)
    if result.size:
        shared = result.ndim > 0 and np.shape(n_coils)[-1:] in ((), (1,))
        n = np.broadcast_to(n_coils, (*result.shape[:-1], 1) if shared else result.shape)
        coils = np.array(n, np.float64, order="C").ravel()
        _evaluate(what, xi_tables(), coils, result.reshape(len(coils), -1))
    return result


def ncc_mean(signal: ArrayLike, sigma: ArrayLike, n_coils: ArrayLike) -> NDArray[np.float64]:
    """Return the expected magnitude of a noiseless `signal`. Arguments broadcast."""
    return _apply(_MEAN, signal, sigma, n_coils) * sigma


def ncc_variance(signal: ArrayLike, sigma: ArrayLike, n_coils: ArrayLike) -> NDArray[np.float64]:
    """Return the variance of the magnitude, xi sigma². Arguments broadcast."""
    return _apply(_XI, signal, sigma, n_coils) * np.square(sigma)


def invert_ncc_mean(mean: ArrayLike, sigma: ArrayLike, n_coils: ArrayLike) -> NDArray[np.float64]:
    """Return the signal whose expected magnitude is `mean`; 0 at or below the noise floor."""
    return _apply(_SIGNAL, mean, sigma, n_coils) * sigma


def variance_of_mean(mean: ArrayLike, n_coils: ArrayLike) -> NDArray[np.float64]:
    """Return xi for a magnitude whose mean is given in units of sigma. Arguments broadcast."""
    return _apply(_XI_OF_MEAN, mean, 1.0, n_coils)
