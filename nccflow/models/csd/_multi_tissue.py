"""Multi-tissue deconvolution (Jeurissen et al. 2014), by ADMM (Boyd et al. 2011).

    minimise |X f - y|²   subject to   C f >= 0

f holds the fibre ODF's coefficients and a density for each isotropic tissue. C gives the ODF's
amplitudes and those densities. All voxels share X and C, and one change of variables makes X'X
diagonal and C orthonormal. A step is then two matrix products over a block of voxels, and each
voxel can have a penalty of its own.

The state of a voxel is one vector. Its positive entries are ADMM's amplitudes, and its negative
ones are the multipliers, divided by the penalty.
"""

import numpy as np
from dipy.data import default_sphere
from numpy.typing import NDArray
from scipy import linalg

from nccflow.kernels import kernel
from nccflow.models.sh import order_of, sh_matrix

_RELAXATION = 1.9  # ADMM converges below 2, and here fastest near it.
_STEPS, _MAX_ROUNDS = 20, 50  # After each round of steps, the penalties adapt and voxels may stop.
_TOLERANCE = 8e-3  # Of a round's change and violation. That ends about 1% from the optimum.
_FIRST_PENALTY, _PENALTY_RANGE = 0.01, (1e-5, 10.0)  # The curvature of the ODF's mean is 1.
_BALANCE = 8.0  # The penalty is this many times the ratio of the multipliers to the amplitudes.
_SMALL = 0.03  # Of a voxel's signal: a smaller ODF is solved to an absolute accuracy.


class MultiTissueSolver:
    """The solver for a `design` whose columns are harmonics, then `n_isotropic` densities."""

    def __init__(self, design: NDArray, n_isotropic: int) -> None:
        self._n_harmonics = design.shape[1] - n_isotropic
        basis = sh_matrix(order_of(self._n_harmonics), default_sphere.vertices)
        sizes = np.linalg.norm(design, axis=0)
        self._scale = sizes[0]
        design = design / self._scale
        constraints = linalg.block_diag(
            basis / np.linalg.norm(basis[:, 0]), np.diag(sizes[self._n_harmonics :] / sizes[0])
        )
        curvatures, self._vectors = linalg.eigh(design.T @ design, constraints.T @ constraints)
        self._design = design @ self._vectors
        self._curvatures = np.maximum(curvatures, 0).astype(np.float32)
        self._analysis = np.ascontiguousarray(constraints @ self._vectors, np.float32)
        self._synthesis = np.ascontiguousarray(self._analysis.T)

    def __call__(self, y: NDArray) -> NDArray[np.float64]:
        """Return f for each row of `y`."""
        norms = np.maximum(np.linalg.norm(y, axis=1, keepdims=True), np.finfo(float).tiny)
        target = ((y / norms) @ self._design).astype(np.float32)
        solution = np.zeros(target.shape, np.float32)
        state = np.zeros((len(y), len(self._analysis)), np.float32)
        penalty = np.full((len(y), 1), _FIRST_PENALTY, np.float32)
        rows = np.arange(len(y))
        for _ in range(_MAX_ROUNDS):
            x = self._round(target[rows], state, penalty)
            change = np.linalg.norm(x - solution[rows], axis=1)
            violation = np.linalg.norm(np.minimum(x @ self._synthesis, 0), axis=1)
            solution[rows] = x
            size = _adapt(state, penalty, len(default_sphere.vertices))
            moving = np.maximum(change, violation) > _TOLERANCE * size
            rows, state, penalty = rows[moving], state[moving], penalty[moving]
            if not len(rows):
                break
        f = solution @ self._vectors.T * (norms / self._scale)
        # What ADMM leaves of a violation must not show as a negative density.
        f[f[:, 0] < 0, : self._n_harmonics] = 0
        f[:, self._n_harmonics :] = np.maximum(f[:, self._n_harmonics :], 0)
        return f

    def _round(self, target: NDArray, state: NDArray, penalty: NDArray) -> NDArray[np.float32]:
        """Advance `state` in place, and return the solution in the diagonal variables."""
        offset = target / (self._curvatures + penalty)
        gain = penalty / (self._curvatures + penalty)
        work = np.abs(state)
        for _ in range(_STEPS):
            x = work @ self._analysis
            x *= gain
            x += offset
            np.matmul(x, self._synthesis, out=work)
            _update(state.reshape(-1), work.reshape(-1))
        return x


@kernel
def _update(state: NDArray, work: NDArray) -> None:
    """Update the state from the amplitudes in `work`, which receives the next step's input."""
    for i in range(len(state)):
        state[i] += np.float32(_RELAXATION) * (work[i] - max(state[i], np.float32(0)))
        work[i] = abs(state[i])


@kernel
def _adapt(state: NDArray, penalty: NDArray, n_directions: int) -> NDArray:
    """Balance each voxel's penalty in place, and return the size of its ODF."""
    sizes = np.empty(len(state))
    zero = np.float32(0)
    for row in range(len(state)):
        values = state[row]
        positive = negative = zero
        for j in range(n_directions):
            positive += max(values[j], zero) ** 2
            negative += min(values[j], zero) ** 2
        for j in range(n_directions, len(values)):  # A density counts as much as one direction.
            negative += min(values[j], zero) ** 2 / np.float32(n_directions)
        sizes[row] = np.sqrt(positive) + _SMALL
        old = penalty[row, 0]
        new = _BALANCE * old * np.sqrt(negative) / sizes[row]
        penalty[row, 0] = min(max(new, _PENALTY_RANGE[0]), _PENALTY_RANGE[1])
        factor = old / penalty[row, 0]
        for j in range(len(values)):
            values[j] = max(values[j], zero) + factor * min(values[j], zero)
    return sizes
