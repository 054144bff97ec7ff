"""How close an image is to a reference. Complex images are compared by their magnitudes."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from nccflow.core import InputError

__all__ = ["fsim", "relative_error", "snr", "ssim"]


def relative_error(
    reference: ArrayLike, image: ArrayLike, *, mask: ArrayLike | None = None
) -> float:
    """Return ‖image - reference‖ / ‖reference‖ inside `mask`."""
    truth, test, inside = _prepare(reference, image, mask)
    return float(np.linalg.norm((test - truth)[inside]) / np.linalg.norm(truth[inside]))


def snr(reference: ArrayLike, image: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Return 20 log10(‖reference‖ / ‖image - reference‖) inside `mask`, in dB."""
    error = relative_error(reference, image, mask=mask)
    return -20 * math.log10(error) if error else math.inf


def ssim(reference: ArrayLike, image: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Return the mean structural similarity (Wang et al. 2004), which is 1 for equal images.

    The window is a Gaussian of 1.5 pixels, and the dynamic range is that of the reference.
    Pixels whose window would leave the image do not count.
    """
    truth, test, inside = _prepare(reference, image, mask)
    span = np.ptp(truth) or np.abs(truth).max()
    c1, c2 = (0.01 * span) ** 2, (0.03 * span) ** 2
    x, y, xx, yy, xy = (
        ndimage.gaussian_filter(values, 1.5, radius=5)
        for values in (truth, test, truth**2, test**2, truth * test)
    )
    index = _similarity(x, y, c1) * (2 * (xy - x * y) + c2) / (xx - x**2 + yy - y**2 + c2)
    core = tuple(slice(5, -5) if n > 10 else slice(None) for n in truth.shape)
    return float(index[core][inside[core]].mean())


def fsim(reference: ArrayLike, image: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Return the feature similarity of 2-D images (Zhang et al. 2011); it is 1 for equal images.

    Its constants assume grey levels up to 255, so the reference's maximum is scaled to that.
    """
    truth, test, inside = _prepare(reference, image, mask)
    if truth.ndim != 2:
        raise InputError(f"FSIM is defined for 2-D images, not {truth.ndim}-D; give one slice.")
    step = max(round(min(truth.shape) / 256), 1)
    pair = [
        ndimage.uniform_filter(values, step)[::step, ::step] * (255 / np.abs(truth).max())
        for values in (truth, test)
    ]
    scharr = np.outer([3, 10, 3], [1, 0, -1]) / 16
    slopes = [np.hypot(*(ndimage.convolve(x, k) for k in (scharr, scharr.T))) for x in pair]
    features = [_phase_congruency(x) for x in pair]
    index = _similarity(features[0], features[1], 0.85) * _similarity(slopes[0], slopes[1], 160)
    weights = (np.maximum(*features) + 1e-12) * inside[::step, ::step]
    return float(np.average(index, weights=weights))


def _similarity(a: NDArray, b: NDArray, constant: float) -> NDArray:
    return (2 * a * b + constant) / (a**2 + b**2 + constant)


def _phase_congruency(image: NDArray) -> NDArray:
    """Return Kovesi's (1999) measure, from log-Gabor filters at four scales and orientations."""
    u, v = np.ix_(*map(fft.fftfreq, image.shape))
    radius, angle = np.maximum(np.hypot(u, v), 1e-12), np.arctan2(v, u)
    wavelengths = np.array([6, 12, 24, 48])[:, None, None]
    bands = np.exp(-0.5 * (np.log(radius * wavelengths) / math.log(0.55)) ** 2)
    bands /= 1 + (radius / 0.45) ** 30
    spectrum = fft.fft2(image)
    energy, amplitude = np.zeros(image.shape), np.full(image.shape, 1e-4)
    for direction in np.arange(4) * np.pi / 4:
        off = np.angle(np.exp(1j * (angle - direction)))
        filters = bands * np.exp(-0.5 * (off / (np.pi / 4 / 1.2)) ** 2)
        responses = fft.ifft2(spectrum * filters)
        total = responses.sum(axis=0)
        aligned = responses * total.conj() / (np.abs(total) + 1e-4)
        # The finest scale is mostly noise, whose energy over all scales is Rayleigh distributed.
        power = np.median(np.abs(responses[0]) ** 2) / math.log(2) / np.sum(filters[0] ** 2)
        tau = math.sqrt(power * np.sum(filters.sum(axis=0) ** 2) / 2)
        noise = tau * (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)) / 1.7
        energy += np.maximum((aligned.real - np.abs(aligned.imag)).sum(axis=0) - noise, 0)
        amplitude += np.abs(responses).sum(axis=0)
    return energy / amplitude


def _prepare(
    reference: ArrayLike, image: ArrayLike, mask: ArrayLike | None
) -> tuple[NDArray, NDArray, NDArray[np.bool_]]:
    truth, test = (
        np.asarray(np.abs(x) if np.iscomplexobj(x) else x, np.float64) for x in (reference, image)
    )
    inside = np.ones(truth.shape, bool) if mask is None else np.asarray(mask) != 0
    if not truth.shape == test.shape == inside.shape:
        raise InputError(
            f"The reference has shape {truth.shape}, the image {test.shape} and the mask "
            f"{inside.shape}; give them on one grid."
        )
    if not truth[inside].any():
        raise InputError("The reference is zero throughout the mask; give one with an object.")
    return truth, test, inside
