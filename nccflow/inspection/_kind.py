"""Images that are no magnitude series at all: a phase, or a map computed from a series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.inspection._findings import OVERRIDE, Finding
from nccflow.inspection._summary import sample_voxels

_LEAST_VALUES = 200  # With fewer non-zero values, the kind of image is not judged.
# The maxima of phase images that are stored from 0 up.
_PHASE_MAXIMA = (2 * np.pi, 360.0, 4095.0, 65535.0)
_MASKED = 0.1  # Least share of zeros in a map that was computed inside a mask.
_TISSUE_ADC = (4e-4, 1.6e-3)  # The range of the median ADC of tissue, in mm²/s.
# The range of an FA map's maximum; a negative eigenvalue allows sqrt(3/2).
_HIGHEST_FA = (0.8, 1.23)


# The words of a DICOM ImageType that mark an image as something else. "DERIVED" alone does not:
# some scanners say that of every diffusion series.
_LABELS = {
    "a phase image": {"P", "PHASE", "PHASE MAP", "PHASE_MAP"},
    "the imaginary part of an image": {"IMAGINARY"},
    "an ADC map": {"ADC", "EADC", "ADC_MAP", "EXP"},
    "an FA map": {"FA", "COLFA", "FA_MAP", "DIFFUSION_ANISO"},
    "a map of tensors": {"TENSOR"},
    "an image computed for another b-value": {"CALC_BVALUE"},
}


def check_labels(metadata: Mapping[str, Any]) -> list[Finding]:
    """Find an image whose BIDS metadata says that it is no magnitude series."""
    for key in ("ImageType", "ImageTypeText", "ComplexImageComponent"):
        value = metadata.get(key, [])
        words = value if isinstance(value, list) else str(value).split("\\")
        for what, labels in _LABELS.items():
            if found := labels & {str(word).strip().upper() for word in words}:
                return _refusal(f"The image is {what}, since its {key} has {min(found)}")
    is_angle = metadata.get("Units") == "rad"
    return _refusal("The image is a phase image, since its Units are rad") if is_angle else []


def check_kind(data: NDArray) -> list[Finding]:
    what = None if data.dtype.kind == "c" else _identify(data)
    return [] if what is None else _refusal(f"The image looks like {what}")


def _refusal(cause: str) -> list[Finding]:
    message = f"{cause}; give the magnitude series, or {OVERRIDE} if it is one."
    return [Finding("not-magnitude", "refused", message)]


def _identify(data: NDArray) -> str | None:
    sample = sample_voxels(data).astype(float)
    sample = np.where(np.isfinite(sample), sample, 0)
    values = sample[sample != 0]
    if len(values) < _LEAST_VALUES:
        return None
    low, middle, high = np.quantile(values, [0.005, 0.5, 0.995])
    lows, highs = np.quantile(sample, [0.005, 0.995], axis=0)
    # Real-valued data has negative noise too, but its brightest volume is far above it.
    if (
        low < -0.5 * high
        and lows[highs.argmax()] < -0.5 * highs.max()
        and np.mean(values < 0) > 0.2
    ):
        return (
            "a phase image, or a real or imaginary part, since its values are as often negative "
            "as positive"
        )
    if low >= 0 and _is_wrapped(sample, values.max()):
        return "a phase image, since its values fill one full turn in every volume"
    if data.shape[3] == 6 and _is_tensor(sample):
        return "a map of tensors, since three of its six volumes are as often negative as positive"
    if data.shape[3] > 1 or len(values) > (1 - _MASKED) * sample.size:
        return None
    if _TISSUE_ADC[0] < middle < _TISSUE_ADC[1] and high < 5e-3:
        return "an ADC map, since it is one masked volume with the diffusivities of tissue"
    if low >= 0 and _HIGHEST_FA[0] < np.nanmax(data) < _HIGHEST_FA[1] and _spans_like_fa(data):
        return "an FA map, since it is one masked volume with values from 0 to 1"
    return None


def _is_wrapped(sample: NDArray, top: float) -> bool:
    """A magnitude's histogram thins out towards its top, where that of a phase is cut off."""
    if not any(0.98 * turn < top < 1.001 * turn for turn in _PHASE_MAXIMA):
        return False
    counts = np.maximum(np.count_nonzero(sample, axis=0), 1)
    highest = np.sum((sample > 0.9 * top) & (sample < top), axis=0) / counts
    lowest = np.sum((sample > 0) & (sample < 0.1 * top), axis=0) / counts
    return bool(np.median(highest) > max(0.015, 0.4 * np.median(lowest)))


def _is_tensor(sample: NDArray) -> bool:
    negative = np.sum(sample < 0, axis=0) / np.maximum(np.count_nonzero(sample, axis=0), 1)
    return bool(np.sum(negative > 0.25) == 3 and np.sum(negative < 0.1) == 3)


def _spans_like_fa(data: NDArray) -> bool:
    """FA runs from near 0 in fluid to over a half in white matter, a wider range than signal."""
    values = data[np.isfinite(data) & (data > 0)]
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
    return bool(middle < 0.4 and high > 4 * low and high > 0.45)
