"""A volume whose slices each have a pose of their own, and its values on the reference grid.

The slices are no longer evenly spaced. Each is read in its own plane, where a column of the
reference grid pierces it, and a spline along the column is fitted to those values. So the data
are interpolated once along each axis. The spline is held weakly to a prediction, which decides
only in the gaps that no slice measured.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from nccflow.correction._alignment import Volumes
from nccflow.correction._splines import quintic_weights
from nccflow.kernels import kernel

# The weight of the prediction, where a slice has 1. With less, two slices that nearly coincide
# would amplify their noise.
_PREDICTION_WEIGHT = 0.05
_TAPS = 6  # Of a quintic spline.
_F = np.float32


class Columns:
    """The lines of the reference grid that cross the slices of a run, and meet a `region`.

    Values on them are (columns, voxels). Only every `strides`-th line is taken.
    """

    def __init__(self, region: NDArray[np.bool_], axis: int, strides: NDArray) -> None:
        self.axis, self.strides = axis, strides
        self._lattice = tuple(slice(None, None, step) for step in strides)
        self._chosen = np.moveaxis(region[self._lattice], axis, 2).any(axis=2)
        feet = np.insert(np.nonzero(self._chosen), axis, 0, axis=0)
        self.feet = (feet * strides[:, None]).astype(_F)
        """(3, columns): the first voxel of each."""
        self.length = region.shape[axis]

    @staticmethod
    def axis_for(volumes: Volumes, volume: int) -> int:
        """Return the axis of the reference grid that is most nearly across a volume's slices."""
        across = volumes.warp(volume).matrix[volumes.run(volume).slice_axis, :3]
        return int(np.argmax(np.abs(across) / volumes.runs[0].voxel_size))

    def points(self, heights: NDArray | None = None) -> NDArray[np.float32]:
        """Return the (3, n) positions at (columns, any) `heights`, or of all voxels."""
        count = self.length if heights is None else heights.shape[1]
        points = np.repeat(self.feet[..., None], count, axis=2)
        points[self.axis] = np.arange(count) if heights is None else heights
        return points.reshape(3, -1)

    def take(self, image: NDArray) -> NDArray:
        return np.moveaxis(image[self._lattice], self.axis, 2)[self._chosen]

    def as_image(self, values: NDArray) -> NDArray:
        image = np.zeros((*self._chosen.shape, self.length), values.dtype)
        image[self._chosen] = values.reshape(-1, self.length)
        return np.moveaxis(image, 2, self.axis)


class Stack:
    """The map between the reference and the slices of one volume, as they lie at present."""

    def __init__(self, volumes: Volumes, volume: int) -> None:
        alignment, run = volumes.alignment, volumes.run(volume)
        self._warp, self._field, self._axis = volumes.warp(volume), volumes.field, run.slice_axis
        self._lost, path = volumes.lost(volume), volumes.path(volume)
        moves = np.tile(np.eye(4), (len(path), 1, 1))
        moves[:, :3, :3] = Rotation.from_rotvec(path[:, 3:]).as_matrix()
        moves[:, :3, 3] = path[:, :3] + alignment.centre - moves[:, :3, :3] @ alignment.centre
        self._moves = np.linalg.inv(alignment.affine) @ moves @ alignment.affine

    def trace_back(self, at: NDArray) -> tuple[NDArray, NDArray]:
        """Return where the acquired voxels `at` lie in the reference, and the Jacobian there."""
        slices, field = at[self._axis].astype(np.intp), self._field
        back = np.linalg.inv(self._moves).astype(_F)
        points, jacobian = self._warp.trace_back(
            at, None if field is None else lambda x: field(_move(back, slices, x))
        )
        return _move(back, slices, points), jacobian

    def resample(
        self,
        image: Callable[[NDArray], NDArray],
        columns: Columns,
        predicted: NDArray,
        usable: Callable[[NDArray], NDArray] | None = None,
    ) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        """Return the volume on `columns`, and where a slice lay within half a voxel.

        `image` reads it at positions in its own voxels, and `usable` tells which of them count.
        """
        planes = (self._warp.matrix @ self._moves)[:, self._axis].astype(_F)
        numbers = np.arange(len(planes))
        heights = numbers.astype(_F) - planes[:, 3] - columns.feet.T @ planes[:, :3].T
        heights /= planes[:, columns.axis]
        points, slices = columns.points(heights), np.tile(numbers, len(heights))
        at, jacobian = self._warp.locate(
            _move(self._moves.astype(_F), slices, points),
            None if self._field is None else self._field(points),
        )
        at[self._axis] = slices
        valid = self._warp.covers(at) & ~self._lost[slices]
        if usable is not None:
            valid &= usable(at)
        values = np.array(predicted, _F).reshape(-1, columns.length)
        seen = np.zeros(values.shape, bool)
        measured = (image(at) * jacobian).reshape(heights.shape)
        _fit_columns(heights, measured, valid.reshape(heights.shape), values, seen)
        return values, seen


