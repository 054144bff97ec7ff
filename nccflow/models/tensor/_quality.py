"""How far each voxel's tensor can be trusted: the screening of its data, residuals and flags."""

import enum

import numpy as np
from numpy.typing import NDArray

from nccflow.core import CEILINGS
from nccflow.kernels import kernel
from nccflow.ncc import xi_of_mean, xi_of_signal


class TensorFlag(enum.IntFlag):
    """The bits of `TensorFit.flags`. A voxel without trouble, or outside the mask, has none."""

    NOT_FITTED = 1
    """A value is not finite, no b=0 value is positive, or the fit diverged. Outputs are zero."""
    CLIPPED = 2
    """A measurement is saturated, or a b=0 value is not positive."""
    NOT_POSITIVE = 4
    """An eigenvalue is held at zero by the constraint, or is negative without it."""
    TOO_FAST = 8
    """An eigenvalue reaches `max_diffusivity`."""
    LOW_SIGNAL = 16
    """Even the lowest shell is lost in the noise."""
    NOT_CONVERGED = 32
    """The solver stopped before it reached its tolerance."""

    __module__ = "nccflow.models"


_NOT_FITTED, _CLIPPED = int(TensorFlag.NOT_FITTED), int(TensorFlag.CLIPPED)


@kernel
def screen(signal: NDArray, b0_volumes: NDArray, peaks: NDArray, flags: NDArray) -> None:
    """Divide each row of `signal` by its peak, in place, and flag the rows that are invalid."""
    for v in range(len(signal)):
        peak, zero = 0.0, 0.0
        for j in range(signal.shape[1]):
            zero += signal[v, j] * 0.0  # NaN unless every value is finite.
        for j in range(signal.shape[1]):
            peak = signal[v, j] if signal[v, j] > peak else peak
        empty = 0
        for j in b0_volumes:
            empty += signal[v, j] <= 0.0
        if zero != 0.0 or not 1e-300 < peak < 1e150 or 0 < empty == len(b0_volumes):
            flags[v] = _NOT_FITTED
            continue
        flags[v] = _CLIPPED if empty or peak in CEILINGS else 0
        peaks[v] = peak
        for j in range(signal.shape[1]):
            signal[v, j] /= peak


@kernel
def sum_ncc_residuals(
    model: NDArray,
    signal: NDArray,
    sigma: NDArray,
    scales: NDArray,
    n_coils: NDArray,
    tables: NDArray,
    floor_free: bool,
    squares: NDArray,
    chi_square: NDArray,
) -> None:
    """Write the sums of squared residuals, plain and divided by each one's variance xi sigma².

    A `floor_free` model predicts the noiseless signal, whose NCC mean the data is compared with.
    Any other predicts that mean itself.
    """
    for v in range(len(signal)):
        n, precision = n_coils[v], 1.0 / sigma[v]
        plain, weighted = 0.0, 0.0
        for j in range(signal.shape[1]):
            mean = model[v, j] * precision / scales[j]
            if floor_free:
                xi = xi_of_signal(tables, n, mean)
                mean = np.sqrt(2.0 * n + mean * mean - xi)
            else:
                xi = xi_of_mean(tables, n, mean)
            square = (signal[v, j] * precision / scales[j] - mean) ** 2
            plain += square * scales[j] ** 2
            weighted += square / xi
        squares[v], chi_square[v] = plain * sigma[v] ** 2, weighted
