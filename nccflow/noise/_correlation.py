"""The spatial correlation of the noise, as after zero filling or filtering.

Correlated noise widens the spread of a patch's noise eigenvalues as if the patch had fewer voxels.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import origins
from nccflow.noise._series import Series

_BLOCK = (10, 10, 4)  # The shape of the blocks in which the correlation is measured.
_MOST_BLOCKS = 200  # Blocks used at most, which bounds the time.
_MOST_VOLUMES = 16  # Volumes used at most, so that a block has many more voxels than volumes.
_LEAST_VOLUMES = 6  # With fewer volumes, the noise is taken to be uncorrelated.
_LAGS = np.array([1, 2])  # The distances, in voxels, at which the correlation is measured.
_SPAN = 5  # The patch width, in voxels, for which the redundancy is computed.


class SharedNoise(NamedTuple):
    """The correlation of the noise between neighbouring voxels."""

    redundancy: float
    """How many voxels of a patch hold the noise of one independent voxel."""
    correlations: NDArray[np.float64]
    """(axes, lags): between voxels that lie 1 and 2 apart."""


def shared_noise(series: Series) -> SharedNoise:
    """Measure the correlation of the noise in a series.

    The weakest principal components of a block are nearly pure noise. They are found on every
    other slice and applied to the rest, since finding them favours uncorrelated noise. What
    signal they keep is correlated along all three axes, while slices share no noise, so the
    lowest correlation of the three is discounted.

    That leaves two upper bounds, of which the lower is taken. Bright blocks show the correlation
    of the noise and some of the signal's. Dark ones show at least its square, as air does.
    """
    order = np.argsort(series.powers, kind="stable")
    wanted = min(_MOST_VOLUMES, len(order) - len(order) // 10)
    volumes = order[: len(order) - len(order) // 10][-wanted:]
    shape = np.minimum(_BLOCK, series.grid)
    starts = np.stack(np.meshgrid(*map(origins, series.grid, shape, shape)), -1).reshape(-1, 3)
    regions = [tuple(map(slice, start, start + shape)) for start in starts]
    regions = [region for region in regions if series.measured[region].all()]
    if len(volumes) < _LEAST_VOLUMES or shape.prod() < 4 * len(volumes) or not regions:
        return SharedNoise(1.0, np.zeros((3, len(_LAGS))))
    chosen = regions[:: len(regions) // _MOST_BLOCKS + 1]
    blocks = np.array([series.block(region)[..., volumes] for region in chosen], float)
    blocks = blocks[np.argsort(blocks.mean(axis=(1, 2, 3, 4)))]
    noise = blocks - blocks.mean(axis=(1, 2, 3), keepdims=True)
    halves = [noise[:, :, :, first::2].copy() for first in range(min(2, shape[2]))]
    for first, other in enumerate(reversed(halves)):
        rows = other.reshape(len(noise), -1, len(volumes))
        weakest = np.linalg.eigh(rows.mT @ rows)[1][:, :, : len(volumes) // 4]
        noise[:, :, :, first::2] = halves[first] @ (weakest @ weakest.mT)[:, None, None]
    power = np.maximum(np.mean(noise**2, axis=(1, 2, 3, 4)), np.finfo(float).tiny)
    signed = np.array([[_product(noise, axis, lag) for lag in _LAGS] for axis in (1, 2, 3)]) / power
    signal = np.minimum(np.abs(signed).min(axis=0), 0.9)
    correlations = (np.abs(signed) - signal) / (1 - signal)
    bright = np.s_[..., len(power) // 2 :]
    redundancy = min(
        np.median(_redundancy(correlations**2)[bright]), np.quantile(_redundancy(correlations), 0.1)
    )
    typical = np.median(np.copysign(correlations, signed)[bright], axis=-1)
    # Where the dark blocks gave the lower bound, the bright ones overstate the correlation.
    excess = _redundancy(typical[..., None] ** 2)[0] - 1
    if excess > redundancy - 1:
        typical *= np.sqrt((redundancy - 1) / excess)
    return SharedNoise(float(redundancy), typical)


def _redundancy(squares: NDArray) -> NDArray:
    """Return tr(R²) / tr(R) of a patch, from squared correlations (axes, lags, blocks)."""
    return np.asarray(np.prod(1 + 2 * (1 - _LAGS / _SPAN) @ squares, axis=0))


def _product(noise: NDArray, axis: int, lag: int) -> NDArray:
    """Return each block's mean product of the voxels that lie `lag` apart along `axis`."""
    if noise.shape[axis] <= lag:
        return np.zeros(len(noise))
    noise = np.moveaxis(noise, axis, 1)
    return np.asarray(np.mean(noise[:, lag:] * noise[:, :-lag], axis=(1, 2, 3, 4)))
