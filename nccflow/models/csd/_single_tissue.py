"""Single-tissue deconvolution (Tournier et al. 2007), with DIPY's constants.

Each step minimises |X f - y|² + |w A f|², where A gives the ODF's amplitudes in the directions in
which the last step left it below a threshold. It ends when those directions stay the same.
"""

import math

import numpy as np
from dipy.data import default_sphere, small_sphere
from numpy.typing import NDArray

from nccflow.kernels import borrowing_helper, kernel
from nccflow.models.sh import order_of, sh_matrix

_THRESHOLD = 0.1  # Of the ODF's mean amplitude.
_SMOOTH = 15  # The coefficients up to order 4, which choose the first directions.
_MAX_STEPS = 50
_DIPY_DIRECTIONS = 362  # DIPY scales the penalty to this number.
_MAX_COARSE_ORDER = 10  # A sharper ODF could oscillate between the directions of DIPY's sphere.
# Of the largest curvature. With more coefficients than directions the first system is singular,
# and rounding would otherwise choose its solution.
_RIDGE = 2.5e-8


class SingleTissueSolver:
    """The solver for a `design` whose columns are harmonics."""

    def __init__(self, design: NDArray) -> None:
        count = design.shape[1]
        self._design = design
        order = order_of(count)
        sphere = small_sphere if order <= _MAX_COARSE_ORDER else default_sphere
        self._basis = sh_matrix(order, sphere.vertices)
        gram = design.T @ design
        gram += _RIDGE * gram[0, 0] * np.eye(count)
        self._inverse = np.linalg.inv(gram)
        weight = (
            count * design[0, 0] / self._basis[0, 0] / np.sqrt(_DIPY_DIRECTIONS * len(self._basis))
        )
        i, j = np.tril_indices(count)  # Matrices are packed as lower triangles.
        self._gram = gram[i, j]
        self._penalties = np.ascontiguousarray(weight**2 * self._basis[:, i] * self._basis[:, j])

    def __call__(self, y: NDArray) -> NDArray[np.float64]:
        """Return f for each row of `y`."""
        target = y @ self._design
        f = target @ self._inverse
        threshold = _THRESHOLD * self._basis[0, 0] * f[:, :1]
        low = f[:, :_SMOOTH] @ self._basis[:, :_SMOOTH].T < threshold
        _iterate(self._gram, self._penalties, self._basis, target, threshold[:, 0], low, f)
        return f


@kernel
def _iterate(
    gram: NDArray,
    penalties: NDArray,
    basis: NDArray,
    target: NDArray,
    threshold: NDArray,
    low: NDArray,
    f: NDArray,
) -> None:
    """Write each row's solution to f, starting from the directions that `low` marks."""
    count = f.shape[1]
    matrix, factor = np.empty(len(gram)), np.empty((count, count))
    penalised = np.empty(len(basis), np.bool_)
    for row in range(len(f)):
        x = f[row]
        for k in range(len(matrix)):
            matrix[k] = gram[k]
        penalised[:] = False
        for step in range(_MAX_STEPS):
            changed = False
            for j in range(len(basis)):
                if low[row, j] != penalised[j]:
                    changed, penalised[j] = True, low[row, j]
                    sign, penalty = 1.0 if penalised[j] else -1.0, penalties[j]
                    for k in range(len(matrix)):
                        matrix[k] += sign * penalty[k]
            if step and not changed:
                break
            _solve(matrix, factor, target[row], x)
            for j in range(len(basis)):
                amplitude = 0.0
                for k in range(count):
                    amplitude += basis[j, k] * x[k]
                low[row, j] = amplitude < threshold[row]


@borrowing_helper
def _solve(matrix: NDArray, factor: NDArray, b: NDArray, x: NDArray) -> None:
    """Solve a packed system by Cholesky's method. The factor's diagonal holds reciprocals."""
    for j in range(len(x)):
        pivot = factor[j]
        for i in range(j, len(x)):
            other, value = factor[i], matrix[i * (i + 1) // 2 + j]
            for k in range(j):
                value -= other[k] * pivot[k]
            other[j] = 1 / math.sqrt(value) if i == j else value * pivot[j]
        value = b[j]
        for k in range(j):
            value -= pivot[k] * x[k]
        x[j] = value * pivot[j]
    for j in range(len(x) - 1, -1, -1):
        pivot = factor[j]
        value = x[j] = x[j] * pivot[j]
        for k in range(j):
            x[k] -= pivot[k] * value
