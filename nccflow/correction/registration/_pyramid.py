"""The points at which volumes are compared, from a coarse lattice to a fine one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.correction._splines import QuadraticSpline
from nccflow.correction._warps import Field
from nccflow.kernels import kernel

# About how many points fall in the brain at each level. Counts, not millimetres, suit any species.
_POINTS = (2500, 16_000, 150_000)
_LEAST_PLANES = 6
_MARGIN = 2  # Lattice steps around the brain, so that its edge is seen from both sides.
_F = np.float32


@dataclass(frozen=True)
class Level:
    """Every `strides`-th voxel of the reference, in and around the brain."""

    strides: NDArray[np.intp]
    spacing: NDArray[np.float64]
    """Between the points along each axis, in mm."""
    region: NDArray[np.bool_]
    """Where the points lie on the lattice."""
    points: NDArray[np.float32]
    """(3, n), in voxels of the reference."""
    in_brain: NDArray[np.bool_]
    neighbours: NDArray[np.uint32]
    """(n, 6): the point before and after on each axis, or the point itself if there is none."""
    field: NDArray[np.float32] | None

    def as_image(self, values: NDArray) -> NDArray[np.float32]:
        image = np.zeros(self.region.shape, _F)
        image[self.region] = values
        return image

    def local_mean(self, values: NDArray) -> NDArray[np.float32]:
        """Return the mean of each point's six neighbours."""
        return _local_mean(np.ascontiguousarray(values, _F), self.neighbours)

    def detail(self, values: NDArray) -> NDArray[np.float32]:
        """Return what is left of `values` without their local mean."""
        return values - self.local_mean(values)


class Downsampled:
    """A volume blurred and thinned out to about the `spacing` of a level, read at its voxels."""

    def __init__(self, volume: NDArray, voxel_size: NDArray, spacing: float) -> None:
        strides = strides_for(volume.shape, voxel_size, spacing)
        self._scale = (1 / strides[:, None]).astype(_F) if strides.max() > 1 else None
        self._spline = QuadraticSpline(downsample(volume, strides))

    def __call__(self, at: NDArray) -> NDArray[np.float32]:
        return self._spline(at if self._scale is None else at * self._scale)

    def with_slopes(self, at: NDArray) -> NDArray[np.float32]:
        if self._scale is None:
            return self._spline.with_slopes(at)
        found = self._spline.with_slopes(at * self._scale)
        found[1:] *= self._scale
        return found


def downsample(volume: NDArray, strides: NDArray) -> NDArray:
    """Return every `strides`-th voxel, each a weighted mean of those around it."""
    for axis, stride in enumerate(strides):
        if stride > 1:
            size = volume.shape[axis]
            distance = np.arange(0, size + stride - 1, stride)[:, None] - np.arange(size)
            weights = np.exp(-2 * (distance / stride) ** 2) * (np.abs(distance) <= 2 * stride)
            weights = (weights / weights.sum(axis=1, keepdims=True)).astype(_F)
            volume = np.moveaxis(np.tensordot(weights, volume, (1, axis)), 0, axis)
    return volume


def spacings(brain: NDArray[np.bool_], voxel_size: NDArray) -> list[float]:
    """Return the distance between the points of each level in mm, coarsest first."""
    volume = brain.sum() * voxel_size.prod()
    return [float(volume / count) ** (1 / 3) for count in _POINTS]


def make_level(
    brain: NDArray[np.bool_], voxel_size: NDArray, spacing: float, field: Field | None
) -> Level:
    strides = strides_for(brain.shape, voxel_size, spacing)
    inside = brain[:: strides[0], :: strides[1], :: strides[2]]
    region = ndimage.binary_dilation(inside, iterations=_MARGIN)
    indices = np.argwhere(region)
    numbers = np.full(np.add(region.shape, 2), -1)
    numbers[tuple(indices.T + 1)] = own = np.arange(len(indices))
    steps = [sign * axis for axis in np.eye(3, dtype=int) for sign in (-1, 1)]
    found = np.stack([numbers[tuple((indices + 1 + step).T)] for step in steps], axis=1)
    neighbours = np.where(found < 0, own[:, None], found).astype(np.uint32)
    points = np.ascontiguousarray((indices * strides).T, _F)
    values = None
    if field is not None:
        values = np.array([Downsampled(each, voxel_size, spacing)(points) for each in field.maps])
    return Level(strides, strides * voxel_size, region, points, inside[region], neighbours, values)


def strides_for(shape: tuple[int, ...], voxel_size: NDArray, spacing: float) -> NDArray[np.intp]:
    most = np.maximum(np.array(shape) // _LEAST_PLANES, 1)
    return np.clip(np.rint(spacing / voxel_size).astype(int), 1, most)


@kernel
def _local_mean(values: NDArray, neighbours: NDArray) -> NDArray:
    means = np.empty_like(values)
    for n in range(len(values)):
        total = _F(0)
        for k in range(6):
            total += values[neighbours[n, k]]
        means[n] = total * _F(1 / 6)
    return means
