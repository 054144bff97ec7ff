"""From a measured map, which is wrapped, noisy at the edge and unknown beyond, to a whole field."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import InputError
from nccflow.ncc import fill_nearest

_SIGNAL = 0.2  # Of the brain's median magnitude. Below it lie air and bone, whose phase is noise.
_SPIKE = 30.0  # In Hz from the local median, which even a steep field follows more closely.
_LEAST_SHARE = 0.5  # Of the brain, in which the map must hold a measurement.
_SMOOTHING = 0.5  # The Gaussian's width in voxels, against noise.
_EXTENSION = 2.0  # Its width beyond the measurement, where nearest neighbours leave steps.


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A gradient-echo measurement of the field (Jezzard and Balaban 1995), on its own grid."""

    hertz: NDArray
    affine: NDArray
    magnitude: NDArray | None = None
    period: float | None = None
    """The range in Hz after which the values wrap around, if they do."""


def whole_field(
    measured: FieldMap, brain: NDArray[np.bool_], *, brain_only: bool
) -> NDArray[np.float32]:
    """Return the field in Hz in every voxel of the map, from those of the head or of `brain`."""
    hertz = measured.hertz
    known = np.isfinite(hertz) & ~ndimage.binary_opening(hertz == 0)  # Masked maps hold zeros.
    if brain_only:
        known &= brain
    if measured.magnitude is not None:
        known &= measured.magnitude > _SIGNAL * np.median(measured.magnitude[brain])
    # Parts that do not touch cannot be unwrapped against each other.
    labels = ndimage.label(known)[0]
    known &= labels == np.bincount(labels[brain & known], minlength=1).argmax()
    if (known & brain).sum() < _LEAST_SHARE * brain.sum():
        raise InputError(
            "The field map or its magnitude is empty in most of the brain; check that they are "
            "the right images."
        )
    hertz = np.where(known, hertz, 0).astype(float)
    if measured.period:
        hertz = _unwrapped(hertz, known, measured.period)
        # The scanner tunes itself to the brain, so the whole turns are those that centre it.
        hertz -= measured.period * np.round(np.median(hertz[known & brain]) / measured.period)
    hertz = fill_nearest(hertz, known)
    known &= np.abs(hertz - ndimage.median_filter(hertz, 3)) < _SPIKE
    hertz = fill_nearest(hertz, known)
    hertz = np.where(known, hertz, ndimage.gaussian_filter(hertz, _EXTENSION, mode="nearest"))
    return ndimage.gaussian_filter(hertz, _SMOOTHING, mode="nearest").astype(np.float32)


def _unwrapped(hertz: NDArray, known: NDArray[np.bool_], period: float) -> NDArray:
    """Unwrap the most reliable voxels first (Abdul-Rahman et al. 2005)."""
    from skimage.restoration import unwrap_phase

    radians = (2 * np.pi * hertz / period + np.pi) % (2 * np.pi) - np.pi
    # The library gives the faces of an array a random order, so they are masked padding.
    padded = np.ma.array(np.pad(radians, 1), mask=~np.pad(known, 1))
    return unwrap_phase(padded, rng=0).filled(0)[1:-1, 1:-1, 1:-1] * period / (2 * np.pi)
