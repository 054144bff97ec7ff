"""A series reduced to the few numbers that the checks need, in two passes over its values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nccflow.masking import otsu

LEAST_SLICES = 5  # Fewer slices may not be adjacent, so they are not treated as a 3-D image.

_CELLS = 36  # Cells (downsampled voxels) along an axis: enough for the outline and the ventricles.
_SAMPLE = 4000  # Cells or voxels sampled from a region, which bounds the time.
# Values are clipped at this times the brightest tissue, to limit the effect of spikes.
_SPIKE_FACTOR = 10.0
_GHOST_RATIO = 2.5  # Most that ghosts raise the background at b=0 over that of the other volumes.
_LEAST_CONTRAST = 1.5  # Least ratio of object to background in a volume that is above the noise.
_AIR_LEVEL = 0.3  # The background must be under this share of the object's signal at b=0.


@dataclass(frozen=True)
class Cells:
    """Each volume, smoothed and sampled on a coarse grid."""

    values: NDArray[np.float32]
    """(volumes, x, y, z)."""
    spacing: NDArray[np.float64]
    """In voxels."""
    missing: NDArray[np.float64]
    """The share of each volume's voxels that are not finite; they count as zero."""
    lowest: NDArray[np.float64]
    highest: NDArray[np.float64]
    clip_level: float
    """Values are clipped to this magnitude."""


def coarsen(data: NDArray) -> Cells:
    grid, count = data.shape[:3], data.shape[3]
    along_x, along_y, along_z = map(_smoother, grid)
    sample = np.abs(sample_voxels(data))
    peaks = np.quantile(np.where(np.isfinite(sample), sample, 0), 0.995, axis=0)
    clip_level = _SPIKE_FACTOR * float(peaks.max()) or np.inf
    stack = np.empty((count, grid[2], len(along_y), len(along_x)), np.float32)
    missing, low, high = np.zeros(count), np.full(count, np.inf), np.full(count, -np.inf)
    for z, (plane, gaps) in enumerate(_planes(data, clip_level)):
        missing += gaps
        low, high = np.minimum(low, plane.min((1, 2))), np.maximum(high, plane.max((1, 2)))
        stack[:, z] = along_y @ plane @ along_x.T
    values = (along_z @ stack.reshape(count, grid[2], -1)).reshape(count, -1, *stack.shape[2:])
    values = values.transpose(0, 3, 2, 1)
    spacing = np.divide(grid, values.shape[1:])
    return Cells(values, spacing, missing / np.prod(grid), low, high, clip_level)


def sample_voxels(data: NDArray) -> NDArray:
    """Return (voxels, volumes) values from all over the grid."""
    size = int(np.prod(data.shape[:3]))
    chosen = np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False)
    return data[np.unravel_index(np.sort(chosen), data.shape[:3], order="F")]


def _smoother(length: int) -> NDArray[np.float32]:
    """Return the (cells, voxels) weights of Gaussian averages along one axis."""
    if length < LEAST_SLICES:
        return np.eye(length, dtype=np.float32)
    count = min(length, _CELLS)
    spacing = length / count
    offsets = np.arange(length) + 0.5 - (np.arange(count)[:, None] + 0.5) * spacing
    weights = np.exp(-0.5 * (offsets / (0.7 * spacing)) ** 2)
    weights[weights < 1e-3] = 0
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _planes(data: NDArray, clip_level: float) -> Iterator[tuple[NDArray, NDArray | int]]:
    """Yield each slice as finite (volumes, y, x) values, and each volume's count of others."""
    for z in range(data.shape[2]):
        plane = data[:, :, z].T
        plane = np.abs(plane) if plane.dtype.kind == "c" else plane
        if plane.dtype != np.float32 or not plane[0].flags.c_contiguous:
            plane = plane.astype(np.float32, order="C")
        if -clip_level < plane.min() and plane.max() < clip_level:
            yield plane, 0
        else:
            finite = np.isfinite(plane)
            yield (
                np.where(finite, plane, 0).clip(-clip_level, clip_level),
                np.sum(~finite, axis=(1, 2)),
            )


