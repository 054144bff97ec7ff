"""The share of each voxel of a map that each region of a label image fills."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.kernels import kernel

MAX_REGIONS = 10_000  # The finest atlases have a few thousand.
_LEAST_SAMPLES = 6  # Along each side of a voxel; halves and thirds then come out exactly.
_MOST_SAMPLES = 16
_ROUNDING = 1e-3  # What a scale factor in a header may leave of a whole number.


class Overlap(NamedTuple):
    """Each pair of a region and a voxel that meet, in the order of the voxels."""

    indices: NDArray[np.int64]
    """The labels that occur in the label image, without 0 and in rising order."""
    outside: NDArray[np.float64]
    """For each of them, its volume beyond the maps' field of view, in their voxels."""
    region: NDArray[np.intp]
    """A place in `indices`."""
    voxel: NDArray[np.intp]
    """A place in the flattened maps."""
    share: NDArray[np.float64]

    def largest(self, shape: tuple[int, ...]) -> NDArray[np.int64]:
        """Return for each voxel the label that fills most of it, which may be 0."""
        labels, size = np.zeros(shape, np.int64), int(np.prod(shape))
        most = 1 - np.bincount(self.voxel, self.share, size)
        np.maximum.at(most, self.voxel, self.share)
        wins = self.share == most[self.voxel]
        labels.flat[self.voxel[wins]] = self.indices[self.region[wins]]
        return labels


def as_labels(labels: ArrayLike, name: str = "The label image") -> NDArray[np.int32]:
    """Return a 3-D image of whole numbers, in which 0 and NaN are no region."""
    values = np.asarray(labels)
    if values.ndim != 3 or values.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has shape {values.shape} and type {values.dtype}; give one 3-D image with a "
            "whole number for each region."
        )
    found = np.unique(values[values != 0]).astype(float)
    found = found[~np.isnan(found)]
    if len(wrong := found[(found < 0) | (found >= 2**31)]):
        raise InputError(f"{name} holds {wrong[0]:g}; number the regions from 1, below 2**31.")
    if len(wrong := found[np.abs(found - np.rint(found)) > _ROUNDING]):
        raise InputError(
            f"{name} holds fractions such as {wrong[len(wrong) // 2]:g}, as a probability map or "
            "interpolated labels do; threshold it, or resample the labels by nearest neighbour."
        )
    if not 0 < (count := np.count_nonzero(np.unique(np.rint(found)))) <= MAX_REGIONS:
        raise InputError(
            f"{name} holds {count:,} labels; give a segmentation of 1 to {MAX_REGIONS:,} regions."
        )
    return (np.rint(np.nan_to_num(values)) if values.dtype.kind == "f" else values).astype(np.int32)


def find_overlap(labels: NDArray[np.int32], to_labels: NDArray, shape: tuple[int, ...]) -> Overlap:
    """Look up `labels` at a lattice of points in each voxel; `to_labels` maps voxels to voxels."""
    where = np.nonzero(labels)
    indices, places = np.unique(labels[where], return_inverse=True)
    numbered = np.zeros(labels.shape, np.int16)
    numbered[where] = places + 1

    to_maps = np.linalg.inv(to_labels)
    beyond = _is_beyond(where, to_maps, shape)
    outside = np.bincount(places[beyond], minlength=len(indices)) * abs(np.linalg.det(to_maps))

    # A multiple of the labels' voxels in one voxel, so that nested grids are sampled evenly.
    ratios = np.ceil(np.linalg.norm(to_labels[:3, :3], axis=0) * (1 - _ROUNDING))
    counts = np.minimum(ratios * np.ceil(_LEAST_SAMPLES / ratios), _MOST_SAMPLES).astype(int)
    # Each point is staggered within its cell, or a border along the grid would move in steps.
    cells = np.indices(tuple(counts)).reshape(3, -1).T
    across = np.roll(cells, 1, axis=1) + (np.roll(cells, 2, axis=1) + 0.5) / np.roll(counts, 2)
    lattice = (cells + across / np.roll(counts, 1)) / counts - 0.5
    offsets = lattice @ to_labels[:3, :3].T + 0.5
    plane, found = np.indices(shape[1:]).reshape(2, -1).T @ to_labels[:3, 1:3].T, []
    pairs = np.empty((len(plane) * min(len(offsets), len(indices)), 3), np.int32)
    for x in range(shape[0]):
        centres = plane + x * to_labels[:3, 0] + to_labels[:3, 3]
        n = _count(numbered, centres, offsets, np.zeros(len(indices) + 1, np.int32), pairs)
        found.append(pairs[:n] + np.array([-1, x * len(plane), 0]))
    region, voxel, hits = np.concatenate(found).T
    return Overlap(indices.astype(np.int64), outside, region, voxel, hits / len(offsets))


def any_within(labels: NDArray, own: NDArray, shape: tuple[int, ...], affine: NDArray) -> bool:
    """Return whether any label, placed by its `own` affine, lies in another grid."""
    return not _is_beyond(np.nonzero(labels), np.linalg.solve(affine, own), shape).all()


def _is_beyond(where: tuple[NDArray, ...], to_grid: NDArray, shape: tuple[int, ...]) -> NDArray:
    beyond = np.zeros(len(where[0]), bool)
    for row, size in zip(to_grid, shape, strict=False):
        along = row[0] * where[0] + row[1] * where[1] + row[2] * where[2] + row[3]
        beyond |= (along < -0.5) | (along > size - 0.5)
    return beyond


@kernel
def _count(
    labels: NDArray, centres: NDArray, offsets: NDArray, hits: NDArray, pairs: NDArray
) -> Any:
    """Fill rows of `pairs` with a label, a centre and its points there; return how many."""
    n, (nx, ny, nz) = 0, labels.shape
    for v in range(len(centres)):
        first = n
        for p in range(len(offsets)):
            x, y = centres[v, 0] + offsets[p, 0], centres[v, 1] + offsets[p, 1]
            z = centres[v, 2] + offsets[p, 2]
            if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                label = labels[int(x), int(y), int(z)]
                if label and not hits[label]:
                    pairs[n, 0], pairs[n, 1] = label, v
                    n += 1
                hits[label] += label > 0
        for row in range(first, n):
            pairs[row, 2], hits[pairs[row, 0]] = hits[pairs[row, 0]], 0
    return n
