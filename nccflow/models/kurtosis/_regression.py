"""The kurtosis that a voxel is expected to have, learnt from the scan's own tissue.

V is regressed on the tensor of the log signal's slope between the higher shells, which ringing at
b=0 does not affect (after Henriques et al. 2021). Least absolute deviations ignore the black
voxels. No term holds a typical kurtosis, so infants, fixed tissue and phantoms get their own.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.models.kurtosis._parameters import (
    D_ALONG,
    DIAGONAL,
    LOG_S0,
    V_ALONG,
    V_FROM_VALUES,
    WEIGHTS,
    D,
    V,
)

_LARGEST_SAMPLE = 3000  # Voxels, for eight coefficients.
_FLUID_MD = 1.5  # Times the median. A voxel above it holds fluid, which raises V.
_RANGE = (1, 99)  # The percentiles of a feature beyond which the regression is held constant.
_REWEIGHTINGS = 12
_LEAST_RESIDUAL = 0.01  # Smaller ones are weighted as in least squares.


class Regression:
    """Predicts V from the `gamma` of voxels; `weights` choose the volumes that give the slope."""

    def __init__(self, matrix: NDArray, weights: NDArray, gamma: NDArray) -> None:
        trace = gamma[:, DIAGONAL].sum(axis=1)
        gamma = gamma[trace <= _FLUID_MD * np.median(trace)]
        gamma = gamma[:: len(gamma) // _LARGEST_SAMPLE + 1]
        weighted = weights[:, None] * matrix
        slope = D_ALONG @ (np.linalg.pinv(weighted[:, np.r_[D, LOG_S0]]) @ weighted)[D]
        self._mean, self._deviation = WEIGHTS @ slope, slope - WEIGHTS @ slope
        self._variance = self._deviation.T * WEIGHTS @ self._deviation
        self._limits = np.percentile(self._invariants(gamma), _RANGE, axis=1).T

        values = gamma[:, V] @ V_ALONG.T
        mean = values @ WEIGHTS
        self._isotropic = _least_absolute(self._isotropic_terms(gamma), mean, np.ones(len(mean)))
        terms = self._anisotropic_terms(gamma).reshape(values.size, -1)
        deviations = (values - mean[:, None]).ravel()
        self._anisotropic = _least_absolute(terms, deviations, np.tile(WEIGHTS, len(mean)))

    def mean(self, gamma: NDArray) -> NDArray[np.float64]:
        """Return the expected mean of V over the sphere, which is never negative."""
        return np.asarray(np.maximum(self._isotropic_terms(gamma) @ self._isotropic, 0))

    def tensor(self, gamma: NDArray) -> NDArray[np.float64]:
        """Return the (voxels, 15) expected elements of V."""
        values = self.mean(gamma)[:, None] + self._anisotropic_terms(gamma) @ self._anisotropic
        return np.asarray(np.maximum(values, 0) @ V_FROM_VALUES.T)

    def _invariants(self, gamma: NDArray) -> tuple[NDArray, NDArray]:
        """Return the mean and the standard deviation of the slope over the sphere."""
        variance = np.einsum("vk,vk->v", gamma @ self._variance, gamma)
        return gamma @ self._mean, np.sqrt(np.maximum(variance, 1e-24))

    def _isotropic_terms(self, gamma: NDArray) -> NDArray:
        mean, spread = self._invariants(gamma)
        decay, spread = np.exp(-mean.clip(*self._limits[0])), spread.clip(*self._limits[1])
        return np.column_stack([np.ones(len(gamma)), decay, decay**2, spread, spread * decay])

    def _anisotropic_terms(self, gamma: NDArray) -> NDArray:
        """Return (voxels, axes, 3) terms, each of which has a mean of zero over the sphere."""
        mean, spread = (values[:, None] for values in self._invariants(gamma))
        decay, limited = np.exp(-mean.clip(*self._limits[0])), spread.clip(*self._limits[1])
        deviation = gamma @ self._deviation.T * (limited / spread)
        return np.stack([deviation, decay * deviation, deviation**2 - limited**2], axis=-1)


def _least_absolute(terms: NDArray, values: NDArray, weights: NDArray) -> NDArray:
    """Return the coefficients of least absolute deviations, by reweighted least squares."""
    residuals = np.ones(len(values))
    for _ in range(_REWEIGHTINGS):
        weighted = terms.T * (weights / np.maximum(np.abs(residuals), _LEAST_RESIDUAL))
        coefficients = np.linalg.lstsq(weighted @ terms, weighted @ values, rcond=1e-10)[0]
        residuals = values - terms @ coefficients
    return np.asarray(coefficients)
