"""From runs with opposite phase encoding to the field: which to use, and whether they fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow._errors import InputError, warn
from nccflow._parallel import resolve_threads, serial_blas
from nccflow.correction._alignment import Alignment, Volumes
from nccflow.correction._estimate import SAME_HEAD
from nccflow.correction._field import View, solve_field
from nccflow.correction._levels import make_level, spacings
from nccflow.correction._register import Group
from nccflow.correction._runs import PARALLEL, USUAL_READOUT, Run, with_readout_times
from nccflow.correction._splines import Sharp
from nccflow.correction._ties import Tie
from nccflow.correction._warps import grid_points, transform

_MOST_IMAGES = 4  # More b=0 images add little to a field that is this smooth.
_LARGEST_OFFSET = 30.0  # In Hz. The scanner tunes itself to the head more closely than this.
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
    return _field_from_pair(timed[0], pair, runs[0].brain(mask), threads)


def _field_from_pair(
    reference: Run, pair: tuple[Run, Run], brain: NDArray[np.bool_], threads: int
) -> NDArray[np.float32]:
    """Return the field in Hz on the grid of `reference`, where its first b=0 image lay."""
    assert reference.axis is not None
    with serial_blas():
        tie = Tie(brain, reference.affine, spacings(brain, reference.voxel_size))
        millimetres = reference.voxel_size[reference.axis] * (
            reference.readout_time or USUAL_READOUT
        )
        first, second = (_view(run, millimetres, threads) for run in pair)
        if pair[0] is not reference:
            own = reference.volume(int(np.argmin(reference.bvals)))
            first = replace(first, pose=tie(_on_grid(first, reference), own).pose)
        fixed = _on_grid(first, reference)
        second = replace(second, pose=first.pose)
        second = replace(
            second,
            pose=first.pose
            @ _across(tie.roughly(_on_grid(second, reference), fixed), reference, brain),
        )
        first, second = _levelled(first, second, reference, brain)
        shifts, pose = solve_field(first, second, reference, brain, threads)
        images = [_on_grid(view, reference, shifts) for view in (first, replace(second, pose=pose))]
        likeness = tie.likeness(*images)
        if likeness < SAME_HEAD and tie.has_detail(fixed):
            raise InputError(
                "No field makes the reversed images match the series (their details correlate by "
                f"{likeness:.2f}); check that both are of one head and one session."
            )
    return _without_excess(shifts / _F(millimetres), reference, brain)


def _view(run: Run, millimetres: float, threads: int) -> View:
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
            found = volumes.read(volume, Sharp(few.volume(volume)), points, None)
            mean += (found.values * found.covered).reshape(run.shape)
            count += found.covered.reshape(run.shape)
        mean /= count
    return View(
        [mean], run, np.eye(4), run.sign * (run.readout_time or USUAL_READOUT) / millimetres
    )


def _on_grid(view: View, reference: Run, shifts: NDArray | None = None) -> NDArray[np.float32]:
    """Return the first image of a view on the reference grid, with NaN where it does not reach."""
    matrix = np.linalg.inv(view.run.affine) @ view.pose @ reference.affine
    at, stretch = transform(matrix, grid_points(reference.shape)), _F(1)
    covered = np.all(
        [(x > -0.5) & (x < n - 0.5) for x, n in zip(at, view.run.shape, strict=True)], 0
    )
    if shifts is not None:
        at[view.run.axis] += _F(view.shift) * shifts.ravel()
        rate = view.shift * np.linalg.inv(matrix)[reference.axis, view.run.axis]
        stretch = 1 + _F(rate) * np.gradient(shifts, axis=reference.axis).ravel()
    return np.where(covered, Sharp(view.images[0])(at) * stretch, np.nan).reshape(reference.shape)


def _across(pose: NDArray, reference: Run, brain: NDArray[np.bool_]) -> NDArray:
    """Return a pose without its move of the brain's centre along the phase-encoding axis."""
    centre, along = reference.affine @ np.r_[np.argwhere(brain).mean(axis=0), 1], reference.encoding
    pose = pose.copy()
    pose[:3, 3] -= along * (along @ (pose @ centre - centre)[:3])
    return pose


def _levelled(first: View, second: View, reference: Run, brain: NDArray[np.bool_]) -> list[View]:
    """Scale the views alike. Distortion moves signal along a line, but keeps its sum."""
    images = [_on_grid(view, reference) for view in (first, second)]
    both = np.isfinite(images[0] + images[1])
    lines = both & brain.any(axis=reference.axis, keepdims=True)
    if (both & brain).sum() < brain.sum() / 2:
        raise InputError(
            "The reversed images cover less than half of the brain; give images of the same slices."
        )
    if not both[brain].mean() > 0.9:
        warn("The reversed images miss a part of the brain, where the field is only extrapolated.")
    level = np.median(images[0][both & brain]) / images[0][lines].sum(dtype=float)
    return [
        replace(view, images=[x / _F(level * image[lines].sum(dtype=float)) for x in view.images])
        for view, image in zip((first, second), images, strict=True)
    ]


def _without_excess(
    hertz: NDArray, reference: Run, brain: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """Take an even field too large to be real for what it is: a move between the two images."""
    offset = float(np.median(hertz[brain]))
    if abs(offset) <= _LARGEST_OFFSET:
        return hertz
    shift = np.zeros(3)
    shift[reference.axis] = offset * reference.sign * (reference.readout_time or USUAL_READOUT)
    return ndimage.shift(hertz, shift, order=1, mode="nearest") - _F(offset)
