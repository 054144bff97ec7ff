"""The images of a pair, made comparable: averaged, on one grid and on one scale."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import InputError
from nccflow.correction._alignment import Alignment, Volumes
from nccflow.correction._runs import Run
from nccflow.correction._splines import QuinticSpline, linear
from nccflow.correction._warps import grid_points, transform
from nccflow.correction.registration import Group, RigidRegistration, make_level, spacings
from nccflow.correction.susceptibility._solver import EncodedImages

_MOST_IMAGES = 4  # More b=0 images add little to a field that is this smooth.
_SURFACE = 3  # Voxels at the brain's surface, which distortion may move out of a mask.
_F = np.float32


def mean_image(run: Run, threads: int) -> NDArray[np.float32]:
    """Return the mean of a run's first b=0 images, where the first lay."""
    chosen = np.flatnonzero(run.bvals == 0)[:_MOST_IMAGES]
    mean = run.volume(chosen[0])
    if not mean.max() > 0:
        raise InputError("The first b=0 image for the field is empty; remove that volume.")
    if len(chosen) > 1:
        few = replace(run, data=run.data[..., chosen], gtab=None)
        head = mean > mean.mean()
        volumes = Volumes([few], Alignment.still([few], head, None))
        group, poses = Group(volumes, np.arange(len(few)), threads), volumes.alignment.poses
        for spacing in spacings(head, run.voxel_size)[:2]:
            group.enter(make_level(head, run.voxel_size, spacing, None), spacing)
            group.refine(10, eddy=False, directional=False)
        poses[:] = poses @ np.linalg.inv(poses[0])
        points, count = grid_points(run.shape), np.ones(run.shape, _F)
        for volume in range(1, len(few)):
            found = volumes.read(volume, QuinticSpline(few.volume(volume)), points, None)
            mean += (found.values * found.covered).reshape(run.shape)
            count += found.covered.reshape(run.shape)
        mean /= count
    return mean


def on_grid(
    direction: EncodedImages, reference: Run, shifts: NDArray | None = None
) -> NDArray[np.float32]:
    """Return the first of the images on the reference grid, with NaN where it does not reach."""
    matrix = np.linalg.inv(direction.run.affine) @ direction.pose @ reference.affine
    at, jacobian = transform(matrix, grid_points(reference.shape)), _F(1)
    covered = _covered(at, direction.run)
    if shifts is not None:
        at[direction.run.axis] += _F(direction.shift) * shifts.ravel()
        rate = direction.shift * np.linalg.inv(matrix)[reference.axis, direction.run.axis]
        jacobian = 1 + _F(rate) * np.gradient(shifts, axis=reference.axis).ravel()
    return np.where(covered, QuinticSpline(direction.images[0])(at) * jacobian, np.nan).reshape(
        reference.shape
    )


def moved(image: NDArray, source: EncodedImages, target: EncodedImages) -> NDArray[np.float32]:
    """Return an image of `source` on the grid of `target`, with NaN where it does not reach."""
    pose = source.pose @ np.linalg.inv(target.pose)
    matrix, shape = np.linalg.inv(source.run.affine) @ pose @ target.run.affine, target.run.shape
    at = transform(matrix, grid_points(shape))
    return np.where(_covered(at, source.run), linear(image, at), np.nan).reshape(shape)


def _covered(at: NDArray, run: Run) -> NDArray[np.bool_]:
    return np.all([(x > -0.5) & (x < n - 0.5) for x, n in zip(at, run.shape, strict=True)], 0)


def aligned(
    first: EncodedImages,
    second: EncodedImages,
    reference: Run,
    brain: NDArray[np.bool_],
    registration: RigidRegistration,
) -> EncodedImages:
    """Return `second` laid on `first`, except for a shift along the axis, which may be a field."""
    pose = registration.roughly(on_grid(second, reference), on_grid(first, reference))
    centre, along = reference.affine @ np.r_[np.argwhere(brain).mean(axis=0), 1], reference.encoding
    pose[:3, 3] -= along * (along @ (pose @ centre - centre)[:3])
    return replace(second, pose=first.pose @ pose)


def normalised(
    first: EncodedImages, second: EncodedImages, reference: Run, brain: NDArray[np.bool_]
) -> list[EncodedImages]:
    """Scale both directions alike. Distortion moves signal along a line, but keeps its sum."""
    pair, grid = (first, second), EncodedImages([], reference, np.eye(4), 0)
    lines = np.broadcast_to(brain.any(axis=reference.axis, keepdims=True), brain.shape)
    is_cut = False
    for direction in pair:
        if (valid := direction.valid) is not None:
            lines = lines & (moved(valid, direction, grid) > 0.5)
            is_cut |= bool(np.any(valid.any(direction.run.axis) != valid.all(direction.run.axis)))
    scaled: tuple[list, list] = [], []
    for contrast in zip(first.images, second.images, strict=True):
        images = [moved(x, direction, grid) for x, direction in zip(contrast, pair, strict=True)]
        both = lines & np.isfinite(images[0] + images[1])
        sums = [image[both].sum(dtype=float) for image in images]
        if is_cut:  # A mask keeps no line's sum, so the tissue's typical value stands in.
            deep = both & ndimage.binary_erosion(brain, iterations=_SURFACE, border_value=1)
            sums = [np.median(image[deep if deep.any() else both]) for image in images]
        level = np.median(images[0][both & brain]) / sums[0] if min(sums) > 0 else 0
        if not level > 0:
            raise InputError("An image for the field is empty in the brain; check it and the mask.")
        for found, image, total in zip(scaled, contrast, sums, strict=True):
            found.append(image / _F(level * total))
    return [replace(first, images=scaled[0]), replace(second, images=scaled[1])]
