"""From runs with opposite phase encoding to the field: which to use, and whether they fit."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import InputError, warn
from nccflow.core.shells import group_bvals
from nccflow.correction._alignment import Alignment, Volumes
from nccflow.correction._estimate import SAME_HEAD, shell_mean
from nccflow.correction._groups import LEAST_VOLUMES
from nccflow.correction._runs import PARALLEL, USUAL_READOUT, Run, with_readout_times
from nccflow.correction._splines import QuinticSpline
from nccflow.correction._warps import grid_points, transform
from nccflow.correction.registration import Group, RigidRegistration, make_level, spacings
from nccflow.correction.susceptibility._solver import EncodedImages, solve_field
from nccflow.kernels import resolve_threads, serial_blas

_MOST_IMAGES = 4  # More b=0 images add little to a field that is this smooth.
_LARGEST_OFFSET = 30.0  # In Hz. The scanner sets its centre frequency more closely than this.
_FIELD_SMOOTHING = 0.1  # The Gaussian's width for the final check, over the brain's radius.
# Under a smooth field, the details of one head correlate by 0.75 or more, and of two by under 0.2.
_POOR_MATCH, _NO_MATCH = 0.45, 0.28
_CORRELATION_MARGIN = 0.05  # Smaller differences between two correlations may be chance.
_FLAT_FIELD = 4.0  # In Hz. The field's SD in a brain is about 20 at 3 T, and 10 at 1.5 T.
_LEAST_B = 400  # Below it, a weighted image shows little that b=0 does not.
_SAME_B = 0.05  # The largest difference in log b between shells of one contrast.
_SAME_SPREAD = 0.04  # Of the directions' second moments. It changes a bundle's mean by under 10%.
_SHELL_VOLUMES = (20, 64)  # Volumes in a shell's mean: more only if 20 are spread unevenly.
_F = np.float32


def opposes(first: Run, second: Run) -> bool:
    return bool(first.encoding @ second.encoding < -PARALLEL)


def choose_pair(runs: Sequence[Run], reverse: Sequence[Run]) -> tuple[Run, Run] | None:
    """Return the images that were encoded like the first run and against it, if there are any.

    A pair among `reverse` is preferred, because it shares one contrast.
    """
    reference = runs[0]
    if reverse and not all(run.sign for run in (reference, *reverse)):
        raise InputError(
            "The field needs the phase-encoding direction, with its sign, of the series and of the "
            "reversed images; add PhaseEncodingDirection to their sidecars, or give --pe-dir."
        )
    given, own = ([run for run in part if not run.bvals.all()] for part in (reverse, runs))
    against = [run for run in given + own if opposes(reference, run)]
    along = [run for run in given + own if run.encoding @ reference.encoding > PARALLEL]
    if reverse and not any(opposes(reference, run) for run in (*reverse, *runs)):
        same = reverse[0].encoding @ reference.encoding > PARALLEL
        how = "in the same direction as" if same else "across"
        raise InputError(
            f"The reversed images are phase-encoded {how} "
            f"the series ({reverse[0].phase_encoding} and {reference.phase_encoding}), so they "
            "show nothing of the field; give images with the opposite direction."
        )
    if reverse and not (along and against):
        raise InputError("The field needs a b=0 image in each phase-encoding direction; add one.")
    return (along[0], against[0]) if along and against else None


def estimate_field(
    runs: Sequence[Run],
    reverse: Sequence[Run] = (),
    *,
    mask: ArrayLike | None = None,
    num_threads: int | None = None,
) -> NDArray[np.float32] | None:
    """Return the field in Hz where the first b=0 image lay, or None without an opposite pair.

    The pair is sought among `runs` and `reverse`. `mask` is the brain in the first run.
    """
    threads, timed = resolve_threads(num_threads), with_readout_times([*runs, *reverse])
    pair = choose_pair(timed[: len(runs)], timed[len(runs) :])
    if pair is None:
        return None
    if not all(run.readout_time for run in (*runs, *reverse)):
        warn(
            f"A readout time is not known, and was taken as {timed[0].readout_time:g} s. The "
            "correction is right if all the images share one, but the field's scale in Hz may "
            "not be."
        )
    with serial_blas():
        return _field_from_pair(timed[0], pair, runs[0].brain(mask), threads)


def _field_from_pair(
    reference: Run, pair: tuple[Run, Run], brain: NDArray[np.bool_], threads: int
) -> NDArray[np.float32]:
    """Return the field in Hz on the grid of `reference`, where its first b=0 image lay."""
    assert reference.axis is not None and reference.readout_time is not None
    registration = RigidRegistration(brain, reference.affine, spacings(brain, reference.voxel_size))
    millimetres = reference.voxel_size[reference.axis] * reference.readout_time
    first, second = (_mean_b0(run, millimetres, threads) for run in pair)
    own = reference.volume(int(np.argmin(reference.bvals)))
    if pair[0] is not reference:
        match = registration(_on_grid(first, reference), own)
        if registration(_on_grid(second, reference), own).correlation > max(
            match.correlation + _CORRELATION_MARGIN, SAME_HEAD
        ):
            raise InputError(
                "The series is distorted like the images of the opposite direction, so the field "
                "would double its distortion; check the sign of each phase-encoding direction."
            )
        if match.correlation < SAME_HEAD and registration.has_detail(own):
            _refuse(match.correlation)
        first, second = replace(first, pose=match.pose), replace(second, pose=match.pose)
    moved = registration.roughly(_on_grid(second, reference), _on_grid(first, reference))
    second = replace(second, pose=first.pose @ _without_encoding_shift(moved, reference, brain))
    if shells := _common_shell(*pair):
        masks = [brain if run is reference else run.brain(None) for run in pair]
        means = [shell_mean(*each, threads) for each in zip(shells, masks, strict=True)]
        if means[0] is not None and means[1] is not None:
            first = replace(first, images=[*first.images, means[0]])
            second = replace(second, images=[*second.images, means[1]])
    first, second = _normalised(first, second, reference, brain)
    shifts, pose = solve_field(first, second, reference, brain, threads)
    # A rough field can make any two heads alike, so they are compared under its smooth part.
    smooth = ndimage.gaussian_filter(
        shifts, _FIELD_SMOOTHING * registration.radius / reference.voxel_size
    )
    images = [
        _on_grid(direction, reference, smooth) for direction in (first, replace(second, pose=pose))
    ]
    correlation, hertz = registration.correlation(*images), shifts / _F(millimetres)
    if correlation < _NO_MATCH and registration.has_detail(own):
        _refuse(correlation)
    if correlation < _POOR_MATCH:
        warn(
            f"The opposite images agree poorly even under the field (their details correlate by "
            f"{correlation:.2f}), so it may be wrong; check the corrected series."
        )
    elif hertz[brain].std() < _FLAT_FIELD:
        warn(
            "The opposite images have nearly the same distortion, so the field is almost flat; "
            "check that their phase-encoding directions really are opposite."
        )
    return _without_offset(hertz, reference, brain)


def _refuse(correlation: float) -> NoReturn:
    raise InputError(
        f"The images for the field do not match the series (their details correlate by only "
        f"{correlation:.2f}); check that all are of one head and one session."
    )


def _common_shell(first: Run, second: Run) -> list[Run]:
    """Return a b=0 image and the lowest common shell of each run, if they have one.

    A shell's mean shows the borders of white matter, where b=0 images are flat. The two means
    have one contrast only if their directions are spread alike.
    """
    for ours, theirs in product(*(_shells(run) for run in (first, second))):
        if abs(np.log(first.bvals[ours].mean() / second.bvals[theirs].mean())) > _SAME_B:
            continue
        for count in _SHELL_VOLUMES:
            chosen = (first, ours[:count]), (second, theirs[:count])
            spreads = [
                np.cov(np.r_[run.bvecs[x], -run.bvecs[x]] @ run.axes.T, rowvar=False, bias=True)
                for run, x in chosen
            ]
            if np.abs(spreads[0] - spreads[1]).max() < _SAME_SPREAD:
                return [run.part(np.r_[np.argmin(run.bvals), x]) for run, x in chosen]
    return []


def _shells(run: Run) -> list[NDArray[np.intp]]:
    weighted = (run.bvals >= _LEAST_B) & (np.linalg.norm(run.bvecs, axis=1) > 0.5)
    return [x for x in group_bvals(np.flatnonzero(weighted), run.bvals) if len(x) >= LEAST_VOLUMES]


def _mean_b0(run: Run, millimetres: float, threads: int) -> EncodedImages:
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
    return EncodedImages(
        [mean], run, np.eye(4), run.sign * (run.readout_time or USUAL_READOUT) / millimetres
    )


def _on_grid(
    direction: EncodedImages, reference: Run, shifts: NDArray | None = None
) -> NDArray[np.float32]:
    """Return the first of the images on the reference grid, with NaN where it does not reach."""
    matrix = np.linalg.inv(direction.run.affine) @ direction.pose @ reference.affine
    at, jacobian = transform(matrix, grid_points(reference.shape)), _F(1)
    covered = np.all(
        [(x > -0.5) & (x < n - 0.5) for x, n in zip(at, direction.run.shape, strict=True)], 0
    )
    if shifts is not None:
        at[direction.run.axis] += _F(direction.shift) * shifts.ravel()
        rate = direction.shift * np.linalg.inv(matrix)[reference.axis, direction.run.axis]
        jacobian = 1 + _F(rate) * np.gradient(shifts, axis=reference.axis).ravel()
    return np.where(covered, QuinticSpline(direction.images[0])(at) * jacobian, np.nan).reshape(
        reference.shape
    )


def _without_encoding_shift(pose: NDArray, reference: Run, brain: NDArray[np.bool_]) -> NDArray:
    """Return a pose without its translation of the brain's centre along the phase-encoding axis."""
    centre, along = reference.affine @ np.r_[np.argwhere(brain).mean(axis=0), 1], reference.encoding
    pose = pose.copy()
    pose[:3, 3] -= along * (along @ (pose @ centre - centre)[:3])
    return pose


