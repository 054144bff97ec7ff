"""Turn complex data into real data with Gaussian noise, by removing a smooth phase.

The phase of each slice of each volume is that of a Gaussian average of each voxel's neighbours.
Leaving the voxel itself out keeps its noise centred on zero. It also makes the sum of the real
parts a cross-validation score, which picks the width of the average for each slice. Each slice has
a phase of its own, which tells the axis of the slices.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import InputError
from nccflow.kernels import map_items
from nccflow.noise._series import Series

_WIDTHS = (0.7, 1.2, 2.0, 3.5)  # Candidate standard deviations of the Gaussian, in voxels.
_IMAGINARY_LIMIT = (
    3.5  # An imaginary part beyond this many sigma is signal that the average missed.
)
_SAMPLE = 20_000  # Values sampled to check a phase image.
_SAMPLED_VOLUMES = 8  # Volumes sampled to find the slice axis.
_LIKE_MAGNITUDE = 0.9  # A phase image that correlates more than this with the magnitude is refused.
# An axis whose phase coherence is under this share of the third's is the slice axis.
_COHERENT = 0.9
_DARK = 0.7  # Below this many sigmas the phase is almost random, so over a tenth turn out negative.
_LEAST_DARK = 500  # Fewest such values on which the phase is judged.
_LEAST_NEGATIVE = 0.02  # If a smaller share of them is negative, the phase was filtered.


def check_phase(phase: ArrayLike, data: ArrayLike, series: Series) -> NDArray:
    """Return the phase of a magnitude series on its four axes."""
    values = np.asarray(phase)
    if series.data.dtype.kind == "c":
        raise InputError("The data is complex and has its own phase; leave out phase.")
    if values.shape != np.shape(data) or values.dtype.kind not in "fiu":
        raise InputError(
            f"The phase must be real with the data's shape {np.shape(data)}, "
            f"not {values.dtype} of shape {values.shape}."
        )
    largest = max(float(np.fmax.reduce(values, None)), -float(np.fmin.reduce(values, None)))
    if largest > 2 * np.pi + 0.01:
        raise InputError(f"The phase reaches {largest:.4g}; convert it to radians.")
    values = values.reshape(series.data.shape)
    voxels = np.argwhere(series.measured)
    at = tuple(voxels[:: len(voxels) * len(series.volumes) // _SAMPLE + 1].T)
    angles, sizes = (np.nan_to_num(x[at][:, series.volumes]).ravel() for x in (values, series.data))
    if not np.ptp(angles):
        raise InputError(
            "The phase image is blank; give the phase that belongs to this series, or none."
        )
    if np.ptp(sizes) and abs(np.corrcoef(angles, sizes)[0, 1]) > _LIKE_MAGNITUDE:
        raise InputError(
            "The image given as the phase is a magnitude image; give the phase that belongs to "
            "this series, or none."
        )
    return values


def real_part(
    series: Series, phase: NDArray | None, sigma: NDArray | None, num_threads: int | None
) -> NDArray[np.float32]:
    """Return the series without its phase. Volumes that are not used become magnitudes."""
    real: NDArray[np.float32] = np.empty(series.data.shape, np.float32, order="F")

    def values_of(volume: int) -> NDArray[np.complex64]:
        image = np.where(series.measured, series.data[..., volume], 0) / np.float32(series.unit)
        if phase is not None:
            image = image * np.exp(1j * np.nan_to_num(phase[..., volume]).astype(np.float32))
        return np.asarray(image, np.complex64)

    sampled = series.volumes[:: len(series.volumes) // _SAMPLED_VOLUMES + 1]
    axis = _slice_axis(map(values_of, sampled))

    def convert(volume: int) -> tuple[int, int]:
        """Return the number of dark values, and how many of them are negative."""
        if volume not in series.volumes:
            real[..., volume] = np.abs(series.data[..., volume])
            return 0, 0
        rotated = np.moveaxis(_remove_phase(np.moveaxis(values_of(volume), axis, 2)), 2, axis)
        values, dark = rotated.real, np.zeros(0)
        if sigma is not None:
            level, size = sigma / series.unit, np.abs(rotated)
            is_dark = (size > 0) & (size < _DARK * level)
            # A scanner may blank the phase of the background.
            dark = values[is_dark if phase is None else is_dark & (phase[..., volume] != 0)]
            missed = (np.abs(rotated.imag) > _IMAGINARY_LIMIT * level) | (
                values < -_IMAGINARY_LIMIT * level
            )
            values = np.where(missed, size, values)
        real[..., volume] = values * series.unit
        return len(dark), int(np.sum(dark < 0))

    dark, negative = np.sum(map_items(convert, range(real.shape[-1]), num_threads), axis=0)
    if dark >= _LEAST_DARK and negative < _LEAST_NEGATIVE * dark:
        raise InputError(
            "The phase is smooth even where the image holds only noise, so it was filtered or is "
            "no phase, and cannot remove the noise floor; give the magnitude alone."
        )
    return real


def _slice_axis(images: Iterable[NDArray]) -> int:
    """Return the axis along which neighbours clearly agree least in phase, or else the third."""
    coherence, total = np.zeros((2, 3))
    for image in images:
        for axis in range(3):
            along = np.moveaxis(image, axis, 0)
            products = along[1:] * along[:-1].conj()
            coherence[axis] += abs(products.sum())
            total[axis] += np.abs(products).sum()
    shares = coherence / np.maximum(total, np.finfo(float).tiny)
    return int(shares.argmin()) if shares.min() < _COHERENT * shares[2] else 2


def _remove_phase(image: NDArray) -> NDArray:
    for axis in (0, 1):  # Motion during the diffusion gradients adds a steep ramp.
        along = np.moveaxis(image, axis, 0)
        slope = np.angle(np.sum(along[1:] * along[:-1].conj(), axis=(0, 1)))
        along *= np.exp(-1j * np.arange(len(along))[:, None, None] * slope)
    best, score = image.copy(), np.full(image.shape[2], -np.inf)
    for width in _WIDTHS:
        taps = np.arange(-round(2.5 * width), round(2.5 * width) + 1)
        around = image
        for axis in (0, 1):
            around = ndimage.convolve1d(
                around, np.exp(-0.5 * (taps / width) ** 2), axis, mode="constant"
            )
        around = around - image
        size = np.abs(around)
        rotated = np.where(size > 0, image * around.conj() / np.maximum(size, 1e-30), np.abs(image))
        total = rotated.real.sum(axis=(0, 1), dtype=float)
        better = total > score
        best[:, :, better], score[better] = rotated[:, :, better], total[better]
    return best
