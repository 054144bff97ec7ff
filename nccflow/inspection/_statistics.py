"""Small statistics that several checks share."""

import numpy as np
from numpy.typing import NDArray


def correlation(rows: NDArray, other: NDArray) -> NDArray:
    """Return Pearson's r between each of `rows` and `other`; 0 where either is constant."""
    rows, other = rows - rows.mean(axis=-1, keepdims=True), other - other.mean()
    norms = np.linalg.norm(rows, axis=-1) * np.linalg.norm(other)
    return np.asarray(rows @ other / np.where(norms > 0, norms, np.inf))


def robust_std(values: NDArray, axis: int | None = None) -> NDArray:
    """Return the standard deviation that the median absolute deviation implies."""
    return 1.4826 * np.median(np.abs(values - np.median(values, axis, keepdims=True)), axis)


def compact_blocks(voxels: NDArray, count: int) -> NDArray[np.intp]:
    """Label compact blocks of equal size, by halving each along its longest side."""
    parts = [np.arange(len(voxels))]
    while len(parts) < count:
        sides = [voxels[part, np.ptp(voxels[part], axis=0).argmax()] for part in parts]
        ordered = [part[np.argsort(x, kind="stable")] for part, x in zip(parts, sides, strict=True)]
        parts = [half for part in ordered for half in np.array_split(part, 2)]
    labels = np.empty(len(voxels), np.intp)
    for label, part in enumerate(parts):
        labels[part] = label
    return labels
