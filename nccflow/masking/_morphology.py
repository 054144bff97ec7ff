"""Operations on 3-D masks. Lengths are in the unit of `spacing`, the size of a voxel."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Mask = NDArray[np.bool_]

_SMALL = 0.1  # Of the largest component or of the mask: a component or a hole that does not count.
_DIRECTIONS = 200  # The faces of a convex hull, 14° apart.
_ROUNDS = 20  # They are tried in so many sets, so that far voxels drop out early.


def distance_to(mask: Mask, spacing: NDArray, limit: float) -> NDArray[np.float32]:
    """Return the Euclidean distance to a mask, which is exact up to `limit` and larger beyond."""
    squares = np.where(mask, np.float32(0), np.float32(np.inf))
    for axis, step in enumerate(spacing):
        lines = np.moveaxis(squares, axis, 0)
        before = lines.copy("K")
        for k in range(1, min(int(limit / step) + 1, len(lines))):
            further = before + np.float32((k * step) ** 2)
            np.minimum(lines[k:], further[:-k], out=lines[k:])
            np.minimum(lines[:-k], further[k:], out=lines[:-k])
    return np.sqrt(squares)


def dilated(mask: Mask, spacing: NDArray, radius: float) -> Mask:
    return distance_to(mask, spacing, radius) <= radius


def eroded(mask: Mask, spacing: NDArray, radius: float) -> Mask:
    """The edge of the image does not erode the mask."""
    return ~dilated(~mask, spacing, radius)


def closed(mask: Mask, spacing: NDArray, radius: float) -> Mask:
    pad = (radius / spacing).astype(int)
    padded = eroded(dilated(np.pad(mask, np.c_[pad, pad]), spacing, radius), spacing, radius)
    return padded[tuple(slice(x, x + n) for x, n in zip(pad, mask.shape, strict=True))]


def depth_in_hull(mask: Mask, spacing: NDArray) -> NDArray[np.float32]:
    """Return how far the voxels outside a mask lie within its convex hull, and 0 for the others."""
    heights = np.linspace(-1, 1, _DIRECTIONS)
    angles, radii = np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS), np.sqrt(1 - heights**2)
    normals = np.c_[radii * np.cos(angles), radii * np.sin(angles), heights] * spacing
    normals = normals.astype(np.float32)
    surface = np.array(np.nonzero(mask & ~ndimage.binary_erosion(mask)), np.float32)
    points = np.array(np.nonzero(~mask), np.float32)
    depths = np.full(points.shape[1], np.inf, np.float32)
    for k in range(_ROUNDS):
        near = np.flatnonzero(depths > 0)
        faces = normals[k::_ROUNDS]
        below = (faces @ surface).max(axis=1)[:, None] - faces @ points[:, near]
        depths[near] = np.minimum(depths[near], below.min(axis=0))
    out = np.zeros(mask.shape, np.float32)
    out[~mask] = np.maximum(depths, 0)
    return out


def surrounded(mask: Mask) -> Mask:
    """Return the voxels from which the mask lies in five or six of the directions of the axes."""
    sides = np.zeros(mask.shape, np.uint8)
    for axis in range(3):
        sides += np.maximum.accumulate(mask, axis)
        sides += np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
    return sides >= 5


def bounding_box(mask: Mask, margin: NDArray) -> tuple[slice, ...]:
    """Return the box that holds a mask, and `margin` voxels more on each side."""
    box = ndimage.find_objects(mask.view(np.uint8))[0]
    return tuple(slice(max(x.start - n, 0), x.stop + n) for x, n in zip(box, margin, strict=True))


def large_components(mask: Mask) -> Mask:
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel("K"))
    sizes[0] = 0
    return mask & (sizes >= _SMALL * sizes.max())[labels]


def fill_holes(mask: Mask, largest: float = _SMALL) -> Mask:
    """Fill the enclosed gaps under `largest` of the mask, even where a thin slab cuts them open."""
    outside = np.ones(mask.shape, bool)
    slab = int(np.argmin(mask.shape))
    outside[tuple(slice(None) if axis == slab else slice(1, -1) for axis in range(3))] = False
    labels, _ = ndimage.label(~mask)
    is_hole = np.bincount(labels.ravel("K")) < largest * mask.sum()
    is_hole[labels[outside]] = False
    return mask | is_hole[labels]
