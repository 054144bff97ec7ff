"""The masked voxels of a series as blocks of rows, without copying the series.

nibabel returns Fortran order and NumPy code makes C order; kernels want one contiguous row a voxel.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nccflow.core import InputError, note
from nccflow.kernels._jit import kernel

_WHOLE = 1e-3  # Labels that were stored with a scale factor are this near to whole numbers.
_OVERSHOOT = 1.5  # Spline interpolation of a binary mask stays below this value.
_PLATEAU = 0.05  # Most of a resampled mask's inside is within this share of its height.


def as_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return a boolean mask of `shape`; None selects every voxel."""
    if mask is None:
        return np.ones(shape, bool)
    values = np.asarray(mask)
    if values.shape != shape:
        raise InputError(
            f"The mask has shape {values.shape} but the image has shape {shape}; "
            "give a mask on the image's grid."
        )
    selected = values if values.dtype == bool else binarise(values, "The mask")
    if not selected.any():
        raise InputError("The mask is empty; give one that covers the object, or none.")
    return selected


def binarise(values: NDArray, name: str) -> NDArray[np.bool_]:
    """Return the voxels of a mask that are neither zero nor NaN, such as those of any label.

    A mask that was smoothed or resampled is cut at half its height. An image that was cut out
    with a mask has no one height, and is kept whole.
    """
    filled = np.asarray(np.abs(values) > 0)
    numbers = values[filled & np.isfinite(values)].real
    if values.dtype.kind != "f" or not np.any(numbers > 0):
        return filled
    top = float(numbers.max())
    if top >= 1 - _WHOLE and np.abs(numbers - np.rint(numbers)).max() < _WHOLE:
        return np.asarray(np.abs(values) > 0.5)
    upper = numbers[numbers > top / 2]
    height = min(top, 1.0) if top < _OVERSHOOT else float(np.median(upper))
    if top >= _OVERSHOOT and np.median(np.abs(upper - height)) > _PLATEAU * height:
        height = 1.0 if numbers.min() < 0 else 0.0  # Resampled labels, or an image.
    selected = np.asarray(filled & (values >= height / 2))
    if dropped := np.count_nonzero(filled & ~selected):
        note(
            f"{name} has fractional values, as after smoothing or resampling, so it is cut at "
            f"{height / 2:.3g}, which leaves out {dropped} voxels."
        )
    return selected


def as_voxel_size(voxel_size: ArrayLike | None, n_axes: int) -> tuple[float, ...]:
    """Return three lengths, with 1 for those that are not given."""
    sizes = np.ones(3) if voxel_size is None else np.ravel(voxel_size).astype(float)
    used = sizes[:n_axes]
    if len(used) < n_axes or not np.all(np.isfinite(used) & (used > 0)):
        raise InputError(
            f"voxel_size must hold a positive length for each of the {n_axes} spatial axes, "
            f"not {voxel_size!r}."
        )
    return (*map(float, used), 1.0, 1.0, 1.0)[:3]


class Voxels:
    """The voxels of `data` (volumes last) that lie in `mask`, in the order of memory."""

    def __init__(self, data: ArrayLike, mask: ArrayLike | None = None) -> None:
        series = np.asarray(data)
        if series.dtype.kind not in "fiu" or series.ndim == 0:
            raise InputError(
                f"The data must be an array of real numbers, not {series.ndim}-D {series.dtype}; "
                "take the magnitude of complex data."
            )
        self.shape: tuple[int, ...] = series.shape[:-1]
        self.n_volumes: int = series.shape[-1]
        self.mask = as_mask(mask, self.shape)
        fortran = series.ndim > 1 and abs(series.strides[-1]) > abs(series.strides[0])
        self._order: Literal["C", "F"] = "F" if fortran else "C"
        self._table = series.reshape(-1, self.n_volumes, order=self._order)
        self._index = np.flatnonzero(self.mask.ravel(self._order))

    def __len__(self) -> int:
        return len(self._index)

    def rows(self, chunk: slice | NDArray[np.intp], dtype: DTypeLike = np.float64) -> NDArray:
        """Return a new C-contiguous (voxels, volumes) block for a chunk of `range(len(self))`."""
        index = np.ascontiguousarray(self._index[chunk])
        table = self._table
        if table.dtype == np.float32 and table.flags.f_contiguous and table.flags.aligned:
            block = np.empty((len(index), self.n_volumes), np.float32)
            _gather_columns(table.T, index, block)
        else:
            block = table[index]
        return np.ascontiguousarray(block, dtype)

    def values(self, field: ArrayLike) -> NDArray[np.float64]:
        """Return one value a voxel from a scalar or a map."""
        if np.ndim(field) == 0:
            return np.full(len(self), field, np.float64)
        return np.asarray(field).ravel(self._order)[self._index].astype(np.float64)

    def unmask(self, values: NDArray) -> NDArray:
        """Return an image of (voxels, ...) `values`, zero outside the mask."""
        tail = values.shape[1:]
        if len(self) == self.mask.size:
            flat = values
        else:
            flat = np.zeros((self.mask.size, *tail), values.dtype)
            flat[self._index] = values
        if self._order == "C":
            return flat.reshape(self.shape + tail)
        axes = list(range(len(self.shape)))
        return np.moveaxis(flat.reshape(self.shape[::-1] + tail), axes, axes[::-1])


@kernel
def _gather_columns(volumes: NDArray, index: NDArray, block: NDArray) -> None:
    """Transpose in tiles that stay in the cache."""
    for first in range(0, len(index), 256):
        for volume in range(volumes.shape[0]):
            source = volumes[volume]
            for row in range(first, min(first + 256, len(index))):
                block[row, volume] = source[index[row]]
