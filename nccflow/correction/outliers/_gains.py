"""Drift and steps in the scanner's gain, from the mean of each volume (after Vos et al. 2017).

The inspection's model decides what is gain, and not the effect of the b-value or the direction.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.correction._runs import Run
from nccflow.inspection import find_gain

_LEAST_STEP = 0.02  # A smaller step does too little harm for a warning.
_FEW = 0.25  # If so few weighted volumes come before a step, they are the ones that are off.
_DECAY_MARGIN = 1.3  # Widens the range of possible decay, for noise and for other directions.
_USUAL_DECAY = 0.8  # The slope of the log signal near b=1000, over its mean slope from b=0.


def gains_over_time(run: Run, levels: NDArray, valid: NDArray) -> tuple[NDArray[np.float64], float]:
    """Return each volume's gain over the first one's, and the largest ambiguous step."""
    if run.gtab is None or len(valid) < 4:
        return np.ones(len(run)), 0.0
    order = np.arange(len(run))
    gain = find_gain(run.data, run.gtab, levels, np.setdiff1d(order, valid[levels[valid] > 0]))
    found, ambiguous, is_b0 = gain.log_gain + gain.odd, 0.0, run.bvals == 0
    for start in np.flatnonzero(np.abs(gain.steps) >= _LEAST_STEP):
        if is_b0.any() and not is_b0[start:].any():
            # No b=0 image tells which side of this step is off, and the wrong one would bias MD.
            ambiguous = max(ambiguous, abs(float(np.expm1(gain.steps[start]))))
            if np.mean(order[~is_b0] < start) <= _FEW:
                found[is_b0] += gain.steps[start]
    return np.exp(found - found[0]), ambiguous


def gain_between_runs(ratio: float, decay: float) -> float:
    """Return the gain of a shell whose signal is `ratio` times that of a nearby, earlier shell.

    `decay` is the log of the ratio that the earlier shell's ADC predicts. The log of the signal is
    convex in b, so anything from none to all of that may be decay, and is not taken for gain.
    """
    if abs(np.log(ratio) - decay / 2) < _DECAY_MARGIN * abs(decay) / 2:
        return 1.0
    return float(ratio / np.exp(_USUAL_DECAY * decay))
