"""Sigma from a patch of tissue, by Marchenko-Pastur PCA.

In a small patch the signal has few principal components, and the variance that the others hold is
noise (Veraart et al. 2016). That is the variance of a magnitude, xi sigma², where xi depends on
the signal (Koay and Basser 2006). So sigma is the value at which the patch's own low-rank fit
predicts that variance.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import Patches, Spectrum, gram, optimal_gains, shrink
from nccflow.ncc import variance_of_mean

_PROBES = np.arange(128)  # The entries of a patch at which xi is evaluated.


class PatchVariances(NamedTuple):
    """One row for each patch."""

    variance: NDArray
    """Of the noise, as a mean over the entries with `weights`."""
    samples: NDArray
    """The degrees of freedom of the variance; 0 if the patch shows no noise."""
    probes: NDArray
    """The low-rank fit at entries that are spread evenly over the patch."""
    weights: NDArray
    means: NDArray
    """Of each volume."""
    rows: NDArray
    """The number of independent voxels."""


class PatchEstimates(NamedTuple):
    """One value for each patch."""

    sigma: NDArray
    samples: NDArray
    level: NDArray
    """Sigma from the mean, which is right if there is no signal."""
    variance_ratio: NDArray
    """The variance as a share of that which the mean implies if there is no signal."""
    cap: NDArray
    """The sigma whose floor is as high as the darker volumes."""
    misfit: NDArray
    """The log ratio of the variance to that which a reference sigma predicts."""


def measure(
    patches: Patches, used: NDArray[np.bool_], scales: NDArray, shared: float
) -> PatchVariances:
    """Split patches into signal and noise.

    `scales` (patches, volumes) are proportional to the expected deviations: noise of unequal
    variance would pass for signal. `used` marks the active rows, and `shared` is the redundancy.
    """
    n_volumes = patches.means.shape[1]
    white = np.multiply(patches.centred, 1 / scales[:, None], out=patches.centred)
    spectrum = Spectrum(gram(white))
    power, rows = spectrum.values / shared, (patches.counts[:, None] - 1) / shared
    variance, samples = _bulk(power, rows, n_volumes)
    # What is left of a noiseless patch is the rounding of floats.
    least = 1e-13 * (patches.means**2).max(axis=1, keepdims=True) + 1e-200
    samples, variance = samples * (variance > least), np.maximum(variance, least)

    fitted = shrink(white, spectrum, optimal_gains(power / variance, rows, n_volumes))
    k = np.arange(len(used))[:, None]
    nth = ((_PROBES + 0.5) / len(_PROBES) * patches.counts[:, None]).astype(int)
    i = np.argsort(~used, kind="stable")[k, nth]
    j = (_PROBES * (np.sqrt(5) - 1) / 2 % 1 * n_volumes).astype(int)
    probes, weights = fitted[k, i, j] * scales[:, j] + patches.means[:, j], scales[:, j] ** -2
    mean = weights.mean(axis=1, keepdims=True)
    return PatchVariances(variance / mean, samples, probes, weights / mean, patches.means, rows)


def _bulk(power: NDArray, n_rows: NDArray, n_columns: int) -> tuple[NDArray, NDArray]:
    """Return the variance of the noise components, and their degrees of freedom.

    The rank is the lowest at which the next eigenvalue lies inside the Marchenko-Pastur bulk
    of a matrix that has lost as many rows and columns.
    """
    ranks = np.arange(power.shape[1])
    rows, columns = np.maximum(n_rows - ranks, 1e-9), n_columns - ranks
    variance = np.cumsum(power[:, ::-1], axis=1)[:, ::-1] / (rows * columns)
    inside = power <= variance * (np.sqrt(rows) + np.sqrt(columns)) ** 2
    chosen = np.arange(len(power)), np.argmax(inside | (rows <= 2), axis=1), None
    return variance[chosen], (rows * columns)[chosen]


def interpret(
    measured: PatchVariances, n: NDArray | None, step: float, shift: float, reference: float | None
) -> PatchEstimates:
    """Turn variances into sigma, for a column of N or for Gaussian noise.

    The data was rounded to multiples of `step`, which made it lower by `shift`.
    """
    thermal = np.maximum(measured.variance - step**2 / 12, measured.variance / 4)
    sigma = np.sqrt(thermal)
    if n is None:
        return PatchEstimates(sigma, measured.samples, sigma, 0 * sigma, sigma, 0 * sigma)
    probes = measured.probes + shift

    def xi(sigma: NDArray | float) -> NDArray:
        return np.mean(variance_of_mean(probes / sigma, n) * measured.weights, 1, keepdims=True)

    for _ in range(3):  # The fixed point, by Steffensen's method.
        once = np.sqrt(thermal / xi(sigma))
        twice = np.sqrt(thermal / xi(once))
        rate = np.clip((twice - once) / np.where(once == sigma, np.inf, once - sigma), 0, 0.6)
        sigma = twice + (twice - once) * rate / (1 - rate)
    misfit = np.log(thermal / (reference**2 * xi(reference))) if reference else 0 * sigma
    least_xi = variance_of_mean(0.0, n)
    floor = np.sqrt(2 * n - least_xi)
    level = np.sqrt(np.mean(probes**2, axis=1, keepdims=True) + 1e-12 * thermal) / floor
    # Of volumes that hold only noise, the lower quartile lies 0.67 standard errors below the floor.
    dark = np.quantile(measured.means, 0.25, axis=1, keepdims=True) + shift
    cap = dark / floor * (1 + 0.67 * np.sqrt(least_xi / measured.rows) / floor)
    variance_ratio = thermal / (least_xi * level**2)
    return PatchEstimates(
        sigma, measured.samples, level, variance_ratio, np.where(dark > 0, cap, sigma), misfit
    )
