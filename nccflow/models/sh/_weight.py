"""The penalty weight of an SH fit, by generalised cross-validation (Craven and Wahba 1979).

The score estimates the error at a direction that was left out, and needs no noise level, so it
serves raw and denoised data alike. It is summed over a sample of voxels.

Near the noise floor a magnitude holds only a share f of the information of a Gaussian measurement,
so the weight s smooths a likelihood fit as much as s / f smooths a linear fit of the magnitudes.
Each voxel is scored at that weight. Air has no information, and so no influence.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.models.sh._solver import Modes

_STEP = np.log(2) / 3
_GRID = np.exp(_STEP * np.arange(-72, 25))  # In units of the weight that halves the smoothest mode.
_MAX_SHIFT = 30  # Steps of the grid: a voxel with less information is scored as if it had that.


def information_share(y: NDArray, sigma: NDArray, n_coils: NDArray) -> NDArray[np.float64]:
    """Return f for each row of magnitudes: the squared slope of y² over its variance."""
    power = np.maximum(np.mean(np.square(y), axis=1) / sigma**2 - 2 * n_coils, 0)
    return power / (power + n_coils)


def choose_weight(modes: Modes, y: NDArray, information: NDArray | None = None) -> float:
    """Return the weight for (voxels, measurements) `y`; `information` is f, or 1 if None."""
    rough = modes.roughness > 1e-9
    if not rough.any() or not len(y):
        return 0.0
    # The residual is split into the modes, and a last column for what no mode describes.
    along = y @ modes.patterns
    outside = np.square(y - along @ modes.patterns.T).sum(axis=1)
    power = np.column_stack([np.square(along[:, rough]), outside])
    power *= _voxel_weights(y, power.sum(axis=1))[:, None]

    shifts = np.zeros(len(y), int)
    if information is not None:
        least = np.exp(-_STEP * _MAX_SHIFT)
        shifts = np.rint(-np.log(np.maximum(information, least)) / _STEP).astype(int)
    weights = _GRID / modes.roughness[rough].min()
    lost = 1 - modes.gains(weights)[:, rough]
    residual_dof = y.shape[1] - len(rough) + lost.sum(axis=1)
    scoring = np.column_stack([lost**2, np.ones(len(weights))]) / residual_dof[:, None] ** 2
    score = np.zeros(len(weights))
    for shift in np.unique(shifts):
        effective = np.minimum(np.arange(len(weights)) + shift, len(weights) - 1)
        score += (scoring @ power[shifts == shift].sum(axis=0))[effective]
    if not score.min() > 0:
        return 0.0
    # With few voxels the score is flat and its minimum erratic: average over all that fit.
    # The prior is flat in the logarithm of the fit's degrees of freedom.
    gains = modes.gains(weights)
    model_dof = gains.sum(axis=1)
    posterior = (
        (score.min() / score) ** (y.size / 2) * (gains * (1 - gains)).sum(axis=1) / model_dof
    )
    return float(
        np.exp(np.interp(-posterior @ model_dof / posterior.sum(), -model_dof, np.log(weights)))
    )


def _voxel_weights(y: NDArray, power: NDArray) -> NDArray[np.float64]:
    """Weight voxels by their mean signal, with each contribution capped at the 98th percentile."""
    brightness = np.abs(y.mean(axis=1))
    cap = np.quantile(brightness * power, 0.98, method="higher")
    return np.minimum(brightness, cap / np.maximum(power, np.finfo(float).tiny))
