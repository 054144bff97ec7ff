"""Restore what filtering removed: anisotropy, and the contrast of very small structures.

A minimum-error filter smooths each voxel towards its neighbours. Their fibres point
elsewhere, so FA falls, and by more the lower the SNR. The loss can be measured: it is the part of
the residual that runs parallel to the estimate's own anisotropy, which is the deviation of each
volume from the mean of its shell. So that anisotropy is scaled to fit the data by least squares,
with one factor for each small neighbourhood. The directions stay as they are, and a uniform
bundle, where nothing was lost, hardly changes.

The same smoothing dims a lesion of one voxel. That shows as a mean residual over a shell which
noise cannot explain, and such a mean is restored too.

Crossing fibres lie in principal components that are too weak for one patch to find, but that
the whole image shows clearly. Where the tissue is anisotropic enough to hold them, part of the
residual along those components is restored as well.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.denoising._sweep import Source
from nccflow.kernels import borrowing_helper, kernel, map_items

# Least ratio of powers between two shells; the volumes of one lie closer together.
_SHELL_GAP = 1.15
_SAMPLE = 10_000  # Voxels sampled, which give the power of a volume to about 1%.
# Values are clipped at this quantile, so that a spike makes no shell of its own.
_CLIP_QUANTILE = 0.99
_NEIGHBOURHOOD = 3  # Voxels along each axis. A factor from one voxel would bring its noise back.
_RIDGE = 1.0  # In sigma². It keeps tissue without anisotropy from being fitted to its noise.
# Standard errors above which a shell's mean residual is restored. It is low because a residual has
# less variance than the noise.
_SIGNIFICANT = 1.5
# Largest gain on the anisotropy; where more was lost, its direction is unreliable.
_LARGEST_FACTOR = 2.0
_MOST_RESTORED = 0.5  # Largest share of the residual that is restored along a weak component.
# The power, in sigma², at which half of that is restored. These two values give the least error of
# the signal in simulated white matter.
_HALF_POWER = 0.7
# The power, in sigma², from which the patch filter keeps a component by itself.
_STRONG_POWER = 30.0
_LARGEST_POWER = 1e12  # In sigma². The square of more would overflow float32.
# Components up to this quantile of power hold only the noise that filtering left.
_NOISE_QUANTILE = 0.4
_STRONG_SHARE = 0.05  # Components with more of all anisotropy are the tensor's, which patches keep.


def shell_labels(data: NDArray, measured: NDArray[np.bool_], volumes: NDArray) -> NDArray[np.intp]:
    """Number the groups of equally bright `volumes`, so that no gradient table is needed.

    Shells that are too alike to be told apart only get a little less of their anisotropy back.
    """
    sample = np.abs(_sample(data, measured)[:, volumes])
    powers = np.mean(np.minimum(sample, np.quantile(sample, _CLIP_QUANTILE, axis=0)) ** 2, axis=0)
    order = np.argsort(powers, kind="stable")
    labels = np.zeros(len(powers), np.intp)
    labels[order[1:]] = np.cumsum(powers[order[1:]] > _SHELL_GAP * powers[order[:-1]])
    return labels


def refit(
    estimate: NDArray[np.float32],
    data: Source,
    active: NDArray[np.bool_],
    shells: NDArray[np.intp],
    noise: float,
    threads: int,
) -> None:
    """Refit `estimate` in place to the slices of `data`, whose standard deviation is `noise`."""
    slices, shares = range(active.shape[2]), 1 / np.bincount(shells)
    lost, kept = np.zeros((2, len(slices), *active.shape[:2]))
    components, strengths = _principal_components(_sample(estimate, active), shells)
    weak = _MOST_RESTORED / (1 + (strengths / _STRONG_SHARE) ** 2)

    def measure(z: int) -> None:
        inside = active[:, :, z]
        lost[z][inside], kept[z][inside] = _products(
            estimate[:, :, z][inside], data(z)[inside], shells, shares
        )

    def restore(z: int) -> None:
        inside = active[:, :, z]
        rows, values = estimate[:, :, z][inside], data(z)[inside]
        _add_shell_means(rows, values, shells, shares, _SIGNIFICANT * noise)
        _add_anisotropy(rows, extra[z][inside], shells, shares)
        powers = np.outer(anisotropy[z][inside].astype(np.float32), strengths)
        powers /= noise**2
        gains = weak * powers / ((powers + _HALF_POWER) * (1 + powers / _STRONG_POWER))
        estimate[:, :, z][inside] = rows + ((values - rows) @ components * gains) @ components.T

    map_items(measure, slices, threads)
    # Not a running sum, whose rounding error after a spike would affect the whole line.
    box = np.ones((_NEIGHBOURHOOD,) * 3)
    lost, kept, counts = map_items(
        lambda field: ndimage.correlate(field, box, mode="constant"),
        (lost, kept, np.moveaxis(active, 2, 0).astype(np.float32)),
        threads,
    )
    counts = np.maximum(counts, 1)
    extra = np.clip(lost / (kept + _RIDGE * counts), 0, _LARGEST_FACTOR - 1)
    anisotropy = np.minimum(kept / counts, _LARGEST_POWER)
    map_items(restore, slices, threads)


def _sample(series: NDArray, where: NDArray[np.bool_]) -> NDArray[np.float64]:
    voxels = np.flatnonzero(where)
    chosen = np.unravel_index(voxels[:: len(voxels) // _SAMPLE + 1], where.shape)
    return series[chosen].astype(float)


def _principal_components(sample: NDArray, shells: NDArray) -> tuple[NDArray, NDArray]:
    """Return the principal components of the anisotropy as columns, and the share of each."""
    deviations = sample - sample @ ((shells[:, None] == shells) / np.bincount(shells)[shells])
    norms = np.linalg.norm(deviations, axis=1, keepdims=True)
    deviations /= np.maximum(norms / max(np.quantile(norms, _CLIP_QUANTILE), _RIDGE), 1)
    powers, components = np.linalg.eigh(deviations.T @ deviations)
    powers -= np.quantile(powers, _NOISE_QUANTILE)
    shares = np.maximum(powers, 0) / max(powers.sum(), _RIDGE)
    return components.astype(np.float32), shares.astype(np.float32)


@borrowing_helper
def _shell_means(signal: NDArray, shells: NDArray, shares: NDArray, means: NDArray) -> None:
    for shell in range(len(means)):
        means[shell] = 0.0
    for j in range(len(signal)):
        means[shells[j]] += signal[j] * shares[shells[j]]


@kernel
def _products(estimate: NDArray, data: NDArray, shells: NDArray, shares: NDArray) -> NDArray:
    """Return the product of each row's anisotropy with the residual, and with itself."""
    products, means = np.empty((2, len(estimate))), np.empty(len(shares))
    for row in range(len(estimate)):
        _shell_means(estimate[row], shells, shares, means)
        lost = kept = 0.0
        for j in range(len(shells)):
            deviation = estimate[row, j] - means[shells[j]]
            lost += deviation * (data[row, j] - estimate[row, j])
            kept += deviation * deviation
        products[0, row], products[1, row] = lost, kept
    return products


@kernel
def _add_anisotropy(estimate: NDArray, extra: NDArray, shells: NDArray, shares: NDArray) -> None:
    means = np.empty(len(shares))
    for row in range(len(estimate)):
        _shell_means(estimate[row], shells, shares, means)
        for j in range(len(shells)):
            estimate[row, j] += extra[row] * (estimate[row, j] - means[shells[j]])


@kernel
def _add_shell_means(
    estimate: NDArray, data: NDArray, shells: NDArray, shares: NDArray, limit: float
) -> None:
    """Add the mean residual of each shell, shrunk by the non-negative garrote (Breiman 1995)."""
    means, expected = np.empty(len(shares)), np.empty(len(shares))
    for row in range(len(estimate)):
        _shell_means(data[row], shells, shares, means)
        _shell_means(estimate[row], shells, shares, expected)
        for shell in range(len(means)):
            mean = means[shell] - expected[shell]
            chance = limit * limit * shares[shell]
            means[shell] = mean - chance / mean if mean * mean > chance else 0.0
        for j in range(len(shells)):
            estimate[row, j] += means[shells[j]]
