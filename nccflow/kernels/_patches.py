"""Small blocks of voxels as matrices with one row a voxel and one column a volume.

Work goes by bars: all the patches along the first axis that share their other coordinates. A bar
is cheap to cut from an array in either memory order, and fits in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels._jit import helper, kernel
from nccflow.kernels._spectrum import Spectrum

Shape = tuple[int, ...]
Bar = tuple[slice, slice, slice]

_TIE = 1.05  # Of axes whose voxels are about as long, the earlier grows first.


def patch_shape(grid: Shape, n_voxels: float, voxel_size: tuple[float, ...]) -> Shape:
    """Return the patch of about `n_voxels` that fits in `grid` and is nearest to a cube in mm."""
    shape = [1, 1, 1]
    while growing := [axis for axis in range(3) if shape[axis] < grid[axis]]:
        axis = min(growing, key=lambda axis: (shape[axis] + 0.5) * voxel_size[axis] * _TIE**axis)
        if np.prod(shape) * np.sqrt(1 + 1 / shape[axis]) > n_voxels:
            break
        shape[axis] += 1
    return tuple(shape)


def origins(length: int, size: int, stride: int, offset: int = 0) -> NDArray[np.intp]:
    """Return where patches start along one axis; the first and the last touch its ends."""
    return np.unique([0, *range(offset % stride, length - size, stride), length - size])


def occupied(active: NDArray[np.bool_], starts: NDArray, size: int, least: int = 1) -> NDArray:
    """Return those `starts` of patches in a bar that hold at least `least` active voxels."""
    running = np.concatenate([[0], np.cumsum(active.sum(axis=(1, 2)))])
    return starts[running[starts + size] - running[starts] >= least]


def patch_means(field: NDArray, starts: list[NDArray], shape: Shape) -> NDArray:
    """Return the mean of a map over each patch of a grid of `starts`."""
    for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
        field = np.take(field, start[:, None] + np.arange(size), axis).mean(axis + 1)
    return field


class Patches(NamedTuple):
    """The patches of one bar. Rows of voxels that are not active are zero."""

    centred: NDArray[np.float64]
    """(patches, voxels, volumes), less the mean of each column."""
    means: NDArray[np.float64]
    """(patches, volumes)."""
    counts: NDArray[np.float64]
    """(patches,): the number of active voxels."""


def gather(bar: NDArray, active: NDArray[np.bool_], starts: NDArray, size: int) -> Patches:
    """Cut patches of `size` along the first axis from an (x, y, z, volumes) bar."""
    across, n_volumes = active[0].size, bar.shape[-1]
    patches = Patches(
        np.empty((len(starts), size * across, n_volumes)),
        np.zeros((len(starts), n_volumes)),
        np.zeros(len(starts)),
    )
    rows = np.ascontiguousarray(bar, np.float32).reshape(-1, n_volumes)
    _gather(rows, active.flatten(), starts * across, *patches)
    return patches


@kernel
def _gather(
    rows: NDArray,
    active: NDArray,
    first: NDArray,
    centred: NDArray,
    means: NDArray,
    counts: NDArray,
) -> None:
    for k in range(len(first)):
        counts[k] = _centre(rows, active, first[k], centred[k], means[k])


@helper
def _centre(rows: NDArray, active: NDArray, first: int, centred: NDArray, means: NDArray) -> float:
    """Write the patch from row `first` less its `means`, and return its count of active rows."""
    n_voxels, n_volumes = centred.shape
    count = 0.0
    for j in range(n_volumes):
        means[j] = 0.0
    for i in range(first, first + n_voxels):
        if active[i]:
            count += 1.0
            for j in range(n_volumes):
                means[j] += rows[i, j]
    for j in range(n_volumes):
        means[j] /= count
    for i in range(n_voxels):
        used = active[first + i]
        for j in range(n_volumes):
            centred[i, j] = rows[first + i, j] - means[j] if used else 0.0
    return count


def gram(matrices: NDArray) -> NDArray:
    """Return the smaller of XᵀX and XXᵀ for each matrix X."""
    if matrices.shape[1] >= matrices.shape[2]:
        return matrices.mT @ matrices
    return matrices @ matrices.mT


def optimal_gains(power: NDArray, n_rows: NDArray, n_columns: int) -> NDArray:
    """Return the factors on singular values that minimise the squared error in unit noise.

    `power` holds the squared singular values. Those inside the bulk of the noise get 0.
    """
    edge = (np.sqrt(n_rows) + np.sqrt(n_columns)) ** 2
    above = np.maximum(power, edge)
    gains = np.sqrt((above - edge) * (above - edge + 4 * np.sqrt(n_rows * n_columns))) / above
    return np.asarray(gains)


def shrink(matrices: NDArray, spectrum: Spectrum, gains: NDArray) -> NDArray:
    """Scale the singular values of each matrix by `gains`, given the spectrum of its `gram`."""
    basis = spectrum.leading(np.count_nonzero(gains, axis=1))
    scaled = basis * gains[:, : basis.shape[1], None]
    if matrices.shape[1] >= matrices.shape[2]:
        return (matrices @ basis.mT) @ scaled
    return scaled.mT @ (basis @ matrices)
