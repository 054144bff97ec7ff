"""A mask of the brain, or of a phantom, from the mean b=0 and mean weighted images."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import InputError
from nccflow.masking._morphology import (
    Mask,
    bounding_box,
    closed,
    depth_in_hull,
    dilated,
    distance_to,
    eroded,
    fill_holes,
    large_components,
    surrounded,
)
from nccflow.ncc import fill_nearest

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

# Thresholds are on a scale where the background is 0, CSF is 0.5 and tissue is 1.
_SIGNAL = 0.05  # Above this a cavity holds dark tissue, and not air.
_SURFACE = 0.3  # The edge of the object.
_TISSUE = 0.3  # In the weighted image: what the bias field is measured in, which excludes CSF.
_CORE = 0.48  # Just under CSF, and above the skull between the brain and the scalp.
# Lengths are fractions of the object's width, which is about 140 mm in an adult's head.
_BIAS_WINDOWS = 0.25, 0.4, 0.18  # Of the bias field: once in all the head, twice in the brain.
_BIAS_SAMPLES = 6  # The field is smooth, so it is sampled at only so many points of a window.
_OPENING = 0.045  # This radius is more than half the thickness of the scalp and the optic nerves.
_RAMP = 0.005, 0.06  # Between these distances from the opened mask, the threshold rises to 1.
_CLOSING = 0.05  # The radius that bridges sulci, veins and small dark lesions.
_SMOOTHING = 0.02  # The width of the Gaussian that smooths the surface.
_PIT_DEPTH = 0.04  # Below the convex hull. The hollows between the lobes are shallower.
_PIT_RADIUS = 0.15  # RMS. A lesion 6 cm across stays below it, and the skull base has 0.23 or more.
_LEAST_PIT = 1e-3  # Of the mask's volume. The closing fills smaller ones.
_SMALL_HOLE = 0.01  # Of the mask's volume. A larger hole may be the skull, under a bright scalp.
_LEAST_OPENED = 0.4  # Of the object's volume. An opening keeps about 0.7 of a head.
_SPECK, _SMOOTH_EDGE = 0.35, 0.45  # Levels of the blurred mask: under a half, so that none is lost.
_BIAS_PRIOR = 0.02  # The weight of a bias field of 1, which holds far from any tissue.
_LEAST_BIAS = 0.25  # A lower level is not the coils' doing, and dividing by it would raise noise.
_FEW_SLICES, _APART = 5, 1e6  # So few slices need not be neighbours, and count as this far apart.


def brain_mask(
    data: NDArray, gtab: GradientTable | None, *, voxel_size: Sequence[float]
) -> NDArray[np.bool_]:
    """Return the voxels of an (x, y, z, volumes) series that belong to the object.

    Fluid is bright only at b=0 and the scalp is faint in weighted images, so the two means are
    each scaled from the background to the local level of tissue, capped and averaged. An opening
    parts the brain from the scalp and the eyes. Dark places within its outline are then filled,
    and its surface is smoothed. An image without background is kept whole. No step depends on the
    units of the values or of `voxel_size`.
    """
    is_b0 = np.ones(data.shape[3], bool) if gtab is None else gtab.b0s_mask
    means = [_mean(data, np.flatnonzero(group)) for group in (is_b0, ~is_b0) if group.any()]
    measured = np.sum(means, axis=0) > 0
    if not np.any(measured):
        raise InputError("The image holds no signal, only zeros or NaN; check the file.")
    if 0.9 < measured.mean() < 1:  # A few blank lines are not the background.
        means = list(np.moveaxis(fill_nearest(np.stack(means, axis=-1), measured), -1, 0))
    spacing = np.where(np.array(measured.shape) < _FEW_SLICES, _APART, 1) * voxel_size
    means = [ndimage.gaussian_filter(mean, 0.45 * min(voxel_size) / spacing) for mean in means]
    images = [image * measured for image in map(_normalise, means) if image is not None]
    if not images or (len(means) == 2 and _lacks_air(*means)):
        return fill_holes(measured)
    rough = _score(images) > _SURFACE
    spacing = spacing / _width(rough, voxel_size)
    score = _score(_bias_corrected(images, rough, _BIAS_WINDOWS[0] / spacing))
    mask = large_components(score > _SURFACE)
    box = bounding_box(mask, np.ceil(2 * _SMOOTHING / spacing).astype(int))
    mask[box] = _extract([np.ascontiguousarray(x[box]) for x in images], score[box], spacing)
    return fill_holes(mask & measured)


def _extract(images: list[NDArray], score: NDArray, spacing: NDArray) -> Mask:
    """Return the brain in a head, or all of an object that is too thin for an opening."""
    head = large_components(score > _SURFACE)
    # The widest opening leaves out the face, which must not set the level of tissue. The narrowest
    # keeps the thin cortex around very large ventricles.
    for radius in (2 * _OPENING, _OPENING, _OPENING / 2):
        opened = dilated(_core(score, spacing, radius), spacing, radius)
        if opened.sum() > _LEAST_OPENED * head.sum():
            break
    else:
        return head
    for window in _BIAS_WINDOWS[1:]:
        images = _bias_corrected(images, opened, window / spacing)
    score, radius = _score(images), min(radius, _OPENING)
    labels, _ = ndimage.label(core := _core(score, spacing, radius))
    core &= np.isin(labels, np.unique(labels[opened]))
    distance = distance_to(core, spacing, radius + _RAMP[1]) - radius
    # What the opening cut off is thin. Thin brain is bright and near, and the scalp is neither.
    brain = fill_holes((distance <= 0) | (score > np.interp(distance, _RAMP, (_SURFACE, 1))))
    brain = large_components(brain & (_blurred(brain, spacing) > _SPECK))
    if not brain.any():
        return opened
    brain |= _pits(brain, spacing)
    outline = closed(brain, spacing, _CLOSING)
    brain |= (outline | surrounded(outline)) & (score > _SIGNAL)
    return large_components(_blurred(brain, spacing) > _SMOOTH_EDGE)


def _core(score: NDArray, spacing: NDArray, radius: float) -> Mask:
    """Return the large parts that survive an erosion."""
    return large_components(eroded(fill_holes(score > _CORE, _SMALL_HOLE), spacing, radius))


def _pits(brain: Mask, spacing: NDArray) -> Mask:
    """Return the compact dents in a surface, up to its convex hull. Dark lesions leave those."""
    depth = depth_in_hull(brain, spacing)
    labels, _ = ndimage.label(depth > _PIT_DEPTH)
    pits = np.zeros_like(brain)
    for label in np.flatnonzero(np.bincount(labels.ravel())[1:] > _LEAST_PIT * brain.sum()) + 1:
        pit = labels == label
        if (np.argwhere(pit) * spacing).var(axis=0).sum() < _PIT_RADIUS**2:
            pits |= pit
    return dilated(pits, spacing, 1.5 * _PIT_DEPTH) & (depth > 0) if pits.any() else pits


def _blurred(mask: Mask, spacing: NDArray) -> NDArray:
    return ndimage.gaussian_filter(mask.astype(np.float32), _SMOOTHING / spacing, truncate=3)


def _mean(data: NDArray, volumes: NDArray) -> NDArray:
    total = np.zeros(data.shape[:3], np.float32, order="F")
    for index in volumes:
        volume = np.abs(data[..., index])
        np.add(total, volume, out=total, where=np.isfinite(volume))
    return total / len(volumes)


def _normalise(image: NDArray) -> NDArray | None:
    """Scale an image from 0 in the background to 1 in tissue; None if the two do not differ."""
    values = np.sort(image, axis=None)
    split = otsu(np.sqrt(np.minimum(values, values[int(0.995 * (values.size - 1))])))
    if split == 0:
        return None
    background, tissue = np.median(values[:split]), np.median(values[split:])
    spread = 1.4826 * np.median(np.abs(values[:split] - background))
    if tissue - background <= 3.5 * spread:  # The halves of one Gaussian are 2.3 spreads apart.
        return None
    return (image - background) / (tissue - background)


def otsu(ordered: NDArray) -> int:
    """Return the size of the dark class by Otsu's (1979) criterion, or 0 for a flat image."""
    if ordered[-1] - ordered[0] <= 1e-3 * ordered[-1]:
        return 0
    sizes = np.arange(1.0, ordered.size)
    sums = np.cumsum(ordered - ordered.mean(dtype=float), dtype=float)[:-1]
    return int(np.argmax(sums**2 / (sizes * (ordered.size - sizes)))) + 1


