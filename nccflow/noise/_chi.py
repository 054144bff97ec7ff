"""Maximum likelihood for magnitudes without signal, whose squares are gamma distributed.

The level of real noise changes across the image, and pooling all levels would read as a smaller
N. So the samples are split into strata of one level each, which share N. The likelihood is that
of histograms whose edges lie between the stored integers, which allows for rounding exactly.
Some scanners round down and others to the nearest integer; the likelihood tells which.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from nccflow.core import MIN_COILS

MAX_COILS = 128.0  # The upper bound of the fitted N.
_STRATUM_WIDTH = 0.04  # In log power: far less than the spread of the noise itself.
_LEAST_SAMPLES = 100  # Strata with fewer values are left out.
_BINS = 40  # Histogram bins of each stratum.
# A fitted N between this and 1 is set to 1. One complex channel has N=1 and a real part 0.5, so
# such a value comes from a non-uniform noise level.
_NEARLY_RICIAN = 0.9


class ChiFit(NamedTuple):
    """Central chi noise, as fitted."""

    sigma: float
    """The median over the samples."""
    n_coils: float
    distance: float
    """The largest gap between the observed and the fitted cumulative distribution."""
    n_samples: int
    shift: float
    """How much too low the stored values are on average: 0, or half a step."""
    histogram: dict[str, Any]


def fit_chi(
    samples: NDArray, level: NDArray, step: float, keep_zeros: bool, n_coils: float | None
) -> ChiFit | None:
    """Fit (voxels, volumes) magnitudes; return None if they are too few.

    Parameters
    ----------
    level
        The mean square around each voxel. It must not depend on that voxel's own samples, or
        each stratum would be a truncated distribution.
    step
        The step of the rounding, or 0.
    keep_zeros
        Whether zeros are rounded noise. If not, the fit is conditional on a value above zero.
    n_coils
        N, if it is known.
    """
    labels = np.floor(np.log(level / np.median(level)) / _STRATUM_WIDTH + 0.5)
    strata = [samples[labels == label].ravel().astype(float) for label in np.unique(labels)]
    strata = [np.sort(values if keep_zeros else values[values > 0]) for values in strata]
    strata = [values for values in strata if len(values) >= _LEAST_SAMPLES and values[-1] > 0]
    if not strata:
        return None
    sizes = np.array([len(values) for values in strata])
    power = np.array([np.mean(values**2) for values in strata])
    means = np.array([np.mean(values) for values in strata])
    spread = np.average([np.var(v**2) for v in strata] / power**2, weights=sizes)
    guess = n_coils or float(np.clip(1 / max(spread, 1e-9), MIN_COILS, MAX_COILS))
    lowest = -step / 2 if keep_zeros else step / 2

    if spread < 1 / (4 * MAX_COILS):  # A constant, not noise.
        return None

    quantiles = special.gammaincinv(guess, np.linspace(0.005, 0.995, _BINS - 1)) / guess
    edges = _snap(np.sqrt(np.outer(power, quantiles)), step)
    below = np.array([np.searchsorted(*pair) for pair in zip(strata, edges, strict=True)])
    counts = np.diff(below, prepend=0, append=sizes[:, None])

    def cdf(parameters: NDArray, at: NDArray, shift: float) -> NDArray:
        factor, n = np.exp(parameters[0]), n_coils or np.exp(parameters[1])
        rate = n / (factor * mean_square(shift)[:, None])
        cut = 0.0 if lowest <= 0 else special.gammainc(n, rate * (lowest + shift) ** 2)
        return np.asarray(
            (special.gammainc(n, rate * np.maximum(at + shift, 0) ** 2) - cut) / (1 - cut)
        )

    def mean_square(shift: float) -> NDArray:
        return np.asarray(power + 2 * shift * means + shift**2)

    def cost(parameters: NDArray, shift: float) -> float:
        shares = np.diff(cdf(parameters, edges, shift), prepend=0, append=1)
        return float(-np.sum(counts * np.log(np.maximum(shares, 1e-12))) / sizes.sum())

    bounds = [(-1.0, 1.0), (np.log(MIN_COILS), np.log(MAX_COILS))]
    fits = {
        shift: optimize.minimize(cost, [0.0, np.log(guess)], (shift,), bounds=bounds, tol=1e-11)
        for shift in {0.0, step / 2}
    }
    evidence = (fits[0.0].fun - fits[step / 2].fun) * sizes.sum()
    shift = step / 2 if evidence > 5 else 0.0
    best = fits[shift].x
    n = float(n_coils or np.clip(np.exp(best[1]), MIN_COILS, MAX_COILS))
    if _NEARLY_RICIAN < n < 1 and n_coils is None:
        return fit_chi(samples, level, step, keep_zeros, 1.0)
    middle = np.quantile(mean_square(shift), 0.5, weights=sizes, method="inverted_cdf")
    gaps = np.sum(below - sizes[:, None] * cdf(best, edges, shift), axis=0) / sizes.sum()

    pooled = np.concatenate(strata)
    shown = _histogram_edges(pooled, step)
    histogram = {
        "Edges": shown.tolist(),
        "Observed": (np.histogram(pooled, shown)[0] / len(pooled) / np.diff(shown)).tolist(),
        "Fitted": (
            np.diff(sizes @ cdf(best, shown, shift)) / len(pooled) / np.diff(shown)
        ).tolist(),
    }
    sigma = float(np.sqrt(middle * np.exp(best[0]) / (2 * n)))
    return ChiFit(sigma, n, float(np.abs(gaps).max()), len(pooled), shift, histogram)


def _snap(edges: NDArray, step: float) -> NDArray:
    """Move edges to the nearest point half way between two stored values."""
    return (np.floor(edges / step) + 0.5) * step if step else edges


def _histogram_edges(values: NDArray, step: float) -> NDArray:
    low, high = np.quantile(values, [0.0005, 0.999])
    width = np.ceil((high - low) / _BINS / step + 1e-9) * step if step else (high - low) / _BINS
    return np.asarray(low - step / 2 + width * np.arange(int((high - low) / width) + 2))
