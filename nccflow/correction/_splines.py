"""The values of one volume between its voxels. `at` is (3, points), in voxels of that volume.

Beyond its faces a volume goes on with the value at the face.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from nccflow._jit import helper, kernel

Values = NDArray[np.float32]

_MARGIN = 3  # A quintic spline reaches this many voxels to each side.
_SPARE = 2  # Values at the end of each row, which fill the lanes of a vector.
_POLES = (-0.430575347099973, -0.043096288203264)  # Of its inverse filter (Unser 1999).
_F = np.float32


def linear(volume: NDArray, at: NDArray) -> Values:
    """Interpolate linearly, which suits smooth maps only."""
    out = np.empty(at.shape[1], _F)
    _linear(np.ascontiguousarray(volume, _F), np.ascontiguousarray(at, _F), out)
    return out


class Blurred:
    """A volume under a quadratic B-spline, which blurs by half a voxel wherever it is read.

    Interpolation blurs more between voxels than on them, and that would bias a registration.
    """

    def __init__(self, volume: NDArray) -> None:
        self._padded = _pad(volume, 1)

    def __call__(self, at: NDArray) -> Values:
        out = np.empty(at.shape[1], _F)
        _quadratic(self._padded, np.ascontiguousarray(at, _F), out)
        return out

    def with_slopes(self, at: NDArray) -> Values:
        """Return (4, points): the values, and their derivatives along the three axes."""
        out = np.empty((4, at.shape[1]), _F)
        _quadratic_with_slopes(self._padded, np.ascontiguousarray(at, _F), out)
        return out


class Sharp:
    """A volume under an interpolating quintic spline. Lower orders blur enough to lower FA."""

    def __init__(self, volume: NDArray) -> None:
        padded = _pad(volume, _MARGIN)
        for _ in range(3):  # Each axis takes its turn as the first, where the filter vectorises.
            padded = np.ascontiguousarray(np.moveaxis(padded, 2, 0))
            _prefilter(padded.reshape(len(padded), -1))
        self._coefficients = padded

    def __call__(self, at: NDArray) -> Values:
        out = np.empty(at.shape[1], _F)
        _quintic(self._coefficients, np.ascontiguousarray(at, _F), out)
        return out


def _pad(volume: NDArray, margin: int) -> Values:
    widths = [(margin, margin), (margin, margin), (margin, margin + _SPARE)]
    return np.pad(np.ascontiguousarray(volume, _F), widths, "edge")


@helper
def _cell(position: Any, last: int, shift: float) -> tuple[Any, Any]:
    """Split `position + shift` into a whole number and the rest. NaN reads the first voxel."""
    position = position if position > 0 else _F(0)
    position = min(position, _F(last)) + _F(shift)
    whole = np.int32(position)
    return np.uint64(whole), position - _F(whole)


@kernel
def _linear(volume: NDArray, at: NDArray, out: NDArray) -> None:
    nx, ny, nz = volume.shape
    one = np.uint64(1)
    for n in range(len(out)):
        i, a = _cell(at[0, n], nx - 1, 0.0)
        j, b = _cell(at[1, n], ny - 1, 0.0)
        k, c = _cell(at[2, n], nz - 1, 0.0)
        i1 = min(i + one, np.uint64(nx - 1))
        j1 = min(j + one, np.uint64(ny - 1))
        k1 = min(k + one, np.uint64(nz - 1))
        near = _mix(
            _mix(volume[i, j, k], volume[i, j, k1], c),
            _mix(volume[i, j1, k], volume[i, j1, k1], c),
            b,
        )
        far = _mix(
            _mix(volume[i1, j, k], volume[i1, j, k1], c),
            _mix(volume[i1, j1, k], volume[i1, j1, k1], c),
            b,
        )
        out[n] = _mix(near, far, a)


@helper
def _mix(first: Any, second: Any, share: Any) -> Any:
    return first + share * (second - first)


@helper
def quadratic_weights(t: Any) -> tuple[Any, Any, Any]:
    low, high = _F(0.5) * (_F(1) - t) * (_F(1) - t), _F(0.5) * t * t
    return low, _F(1) - low - high, high


@helper
def quadratic_slopes(t: Any) -> tuple[Any, Any, Any]:
    return t - _F(1), _F(1) - _F(2) * t, t


def _emit_cube(_: Any, flat: Any, first: Any, plane: Any, row: Any, u: Any, v: Any, w: Any) -> Any:
    """Return the sum of a cube of `flat` under the weights `u`, `v` and `w` of its three axes.

    Each row is one vector operation, which numba would not find. It reads up to `_SPARE` values
    past the row's end, and gives them no weight.
    """
    lanes, single = 4 if len(w) <= 4 else 8, ir.FloatType()
    vector, fast = ir.VectorType(single, lanes), ("fast",)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        start, *steps = arguments[1:4]
        weights = [[builder.extract_value(x, k) for k in range(len(w))] for x in arguments[4:]]

        def pack(values: list) -> Any:
            packed = ir.Constant(vector, [0.0] * lanes)
            for lane, value in enumerate(values):
                packed = builder.insert_element(packed, value, ir.IntType(32)(lane))
            return packed

        def total(index: Any, axis: int) -> Any:
            if axis == 2:
                pointer = builder.bitcast(builder.gep(data, [index]), vector.as_pointer())
                return builder.load(pointer, align=4)
            result = pack([])
            for weight in weights[axis]:
                term = builder.fmul(pack([weight] * lanes), total(index, axis + 1), flags=fast)
                result = builder.fadd(result, term, flags=fast)
                index = builder.add(index, steps[axis])
            return result

        products, result = builder.fmul(total(start, 0), pack(weights[2])), single(0)
        for lane in range(len(w)):
            term = builder.extract_element(products, ir.IntType(32)(lane))
            result = builder.fadd(result, term, flags=fast)
        return result

    return types.float32(flat, first, plane, row, u, v, w), generate


_cube: Any = intrinsic(_emit_cube)


@kernel
def _quadratic(padded: NDArray, at: NDArray, out: NDArray) -> None:
    nx, ny, nz = padded.shape
    flat, plane, row = padded.ravel(), np.uint64(ny * nz), np.uint64(nz)
    for n in range(len(out)):
        i, a = _cell(at[0, n], nx - 3, 0.5)
        j, b = _cell(at[1, n], ny - 3, 0.5)
        k, c = _cell(at[2, n], nz - 3 - _SPARE, 0.5)
        u, v, w = quadratic_weights(a), quadratic_weights(b), quadratic_weights(c)
        out[n] = _cube(flat, i * plane + j * row + k, plane, row, u, v, w)


@kernel
def _quadratic_with_slopes(padded: NDArray, at: NDArray, out: NDArray) -> None:
    nx, ny, nz = padded.shape
    flat, plane, row = padded.ravel(), np.uint64(ny * nz), np.uint64(nz)
    for n in range(out.shape[1]):
        i, a = _cell(at[0, n], nx - 3, 0.5)
        j, b = _cell(at[1, n], ny - 3, 0.5)
        k, c = _cell(at[2, n], nz - 3 - _SPARE, 0.5)
        u, v, w = quadratic_weights(a), quadratic_weights(b), quadratic_weights(c)
        first = i * plane + j * row + k
        value = _cube(flat, first, plane, row, u, v, w)
        dx = _cube(flat, first, plane, row, quadratic_slopes(a), v, w)
        dy = _cube(flat, first, plane, row, u, quadratic_slopes(b), w)
        dz = _cube(flat, first, plane, row, u, v, quadratic_slopes(c))
        out[0, n], out[1, n], out[2, n], out[3, n] = value, dx, dy, dz


@kernel
def _prefilter(lines: NDArray) -> None:
    """Turn each column into spline coefficients, as if its end values went on for ever."""
    for pole in _POLES:
        z, rest = _F(pole), _F(1 - pole)
        last = lines[-1].copy()
        for i in range(1, len(lines)):
            here, before = lines[i], lines[i - 1]
            for j in range(len(here)):
                here[j] = rest * here[j] + z * before[j]
        lines[-1] = last + (lines[-1] - last) / (_F(1) + z)
        for i in range(len(lines) - 2, -1, -1):
            here, after = lines[i], lines[i + 1]
            for j in range(len(here)):
                here[j] = rest * here[j] + z * after[j]


@helper
def _quintic_half(t: Any) -> tuple[Any, Any, Any]:
    """Return the B-spline at the distances t, 1 + t and 2 + t, for t from 0 to 1."""
    s, t2 = _F(1) - t, t * t
    near = _F(66 / 120) + t2 * (_F(-0.5) + t2 * (_F(0.25) - t * _F(1 / 12)))
    middle = _F(1 / 120) + s * _F(1 / 24) * (_F(1) + s * (_F(2) + s * (_F(2) + s * (_F(1) - s))))
    return near, middle, _F(1 / 120) * s * (s * s) * (s * s)


@helper
def _quintic_weights(t: Any) -> tuple[Any, Any, Any, Any, Any, Any]:
    left, right = _quintic_half(t), _quintic_half(_F(1) - t)
    return left[2], left[1], left[0], right[0], right[1], right[2]


@kernel
def _quintic(padded: NDArray, at: NDArray, out: NDArray) -> None:
    nx, ny, nz = padded.shape
    flat, plane, row = padded.ravel(), np.uint64(ny * nz), np.uint64(nz)
    for n in range(len(out)):
        i, a = _cell(at[0, n], nx - 2 * _MARGIN - 1, _MARGIN - 2)
        j, b = _cell(at[1, n], ny - 2 * _MARGIN - 1, _MARGIN - 2)
        k, c = _cell(at[2, n], nz - 2 * _MARGIN - 1 - _SPARE, _MARGIN - 2)
        u, v, w = _quintic_weights(a), _quintic_weights(b), _quintic_weights(c)
        out[n] = _cube(flat, i * plane + j * row + k, plane, row, u, v, w)
