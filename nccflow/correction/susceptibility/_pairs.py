"""From runs with opposite phase encoding to the field: which to use, and whether they fit."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import InputError, note, warn
from nccflow.core.shells import group_bvals
from nccflow.correction._estimate import SAME_HEAD, shell_mean
from nccflow.correction._groups import LEAST_VOLUMES
from nccflow.correction._runs import PARALLEL, USUAL_READOUT, Run, with_readout_times
from nccflow.correction.registration import RigidRegistration, spacings
from nccflow.correction.susceptibility._damage import without_damage
from nccflow.correction.susceptibility._directions import one_direction
from nccflow.correction.susceptibility._images import aligned, mean_image, normalised, on_grid
from nccflow.correction.susceptibility._solver import EncodedImages, solve_field
from nccflow.kernels import resolve_threads, serial_blas

LARGEST_OFFSET = 30.0  # In Hz. The scanner sets its centre frequency more closely than this.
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
            "show nothing of the field; give images with the opposite direction, and only those if "
            "a file holds both."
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
    if any(run.readout_time is None for run in (*runs, *reverse)):
        note(
            f"A readout time is not known, and was taken as {timed[0].readout_time:g} s. The "
            "correction is right if all the images share one, but the field's scale in Hz may "
            "not be."
        )
    brain, given = runs[0].brain(mask), timed[len(runs) :]
    with serial_blas():
        first, second = (
            one_direction(x, timed[0], brain, threads) if x in given else x for x in pair
        )
        return _field_from_pair(timed[0], (first, second), brain, threads)


def _field_from_pair(
    reference: Run, pair: tuple[Run, Run], brain: NDArray[np.bool_], threads: int
) -> NDArray[np.float32]:
    """Return the field in Hz on the grid of `reference`, where its first b=0 image lay."""
    assert reference.axis is not None and reference.readout_time is not None
    registration = RigidRegistration(brain, reference.affine, spacings(brain, reference.voxel_size))
    millimetres = reference.voxel_size[reference.axis] * reference.readout_time
    first, second = (
        EncodedImages(
            [mean_image(run, threads)],
            run,
            np.eye(4),
            run.sign * (run.readout_time or 0) / millimetres,
        )
        for run in pair
    )
    own = reference.volume(int(np.argmin(reference.bvals)))
    if pair[0] is not reference:
        match = registration(on_grid(first, reference), own)
        if registration(on_grid(second, reference), own).correlation > max(
            match.correlation + _CORRELATION_MARGIN, SAME_HEAD
        ):
            raise InputError(
                "The series is distorted like the images of the opposite direction, so the field "
                "would double its distortion; check the sign of each phase-encoding direction."
            )
        if match.correlation < SAME_HEAD and registration.has_detail(own):
            _refuse(match.correlation)
        first, second = replace(first, pose=match.pose), replace(second, pose=match.pose)
    second = aligned(first, second, reference, brain, registration)
    first, second = without_damage(first, second, reference, brain, registration.radius)
    if shells := _common_shell(*pair):
        masks = [brain if run is reference else run.brain(None) for run in pair]
        means = [shell_mean(*each, threads) for each in zip(shells, masks, strict=True)]
        if means[0] is not None and means[1] is not None:
            first = replace(first, images=[*first.images, means[0]])
            second = replace(second, images=[*second.images, means[1]])
    first, second = normalised(first, second, reference, brain)
    shifts, pose = solve_field(first, second, reference, brain, threads)
    # A rough field can make any two heads alike, so they are compared under its smooth part.
    smooth = ndimage.gaussian_filter(
        shifts, _FIELD_SMOOTHING * registration.radius / reference.voxel_size
    )
    images = [
        on_grid(direction, reference, smooth) for direction in (first, replace(second, pose=pose))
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
        f"{correlation:.2f}); check that all are undamaged, and of one head and one session."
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


def _without_offset(
    hertz: NDArray, reference: Run, brain: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """Remove a uniform field that is too large to be real: it is motion between the two images."""
    offset = float(np.median(hertz[brain]))
    if abs(offset) <= LARGEST_OFFSET:
        return hertz
    shift = np.zeros(3)
    shift[reference.axis] = offset * reference.sign * (reference.readout_time or USUAL_READOUT)
    return ndimage.shift(hertz, shift, order=1, mode="nearest") - _F(offset)
