"""Coil sensitivities from the centre of k-space, by ESPIRiT (Uecker et al. 2014)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nccflow.kernels import map_chunks

_KERNEL = {2: 5, 3: 4}  # The width of the k-space kernel, by the number of dimensions.
_SIGNAL = 0.02  # Singular values below this share of the largest are not signal.
_OBJECT = 0.5  # Maps are zero below this eigenvalue; it is low as rapid phase changes lower them.
_POWER_STEPS = 6  # Iterations of the power method for the leading eigenvector.


def espirit(calibration: NDArray, shape: tuple[int, ...], num_threads: int = 1) -> NDArray:
    """Return (coils, *shape) maps of unit length, and zero where there is no object.

    `calibration` is a fully sampled box (coils, *box) around the origin of k-space, with noise
    of standard deviation 1. The maps carry the phase of the low-resolution image.
    """
    lags, taper = _projection_kernel(calibration), _tapered(calibration)
    maps = np.empty((len(calibration), *shape), np.complex64)

    def work(rows: slice) -> None:
        operator = _evaluate(lags, shape, rows)
        vector = _evaluate(taper, shape, rows)
        for _ in range(_POWER_STEPS):
            vector = np.einsum("ij...,j...->i...", operator, vector)
            eigenvalue = np.sqrt((vector.real**2 + vector.imag**2).sum(axis=0))
            vector *= 1 / np.maximum(eigenvalue, 1e-20)
        maps[:, rows] = vector * (eigenvalue > _OBJECT)

    map_chunks(work, shape[0], max(2048 * shape[0] // maps[0].size, 1), num_threads)
    return maps


def low_resolution(calibration: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return the low-resolution images (coils, *shape) of a box of k-space."""
    return _evaluate(_tapered(calibration), shape, slice(None))


def _tapered(calibration: NDArray) -> NDArray:
    taper, box = calibration, calibration.shape[1:]
    for axis, n in enumerate(box):
        # A triangle's point spread is positive, so dark regions do not ring into a change of sign.
        window = np.maximum(1 - np.abs(np.arange(n, dtype=np.float32) - n // 2) / ((n + 1) // 2), 0)
        taper = taper * window.reshape((n,) + (1,) * (len(box) - axis - 1))
    return taper


def _projection_kernel(calibration: NDArray) -> NDArray:
    """Return (coils, coils, *lags): the convolution that projects k-space on its signal space."""
    n_coils, *box = calibration.shape
    size = tuple(min(_KERNEL[len(box)], (n + 3) // 3) for n in box)
    windows = sliding_window_view(calibration, size, axis=tuple(range(1, len(box) + 1)))
    rows = np.moveaxis(windows, 0, len(box)).reshape(-1, n_coils * np.prod(size))
    values, vectors = np.linalg.eigh(rows.T @ rows.conj())
    # The largest eigenvalue that noise alone would give (Marchenko and Pastur 1967).
    noise = 2 * (np.sqrt(rows.shape[0]) + np.sqrt(rows.shape[1])) ** 2
    floor = max(_SIGNAL**2 * values[-1], noise)
    basis = vectors[:, values >= min(floor, 0.01 * values[-1])]
    projector = (basis @ basis.conj().T).reshape(n_coils, *size, n_coils, *size)
    lags = np.zeros((n_coils, n_coils, *[2 * n - 1 for n in size]), np.complex64)
    for source in np.ndindex(size):
        target = tuple(slice(n - 1 - s, 2 * n - 1 - s) for n, s in zip(size, source, strict=True))
        lags[(slice(None),) * 2 + target] += np.moveaxis(projector[(..., *source)], -1, 1)
    return lags / np.float32(np.prod(size))


def _evaluate(coefficients: NDArray, shape: tuple[int, ...], rows: slice) -> NDArray:
    """Sum a short centred Fourier series over its last axes, on some `rows` of the grid."""
    first = coefficients.ndim - len(shape)
    for axis, n in enumerate(shape):
        terms = coefficients.shape[first]
        places = (np.arange(n) - n // 2)[rows if axis == 0 else slice(None)]
        waves = np.exp(2j * np.pi / n * np.outer(np.arange(terms) - terms // 2, places))
        coefficients = np.tensordot(coefficients, waves.astype(np.complex64), (first, 0))
    return coefficients
