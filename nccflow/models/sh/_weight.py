"""The penalty weight of an SH fit, by generalised cross-validation (Craven and Wahba 1979).

The score estimates the error at a direction that was left out, and needs no noise level, so it
serves raw and denoised data alike. It is summed over a sample of voxels.

Near the noise floor a magnitude holds only a share f of the information of a Gaussian measurement,
so the weight s smooths a likelihood fit as much as s / f smooths a linear fit of the magnitudes.
Each voxel is scored at that weight. Air has no information, and so no say.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.models.sh._solver import Modes

_STEP = np.log(2) / 3
_GRID = np.exp(_STEP * np.arange(-72, 25))  # In units of the weight that halves the smoothest mode.
_MOST_SHIFT = 30  # Steps of the grid: a voxel with less information is scored as if it had that.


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
    power *= _votes(y, power.sum(axis=1))[:, None]

    shifts = np.zeros(len(y), int)
    if information is not None:
        least = np.exp(-_STEP * _MOST_SHIFT)
        shifts = np.rint(-np.log(np.maximum(information, least)) / _STEP).astype(int)
    weights = _GRID / modes.roughness[rough].min()
    lost = 1 - modes.gains(weights)[:, rough]
    freedom = y.shape[1] - len(rough) + lost.sum(axis=1)
    scoring = np.column_stack([lost**2, np.ones(len(weights))]) / freedom[:, None] ** 2
    score = np.zeros(len(weights))
    for shift in np.unique(shifts):
        felt = np.minimum(np.arange(len(weights)) + shift, len(weights) - 1)
        score += (scoring @ power[shifts == shift].sum(axis=0))[felt]
    if not score.min() > 0:
        return 0.0
    # With few voxels the score is flat and its minimum erratic: average over all that fit.
    # The prior is flat in the logarithm of the fit's degrees of freedom.
    gains = modes.gains(weights)
    kept = gains.sum(axis=1)
    support = (score.min() / score) ** (y.size / 2) * (gains * (1 - gains)).sum(axis=1) / kept
    return float(np.exp(np.interp(-support @ kept / support.sum(), -kept, np.log(weights))))


def _votes(y: NDArray, power: NDArray) -> NDArray[np.float64]:
    """Give bright voxels more say than air, and no voxel more than the 98th percentile has."""
    say = np.abs(y.mean(axis=1))
    loudest = np.quantile(say * power, 0.98, method="higher")
    return np.minimum(say, loudest / np.maximum(power, np.finfo(float).tiny))
