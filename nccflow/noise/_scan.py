"""Maps of sigma and N from images of noise alone: a scan without excitation, or pseudo-replicas."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from nccflow.core import MIN_COILS
from nccflow.ncc import fill_nearest
from nccflow.noise._chi import MAX_COILS, ChiFit
from nccflow.noise._series import Series

_SIGMA_SAMPLES = 600  # Samples averaged for each value of sigma, for an error of 2% at N=1.
_COILS_SAMPLES = 6000  # Samples averaged for each value of N, which is harder to estimate.


def noise_maps(
    scan: Series, fit: ChiFit, step: float, n_coils: NDArray | None
) -> tuple[NDArray, NDArray]:
    """Return the local maximum-likelihood sigma and N; `n_coils` is a map of N, if known."""
    counts, power, logs = np.zeros((3, *scan.grid))
    coarse = fit.sigma < 4 * step  # Zeros are then noise, and logarithms too rough for N.
    for volume in scan.volumes:
        values = np.where(scan.measured, np.abs(scan.data[..., volume]), 0).astype(float)
        used = scan.measured if coarse else values > 0
        square = np.where(used, ((values + fit.shift) / fit.sigma) ** 2, 0)
        counts += used
        power += square
        logs += np.log(square, out=np.zeros(scan.grid), where=square > 0)

    def average(total: NDArray, samples: int) -> NDArray:
        spacing = np.divide(scan.voxel_size, min(scan.voxel_size))
        axes = np.greater(scan.grid, 1)
        voxels = samples / len(scan.volumes) * spacing[axes].prod()
        width = voxels ** (1 / max(axes.sum(), 1)) / np.sqrt(4 * np.pi) / spacing
        top, mass = (ndimage.gaussian_filter(a, width, mode="constant") for a in (total, counts))
        return fill_nearest(top / np.maximum(mass, 1e-30), mass > 1e-3)

    level = np.maximum(average(power, _SIGMA_SAMPLES), 1e-12)
    if n_coils is None and coarse:
        n_coils = np.full(scan.grid, fit.n_coils)
    elif n_coils is None:
        # The level is divided out first, or its change across the window would lower N.
        gap = np.log(average(power / level, _COILS_SAMPLES))
        gap -= average(logs - counts * np.log(level), _COILS_SAMPLES)
        candidates = np.geomspace(MAX_COILS, MIN_COILS, 500)
        n_coils = np.interp(gap, np.log(candidates) - special.digamma(candidates), candidates)
    level = np.maximum(level - (step / fit.sigma) ** 2 / 12, level / 2)
    return fit.sigma * np.sqrt(level / (2 * n_coils)), n_coils
