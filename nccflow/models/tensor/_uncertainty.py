"""Standard errors of tensor metrics, by first-order propagation through the Hessian.

A fit that weights the log signal j by w_j has the expected Hessian H = W' diag(w) W, and the
covariance H⁻¹ W' diag(w² var) W H⁻¹, where var_j is the variance of that log signal. All but the
unweighted fits have w = 1 / var, which leaves H⁻¹ (Koay et al. 2007, 2008).
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.models.tensor._objective import COLUMN, ROW, with_products

_LEAST_PIVOT = 1e-12  # Keeps the Hessian invertible where some signals have decayed to nothing.


def propagate(
    matrix: NDArray,
    system: NDArray,
    snr: NDArray,
    n_coils: NDArray,
    weighted: bool,
    scales: ArrayLike = 1.0,
) -> NDArray[np.float64]:
    """Return var(MD), var(FA), and the covariance of V1 along V2 and V3 as (22, 33, 23).

    Parameters
    ----------
    matrix
        (measurements, 7) design.
    system
        (voxels, 12) eigenvalues, in the design's units, and eigenvectors.
    snr
        (voxels,) S0 over the noise's standard deviation.
    n_coils
        (voxels,) N for a likelihood fit, or 0 for Gaussian noise. A magnitude at the SNR theta
        holds close to the share theta² / (theta² + N) of a Gaussian sample's information.
    weighted
        False for LLS and CLLS.
    scales
        The factor on the noise of each measurement.
    """
    by_voxel = np.ascontiguousarray(system.T)  # Voxels last, so that NumPy's inner loops are long.
    evals, evecs = by_voxel[:3], by_voxel[3:].reshape(3, 3, -1)
    left, right = evecs[ROW], evecs[COLUMN]
    dyads = left * right
    exponent = matrix[:, :6] @ np.einsum("kiv,iv->kv", dyads, 2 * evals)
    information = np.exp(np.clip(exponent, -60, 60, out=exponent), out=exponent)
    information /= np.reshape(scales, (-1, 1)) ** 2
    if np.any(n_coils):
        information *= information / (information + n_coils / snr**2)

    # The gradients of the four quantities; an off-diagonal element stands for two.
    gradients = np.zeros((7, 4, len(system)))
    gradients[:6, 0] = (ROW == COLUMN)[:, None] / 3
    gradients[:6, 1] = np.einsum("kiv,iv->kv", dyads, _fa_gradient(evals))
    gaps = np.maximum(evals[0] - evals[1:], 1e-12)
    gradients[:6, 2:] = (left[:, :1] * right[:, 1:] + right[:, :1] * left[:, 1:]) / (2 * gaps)
    gradients[[1, 3, 4]] *= 2

    # Each quantity's error, as a combination of independent errors of unit variance.
    if weighted:
        errors = _whiten(with_products(matrix)[: len(matrix), 7:].T @ information, gradients)
    else:
        errors = (
            np.tensordot(np.linalg.pinv(matrix).T, gradients, 1) / np.sqrt(information)[:, None]
        )
    variances = np.einsum("kiv,kiv->iv", errors, errors)
    covariance = np.einsum("kv,kv->v", errors[:, 2], errors[:, 3])
    return (np.vstack([variances, covariance]) / snr**2).T


def _whiten(hessians: NDArray, gradients: NDArray) -> NDArray:
    """Overwrite `gradients` with L⁻¹ times them; L L' are the (28, voxels) packed Hessians."""
    rows = [hessians[i * (i + 1) // 2 :][: i + 1] for i in range(7)]
    floor = _LEAST_PIVOT * hessians[-1]
    for i, row in enumerate(rows):
        for j in range(i):
            row[j] = (row[j] - np.einsum("kv,kv->v", row[:j], rows[j][:j])) / rows[j][j]
        row[i] = np.sqrt(np.maximum(row[i] - np.einsum("kv,kv->v", row[:i], row[:i]), floor))
        gradients[i] = (gradients[i] - np.einsum("kv,kiv->iv", row[:i], gradients[:i])) / row[i]
    return gradients


def _fa_gradient(evals: NDArray) -> NDArray:
    """Return the derivative of FA = sqrt(3/2) |deviation| / |evals|; zero where FA is."""
    deviation = evals - evals.mean(axis=0)
    spread, size = (np.einsum("iv,iv->v", a, a) + 1e-100 for a in (deviation, evals))
    return np.sqrt(1.5 * spread / size) * (deviation / spread - evals / size)


def cone_angle(covariance: NDArray, confidence: float, freedom: float) -> NDArray[np.float64]:
    """Return the half-angle in degrees of the circular cone that holds V1 with `confidence`.

    `covariance` ends in (22, 33, 23) from `propagate`. Its scale was estimated with `freedom`
    degrees of freedom, which is infinite if the noise level is known.
    """
    a, b, c = np.moveaxis(covariance, -1, 0)
    total = a + b
    minor_share = 0.5 - np.hypot((a - b) / 2, c) / (total + 1e-300)

    # The squared error is `total` times r² (share cos² + (1 - share) sin²), at a uniform angle.
    shares = np.linspace(0, 0.5, 33)
    cos2 = np.cos((np.arange(64) + 0.5) * np.pi / 128) ** 2
    factors = np.outer(shares, cos2) + np.outer(1 - shares, 1 - cos2)
    low, high = np.full(len(shares), -30.0), np.full(len(shares), 30.0)
    for _ in range(40):
        middle = (low + high) / 2
        r2 = np.exp(middle)[:, None] / factors
        beyond = np.exp(-r2 / 2) if np.isinf(freedom) else (1 + r2 / freedom) ** (-freedom / 2)
        narrow = beyond.mean(axis=1) > 1 - confidence
        low, high = np.where(narrow, middle, low), np.where(narrow, high, middle)
    radius = np.sqrt(total * np.interp(minor_share, shares, np.exp(high)))
    return np.degrees(np.minimum(radius, np.pi / 2))
