"""The Wiener filter of a small patch, across its volumes and across space at once.

A pilot estimate of the patch gives principal components, each a profile over the volumes times a
small image. The cosine transform of those images separates anatomy, which has few strong
frequencies, from noise, which has all. Each coefficient of the data is then scaled by
`p² / (p² + noise)`, where p is the pilot's coefficient.

The whole pass over a bar is one kernel. A patch is held with one row for each volume and a fixed
number of columns, so that every inner loop is a few whole vector registers.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg
from scipy.linalg import cython_blas  # noqa: F401 (numba's BLAS, loaded before threads are limited)

from nccflow._jit import borrowing_helper, kernel
from nccflow.denoising._sweep import Totals
from nccflow.patches import Shape

MOST_VOXELS = 64  # Of a patch. Larger ones blur fine bundles, and smaller ones remove less noise.

_WEAKEST_COMPONENT = 3.0  # Its energy, in sigma². Spread over a patch, less would get no gain.
_LEAST_NOISE = 0.05  # Of a frequency, in sigma². The measured correlations cannot resolve less.
_LARGEST_VALUE = 1e12  # In sigmas. Sums of larger squares would overflow float32.
_ZERO = np.float32(0)


class Frequencies(NamedTuple):
    """The cosine transform of a patch, padded with zeros to `MOST_VOXELS`."""

    forward: NDArray[np.float32]
    """(voxels, frequencies)."""
    inverse: NDArray[np.float32]
    noise: NDArray[np.float32]
    """The variance of the noise at each frequency."""


def frequencies(shape: Shape, correlations: NDArray, variance: float) -> Frequencies:
    """Return the transform for noise with `correlations` (axes, lags from 1) between voxels."""
    cosines = [fft.dct(np.eye(size), norm="ortho", axis=0) for size in shape]
    spectra = [
        np.diag(rows @ linalg.toeplitz(np.r_[1, lags, np.zeros(size)][:size]) @ rows.T)
        for rows, lags, size in zip(cosines, correlations, shape, strict=True)
    ]
    padding = (0, MOST_VOXELS - math.prod(shape))
    inverse = np.pad(reduce(np.kron, cosines), padding).astype(np.float32)
    noise = reduce(np.kron, [np.maximum(spectrum, _LEAST_NOISE) for spectrum in spectra])
    noise = np.clip(variance * np.pad(noise, padding), _LARGEST_VALUE**-2, _LARGEST_VALUE**2)
    return Frequencies(inverse.T.copy(), inverse, noise.astype(np.float32))


@kernel
def add_wiener_estimates(
    data: NDArray,
    pilot: NDArray,
    active: NDArray,
    coils: NDArray,
    transform: Frequencies,
    totals: Totals,
) -> None:
    """Filter each patch of a bar, and add it to `totals`.

    `data` and `pilot` are (rows, volumes). If they hold squared magnitudes, whose variance grows
    with their mean, `coils` holds N for each row; otherwise it is empty.
    """
    n_voxels, n_volumes = len(totals.window), data.shape[1]
    measured, expected = _transposed(data), _transposed(pilot)
    sums = np.zeros(measured.shape, np.float32)
    guide, surplus, result = _rows(n_volumes), _rows(n_volumes), _rows(n_volumes)
    columns, voxels = np.ones((3, n_volumes), np.float32), _rows(2)
    means, scales, energies = columns[0], columns[1], columns[2]
    used, weights = voxels[0], voxels[1]
    profiles = np.zeros((min(n_volumes, n_voxels - 1), n_volumes), np.float32)
    # Rows alternate between the pilot's image of a component and the data's.
    images, spectra = _rows(2 * len(profiles)), _rows(2 * len(profiles))
    weakest = _WEAKEST_COMPONENT * transform.noise[:n_voxels].mean()
    for first in totals.first:
        for i in range(n_voxels):
            used[i] = active[first + i]
        n = coils[first + n_voxels // 2] if len(coils) else 0.0
        _centre(measured, expected, first, used, n, guide, surplus, means, scales, energies)
        rank, passed = _components(guide, surplus, energies, weakest, profiles, images), 0.0
        if rank:
            np.dot(images[: 2 * rank], transform.forward, spectra[: 2 * rank])
            passed = _apply_gains(spectra, rank, transform.noise)
            np.dot(spectra[:rank], transform.inverse, images[:rank])
            np.dot(profiles[:rank].T, images[:rank], result)
        else:
            result.fill(0)
        # A patch counts for less, the more noise it lets through. Each mean passes whole.
        for i in range(n_voxels):
            weights[i] = totals.window[i] / (n_volumes + passed)
            totals.tallies[first + i, 0] += weights[i]
        _add(result, scales, means, weights, first, sums)
    for row in range(len(totals.sums)):
        for j in range(n_volumes):
            totals.sums[row, j] = sums[j, row]


@kernel
def _rows(count: int) -> NDArray:
    return np.zeros((count, MOST_VOXELS), np.float32)


@kernel
def _transposed(rows: NDArray) -> NDArray:
    """Return (volumes, rows), with room for the padding of the last patch."""
    result = np.zeros((rows.shape[1], len(rows) + MOST_VOXELS), np.float32)
    for row in range(len(rows)):
        for j in range(rows.shape[1]):
            result[j, row] = rows[row, j]
    return result


@borrowing_helper
def _centre(
    data: NDArray,
    pilot: NDArray,
    first: int,
    used: NDArray,
    n_coils: float,
    guide: NDArray,
    surplus: NDArray,
    means: NDArray,
    scales: NDArray,
    energies: NDArray,
) -> None:
    """Write the pilot's patch to `guide`, and the data's less that to `surplus`, both centred."""
    share = np.float32(1) / used.sum()
    for j in range(len(guide)):
        measured, expected = data[j, first:], pilot[j, first:]
        mean = expected_mean = energy = _ZERO
        for i in range(MOST_VOXELS):
            mean += used[i] * measured[i]
            expected_mean += used[i] * expected[i]
        means[j] = mean = mean * share
        expected_mean *= share
        deviation = 2.0 * math.sqrt(max(expected_mean - n_coils, n_coils)) if n_coils else 1.0
        scales[j] = max(deviation, abs(expected_mean) / _LARGEST_VALUE)
        factor = np.float32(1) / scales[j]
        for i in range(MOST_VOXELS):
            value = (expected[i] - expected_mean) * (used[i] * factor)
            guide[j, i] = value
            surplus[j, i] = (measured[i] - mean) * (used[i] * factor) - value
            energy += value * value
        energies[j] = energy


@borrowing_helper
def _components(
    guide: NDArray,
    surplus: NDArray,
    energies: NDArray,
    weakest: float,
    profiles: NDArray,
    images: NDArray,
) -> int:
    """Take principal components out of `guide` until they are weak, and return their number.

    Each is one step of the power method from the volume with the most energy left. That filters
    as well as exact eigenvectors do, at a fraction of their cost.
    """
    for rank in range(len(profiles)):
        profile, expected, measured = profiles[rank], images[2 * rank], images[2 * rank + 1]
        strongest = 0
        for j in range(len(guide)):
            strongest = j if energies[j] > energies[strongest] else strongest
        if energies[strongest] * len(guide) < weakest:
            return rank
        factor = np.float32(1 / math.sqrt(energies[strongest]))
        for i in range(MOST_VOXELS):
            expected[i], measured[i] = _ZERO, guide[strongest, i] * factor
        norm = energy = _ZERO
        for j in range(len(guide)):
            overlap = _ZERO
            for i in range(MOST_VOXELS):
                overlap += guide[j, i] * measured[i]
            for i in range(MOST_VOXELS):
                expected[i] += overlap * guide[j, i]
            profile[j] = overlap
            norm += overlap * overlap
        factor = np.float32(1 / math.sqrt(norm))
        for i in range(MOST_VOXELS):
            expected[i] = measured[i] = expected[i] * factor
            energy += expected[i] * expected[i]
        if energy < weakest:
            return rank
        for j in range(len(guide)):
            profile[j] = overlap = profile[j] * factor
            left = _ZERO
            for i in range(MOST_VOXELS):
                value = guide[j, i] - overlap * expected[i]
                guide[j, i] = value
                left += value * value
            for i in range(MOST_VOXELS):
                measured[i] += overlap * surplus[j, i]
            energies[j] = left
    return len(profiles)


@borrowing_helper
def _apply_gains(spectra: NDArray, rank: int, noise: NDArray) -> float:
    """Write the filtered spectra to the first `rank` rows; return the sum of the squared gains."""
    passed = _ZERO
    for k in range(rank):
        expected, measured, filtered = spectra[2 * k], spectra[2 * k + 1], spectra[k]
        for i in range(MOST_VOXELS):
            power = expected[i] * expected[i]
            gain = power / (power + noise[i])
            filtered[i] = gain * measured[i]
            passed += gain * gain
    return float(passed)


@borrowing_helper
def _add(
    centred: NDArray, scales: NDArray, means: NDArray, weights: NDArray, first: int, sums: NDArray
) -> None:
    for j in range(len(centred)):
        total, scale, mean = sums[j, first:], scales[j], means[j]
        for i in range(MOST_VOXELS):
            total[i] += weights[i] * (centred[j, i] * scale + mean)
