"""From a value for each patch to a smooth map."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.ncc import fill_nearest


def local_median(values: NDArray, valid: NDArray[np.bool_]) -> NDArray:
    """Return the median of each patch and its six neighbours."""
    cross = ndimage.generate_binary_structure(3, 1)
    return np.asarray(
        ndimage.median_filter(fill_nearest(values, valid), footprint=cross, mode="nearest")
    )


def smooth(values: NDArray, weights: NDArray, offsets: NDArray, width: float) -> NDArray:
    """Return a local linear fit on the grid of patches.

    A plane, unlike an average, follows a trend to the edge of the object. `offsets` (3, *grid)
    say how far, in grid steps, the measured voxels of a patch lie from its centre.
    """
    nodes = np.indices(values.shape, float)
    terms = [np.ones(values.shape), *(nodes + offsets)]

    def average(field: NDArray) -> NDArray:
        return np.asarray(ndimage.gaussian_filter(weights * field, width, mode="constant"))

    total_weight = average(terms[0])
    covered = total_weight > 1e-6 * weights.max()
    mean, *centre = (
        average(field)[covered] / total_weight[covered] for field in (values, *terms[1:])
    )
    covariance, trend = np.empty((len(mean), 3, 3)), np.empty((len(mean), 3, 1))
    for a, b in itertools.product(range(3), repeat=2):
        moment = average(terms[a + 1] * terms[b + 1])[covered] / total_weight[covered]
        covariance[:, a, b] = moment - centre[a] * centre[b] + 0.05 * (a == b)
    for a in range(3):
        trend[:, a, 0] = (
            average(terms[a + 1] * values)[covered] / total_weight[covered] - centre[a] * mean
        )
    displacement = np.clip(nodes[:, covered] - centre, -1, 1).T
    fitted = np.zeros(values.shape)
    fitted[covered] = mean + np.sum(
        np.linalg.solve(covariance, trend)[..., 0] * displacement, axis=1
    )
    return fill_nearest(fitted, covered)


def upsample(values: NDArray, centres: list[NDArray], grid: tuple[int, ...]) -> NDArray:
    """Interpolate linearly from patches, with these `centres` on each axis, to every voxel."""
    for axis, (known, length) in enumerate(zip(centres, grid, strict=True)):
        basis = np.array([np.interp(np.arange(length), known, row) for row in np.eye(len(known))])
        values = np.moveaxis(np.tensordot(values, basis, (axis, 0)), -1, axis)
    return values