@kernel
def _move(matrices: NDArray, which: NDArray, points: NDArray) -> NDArray:
    out = np.empty(points.shape, _F)
    for n in range(len(which)):
        m, x, y, z = which[n], points[0, n], points[1, n], points[2, n]
        for k in range(3):
            moved = matrices[m, k, 0] * x + matrices[m, k, 1] * y + matrices[m, k, 2] * z
            out[k, n] = moved + matrices[m, k, 3]
    return out


@kernel
def _fit_columns(
    heights: NDArray, measured: NDArray, valid: NDArray, values: NDArray, seen: NDArray
) -> None:
    """Replace the predicted `values` of each column by the spline that fits its measurements."""
    length = values.shape[1]
    size, on_grid = length + _TAPS, quintic_weights(_F(0))
    # Voxel k draws on the coefficients from k + 1 on. Row i holds the entries (i, i + j).
    prior = np.zeros((size + _TAPS, _TAPS))
    for k in range(length):
        for i in range(_TAPS):
            for j in range(i, _TAPS):
                prior[k + 1 + i, j - i] += _PREDICTION_WEIGHT * on_grid[i] * on_grid[j]
    for k in (0, 1, 2, size - 4, size - 3, size - 2):  # Past its ends, the spline levels off.
        prior[k, 0] += _PREDICTION_WEIGHT
        prior[k, 1] -= _PREDICTION_WEIGHT
        prior[k + 1, 0] += _PREDICTION_WEIGHT
    band, right = np.empty_like(prior), np.empty(len(prior))
    for c in range(len(values)):
        band[:], right[:] = prior, 0
        for k in range(length):
            for i in range(_TAPS):
                right[k + 1 + i] += _PREDICTION_WEIGHT * on_grid[i] * values[c, k]
        for s in range(heights.shape[1]):
            if valid[c, s] and -1 < heights[c, s] < length:
                first = int(heights[c, s] + 1.0)
                weights = quintic_weights(heights[c, s] + _F(1) - _F(first))
                for i in range(_TAPS):
                    right[first + i] += weights[i] * measured[c, s]
                    for j in range(i, _TAPS):
                        band[first + i, j - i] += weights[i] * weights[j]
                if -0.5 < heights[c, s] < length - 0.5:
                    seen[c, int(heights[c, s] + 0.5)] = True
        _solve_banded(band, right, size)
        for k in range(length):
            total = 0.0
            for i in range(_TAPS - 1):
                total += on_grid[i] * right[k + 1 + i]
            values[c, k] = total


@kernel
def _solve_banded(band: NDArray, right: NDArray, size: int) -> None:
    """Overwrite `right` with the solution of the first `size` equations, by elimination."""
    for i in range(size):
        inverse = 1 / band[i, 0]
        for j in range(1, _TAPS):
            factor = band[i, j] * inverse
            right[i + j] -= factor * right[i]
            for k in range(j, _TAPS):
                band[i + j, k - j] -= factor * band[i, k]
    right[size:] = 0
    for i in range(size - 1, -1, -1):
        total = right[i]
        for j in range(1, _TAPS):
            total -= band[i, j] * right[i + j]
        right[i] = total / band[i, 0]
