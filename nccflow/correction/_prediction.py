"""Predict a volume from the others of its group, by a Gaussian process over directions.

In each voxel the values are jointly normal, with a covariance that falls with the angle between
two directions (Andersson and Sotiropoulos 2015). Its inverse P gives all that is needed:
`P @ values / diag(P)` is each value less its prediction from the others.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

from nccflow.kernels import kernel

_FREE = 1e6  # The variance of a voxel's mean, over that of the noise: in effect unlimited.
_START = np.log([1.0, 1.5, 1.0])
# The logarithms of the variance over directions, of how fast its correlation falls with the
# angle, and of the variance over b. The upper limits keep the noise from being taken for zero.
_BOUNDS = np.log([(1e-3, 2e3), (0.3, 8.0), (1e-3, 2e3)])
_SAMPLE = 4000  # Voxels that fix three numbers well.
_FILL_STEPS = 12


def fit_precision(
    values: NDArray, usable: NDArray[np.bool_], bvals: NDArray, directions: NDArray
) -> NDArray[np.float32]:
    """Return P for (volumes, voxels) `values`, in units of the noise that it leaves.

    The covariance is the likeliest for the `usable` voxels. Misalignment counts as noise, so the
    prediction starts near the mean of the others and grows sharper as the volumes come together.
    """
    count = len(values)
    chosen = np.flatnonzero(usable)
    sample = values[:, chosen[:: len(chosen) // _SAMPLE + 1]].astype(float)
    if not bvals.all() or count < 4 or sample.shape[1] < count:
        return mean_precision(count)
    sample -= sample.mean(axis=0)
    power = np.mean(sample**2, axis=0)
    if not np.median(power) > 0:
        return mean_precision(count)
    sample /= np.sqrt(power + np.median(power))  # A few bright voxels must not decide.
    scatter = sample @ sample.T
    sines = 1 - (directions @ directions.T) ** 2
    slope = np.log(bvals) - np.log(bvals).mean()

    def factor(logs: NDArray) -> tuple[NDArray, bool]:
        angular, sharpness, radial = np.exp(logs)
        covariance = angular * np.exp(-sharpness * sines) + radial * np.outer(slope, slope)
        return linalg.cho_factor(covariance + _FREE + np.eye(count), check_finite=False)

    def cost(logs: NDArray) -> float:
        root = factor(logs)
        residual = np.trace(linalg.cho_solve(root, scatter, check_finite=False))
        return (count - 1) * np.log(residual) + 2 * np.log(np.diag(root[0])).sum()

    options = {"eps": 1e-3, "ftol": 1e-5, "maxiter": 20}
    best = optimize.minimize(cost, _START, method="L-BFGS-B", bounds=_BOUNDS, options=options).x
    return linalg.cho_solve(factor(best), np.eye(count)).astype(np.float32)


def levels_of(values: NDArray, known: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return the mean of each of (volumes, voxels), as if it were known wherever any is."""
    seen = np.where(known, values, 0).astype(float)
    counts = known.sum(axis=0)
    shape = seen.sum(axis=0) / np.maximum(counts, 1)
    shape *= np.count_nonzero(counts) / max(shape.sum(), 1e-300)
    sums, expected = seen.sum(axis=1), known @ shape
    levels = sums / np.maximum(expected, 1e-300)
    valid = (sums > 0) & (expected > 0)
    return np.where(valid, levels, np.median(levels[valid]) if valid.any() else 1)


def learn_precision(
    values: NDArray, known: NDArray[np.bool_], bvals: NDArray, directions: NDArray
) -> NDArray[np.float32]:
    """Return `fit_precision` for a sample of the brain in which some values are not known."""
    values = np.array(values, np.float32, order="C")
    fill_missing(values, np.ascontiguousarray(known), mean_precision(len(values)))
    counts = known.sum(axis=0)
    return fit_precision(values, counts >= np.median(counts), bvals, directions)


def mean_precision(count: int) -> NDArray[np.float32]:
    """Return the P that predicts each volume by the mean of the others."""
    return (np.eye(count) - 1 / (count + 1 / _FREE)).astype(np.float32)


@kernel
def fill_missing(values: NDArray, known: NDArray, precision: NDArray) -> None:
    """Overwrite each value that is not `known` with its prediction from those that are.

    Both arrays are (volumes, voxels). A voxel where nothing is known is left as it is.
    """
    count = len(values)
    n_known = np.zeros(values.shape[1], np.int32)
    for v in range(count):
        for n in range(len(n_known)):
            n_known[n] += known[v, n]
    column, block = np.empty(count, np.float32), np.empty((count, count), np.float32)
    missing, work = np.empty(count, np.int64), np.empty((4, count), np.float32)
    for n in range(len(n_known)):
        if n_known[n] == 0 or n_known[n] == count:
            continue
        size, mean = 0, np.float32(0)
        for v in range(count):
            column[v] = values[v, n]
            if known[v, n]:
                mean += column[v] / np.float32(n_known[n])
            else:
                missing[size] = v
                size += 1
        for v in range(count):
            column[v] = column[v] - mean if known[v, n] else 0
        for i in range(size):
            row, total = precision[missing[i]], np.float32(0)
            for v in range(count):
                total -= row[v] * column[v]
            work[1, i] = total
            for j in range(size):
                block[i, j] = row[missing[j]]
        _solve(block, work, size)
        for i in range(size):
            values[missing[i], n] = mean + work[0, i]


@kernel
def _solve(matrix: NDArray, work: NDArray, size: int) -> None:
    """Put in `work[0]` the solution for the right side `work[1]`, by conjugate gradients."""
    x, residual, direction, product = work[0], work[1], work[2], work[3]
    norm = 0.0
    for i in range(size):
        x[i], direction[i] = 0, residual[i]
        norm += residual[i] * residual[i]
    enough = 1e-6 * norm
    for _ in range(min(size, _FILL_STEPS)):
        curvature = 0.0
        for i in range(size):
            total = np.float32(0)
            for j in range(size):
                total += matrix[i, j] * direction[j]
            product[i] = total
            curvature += total * direction[i]
        if norm <= enough or curvature <= 0:
            return
        step, before, norm = norm / curvature, norm, 0.0
        for i in range(size):
            x[i] += step * direction[i]
            residual[i] -= step * product[i]
            norm += residual[i] * residual[i]
        for i in range(size):
            direction[i] = residual[i] + norm / before * direction[i]
