"""The noise of each volume, from the part of its variance that the other volumes cannot predict."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.ncc import variance_of_mean
from nccflow.noise._chi import MAX_COILS

_MOST_VOLUMES = 36  # Most volumes analysed together, since a patch needs several voxels for each.
# A residual whose neighbours correlate this much more than usual holds signal.
_EXCESS_CORRELATION = 0.1
_MOST_LEVERAGE = 0.9  # Leverage is capped here, where the residual holds too little of the noise.


class Spread(NamedTuple):
    """The noise levels of the volumes, from their residual variance."""

    logs: NDArray
    """The logarithm of each volume's level."""
    is_reliable: NDArray[np.bool_]
    """False for a volume whose residual is smooth, and so is signal that no other volume has."""
    most_coils: float
    """The N at which the darkest volume would hold noise alone."""


def from_variance(patches: NDArray, n_coils: float, step: float) -> Spread:
    """Measure (patches, voxels, volumes) magnitudes that were rounded to multiples of `step`."""
    logs, snr, smoothness = np.empty((3, *patches.shape[::2]))
    parts = -(-patches.shape[2] // _MOST_VOLUMES)
    for part in (np.s_[..., first::parts] for first in range(parts)):
        logs[part], snr[part], smoothness[part] = _log_sigmas(patches[part], n_coils, step)
    # Central chi noise has a mean of about 2 sqrt(N) standard deviations.
    most_coils = min(np.quantile(snr, 0.25, axis=0).min() ** 2 / 4, MAX_COILS)
    logs = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
    smoothness = np.median(smoothness, axis=0)
    return Spread(
        logs, smoothness < np.quantile(smoothness, 0.25) + _EXCESS_CORRELATION, float(most_coils)
    )


def _log_sigmas(patches: NDArray, n_coils: float, step: float) -> tuple[NDArray, ...]:
    """Return (patches, volumes) log sigmas, SNRs of the mean, and correlations of neighbours.

    What the other volumes cannot predict of one is its noise over one less its leverage on the
    signal's components. That noise has the variance xi sigma² (Koay and Basser 2006).
    """
    _, rows, count = patches.shape
    means = patches.mean(axis=1)
    centred = patches - means[:, None]
    covariance = centred.mT @ centred / (rows - 1)
    covariance *= 1 + 1e-9 * np.eye(count)  # A volume may have been stored twice.
    precision = np.linalg.inv(covariance)
    residual_variance = (rows - 1) / (rows - count) / np.einsum("pvv->pv", precision)
    residuals = centred @ precision
    smoothness = np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1) / np.sum(residuals**2, axis=1)
    edge = 1.1 * (1 + np.sqrt(count / rows)) ** 2  # A little above Marchenko and Pastur's.

    def solve(variance: NDArray) -> tuple[NDArray, NDArray]:
        """Return log sigma, and the deviations if each volume had one level in all patches."""
        variance = np.maximum(variance - step**2 / 12, variance / 4)
        xi = np.ones_like(variance)
        for _ in range(6):
            logs = 0.5 * np.log(variance / xi)
            local = logs.mean(axis=1, keepdims=True)
            sigma = np.exp(local + np.median(logs - local, axis=0))
            xi = variance_of_mean(means / sigma, n_coils)
        return logs, np.sqrt(sigma**2 * xi + step**2 / 12)

    logs, deviations = solve(residual_variance)
    for _ in range(2):
        sizes, axes = np.linalg.eigh(covariance / deviations[:, None] / deviations[:, :, None])
        shares = np.where(sizes > edge, 1 - 1 / np.maximum(sizes, edge), 0)
        leverage = np.minimum(np.einsum("pvk,pk->pv", axes**2, shares), _MOST_LEVERAGE)
        logs, deviations = solve(residual_variance * (1 - leverage))
    return logs, means / deviations, smoothness
