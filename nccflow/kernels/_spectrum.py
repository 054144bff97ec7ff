"""Eigensystems of many small symmetric matrices.

At these sizes LAPACK spends its time on overhead, on eigenvectors that are not wanted, and on
divisions that wait for each other. Here rows are padded to whole vector registers, the eigenvalues
of all matrices advance together, and only the leading eigenvectors are formed. The methods are
the classical ones (Wilkinson and Reinsch 1971).
"""

import math

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels._jit import helper, kernel

_PAD = 16  # Rows are padded to a multiple of this, to fill whole vector registers.
_EPS = 2.0**-52  # The machine epsilon of float64.


class Spectrum:
    """The eigenvalues of (count, n, n) positive semi-definite matrices, and vectors on demand."""

    def __init__(self, matrices: NDArray[np.float64]) -> None:
        count, n, _ = matrices.shape
        traces = np.maximum(np.einsum("kii->k", matrices), 1e-300)
        self._reflectors = np.zeros((count, n, _padded_length(n)))
        np.multiply(matrices, 1 / traces[:, None, None], out=self._reflectors[:, :, :n])
        self._diagonal, self._off = np.zeros((2, count, n))
        _tridiagonalise(self._reflectors, self._diagonal, self._off)
        diagonal, squares = np.zeros((2, n, _padded_length(count)))
        diagonal[:, :count], squares[:, :count] = self._diagonal.T, self._off.T**2
        _rational_ql(diagonal, squares, np.zeros((5, _padded_length(count))))
        self._scaled = -np.sort(np.ascontiguousarray(-diagonal[:, :count].T), axis=1)
        self.values: NDArray[np.float64] = np.maximum(self._scaled, 0) * traces[:, None]
        """(count, n), falling."""

    def leading(self, wanted: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return the first `wanted[k]` unit eigenvectors of each matrix as rows, then zeros."""
        count, n, padded = self._reflectors.shape
        vectors = np.zeros((count, max(int(wanted.max()), 1), padded))
        _inverse_iteration(self._diagonal, self._off, self._scaled, wanted, vectors, np.zeros(n))
        _reflect_back(self._reflectors, wanted, vectors)
        return vectors[:, :, :n]


def _padded_length(n: int) -> int:
    """Return the length of a row of n that fills whole vector registers."""
    return -(-n // _PAD) * _PAD


@helper
def _dot(a: NDArray, b: NDArray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@helper
def _add(a: NDArray, factor: float, b: NDArray) -> None:
    for j in range(len(a)):
        a[j] += factor * b[j]


@kernel
def _tridiagonalise(matrices: NDArray, diagonal: NDArray, off: NDArray) -> None:
    """Householder's reduction, from the last row up; `off[i]` joins i - 1 and i.

    Row i is left holding v of its reflection I - v vᵀ.
    """
    count, n, padded = matrices.shape
    w = np.zeros(padded)
    for k in range(count):
        a = matrices[k]
        for i in range(n - 1, -1, -1):
            diagonal[k, i] = a[i, i]
            for j in range(i, padded):
                a[i, j] = 0.0
            width = (i + _PAD - 1) // _PAD * _PAD
            v = a[i]
            norm = math.sqrt(_dot(v, v))
            if norm < 1e-100:  # So small a v reflects nothing.
                continue
            off[k, i] = -norm if v[i - 1] > 0.0 else norm
            scale = 1.0 / math.sqrt(norm * (norm + abs(v[i - 1])))
            v[i - 1] -= off[k, i]
            for j in range(width):
                v[j] *= scale
                w[j] = 0.0
            for row in range(i):
                factor = v[row]
                for j in range(width):
                    w[j] += factor * a[row, j]
            _add(w, -0.5 * _dot(w, v), v)
            for row in range(i):
                along_w, along_v = v[row], w[row]
                for j in range(width):
                    a[row, j] -= along_w * w[j] + along_v * v[j]


@helper
def _nonzero(value: float) -> float:
    return value if abs(value) > 1e-3 * _EPS else 1e-3 * _EPS


@kernel
def _rational_ql(d: NDArray, e2: NDArray, work: NDArray) -> None:
    """Turn the diagonals d into eigenvalues, given the squared off-diagonals; one column each."""
    n, count = d.shape
    total, shift, g, h, s = work[0], work[1], work[2], work[3], work[4]
    for low in range(n):
        for _ in range(30 if low < n - 1 else 0):
            open_columns = 0
            for k in range(count):
                open_columns += abs(e2[low + 1, k]) > _EPS * _EPS
            if open_columns == 0:
                break
            for k in range(count):
                half, square = 0.5 * (d[low + 1, k] - d[low, k]), abs(e2[low + 1, k])
                root = math.copysign(math.sqrt(half * half + square), half)
                shift[k] = d[low, k] - square / _nonzero(half + root)
            for k in range(count):
                total[k] += shift[k]
                g[k] = h[k] = _nonzero(d[n - 1, k] - shift[k])
                s[k] = 0.0
            for i in range(n - 2, low - 1, -1):
                _rotate(d[i], d[i + 1], e2[i + 1], e2[(i + 2) % n], work)
            for k in range(count):
                e2[low + 1, k], d[low, k] = s[k] * g[k] * h[k], h[k]
        _add(d[low], 1.0, total)


@helper
def _rotate(here: NDArray, below: NDArray, e2: NDArray, e2_below: NDArray, work: NDArray) -> None:
    shift, g, h, s = work[1], work[2], work[3], work[4]
    for k in range(len(here)):
        d, p, old = here[k] - shift[k], g[k] * h[k], h[k]
        r = p + e2[k] + 1e-200
        sine2, pivot = e2[k] / r, _nonzero(d - e2[k] / g[k])
        e2_below[k], below[k] = s[k] * r, old + sine2 * (old + d)
        s[k], g[k], h[k] = sine2, pivot, pivot * (p + 1e-200) / r


@kernel
def _inverse_iteration(
    diagonal: NDArray,
    off: NDArray,
    values: NDArray,
    wanted: NDArray,
    vectors: NDArray,
    inverse: NDArray,
) -> None:
    """Find eigenvectors of the tridiagonal matrices, orthogonal even where values coincide."""
    count, n = diagonal.shape
    for k in range(count):
        e = off[k]
        for m in range(wanted[k]):
            x, last = vectors[k, m], 0.0
            for i in range(n):
                last = 1.0 / _nonzero(diagonal[k, i] - values[k, m] - e[i] * e[i] * last)
                inverse[i], x[i] = last, ((i + 1) * (m + 1) * 0.618034) % 1.0 - 0.4
            for _ in range(2):
                for i in range(1, n):
                    x[i] -= e[i] * inverse[i - 1] * x[i - 1]
                x[n - 1] *= inverse[n - 1]
                for i in range(n - 2, -1, -1):
                    x[i] = (x[i] - e[i + 1] * x[i + 1]) * inverse[i]
                for earlier in range(m):
                    _add(x, -_dot(x, vectors[k, earlier]), vectors[k, earlier])
                scale = 1.0 / math.sqrt(_dot(x, x) + 1e-300)
                for i in range(n):
                    x[i] *= scale


@kernel
def _reflect_back(reflectors: NDArray, wanted: NDArray, vectors: NDArray) -> None:
    for k in range(len(wanted)):
        for i in range(1, reflectors.shape[1]):
            for m in range(wanted[k]):
                _add(vectors[k, m], -_dot(vectors[k, m], reflectors[k, i]), reflectors[k, i])