class SeriesSummary:
    """The object and the background of a series, as the volumes `used` show them.

    Every array has an entry for each volume of the series, used or not.
    """

    def __init__(self, data: NDArray, cells: Cells, used: NDArray, mask: NDArray | None) -> None:
        self.data, self.cells = data, cells
        images = np.maximum(cells.values[used], 0)
        means = np.maximum(images.mean(axis=(1, 2, 3), keepdims=True), np.finfo(np.float32).tiny)
        self.mean_image: NDArray = np.mean(images / means, axis=0)
        """The mean of the volumes, each with the same weight however bright it is."""
        ordered = np.sort(self.mean_image, axis=None)
        split = otsu(np.sqrt(np.minimum(ordered, ordered[int(0.995 * (ordered.size - 1))])))
        bright = self.mean_image >= ordered[split]
        self.inside: NDArray[np.bool_] = bright
        """The cells of the object."""
        if mask is not None:
            chosen = mask[np.ix_(*map(self._centres, range(3)))]
            options = (chosen & bright, chosen, bright)
            self.inside = next(x for x in options if x.sum() >= 0.2 * max(chosen.sum(), 1))

        self.tissue: NDArray = self._subsample(cells.values[:, self.inside]).astype(float)
        """(volumes, cells) values of the object."""
        self.means: NDArray = self.tissue.mean(axis=1)
        self.background = self._background(ordered[: max(split, 1)], used)
        """(volumes, voxels) magnitudes where there is only noise, or zeros if there is none."""
        self.floor: NDArray = self.background.mean(axis=1)
        self.above_noise: NDArray[np.bool_] = self.means > _LEAST_CONTRAST * self.floor
        """Whether the object stands out from the noise."""

    def _centres(self, axis: int) -> NDArray[np.intp]:
        count = self.mean_image.shape[axis]
        return ((np.arange(count) + 0.5) * self.cells.spacing[axis]).astype(int)

    @staticmethod
    def _subsample(values: NDArray) -> NDArray:
        if values.shape[1] <= _SAMPLE:
            return values
        return values[:, np.random.default_rng(0).choice(values.shape[1], _SAMPLE, replace=False)]

    def voxels_of(self, region: NDArray[np.bool_]) -> tuple[NDArray, ...]:
        """Return the indices of the voxels at the centres of some cells of a region."""
        cells = self._subsample(np.array(np.nonzero(region)))
        return tuple(self._centres(axis)[cells[axis]] for axis in range(3))

    def _background(self, dark: NDArray, used: NDArray) -> NDArray:
        voxels = self.voxels_of(self.mean_image <= dark[len(dark) // 2])
        values = np.abs(self.data[voxels]).T.astype(float)
        values = np.where(values < self.cells.clip_level, values, 0)
        level, tissue = values.mean(axis=1)[used], self.means[used]
        # The second brightest stands in if the brightest is a map that the scanner computed.
        first, *others = np.argsort(-tissue)
        for top in [first, *(v for v in others[:1] if tissue[v] > 1.5 * np.median(tissue))]:
            ratio = level[top] / max(np.median(level), np.finfo(float).tiny)
            attenuation = tissue[top] / max(np.median(tissue), np.finfo(float).tiny)
            steady = ratio < min(_GHOST_RATIO, 0.6 + 0.5 * attenuation)
            if steady and level[top] < _AIR_LEVEL * tissue[top]:
                return values
        return np.zeros_like(values)

    def without_floor(self, values: NDArray) -> NDArray:
        """Return the signal in (volumes, ...) mean magnitudes, kept above zero for logarithms."""
        floor = self.floor.reshape(-1, *[1] * (values.ndim - 1))
        power = np.maximum(values, 0) ** 2
        least = np.maximum(0.04 * power, (1e-6 * np.abs(self.means).max()) ** 2 + 1e-300)
        return np.sqrt(np.maximum(power - floor**2, least))

    @cached_property
    def levels(self) -> NDArray:
        """The logarithm of the object's mean signal."""
        return np.log(self.without_floor(self.means))

    @cached_property
    def profiles(self) -> list[tuple[NDArray, NDArray]]:
        """For each axis, the (volumes, planes) means over the object, and each plane's area."""
        grid = self.data.shape[:3]
        nearest = [(np.arange(n) + 0.5) // s for n, s in zip(grid, self.cells.spacing, strict=True)]
        inside = self.inside[np.ix_(*(index.astype(int) for index in nearest))]
        sums = [np.zeros((self.data.shape[3], length)) for length in grid]
        ones_x, ones_y = (np.ones(length, np.float32) for length in grid[:2])
        for z, (plane, _) in enumerate(_planes(self.data, self.cells.clip_level)):
            plane = plane * np.ascontiguousarray(inside[:, :, z].T, np.float32)
            rows = plane @ ones_x
            sums[0] += ones_y @ plane
            sums[1] += rows
            sums[2][:, z] = rows.sum(axis=1)
        areas = [inside.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        return [(s / np.maximum(area, 1), area) for s, area in zip(sums, areas, strict=True)]
