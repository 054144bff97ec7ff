"""The values of one volume between its voxels. `at` is (3, points), in voxels of that volume.

Beyond its faces a volume goes on with the value at the face.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from nccflow.kernels import helper, kernel

Values = NDArray[np.float32]

_MARGIN = 3  # A quintic spline reaches this many voxels to each side.
_REACH = 8  # The prefilter's weight is below 1e-3 this many voxels away.
_SPARE = 2  # Values at the end of each row, which fill the lanes of a vector.
_POLES = (-0.430575347099973, -0.043096288203264)  # Of its inverse filter (Unser 1999).
_F = np.float32


def linear(volume: NDArray, at: NDArray) -> Values:
    """Interpolate linearly, which suits smooth maps only. Several may be stacked on axis 0."""
    maps = np.ascontiguousarray(volume, _F).reshape(-1, *volume.shape[-3:])
    out = np.empty((len(maps), at.shape[1]), _F)
    _linear(maps, np.ascontiguousarray(at, _F), out)
    return out if volume.ndim == 4 else out[0]


class QuadraticSpline:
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


class QuinticSpline:
    """A volume under an interpolating quintic spline. Lower orders blur enough to lower FA."""

    def __init__(self, volume: NDArray) -> None:
        self._coefficients = _pad(volume, _MARGIN)
        _prefilter_volume(self._coefficients)

    def __call__(self, at: NDArray) -> Values:
        out = np.empty(at.shape[1], _F)
        _quintic(self._coefficients, np.ascontiguousarray(at, _F), out)
        return out


def interpolate_quintic(volume: NDArray, at: NDArray) -> Values:
    """Return `QuinticSpline(volume)(at)`, with a spline only through the part that `at` reaches."""
    first = np.clip(np.floor(at.min(axis=1)) - _REACH, 0, np.array(volume.shape) - 1).astype(int)
    last = np.maximum(np.ceil(at.max(axis=1)).astype(int) + _REACH, first + 1)
    return QuinticSpline(volume[tuple(map(slice, first, last))])(at - first[:, None].astype(_F))


def _pad(volume: NDArray, margin: int) -> Values:
    out = np.empty(np.add(volume.shape, [2 * margin, 2 * margin, 2 * margin + _SPARE]), _F)
    nx, ny, nz = (margin + size for size in volume.shape)
    out[margin:nx, margin:ny, margin:nz] = volume
    _extend(out, margin, nx, ny, nz)
    return out


@kernel
def _extend(padded: NDArray, margin: int, nx: int, ny: int, nz: int) -> None:
    """Fill what lies before `margin`, and from `nx`, `ny` and `nz` on, with the nearest value."""
    for i in range(padded.shape[0]):
        for j in range(padded.shape[1]):
            a, b = min(max(i, margin), nx - 1), min(max(j, margin), ny - 1)
            if a != i or b != j:
                for k in range(margin, nz):
                    padded[i, j, k] = padded[a, b, k]
            for k in range(margin):
                padded[i, j, k] = padded[a, b, margin]
            for k in range(nz, padded.shape[2]):
                padded[i, j, k] = padded[a, b, nz - 1]


@helper
def _cell(position: Any, last: int, shift: float) -> tuple[Any, Any]:
    """Split `position + shift` into a whole number and the rest. NaN reads the first voxel."""
    position = position if position > 0 else _F(0)
    position = min(position, _F(last)) + _F(shift)
    whole = np.int32(position)
    return np.uint64(whole), position - _F(whole)


@kernel
def _linear(maps: NDArray, at: NDArray, out: NDArray) -> None:
    _, nx, ny, nz = maps.shape
    flat, plane, row = maps.ravel(), np.uint64(ny * nz), np.uint64(nz)
    for n in range(out.shape[1]):
        i, a = _cell(at[0, n], nx - 1, 0.0)
        j, b = _cell(at[1, n], ny - 1, 0.0)
        k, c = _cell(at[2, n], nz - 1, 0.0)
        di, dj, dk = plane * np.uint64(a > 0), row * np.uint64(b > 0), np.uint64(c > 0)
        p = i * plane + j * row + k
        for m in range(len(out)):
            q = p + di
            near = _mix(_mix(flat[p], flat[p + dk], c), _mix(flat[p + dj], flat[p + dj + dk], c), b)
            far = _mix(_mix(flat[q], flat[q + dk], c), _mix(flat[q + dj], flat[q + dj + dk], c), b)
            out[m, n] = _mix(near, far, a)
            p += np.uint64(nx) * plane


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
def _prefilter_volume(padded: NDArray) -> None:
    """Filter along each axis in turn. The filter vectorises only across its own axis."""
    nx, ny, nz = padded.shape
    turned = np.empty((nz, ny), _F)
    for i in range(nx):
        _prefilter(padded[i])
        for j in range(ny):
            for k in range(nz):
                turned[k, j] = padded[i, j, k]
        _prefilter(turned)
        for j in range(ny):
            for k in range(nz):
                padded[i, j, k] = turned[k, j]
    _prefilter(padded.reshape(nx, ny * nz))


@kernel
def _prefilter(lines: NDArray) -> None:
    """Turn each column into spline coefficients, as if its end values went on for ever."""
    count, width = lines.shape
    last, carried = np.empty(width, _F), np.empty(width, _F)
    for pole in _POLES:
        z, rest = _F(pole), _F(1 - pole)
        for j in range(width):
            last[j], carried[j] = lines[count - 1, j], lines[0, j]
        for i in range(1, count):
            for j in range(width):
                lines[i, j] = carried[j] = rest * lines[i, j] + z * carried[j]
        for j in range(width):
            lines[count - 1, j] = carried[j] = last[j] + (carried[j] - last[j]) / (_F(1) + z)
        for i in range(count - 2, -1, -1):
            for j in range(width):
                lines[i, j] = carried[j] = rest * lines[i, j] + z * carried[j]


@helper
def _quintic_half(t: Any) -> tuple[Any, Any, Any]:
    """Return the B-spline at the distances t, 1 + t and 2 + t, for t from 0 to 1."""
    s, t2 = _F(1) - t, t * t
    near = _F(66 / 120) + t2 * (_F(-0.5) + t2 * (_F(0.25) - t * _F(1 / 12)))
    middle = _F(1 / 120) + s * _F(1 / 24) * (_F(1) + s * (_F(2) + s * (_F(2) + s * (_F(1) - s))))
    return near, middle, _F(1 / 120) * s * (s * s) * (s * s)


@helper
def quintic_weights(t: Any) -> tuple[Any, Any, Any, Any, Any, Any]:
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
        u, v, w = quintic_weights(a), quintic_weights(b), quintic_weights(c)
        out[n] = _cube(flat, i * plane + j * row + k, plane, row, u, v, w)
