"""The least-squares image from whole lines of k-space and the coils' maps: SENSE.

Pruessmann et al. (1999). After a transform along the lines, each column of the image is a small
problem of its own, which is solved exactly. So any choice of lines will do, and the noise of each
pixel follows from the same matrix. Lines and maps are (columns, coils, length) throughout.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from nccflow.kernels import centred_ifft
from nccflow.recon._coils import calibration_region, estimated_coils, mix
from nccflow.recon._operators import Cartesian

# Relative ridge on the diagonal, so that single precision can factor a singular matrix.
_RIDGE = 1e-5
# The peak SNR to which a calibration scan is scaled, so that its noise is negligible.
_CALIBRATION_SNR = 1e4


def extended(lines: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Continue the outermost steps of a pattern of lines to the edges of k-space.

    The coils cannot supply what partial Fourier left out. Those lines count as measured zeros,
    which keeps the problem as well posed as that of the whole pattern. So does one line in the
    gap across the edge of k-space, if that is wider than the steps beside it.
    """
    rows, result = np.flatnonzero(lines), lines.copy()
    if len(rows) > 1:
        low, high = rows[1] - rows[0], rows[-1] - rows[-2]
        result[rows[0] :: -low] = result[rows[-1] :: high] = True
        first, last = np.flatnonzero(result)[[0, -1]]
        if (gap := first + len(lines) - last) > max(low, high):
            result[(last + gap // 2) % len(lines)] = True
    return result


def _gram(lines: NDArray[np.bool_]) -> NDArray[np.complex64]:
    """Return Fᴴ F, for the transform F of a column to `lines`."""
    places = np.arange(len(lines))
    spread = np.fft.ifft(np.fft.ifftshift(lines)).astype(np.complex64)
    return spread[np.subtract.outer(places, places)]


def back_project(lines: NDArray, maps: NDArray | None) -> NDArray[np.complex64]:
    """Return Aᴴ of one image's `lines`, as (columns, length)."""
    images = centred_ifft(lines, 1)
    if maps is not None:
        images *= maps.conj()
    return images.sum(axis=1)


def unfold(
    projections: NDArray, maps: NDArray, lines: NDArray[np.bool_]
) -> tuple[NDArray[np.complex64], NDArray[np.float32]]:
    """Return the images of back `projections` (columns, length, images), and their variance.

    The variance (columns, length) is that of a pixel for a variance of 1 in the `lines` that
    were measured. Both are zero where the maps are.
    """
    assumed = extended(lines)
    power = np.sum(maps.real**2 + maps.imag**2, axis=1)
    if assumed.all():
        inverse = (power > 0) / np.maximum(power, np.float32(1e-20))
        return projections * inverse[..., None], inverse * np.float32(lines.mean())
    gram = _gram(assumed)
    # The zeros hold no noise, and the lines that remain give a pixel about their share of it.
    share = np.count_nonzero(lines) / np.count_nonzero(assumed)
    images, variance = np.zeros_like(projections), np.zeros_like(power)
    for column, coils in enumerate(maps):
        if not len(seen := np.flatnonzero(power[column])):
            continue
        normal = (coils[:, seen].conj().T @ coils[:, seen]) * gram[seen][:, seen]
        normal.flat[:: len(seen) + 1] *= 1 + _RIDGE
        root = lapack.ctrtri(lapack.cpotrf(normal, lower=1, clean=1)[0], lower=1)[0]
        images[column, seen] = root.conj().T @ (root @ projections[column, seen])
        variance[column, seen] = share * np.sum(root.real**2 + root.imag**2, axis=0)
    return images, variance


def odd_even_products(lines: NDArray, sides: NDArray, calibration: NDArray) -> NDArray:
    """Return for each EPI shot a profile with the phase of its reversed less its forward lines.

    With that phase removed, the coils' maps explain the most of a column's data. `lines` is
    (shots, columns, coils, length); `sides` (shots, length) is 1 for a forward line, -1 for a
    reversed one and 0 for none; and `calibration` is k-space (coils, columns, length).
    """
    products = np.zeros(lines.shape[:2], complex)
    if not calibration.any() or not lines.any():
        return products
    scaled = calibration * (_CALIBRATION_SNR / np.abs(calibration).max())
    measured = np.asarray(calibration.any(axis=0))
    centre = calibration_region(Cartesian(measured, measured.shape), scaled)
    coils = estimated_coils(centre, np.eye(len(scaled)), measured.shape, 1)
    assert coils.maps is not None
    maps, matrix = coils.maps.swapaxes(0, 1), coils.matrix / np.abs(lines).max()
    for pattern in np.unique(sides != 0, axis=0):
        shots = np.flatnonzero(((sides != 0) == pattern).all(axis=1))
        halves = np.empty((2, *measured.shape, len(shots)), np.complex64)
        for n, shot in enumerate(shots):
            virtual = mix(matrix, lines[shot].swapaxes(0, 1)).swapaxes(0, 1)
            for half, side in zip(halves, (1, -1), strict=True):
                half[..., n] = back_project(virtual * (sides[shot] == side), maps)
        products[shots] = np.sum(unfold(halves[0], maps, pattern)[0].conj() * halves[1], axis=1).T
    return products
