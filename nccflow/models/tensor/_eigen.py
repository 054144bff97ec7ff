"""Eigenvalues and eigenvectors of symmetric 3 x 3 matrices, without branches, so they vectorise.

The characteristic cubic is well conditioned only for the eigenvalue that lies farthest from the
other two. So it gives that one's axis, and a plane rotation finds the remaining pair. The result
is orthonormal and accurate to rounding even where eigenvalues coincide.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import helper, kernel

_LANES = 64
_Vector = tuple[float, float, float]


@helper
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _mix(p: float, a: _Vector, q: float, b: _Vector) -> _Vector:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@helper
def _longest_unit(a: _Vector, b: _Vector, c: _Vector) -> _Vector:
    """Return the longest of three vectors, normalised."""
    a = a if _dot(a, a) >= _dot(b, b) else b
    a = a if _dot(a, a) >= _dot(c, c) else c
    return _mix(1.0 / math.sqrt(_dot(a, a)), a, 0.0, a)


@helper
def _largest_root(det: float) -> float:
    """Solve e³ - 3e = det for det in [0, 2], by Newton's method from a parabola."""
    root = math.sqrt(3.0) + det * (0.16 - 0.013 * det)
    for _ in range(3):
        root = (2.0 * root * root * root + det) / (3.0 * root * root - 3.0)
    return root


@helper
def _in_order(det: float, isolated: float, upper: float, lower: float) -> _Vector:
    """Put what belongs to the isolated eigenvalue first, or last if that is the least."""
    return (isolated, upper, lower) if det >= 0.0 else (upper, lower, isolated)


@kernel
def _decompose(tensors: NDArray, out: NDArray) -> None:
    tile = np.empty((12, _LANES))
    for first in range(0, len(tensors), _LANES):
        for v in range(_LANES):
            for k in range(6):
                tile[k, v] = tensors[min(first + v, len(tensors) - 1), k]
        for v in range(_LANES):
            mean = (tile[0, v] + tile[2, v] + tile[5, v]) / 3.0
            xx, yy = tile[0, v] - mean, tile[2, v] - mean
            xy, xz, yz = tile[1, v], tile[3, v], tile[4, v]
            size = math.sqrt((xx * xx + yy * yy + xx * yy + xy * xy + xz * xz + yz * yz) / 3.0)
            # The rows of the traceless part, scaled so that its eigenvalues solve e³ - 3e = det.
            inverse = 1.0 / size if size > 1e-100 else 0.0
            xx, yy = (xx * inverse, yy * inverse) if size > 1e-100 else (2.0, -1.0)
            xy, xz, yz = xy * inverse, xz * inverse, yz * inverse
            x, y, z = (xx, xy, xz), (xy, yy, yz), (xz, yz, -xx - yy)
            det = _dot(x, _cross(y, z))
            isolated = _largest_root(abs(det)) * (1.0 if det >= 0.0 else -1.0)

            p, q, r = (xx - isolated, xy, xz), (xy, yy - isolated, yz), (xz, yz, z[2] - isolated)
            axis = _longest_unit(_cross(p, q), _cross(p, r), _cross(q, r))
            u = _longest_unit(p, q, r)
            w = _cross(axis, u)
            image = _dot(x, u), _dot(y, u), _dot(z, u)
            excess, coupling = _dot(image, u) + 0.5 * isolated, _dot(image, w)
            split = math.sqrt(excess * excess + coupling * coupling)
            side = split + abs(excess) if split > 1e-100 else 1.0
            norm = 1.0 / math.sqrt(side * side + coupling * coupling)
            cos, sin = (side, coupling) if excess >= 0.0 else (coupling, side)
            upper = _mix(cos * norm, u, sin * norm, w)
            lower = _cross(axis, upper)

            centre, gap = mean - 0.5 * size * isolated, size * split
            system = (
                *_in_order(det, mean + size * isolated, centre + gap, centre - gap),
                *_in_order(det, axis[0], upper[0], lower[0]),
                *_in_order(det, axis[1], upper[1], lower[1]),
                *_in_order(det, axis[2], upper[2], lower[2]),
            )
            for k in range(12):
                tile[k, v] = system[k]
        for v in range(min(_LANES, len(tensors) - first)):
            for k in range(12):
                out[first + v, k] = tile[k, v]


def eigensystem(tensors: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return DIPY's 12 parameters for each row that starts with xx, xy, yy, xz, yz, zz.

    They are the eigenvalues, largest first, and then the 3 x 3 matrix whose columns are the
    eigenvectors.
    """
    out = np.empty((len(tensors), 12))
    _decompose(np.ascontiguousarray(tensors), out)
    return out
