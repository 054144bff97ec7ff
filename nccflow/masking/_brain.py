"""A mask of the brain, or of a phantom, from the mean b=0 and mean weighted images."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import InputError
from nccflow.ncc import fill_nearest

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

_OUTER_THRESHOLD, _INNER_THRESHOLD = 0.3, 0.48  # The background is 0, and typical tissue is 1.
_OPENING = 0.045  # The radius of the opening, over the object's width: 6 mm in a brain.
_BIAS_SCALE = 0.25  # The scale on which the coils' sensitivity varies, over the object's width.


def brain_mask(
    data: NDArray, gtab: GradientTable | None, *, voxel_size: Sequence[float]
) -> NDArray[np.bool_]:
    """Return the voxels of an (x, y, z, volumes) series that belong to the object.

    Fluid is bright only at b=0 and the scalp is faint in weighted images, so the two means are
    each scaled from the background to the local level of tissue, capped and averaged. An opening
    then parts the brain from the scalp and the eyes. An image without background is kept whole.
    No step depends on the units of the values or of `voxel_size`.
    """
    is_b0 = np.ones(data.shape[3], bool) if gtab is None else gtab.b0s_mask
    means = [_mean(data, np.flatnonzero(group)) for group in (is_b0, ~is_b0) if group.any()]
    measured = np.sum(means, axis=0) > 0
    if not np.any(measured):
        raise InputError("The image holds no signal, only zeros or NaN; check the file.")
    if 0.9 < measured.mean() < 1:  # A few blank lines are not the background.
        means = list(np.moveaxis(fill_nearest(np.stack(means, axis=-1), measured), -1, 0))
    # A handful of slices need not be neighbours, so they count as too far apart for any filter.
    spacing = np.where(np.array(measured.shape) < 5, 1e6, 1) * voxel_size
    means = [ndimage.gaussian_filter(mean, 0.45 * min(voxel_size) / spacing) for mean in means]
    images = [image for image in map(_normalise, means) if image is not None]
    if not images or (len(means) == 2 and _lacks_air(*means)):
        return _fill_holes(measured)
    rough = _score(images) > _OUTER_THRESHOLD
    width = _width(rough, voxel_size)
    score = _score(_bias_corrected(images, rough, _BIAS_SCALE * width / spacing))
    return _fill_holes(_opened(score * measured, _OPENING * width, spacing))


def _mean(data: NDArray, volumes: NDArray) -> NDArray[np.float64]:
    total = np.zeros(data.shape[:3], order="F")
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
    sums = np.cumsum(ordered - ordered.mean())[:-1]
    return int(np.argmax(sums**2 / (sizes * (ordered.size - sizes)))) + 1


def _lacks_air(b0: NDArray, weighted: NDArray) -> bool:
    """Return whether even the darkest voxels hold signal, which diffusion weighting lowers."""
    darkest = b0 <= np.percentile(b0, 3)
    level = np.median(b0[darkest])
    return bool(level > 1.3 * np.median(weighted[darkest]) and level > 0.05 * np.percentile(b0, 90))


def _score(images: list[NDArray]) -> NDArray:
    return np.mean([np.clip(image, 0, 1) for image in images], axis=0)


def _width(found: NDArray[np.bool_], size: Sequence[float]) -> float:
    """Return the square root of the area of the largest cross-section."""
    planes = ((0, 1), (0, 2), (1, 2))
    return max(found.sum(axis=(a, b)).max() * size[a] * size[b] for a, b in planes) ** 0.5


def _bias_corrected(
    images: list[NDArray], tissue: NDArray[np.bool_], window: NDArray
) -> list[NDArray]:
    """Divide by the local level of tissue, which the coils raise at the scalp and lower within."""
    size = 2 * (window // 2).astype(int) + 1

    def blur(values: NDArray) -> NDArray:
        return ndimage.uniform_filter(ndimage.uniform_filter(values, size), size)

    share = blur(tissue.astype(float)) + 0.02
    levels = ((blur(np.minimum(image, 2) * tissue) + 0.02) / share for image in images)
    return [image / np.maximum(level, 0.5) for image, level in zip(images, levels, strict=True)]


def _opened(score: NDArray, radius: float, spacing: NDArray) -> NDArray[np.bool_]:
    """Keep the large components that survive an opening, with their original surface."""
    found = score > _OUTER_THRESHOLD
    solid = _fill_holes(score > _INNER_THRESHOLD)
    box = _bounding_box(found | solid)  # Distances take long, and nothing else can be near.
    core = ndimage.distance_transform_edt(solid[box], spacing) > radius
    if core.sum() <= 0.25 * found.sum():  # The object itself is thin.
        return _large_components(found)
    distance = ndimage.distance_transform_edt(~_large_components(core), spacing)
    found[box] &= distance <= radius + 1.5 * spacing.min()
    return _large_components(found)


def _bounding_box(mask: NDArray[np.bool_]) -> tuple[slice, ...]:
    """Return the box that holds a mask and one more voxel on each side."""
    boxes = ndimage.find_objects(mask.view(np.uint8))
    return tuple(slice(max(x.start - 1, 0), x.stop + 1) for x in boxes[0]) if boxes else ()


def _large_components(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel("K"))
    sizes[0] = 0
    return mask & (sizes >= 0.1 * sizes.max())[labels]


def _fill_holes(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Fill the small gaps that are enclosed, apart from where a thin slab cuts through them."""
    outside = np.ones(mask.shape, bool)
    slab = int(np.argmin(mask.shape))
    outside[tuple(slice(None) if axis == slab else slice(1, -1) for axis in range(3))] = False
    labels, _ = ndimage.label(~mask)
    is_hole = np.bincount(labels.ravel("K")) < 0.1 * mask.sum()
    is_hole[labels[outside]] = False
    return mask | is_hole[labels]
