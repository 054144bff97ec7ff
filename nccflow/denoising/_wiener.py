"""The Wiener filter across the volumes of a patch, with the covariance of a pilot estimate.

The patches are so small that the whole pass over a bar is one kernel: each stays in the cache,
and threads do not wait for the interpreter.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas  # noqa: F401 (numba's BLAS, loaded before threads are limited)

from nccflow._jit import helper, kernel
from nccflow.denoising._sweep import Totals, add_patch
from nccflow.patches import centre, gauss_jordan, padded_length


def add_wiener_estimates(
    data: NDArray, pilot: NDArray, active: NDArray, variance: float, coils: NDArray, totals: Totals
) -> None:
    """Add `Y C (C + variance I)⁻¹` for each patch Y of `data`, where C is the pilot's covariance.

    `data` and `pilot` are (rows, volumes). If they hold squared magnitudes, whose variance grows
    with their mean, `coils` holds N for each row; otherwise it is empty.
    """
    order = min(len(totals.window), data.shape[1])
    _filter(data, pilot, active, variance, coils, totals, np.zeros((order, padded_length(order))))


@helper
def _invert_regularised(gram: NDArray, noise: float, work: NDArray, pivots: NDArray) -> float:
    """Replace `gram` by `noise (gram + noise I)⁻¹`, and return the noise that was used."""
    order, trace = len(gram), 0.0
    for i in range(order):
        trace += gram[i, i]
        for j in range(order):
            work[i, j] = gram[i, j]
    noise += 1e-10 * trace  # The noise can be below the rounding of the signal.
    for i in range(order):
        work[i, i] += noise
    gauss_jordan(work, pivots)
    for i in range(order):
        for j in range(order):
            gram[i, j] = noise * work[i, j]
    return noise


@kernel
def _filter(
    data: NDArray,
    pilot: NDArray,
    active: NDArray,
    variance: float,
    coils: NDArray,
    totals: Totals,
    work: NDArray,
) -> None:
    n_voxels, n_volumes, order = len(totals.window), data.shape[1], len(work)
    shape, square = (n_voxels, n_volumes), (order, order)
    patch, guide, result = np.empty(shape), np.empty(shape), np.empty(shape)
    gram, cross, mixing = np.empty(square), np.empty(square), np.empty(square)
    means, scales, pivots = np.empty(n_volumes), np.empty(n_volumes), np.empty(work.shape[1])
    for k in range(len(totals.first)):
        first = totals.first[k]
        count = centre(pilot, active, first, guide, means)
        n = coils[first + n_voxels // 2] if len(coils) else 0.0
        for j in range(n_volumes):
            scales[j] = 2.0 * math.sqrt(max(means[j] - n, n)) if n else 1.0
        centre(data, active, first, patch, means)
        for i in range(n_voxels if n else 0):
            for j in range(n_volumes):
                patch[i, j] /= scales[j]
                guide[i, j] /= scales[j]

        # The system has the size of the patch's shorter side.
        if n_voxels >= n_volumes:
            np.dot(guide.T, guide, gram)
            _invert_regularised(gram, count * variance, work, pivots)
            np.dot(patch, gram, result)
            for i in range(n_voxels):
                for j in range(n_volumes):
                    result[i, j] = patch[i, j] - result[i, j]
        else:
            np.dot(guide, guide.T, gram)
            noise = _invert_regularised(gram, count * variance, work, pivots)
            np.dot(np.dot(patch, guide.T, cross), gram, mixing)
            np.dot(mixing, guide, result)
            for j in range(n_volumes):
                scales[j] /= noise
        rank = float(order)
        for i in range(order):
            rank -= gram[i, i]
        add_patch(totals, k, result, scales, means, 1.0 / (1.0 + rank), rank)
