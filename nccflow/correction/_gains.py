"""Drift and steps in the scanner's gain, from the mean of each volume (after Vos et al. 2017).

The logarithm of that mean depends on the b-value and, since the brain as a whole is a little
anisotropic, on the direction. Only a change over time that these cannot explain counts as gain.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow._gradients import group_bvals

_SIGNIFICANT = 4.5  # In standard errors. Many steps are tried, so 2 would find false ones.
_LEAST_ERROR = 0.003  # Of a volume's mean: pulsation and spin history change it by as much.
_LEAST_STEP = 0.02
_LEAST_SPIKE = 0.1  # One volume alone must be this far off.
_MOST_TERMS = 8
_SHELL_VOLUMES = 3  # With fewer at each b-value, the decay is taken as one smooth curve.
_TENSOR_VOLUMES = 10


def gains_over_time(
    levels: NDArray, bvals: NDArray, directions: NDArray, times: NDArray
) -> NDArray[np.float64]:
    """Return the gain of each volume of a run, relative to the first."""
    count = len(levels)
    if count < 4:
        return np.ones(count)
    logs, known = np.log(levels), _tissue_terms(bvals, directions)
    t = (times - times[0]) / (times[-1] - times[0])
    # Runs that were put end to end begin with a b=0 image, so of equal steps the latest is taken.
    steps = np.tri(count)[:, :1:-1]
    candidates = np.column_stack([t, t**2, steps, np.eye(count)])
    least = np.r_[0, 0, np.full(count - 2, _LEAST_STEP), np.full(count, _LEAST_SPIKE)]
    chosen: list[int] = []
    while len(chosen) < _MOST_TERMS:
        design = np.hstack([known, candidates[:, chosen]])
        freedom = count - np.linalg.matrix_rank(design) - 1
        if freedom < 3:
            break
        both = np.column_stack([logs, candidates])
        both -= design @ np.linalg.lstsq(design, both)[0]
        misfit, free = both[:, 0], both[:, 1:]
        norms = np.sum(free**2, axis=0)
        sizes = np.where(norms > 1e-6, misfit @ free / np.maximum(norms, 1e-6), 0)
        explained = sizes**2 * norms * (np.abs(sizes) >= least)
        best = int(np.argmax(explained >= (1 - 1e-6) * explained.max()))
        left = misfit - sizes[best] * free[:, best]
        variance = min(left @ left, count * (1.4826 * np.median(np.abs(left))) ** 2 * 2) / freedom
        if explained[best] <= _SIGNIFICANT**2 * (1 + 4 / freedom) * max(variance, _LEAST_ERROR**2):
            break
        chosen.append(best)
    terms = candidates[:, chosen]
    found = terms @ np.linalg.lstsq(np.hstack([known, terms]), logs)[0][known.shape[1] :]
    return np.exp(found - found[0])


def _tissue_terms(bvals: NDArray, directions: NDArray) -> NDArray:
    """Return the (volumes, terms) by which the log of the mean varies under a steady gain."""
    x, y, z = directions.T
    shape = np.column_stack([x * y, x * z, y * z, x * x - z * z, y * y - z * z])
    shells = group_bvals(np.flatnonzero(bvals), bvals)
    b = bvals / max(bvals.max(), 1)
    terms = [bvals == 0, shape * np.sqrt(b)[:, None]]
    if shells and min(map(len, shells)) < _SHELL_VOLUMES and len(shells) > 4:
        return np.column_stack([*terms, bvals > 0, b, b**2, b**3, np.sqrt(b), shape * b[:, None]])
    for shell in shells:
        inside = np.isin(np.arange(len(b)), shell)
        terms += [inside, inside * b]
        if len(shell) >= _TENSOR_VOLUMES:
            terms.append(shape * inside[:, None])
    return np.column_stack(terms).astype(float)
