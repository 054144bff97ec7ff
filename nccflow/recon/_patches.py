"""Distances between all patches and their neighbours at an offset, by separable sums.

The image is padded periodically and flattened. An offset in any number of dimensions is then one
shift of the index, and every loop is a plain sweep that vectorises.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import helper, kernel


def half_window(shape: tuple[int, ...], size: int) -> NDArray[np.intp]:
    """Return one of each pair ±q of offsets in a window `size` wide, the nearest first."""
    radii = [min(size // 2, n // 2) for n in shape]
    window = itertools.product(*[range(-radius, radius + 1) for radius in radii])
    offsets = [q for q in window if q > (0,) * len(shape)]
    return np.array(sorted(offsets, key=lambda q: sum(step**2 for step in q)))


class Patches:
    """Patches `size` wide on a periodic grid, compared with those at each of `offsets`."""

    def __init__(self, shape: tuple[int, ...], size: int, offsets: NDArray) -> None:
        self._radius = size // 2
        margins = np.abs(offsets).max(axis=0) + 2 * self._radius
        self._padding = [(margin, margin) for margin in margins]
        self._padded = tuple(shape + 2 * margins)
        self._inside = tuple(slice(m, m + n) for m, n in zip(margins, shape, strict=True))
        self._strides = np.cumprod([1, *self._padded[:0:-1]])[::-1].copy()
        self.shifts = offsets @ self._strides
        self.length = int(np.prod(self._padded))

    def pad(self, image: NDArray) -> NDArray[np.float32]:
        """Return the real and the imaginary part as two flat rows."""
        parts = np.stack([image.real, image.imag]).astype(np.float32, copy=False)
        return np.pad(parts, [(0, 0), *self._padding], "wrap").reshape(2, -1)

    def crop(self, rows: NDArray) -> NDArray:
        """Return a view of flat `rows` on the image's grid."""
        grids = rows.reshape(rows.shape[:-1] + self._padded)
        return grids[(slice(None),) * (rows.ndim - 1) + self._inside]

    def flat_indices(self) -> tuple[NDArray[np.uint32], NDArray[np.intp]]:
        """Return the pixel at each place of a flat row, and the place of each pixel."""
        places = self.crop(np.arange(self.length))
        pixels = np.arange(places.size, dtype=np.uint32).reshape(places.shape)
        return np.pad(pixels, self._padding, "wrap").ravel(), places.ravel()

    def distances(self, parts: NDArray, shifts: NDArray) -> NDArray[np.float32]:
        """Return, for each shift q, the mean of |f(x) - f(x + q)|² over the patch around x."""
        rows = np.empty((len(shifts), self.length), np.float32)
        _squared_differences(parts, shifts, rows)
        return self.average(rows)

    def average(self, rows: NDArray) -> NDArray[np.float32]:
        """Replace each value of `rows` by the mean over its patch."""
        _box_filter(rows, self._strides, self._radius, np.empty(self.length, np.float32))
        return rows


@kernel
def _squared_differences(parts: NDArray, shifts: NDArray, rows: NDArray) -> None:
    real, imag = parts[0], parts[1]
    for q in range(len(shifts)):
        row, far_real, far_imag = rows[q], real[shifts[q] :], imag[shifts[q] :]
        for i in range(len(far_real)):
            a, b = real[i] - far_real[i], imag[i] - far_imag[i]
            row[i] = a * a + b * b
        for i in range(len(far_real), len(row)):
            row[i] = 0


@kernel
def _box_filter(rows: NDArray, strides: NDArray, radius: int, scratch: NDArray) -> None:
    share = np.float32(1 / (2 * radius + 1))
    for q in range(len(rows)):
        row = rows[q]
        for stride in strides:
            for i in range(len(row)):
                scratch[i] = row[i] * share
                row[i] = scratch[i]
            for step in range(1, radius + 1):
                _add_both_sides(row[step * stride :], scratch, scratch[2 * step * stride :])


@helper
def _add_both_sides(total: NDArray, before: NDArray, after: NDArray) -> None:
    for i in range(len(after)):
        total[i] += before[i] + after[i]


@kernel
def add_weighted_laplacian(
    parts: NDArray, shifts: NDArray, weights: NDArray, gains: NDArray, total: NDArray
) -> None:
    """Add Σ gain_q D_qᵀ (weights_q D_q f) to `total`, where f is `parts`."""
    weighted = np.empty(parts.shape[1], np.float32)
    for q in range(len(shifts)):
        weight, gain = weights[q], gains[q]
        for part in range(2):
            near, far = parts[part], parts[part][shifts[q] :]
            here, there = total[part], total[part][shifts[q] :]
            for i in range(len(far)):
                weighted[i] = gain * weight[i] * (near[i] - far[i])
                here[i] += weighted[i]
            for i in range(len(far)):
                there[i] -= weighted[i]
