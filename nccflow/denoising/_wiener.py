"""The Wiener filter of a small patch, across its volumes and across space at once.

A pilot estimate of the patch gives principal components, each a profile over the volumes times a
small image. The cosine transform of those images separates anatomy, which has few strong
frequencies, from noise, which has all. Each coefficient of the data is then scaled by
`p² / (p² + noise)`, where p is the pilot's coefficient.

The whole pass over a bar is one kernel. A patch is held with one row for each volume and a fixed
number of columns, so that a row is a few whole vector registers.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from nccflow.denoising._sweep import Totals
from nccflow.kernels import (
    LANES,
    Lanes,
    Shape,
    aligned_rows,
    borrowing_helper,
    kernel,
    load,
    spread,
    store,
    total,
)

MOST_VOXELS = LANES  # Larger patches blur fine bundles, and smaller ones remove less noise.

_WEAKEST_COMPONENT = 3.0  # Least energy of a component in sigma²; a weaker one would get no gain.
# Least noise variance of a frequency in sigma²; the correlations resolve no less.
_LEAST_NOISE = 0.05
_LARGEST_VALUE = 1e12  # In sigmas. Sums of larger squares would overflow float32.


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
    inverse = np.pad(reduce(np.kron, cosines), padding)
    noise = reduce(np.kron, [np.maximum(spectrum, _LEAST_NOISE) for spectrum in spectra])
    noise = np.clip(variance * np.pad(noise, padding), _LARGEST_VALUE**-2, _LARGEST_VALUE**2)
    tables = Frequencies(aligned_rows(MOST_VOXELS), aligned_rows(MOST_VOXELS), aligned_rows(1)[0])
    tables.forward[:], tables.inverse[:], tables.noise[:] = inverse.T, inverse, noise
    return tables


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
    guide, residual, voxels = aligned_rows(n_volumes), aligned_rows(n_volumes), aligned_rows(2)
    columns = np.ones((3, n_volumes), np.float32)
    means, scales, energies = columns[0], columns[1], columns[2]
    profiles = np.zeros((min(n_volumes, n_voxels - 1), n_volumes), np.float32)
    # Rows alternate between the pilot's image of a component and the data's.
    images, spectra = aligned_rows(2 * len(profiles)), aligned_rows(2 * len(profiles))
    weakest = _WEAKEST_COMPONENT * transform.noise[:n_voxels].mean()
    noise = load(transform.noise.reshape(1, -1), 0, 0)
    for first in totals.first:
        for i in range(n_voxels):
            voxels[0, i] = active[first + i]
        n, used = coils[first + n_voxels // 2] if len(coils) else 0.0, load(voxels, 0, 0)
        _centre(measured, expected, first, used, n, guide, residual, means, scales, energies)
        rank = _components(guide, residual, energies, weakest, profiles, images)
        _transform(images, 2 * rank, transform.forward, spectra)
        passed = _apply_gains(spectra, rank, noise)
        _transform(spectra, rank, transform.inverse, images)
        # A patch is weighted by the inverse of its remaining noise. The means are not filtered.
        for i in range(n_voxels):
            voxels[1, i] = totals.window[i] / (n_volumes + passed)
            totals.weight_sums[first + i, 0] += voxels[1, i]
        _add(profiles, images, rank, scales, means, load(voxels, 1, 0), first, sums)
    for row in range(len(totals.sums)):
        for j in range(n_volumes):
            totals.sums[row, j] = sums[j, row]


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
    used: Lanes,
    n_coils: float,
    guide: NDArray,
    residual: NDArray,
    means: NDArray,
    scales: NDArray,
    energies: NDArray,
) -> None:
    """Write the pilot's patch to `guide`, and the data's less that to `residual`, both centred."""
    share = np.float32(1) / total(used)
    for j in range(len(guide)):
        measured, expected = load(data, j, first), load(pilot, j, first)
        mean, expected_mean = total(used * measured) * share, total(used * expected) * share
        deviation = 2.0 * math.sqrt(max(expected_mean - n_coils, n_coils)) if n_coils else 1.0
        means[j], scales[j] = mean, max(deviation, abs(expected_mean) / _LARGEST_VALUE)
        factors = used * (np.float32(1) / scales[j])
        centred = (expected - expected_mean) * factors
        store(guide, j, 0, centred)
        store(residual, j, 0, (measured - mean) * factors - centred)
        energies[j] = total(centred * centred)


@borrowing_helper
def _components(
    guide: NDArray,
    residual: NDArray,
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
        strongest, most = 0, energies[0]
        for j in range(len(guide)):
            if energies[j] > most:
                strongest, most = j, energies[j]
        if most * len(guide) < weakest:
            return rank
        start = load(guide, strongest, 0) * (1 / math.sqrt(most))
        expected, norm = spread(0), np.float32(0)
        for j in range(len(guide)):
            row = load(guide, j, 0)
            profiles[rank, j] = overlap = total(row * start)
            expected += overlap * row
            norm += overlap * overlap
        factor = np.float32(1 / math.sqrt(norm))
        measured = expected = expected * factor
        if total(expected * expected) < weakest:
            return rank
        for j in range(len(guide)):
            profiles[rank, j] = overlap = profiles[rank, j] * factor
            left = load(guide, j, 0) - overlap * expected
            store(guide, j, 0, left)
            energies[j] = total(left * left)
            measured += overlap * load(residual, j, 0)
        store(images, 2 * rank, 0, expected)
        store(images, 2 * rank + 1, 0, measured)
    return len(profiles)


@borrowing_helper
def _transform(rows: NDArray, count: int, matrix: NDArray, out: NDArray) -> None:
    """Multiply `count` rows by `matrix`, two at a time, which keeps the multipliers busy."""
    for k in range(0, count, 2):
        first = second = spread(0)
        for i in range(MOST_VOXELS):
            basis = load(matrix, i, 0)
            first += rows[k, i] * basis
            second += rows[k + 1, i] * basis
        store(out, k, 0, first)
        store(out, k + 1, 0, second)


@borrowing_helper
def _apply_gains(spectra: NDArray, rank: int, noise: Lanes) -> float:
    """Write the filtered spectra to the first `rank` rows; return the sum of the squared gains."""
    passed = spread(0)
    for k in range(rank):
        expected = load(spectra, 2 * k, 0)
        power = expected * expected
        gains = power / (power + noise)
        store(spectra, k, 0, gains * load(spectra, 2 * k + 1, 0))
        passed += gains * gains
    return float(total(passed))


@borrowing_helper
def _add(
    profiles: NDArray,
    images: NDArray,
    rank: int,
    scales: NDArray,
    means: NDArray,
    weights: Lanes,
    first: int,
    sums: NDArray,
) -> None:
    for j in range(len(sums)):
        centred = spread(0)
        for k in range(rank):
            centred += profiles[k, j] * load(images, k, 0)
        store(sums, j, first, load(sums, j, first) + weights * (centred * scales[j] + means[j]))
