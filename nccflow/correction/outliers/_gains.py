"""Drift and steps in the scanner's gain, from the mean of each volume (after Vos et al. 2017).

The logarithm of that mean depends on the b-value and, since the brain as a whole is a little
anisotropic, on the direction. Only a change over time that these cannot explain counts as gain.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.core.shells import group_bvals

_SIGNIFICANT = 4.5  # In standard errors. Many steps are tried, so 2 would find false ones.
_LEAST_ERROR = 0.003  # Relative error of a volume's mean, from pulsation and spin history.
_BUNDLE = 0.06  # A mean with more anisotropy is that of one bundle: brains have 0.01 to 0.035.
_LEAST_STEP = 0.02
_LEAST_SPIKE = 0.1  # One volume alone must be this far off.
_USUAL_ANISOTROPY, _USUAL_DRIFT = 0.03, 0.03  # Prior deviations of the log of the mean.
_FEW = 0.25  # If so few weighted volumes come before a step, they are the ones that are off.
_MOST_TERMS = 8
_SHELL_VOLUMES = 3  # With fewer at each b-value, the decay is taken as one smooth curve.
_TENSOR_VOLUMES = 10
_DECAY_MARGIN = 1.3  # Widens the range of possible decay, for noise and for other directions.
_USUAL_DECAY = 0.8  # The slope of the log signal near b=1000, over its mean slope from b=0.


def gains_over_time(
    levels: NDArray, bvals: NDArray, directions: NDArray, times: NDArray, is_tube: bool = False
) -> tuple[NDArray[np.float64], float]:
    """Return each volume's gain over the first one's, and the largest ambiguous step."""
    count = len(levels)
    if count < 4:
        return np.ones(count), 0.0
    free, shapes = _tissue_terms(bvals, directions)
    t = (times - times[0]) / (times[-1] - times[0])
    # Runs that were put end to end begin with a b=0 image, so of equal steps the latest is taken.
    steps = np.tri(count)[:, :1:-1]
    terms = np.column_stack([free, shapes, t, t * (t - 1), steps, np.eye(count)])
    first = free.shape[1] + shapes.shape[1]
    least = np.r_[
        np.zeros(first + 2), np.full(count - 2, _LEAST_STEP), np.full(count, _LEAST_SPIKE)
    ]
    # Many tables sweep from one pole to the other, so drift and anisotropy can look alike. Rows
    # that hold each term to its usual size keep the two from growing large and cancelling.
    anisotropy = _anisotropy(np.log(levels), free, shapes, bvals > 0)
    if not is_tube and anisotropy < _BUNDLE:
        anisotropy = 0.0
    error = max(_LEAST_ERROR, anisotropy)  # No tensor describes a bundle above the noise floor.
    usual = np.full(shapes.shape[1] + 2, max(_USUAL_ANISOTROPY, 2 * anisotropy))
    usual[-2:] = _USUAL_DRIFT
    priors = np.eye(len(usual), terms.shape[1], free.shape[1]) * error / usual[:, None]
    rows, logs = np.vstack([terms, priors]), np.r_[np.log(levels), np.zeros(len(usual))]
    chosen = list(range(first))
    while len(chosen) < first + _MOST_TERMS:
        freedom = count - np.linalg.matrix_rank(terms[:, chosen]) - 1
        if freedom < 3:
            break
        both = np.column_stack([logs, rows])
        both -= rows[:, chosen] @ np.linalg.lstsq(rows[:, chosen], both)[0]
        residual, new = both[:, 0], both[:, 1:]
        norms = np.sum(new**2, axis=0)
        sizes = np.where(norms > 1e-6, residual @ new / np.maximum(norms, 1e-6), 0)
        explained = sizes**2 * norms * (np.abs(sizes) >= least)
        best = int(np.argmax(explained >= (1 - 1e-6) * explained.max()))
        left = (residual - sizes[best] * new[:, best])[:count]
        variance = min(left @ left, count * (1.4826 * np.median(np.abs(left))) ** 2 * 2) / freedom
        if explained[best] <= _SIGNIFICANT**2 * (1 + 4 / freedom) * max(variance, error**2):
            break
        chosen.append(best)
    sizes = np.linalg.lstsq(rows[:, chosen], logs)[0][first:]
    found, ambiguous, is_b0 = terms[:, chosen[first:]] @ sizes, 0.0, bvals == 0
    for column, size in zip(chosen[first:], sizes, strict=True):
        after = terms[:, column] > 0
        if first + 2 <= column < first + count and is_b0.any() and not is_b0[after].any():
            # No b=0 image tells which side of this step is off, and the wrong one would bias MD.
            ambiguous = max(ambiguous, abs(float(np.expm1(size))))
            if np.mean(~after[~is_b0]) <= _FEW:
                found[is_b0] += size
    return np.exp(found - found[0]), ambiguous


def gain_between_runs(ratio: float, decay: float) -> float:
    """Return the gain of a shell whose signal is `ratio` times that of a nearby, earlier shell.

    `decay` is the log of the ratio that the earlier shell's ADC predicts. The log of the signal is
    convex in b, so anything from none to all of that may be decay, and is not taken for gain.
    """
    if abs(np.log(ratio) - decay / 2) < _DECAY_MARGIN * abs(decay) / 2:
        return 1.0
    return float(ratio / np.exp(_USUAL_DECAY * decay))


def _anisotropy(logs: NDArray, free: NDArray, shapes: NDArray, weighted: NDArray) -> float:
    """Return the deviation of `logs` over the directions."""
    if not weighted.any():
        return 0.0
    both = np.column_stack([logs, shapes])
    both -= free @ np.linalg.lstsq(free, both)[0]
    fitted = both[:, 1:] @ np.linalg.lstsq(both[:, 1:], both[:, 0])[0]
    # A step or a spike also leaks into the fit, but leaves at least as much outside it.
    excess = np.mean(fitted[weighted] ** 2) - np.mean((both[:, 0] - fitted)[weighted] ** 2)
    return float(np.sqrt(max(excess, 0)))


def _tissue_terms(bvals: NDArray, directions: NDArray) -> tuple[NDArray, NDArray]:
    """Return the terms in b and in direction by which the log of the mean varies at steady gain."""
    x, y, z = directions.T
    shape = np.column_stack([x * y, x * z, y * z, x * x - z * z, y * y - z * z])
    shells = group_bvals(np.flatnonzero(bvals), bvals)
    b = bvals / max(bvals.max(), 1)
    decay, shapes = [bvals == 0], [shape * np.sqrt(b)[:, None]]
    if shells and min(map(len, shells)) < _SHELL_VOLUMES and len(shells) > 4:
        decay += [bvals > 0, b, b**2, b**3, np.sqrt(b)]
        shapes.append(shape * b[:, None])
    else:
        for shell in shells:
            inside = np.isin(np.arange(len(b)), shell)
            decay += [inside, inside * np.round(bvals / bvals[shell].mean() - 1, 2)]
            if len(shells) > 1 and len(shell) >= _TENSOR_VOLUMES:
                shapes.append(shape * inside[:, None])
    return np.column_stack(decay).astype(float), np.hstack(shapes)
