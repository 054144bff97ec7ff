"""Penalised least squares for spherical harmonics, with amplitudes that are not negative.

    minimise |A c - t|² + s |L c|²   subject to   A c >= 0

One change of variables makes both terms diagonal, so every weight s has a closed form: the
amplitudes are x = H t, with a symmetric hat matrix H. The constraint adds multipliers,
x = H (t + mu), where mu >= 0, x >= 0 and mu x = 0. That is the dual of the quadratic programme,
and the active-set method of Lawson and Hanson (1974) solves it exactly. Only voxels whose
amplitudes go negative need it, and each starts from its last multipliers.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from nccflow.kernels import borrowing_helper, kernel

_FEASIBLE = 1e-10  # The negative amplitude that counts as zero, as a share of the largest.
_DEPENDENT = 1e-13  # The pivot below which a constraint repeats those that are active.


class Modes(NamedTuple):
    """The patterns over the measured directions that the penalty shrinks independently."""

    patterns: NDArray[np.float64]
    """(measurements, modes), with orthonormal columns."""
    roughness: NDArray[np.float64]
    """(modes,): the penalty |L c|² of each."""
    coefficients: NDArray[np.float64]
    """(modes, coefficients): the least rough coefficients that give each."""

    def gains(self, smooth: float | NDArray) -> NDArray[np.float64]:
        """Return the share of each mode that survives each weight, as (..., modes)."""
        return 1 / (1 + np.multiply.outer(smooth, self.roughness))

    def hat(self, smooth: float) -> NDArray[np.float64]:
        return (self.patterns * self.gains(smooth)) @ self.patterns.T


def find_modes(basis: NDArray, operator: NDArray) -> Modes:
    """Diagonalise A'A and L'L together, for the diagonal `operator` L; A may lack full rank."""
    gram = basis.T @ basis
    balance = gram[0, 0] / max(operator.max(), 1.0) ** 2
    eigenvalues, vectors = linalg.eigh(gram, gram + balance * np.diag(operator**2))
    keep = eigenvalues > 1e-9
    coefficients = (vectors[:, keep] / np.sqrt(eigenvalues[keep])).T
    roughness = np.square(coefficients * operator).sum(axis=1)
    return Modes(basis @ coefficients.T, roughness, coefficients)


@borrowing_helper
def _factor_row(hat: NDArray, active: NDArray, factor: NDArray, row: int) -> bool:
    """Extend the Cholesky factor of H over the active set by one row; False if it is singular."""
    new = active[row]
    pivot = hat[new, new]
    for i in range(row):
        value = hat[new, active[i]]
        for j in range(i):
            value -= factor[row, j] * factor[i, j]
        value *= factor[i, i]  # The diagonal holds reciprocals.
        factor[row, i] = value
        pivot -= value * value
    factor[row, row] = 1.0 / math.sqrt(abs(pivot))
    return pivot > _DEPENDENT


@borrowing_helper
def _zeroing_multipliers(
    factor: NDArray, active: NDArray, count: int, unconstrained: NDArray, candidate: NDArray
) -> None:
    """Write the multipliers that bring each active amplitude to zero."""
    for i in range(count):
        value = -unconstrained[active[i]]
        for j in range(i):
            value -= factor[i, j] * candidate[j]
        candidate[i] = value * factor[i, i]
    for i in range(count - 1, -1, -1):
        value = candidate[i] * factor[i, i]
        candidate[i] = value
        for j in range(i):
            candidate[j] -= factor[i, j] * value


@borrowing_helper
def _step_towards(candidate: NDArray, active: NDArray, count: int, mu: NDArray) -> int:
    """Move mu towards `candidate` until one reaches zero; return its place, or `count` if none."""
    length, blocking = 1.0, count
    for i in range(count):
        now = mu[active[i]]
        if candidate[i] < 0.0 and now <= length * (now - candidate[i]):
            length, blocking = now / (now - candidate[i]), i
    for i in range(count):
        moved = mu[active[i]] + length * (candidate[i] - mu[active[i]])
        mu[active[i]] = 0.0 if i == blocking else max(moved, 0.0)
    return blocking


@borrowing_helper
def _most_negative(x: NDArray, limit: float) -> int:
    """Return the place of the lowest value below `limit`, or -1."""
    below = 0
    for j in range(len(x)):
        below += x[j] < limit
    place = -1
    if below:
        for j in range(len(x)):
            place = j if x[j] < limit else place
            limit = min(x[j], limit)
    return place


@borrowing_helper
def _constrain_row(
    hat: NDArray,
    x: NDArray,
    mu: NDArray,
    active: NDArray,
    factor: NDArray,
    unconstrained: NDArray,
    candidate: NDArray,
) -> None:
    """Turn the unconstrained amplitudes x into the constrained ones, starting from mu."""
    count, power = 0, 0.0
    for j in range(len(x)):
        unconstrained[j] = x[j]
        power += x[j] * x[j]
    for j in range(len(x)):
        active[count] = j
        count += mu[j] > 0.0
    limit = -_FEASIBLE * math.sqrt(power / len(x))
    factored = 0
    for _ in range(10 * len(x)):
        while factored < count and _factor_row(hat, active, factor, factored):
            factored += 1
        if factored == count:
            _zeroing_multipliers(factor, active, count, unconstrained, candidate)
            factored = _step_towards(candidate, active, count, mu)
        elif mu[active[factored]] == 0.0:
            break  # The others imply the new constraint, so it is violated only by rounding.
        if factored < count:  # Release the constraint at that place.
            mu[active[factored]] = 0.0
            count -= 1
            for i in range(factored, count):
                active[i] = active[i + 1]
            continue
        for j in range(len(x)):
            x[j] = unconstrained[j]
        for i in range(count):
            index, multiplier = active[i], mu[active[i]]
            for j in range(len(x)):
                x[j] += multiplier * hat[index, j]
        for i in range(count):
            x[active[i]] = 0.0
        violated = _most_negative(x, limit)
        if violated < 0:
            break
        active[count] = violated
        count += 1


@kernel
def _constrain(hat: NDArray, target: NDArray, x: NDArray, mu: NDArray, penalty: NDArray) -> None:
    size = len(hat)
    active = np.empty(size + 1, np.intp)
    factor, unconstrained, candidate = np.empty((size, size)), np.empty(size), np.empty(size)
    for row in range(len(x)):
        amplitudes, multipliers, measured = x[row], mu[row], target[row]
        negative = 0
        for j in range(size):
            negative += amplitudes[j] < 0.0
        if negative:
            _constrain_row(hat, amplitudes, multipliers, active, factor, unconstrained, candidate)
        total = 0.0
        for j in range(size):
            multipliers[j] = multipliers[j] if negative else 0.0
            total += amplitudes[j] * (measured[j] - amplitudes[j])
        penalty[row] = total  # The normal equations give s |L c|² = x (t + mu - x), and mu x = 0.


def solve_nonnegative(
    hat: NDArray, target: NDArray, multipliers: NDArray
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the amplitudes and the penalty s |L c|² for each row of `target`.

    `multipliers`, of the same shape, holds a start that is not negative and receives the solution.
    """
    amplitudes = target @ hat
    penalty = np.empty(len(target))
    _constrain(hat, target, amplitudes, multipliers, penalty)
    return amplitudes, penalty
