"""Multi-tissue deconvolution (Jeurissen et al. 2014), by ADMM (Boyd et al. 2011).

    minimise |X f + Z d - y|²   subject to   A f >= 0 and d >= 0

f holds the fibre ODF's coefficients, A gives its amplitudes, and d holds the densities of one or
two isotropic tissues. All voxels share the matrices, and one change of variables makes X'X diagonal
and A orthonormal. A step is then two matrix products over a block of voxels, and each voxel can
have a penalty of its own. Only the amplitudes are split off: every step solves for d exactly.

The state of a voxel is one vector. Its positive entries are ADMM's amplitudes, and its negative
ones are the multipliers, divided by the penalty.
"""

import numpy as np
from dipy.data import default_sphere
from numpy.typing import NDArray
from scipy import linalg

from nccflow.kernels import helper, kernel
from nccflow.models.sh import order_of, sh_matrix

_RELAXATION = 1.9  # ADMM converges below 2, and here fastest near it.
_STEPS, _MAX_ROUNDS = 20, 50  # After each round of steps, the penalties adapt and voxels may stop.
_TOLERANCE = 8e-3  # Of the ODF's change in a round. It is then about 1% from the optimum.
_FIRST_PENALTY, _PENALTY_RANGE = 0.01, (1e-5, 10.0)  # The curvature of the ODF's mean is 1.
_BALANCE = 8.0  # The penalty is this many times the ratio of the multipliers to the amplitudes.
_SMALL = 0.03  # Of a voxel's signal: a smaller ODF is solved to an absolute accuracy.


class MultiTissueSolver:
    """The solver for a `design` whose columns are harmonics, then `n_isotropic` densities."""

    def __init__(self, design: NDArray, n_isotropic: int) -> None:
        self._n_isotropic, self._scale = n_isotropic, np.linalg.norm(design[:, 0])
        fibre, isotropic = np.hsplit(design / self._scale, [-n_isotropic])
        basis = sh_matrix(order_of(fibre.shape[1]), default_sphere.vertices)
        basis /= np.linalg.norm(basis[:, 0])
        curvatures, self._vectors = linalg.eigh(fibre.T @ fibre, basis.T @ basis)
        self._curvatures = np.maximum(curvatures, 0)
        self._fibre = fibre @ self._vectors
        # A missing second tissue has no signal, and so keeps a density of zero.
        self._isotropic = np.pad(isotropic, [(0, 0), (0, 2 - n_isotropic)])
        self._coupling = self._isotropic.T @ self._fibre
        self._analysis = np.ascontiguousarray(basis @ self._vectors, np.float32)
        self._synthesis = np.ascontiguousarray(self._analysis.T)

    def __call__(self, y: NDArray) -> NDArray[np.float64]:
        """Return f and d side by side, for each row of `y`."""
        norms = np.maximum(np.linalg.norm(y, axis=1, keepdims=True), np.finfo(float).tiny)
        y = y / norms
        odf, densities = np.zeros((len(y), len(self._vectors))), np.zeros((len(y), 2))
        state = np.zeros((len(y), len(self._analysis)), np.float32)
        penalty, rows = np.full(len(y), _FIRST_PENALTY), np.arange(len(y))
        for _ in range(_MAX_ROUNDS):
            x, densities[rows] = self._round(y[rows], state, penalty)
            change = np.linalg.norm(x - odf[rows], axis=1)
            odf[rows] = x
            moving = change > _TOLERANCE * _adapt(state, penalty)
            rows, state, penalty = rows[moving], state[moving], penalty[moving]
            if not len(rows):
                break
        odf = odf @ self._vectors.T
        odf[odf[:, 0] < 0] = 0  # What ADMM leaves of a violation must not show as a density.
        return np.hstack([odf, densities[:, : self._n_isotropic]]) * (norms / self._scale)

    def _round(self, y: NDArray, state: NDArray, penalty: NDArray) -> tuple[NDArray, NDArray]:
        """Advance `state` in place; return the ODF in the diagonal variables, and the densities."""
        inverse = 1 / (self._curvatures + penalty[:, None])
        schur = self._isotropic.T @ self._isotropic - self._coupling @ (
            inverse[:, :, None] * self._coupling.T
        )
        targets = y @ self._fibre, y @ self._isotropic
        work, densities = np.abs(state), np.empty((len(y), 2))
        for _ in range(_STEPS):
            x = work @ self._analysis
            _minimise(*targets, self._coupling, inverse, schur, penalty, x, densities)
            np.matmul(x, self._synthesis, out=work)
            _update(state.reshape(-1), work.reshape(-1))
        return x, densities


@kernel
def _minimise(
    fibre_target: NDArray,
    isotropic_target: NDArray,
    coupling: NDArray,
    inverse: NDArray,
    schur: NDArray,
    penalty: NDArray,
    x: NDArray,
    densities: NDArray,
) -> None:
    """Minimise the misfit plus the penalised distance from x; overwrite x and the densities."""
    free = np.empty(x.shape[1])  # The ODF if the densities were zero.
    for row in range(len(x)):
        first, second = isotropic_target[row, 0], isotropic_target[row, 1]
        for k in range(len(free)):
            free[k] = inverse[row, k] * (fibre_target[row, k] + penalty[row] * x[row, k])
            first -= coupling[0, k] * free[k]
            second -= coupling[1, k] * free[k]
        first, second = _nonnegative_pair(
            schur[row, 0, 0], schur[row, 0, 1], schur[row, 1, 1], first, second
        )
        densities[row, 0], densities[row, 1] = first, second
        for k in range(len(free)):
            explained = coupling[0, k] * first + coupling[1, k] * second
            x[row, k] = free[k] - inverse[row, k] * explained


@helper
def _nonnegative_pair(a: float, b: float, c: float, p: float, q: float) -> tuple[float, float]:
    """Return u, v >= 0 that minimise (a u² + 2 b u v + c v²) / 2 - p u - q v."""
    determinant, u, v = a * c - b * b, c * p - b * q, a * q - b * p
    if determinant > 0 and u > 0 and v > 0:
        return u / determinant, v / determinant
    u, v = p / a if p > 0 else 0.0, q / c if q > 0 else 0.0
    return (u, 0.0) if p * u >= q * v else (0.0, v)


@kernel
def _update(state: NDArray, work: NDArray) -> None:
    """Update the state from the amplitudes in `work`, which receives the next step's input."""
    for i in range(len(state)):
        state[i] += np.float32(_RELAXATION) * (work[i] - max(state[i], np.float32(0)))
        work[i] = abs(state[i])


@kernel
def _adapt(state: NDArray, penalty: NDArray) -> NDArray:
    """Balance each voxel's penalty in place, and return the size of its ODF."""
    sizes = np.empty(len(state))
    zero = np.float32(0)
    for row in range(len(state)):
        values = state[row]
        positive = negative = zero
        for j in range(len(values)):
            positive += max(values[j], zero) ** 2
            negative += min(values[j], zero) ** 2
        sizes[row] = np.sqrt(positive) + _SMALL
        balanced = _BALANCE * penalty[row] * np.sqrt(negative) / sizes[row]
        balanced = min(max(balanced, _PENALTY_RANGE[0]), _PENALTY_RANGE[1])
        factor, penalty[row] = np.float32(penalty[row] / balanced), balanced
        for j in range(len(values)):
            values[j] = max(values[j], zero) + factor * min(values[j], zero)
    return sizes