def _lacks_air(b0: NDArray, weighted: NDArray) -> bool:
    """Return whether even the darkest voxels hold signal, which diffusion weighting lowers."""
    darkest = b0 <= np.percentile(b0, 3)
    level = np.median(b0[darkest])
    return bool(level > 1.3 * np.median(weighted[darkest]) and level > 0.05 * np.percentile(b0, 90))


def _score(images: list[NDArray]) -> NDArray:
    return np.mean([np.clip(image, 0, 1) for image in images], axis=0)


def _width(found: Mask, size: Sequence[float]) -> float:
    """Return the square root of the area of the largest cross-section."""
    planes = ((0, 1), (0, 2), (1, 2))
    return max(found.sum(axis=(a, b)).max() * size[a] * size[b] for a, b in planes) ** 0.5


def _bias_corrected(images: list[NDArray], tissue: Mask, window: NDArray) -> list[NDArray]:
    """Divide by the local level of tissue, which the coils raise at the scalp and lower within."""
    strides = np.maximum(window // _BIAS_SAMPLES, 1).astype(int)
    sampled = tuple(
        slice(min(x // 2, n - 1), None, x) for x, n in zip(strides, tissue.shape, strict=True)
    )
    size = 2 * (window / strides // 2).astype(int) + 1
    tissue = tissue[sampled] & (images[-1][sampled] > _TISSUE)

    def blur(values: NDArray) -> NDArray:
        return ndimage.uniform_filter(ndimage.uniform_filter(values, size), size) + _BIAS_PRIOR

    share, corrected = blur(tissue.astype(np.float32)), []
    for image in images:
        level = np.maximum(blur(np.minimum(image[sampled], 2) * tissue) / share, _LEAST_BIAS)
        for axis, (n, stride) in enumerate(zip(image.shape, strides, strict=True)):
            level = level.take(np.arange(n) // stride, axis, mode="clip")
        corrected.append(image / level)
    return corrected