def _normalised(
    first: EncodedImages, second: EncodedImages, reference: Run, brain: NDArray[np.bool_]
) -> list[EncodedImages]:
    """Scale both directions alike. Distortion moves signal along a line, but keeps its sum."""
    images = [_on_grid(direction, reference) for direction in (first, second)]
    both = np.isfinite(images[0] + images[1])
    lines = both & brain.any(axis=reference.axis, keepdims=True)
    if (both & brain).sum() < brain.sum() / 2:
        raise InputError(
            "The reversed images cover less than half of the brain; give images of the same slices."
        )
    if not both[brain].mean() > 0.9:
        warn("The reversed images miss a part of the brain, where the field is only extrapolated.")
    scaled: tuple[list, list] = [], []
    for contrast in zip(first.images, second.images, strict=True):
        images = [
            _on_grid(replace(direction, images=[x]), reference)
            for direction, x in zip((first, second), contrast, strict=True)
        ]
        sums = [image[lines].sum(dtype=float) for image in images]
        level = np.median(images[0][both & brain]) / max(sums[0], 1e-30)
        if not level * sums[1] > 0:
            raise InputError("An image for the field is empty in the brain; check it and the mask.")
        for found, image, total in zip(scaled, contrast, sums, strict=True):
            found.append(image / _F(level * total))
    return [replace(first, images=scaled[0]), replace(second, images=scaled[1])]


def _without_offset(
    hertz: NDArray, reference: Run, brain: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """Remove a uniform field that is too large to be real: it is motion between the two images."""
    offset = float(np.median(hertz[brain]))
    if abs(offset) <= _LARGEST_OFFSET:
        return hertz
    shift = np.zeros(3)
    shift[reference.axis] = offset * reference.sign * (reference.readout_time or USUAL_READOUT)
    return ndimage.shift(hertz, shift, order=1, mode="nearest") - _F(offset)
