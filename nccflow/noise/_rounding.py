"""How an image was rounded when it was stored as integers, perhaps with a scale factor."""

import numpy as np

from nccflow.noise._air import fit_air
from nccflow.noise._series import Series

_NEGLIGIBLE_STEP = 0.025  # In sigmas. Half of it moves a signal of one sigma by 2%.


def rounding_step(series: Series) -> float:
    """Return the spacing of the lattice that the values lie on, or 0 if there is none."""
    x, y, z = np.nonzero(series.measured)
    every = np.s_[:: max(len(x) * len(series.volumes) // 200_000, 1)]
    sample = np.abs(series.data[x[every], y[every], z[every]][:, series.volumes]).astype(float)
    levels = np.unique(sample)[:64]
    if len(levels) < 3 or len(np.unique(sample)) > sample.size / 2:
        return 0.0
    # The smallest gap has floating-point error, so the step is refined on the highest level.
    step = levels[-1] / np.rint(levels[-1] / np.diff(levels).min())
    on_lattice = np.abs(levels / step - np.rint(levels / step)).max() < 0.01
    return float(step) if on_lattice else 0.0


def rounding_offset(series: Series, sigma: float) -> float:
    """Return how much too low the stored values are: half a step if the air shows truncation.

    Near the noise floor the signal moves twice as far as the mean magnitude, or more.
    """
    step = rounding_step(series)
    air = fit_air(series, step, None) if step > _NEGLIGIBLE_STEP * sigma else None
    return 0.0 if air is None else air.fit.shift
