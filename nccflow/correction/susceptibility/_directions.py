"""Whether images that are labelled alike really share their phase encoding.

Two b=0 images of one head that share it match under a rigid move, and opposite ones only under a
field. So a coarse field is fitted to them as if they were an opposite pair. They are one if that
field is large, and matches their detail better than any rigid move.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, note, warn
from nccflow.correction._runs import PARALLEL, Run
from nccflow.correction.registration import RigidRegistration, spacings
from nccflow.correction.susceptibility._images import normalised, on_grid
from nccflow.correction.susceptibility._solver import EncodedImages, solve_field
from nccflow.kernels import resolve_threads, serial_blas
from nccflow.masking import brain_mask

_GAIN = 0.04  # In the correlation of detail. Images of one direction gain 0.01 at most.
_ONE_HEAD = 0.3  # Under a coarse field, the details of two heads correlate by under 0.15.
# The SD of the displacement over the brain's radius. Opposite images at 3 T give about 0.04.
_NOTICEABLE, _OPPOSITE = 0.01, 0.025
_VOXELS = 40_000  # Finer images are averaged down to no fewer in the brain: about 3 mm in an adult.
_MOST_COMPARED = 8  # Of a run's b=0 images, spread from its first to its last.
_SAME_READOUT = 0.1  # Readout times that differ by more than this share distort differently.
_LEAST_SIZE = 16  # No axis is averaged down to fewer voxels.
_LEAST_BRAIN = 2000  # Voxels. Fewer have too little detail to tell.


def check_directions(
    runs: Sequence[Run],
    *,
    mask: ArrayLike | None = None,
    corrected: bool = True,
    num_threads: int | None = None,
) -> None:
    """Refuse runs whose b=0 images are distorted in opposite directions, though labelled alike.

    `mask` is the brain in the first run. Unless the runs are `corrected`, the advice asks for that.
    """
    threads = resolve_threads(num_threads)
    check = cache(lambda k: _Check(runs[k], None if k else mask, threads))
    also = "" if corrected else "set correct (--correct) and "
    with serial_blas():
        for k, run in enumerate(runs):
            b0, name = _compared(run), f"run {k + 1}" if len(runs) > 1 else "the series"
            if len(b0) > 1:
                _report(
                    check(k).within(run, b0[1:]),
                    f"The b=0 images of {name}",
                    f"{also}give the direction of each volume (--pe-dir), or split it into one "
                    "series for each direction",
                )
            j = next((j for j in range(k) if _labelled_alike(runs[j], run)), None)
            if j is not None:
                _report(
                    check(j).displacement(run, b0[0]),
                    f"Runs {j + 1} and {k + 1}",
                    f"{also}give the direction of each, as in --pe-dir AP,PA",
                )


def one_direction(run: Run, series: Run, brain: NDArray[np.bool_], threads: int) -> Run:
    """Return an image for the field, without b=0 volumes whose direction is not that of its label.

    Files for FSL's topup hold both directions. `series`, whose `brain` is given, tells them apart.
    """
    b0 = _compared(run)
    if len(b0) < 2 or not run.volume(b0[0]).max() > 0:
        return run
    first = replace(run, data=run.data[..., b0[:1]], gtab=None)
    if not _Check(first, None, threads).within(run, b0[1:]):
        return run
    check = _Check(series, brain, threads)
    correlations = np.array([check.rigid_match(run, volume)[1] for volume in b0])
    if np.ptp(correlations) < _GAIN or series.bvals.all():
        raise InputError(
            "The file of reversed images holds both phase-encoding directions, and the series is "
            "distorted like neither; give only the images of the opposite direction."
        )
    like_series = correlations > (correlations.min() + correlations.max()) / 2
    kept = b0[like_series == (run.encoding @ series.encoding > 0)]
    note(
        "The file of reversed images holds both phase-encoding directions, which were told apart "
        f"by their distortion; {len(kept)} of its b=0 images served for the field."
    )
    return replace(run, data=run.data[..., kept], gtab=None)


def _compared(run: Run) -> NDArray[np.intp]:
    b0 = np.flatnonzero(run.bvals == 0)
    return b0[np.linspace(0, len(b0) - 1, min(len(b0), _MOST_COMPARED)).round().astype(int)]


def _labelled_alike(first: Run, second: Run) -> bool:
    if first.bvals.all() or second.bvals.all():
        return False
    times = first.readout_time, second.readout_time
    if times[0] and times[1] and abs(times[0] / times[1] - 1) > _SAME_READOUT:
        return False
    return not (first.sign and second.sign) or bool(first.encoding @ second.encoding > PARALLEL)


def _report(displacement: float, images: str, remedy: str) -> None:
    if displacement > _OPPOSITE:
        raise InputError(
            f"{images} are distorted as by opposite phase encoding, though not labelled so; "
            f"{remedy}."
        )
    if displacement:
        warn(
            f"{images} differ in distortion, which blurs the maps; if their phase encoding is "
            f"opposite, {remedy}."
        )


class _Check:
    """Compares b=0 images with the first of a run."""

    def __init__(self, run: Run, mask: ArrayLike | None, threads: int) -> None:
        first, size = int(np.argmin(run.bvals)), tuple(run.voxel_size)
        if not run.volume(first).any():  # The steps that need this image refuse it.
            mask = np.zeros(run.shape, bool)
        brain = (
            brain_mask(run.data, run.gtab, voxel_size=size)
            if mask is None
            else np.array(mask, bool)
        )
        self.spacing = float(brain.sum() * run.voxel_size.prod() / _VOXELS) ** (1 / 3)
        self.run, self.threads = self._image(run, first), threads
        self.brain = self._image(replace(run, data=brain.view("u1"), gtab=None), 0).volume(0) > 0.5
        self.first = self.run.volume(0)
        self.is_usable = self.brain.sum() >= _LEAST_BRAIN and self.registration.has_detail(
            self.first
        )

    @cached_property
    def registration(self) -> RigidRegistration:
        steps = spacings(self.brain, self.run.voxel_size)
        return RigidRegistration(self.brain, self.run.affine, steps)

    def _image(self, run: Run, volume: int) -> Run:
        """Return one volume as a run, in blocks of voxels that come nearest to `spacing`."""
        most = np.maximum(np.array(run.shape) // _LEAST_SIZE, 1)
        blocks = np.clip(np.rint(self.spacing / run.voxel_size), 1, most).astype(int)
        shape, scale = run.shape // blocks, np.diag([*blocks, 1.0])
        values = run.volume(volume)[tuple(map(slice, shape * blocks))]
        values = values.reshape(np.c_[shape, blocks].ravel()).mean(axis=(1, 3, 5))
        scale[:3, 3] = (blocks - 1) / 2
        return replace(run, data=values, gtab=None, affine=run.affine @ scale, slice_times=None)

    def _encoded(self, run: Run, volume: int) -> EncodedImages:
        image = self._image(run, volume)
        return EncodedImages([image.volume(0)], image, np.eye(4), 0)

    def _correlation(self, images: EncodedImages) -> float:
        return self.registration.correlation(self.first, on_grid(images, self.run))

    def within(self, run: Run, volumes: NDArray[np.intp]) -> float:
        """Return the `displacement` of the volume of the same run that correlates least."""
        if not self.is_usable:
            return 0.0
        images = (self._image(run, volume).volume(0) for volume in volumes)
        found = [self.registration.correlation(self.first, x) if x.any() else 1 for x in images]
        return self.displacement(run, int(volumes[np.argmin(found)]))

    def rigid_match(self, run: Run, volume: int) -> tuple[EncodedImages, float]:
        """Return a volume laid on the first image, and the correlation of their detail."""
        images = self._encoded(run, volume)
        if (correlation := self._correlation(images)) > 1 - _GAIN:
            return images, correlation
        images = replace(images, pose=self.registration(on_grid(images, self.run), self.first).pose)
        return images, max(correlation, self._correlation(images))

    def displacement(self, run: Run, volume: int) -> float:
        """Return the SD of the field between a volume and the first image, or 0 if none fits."""
        if not self.is_usable:
            return 0.0
        images, rigid = self.rigid_match(run, volume)
        if not _GAIN < rigid < 1 - _GAIN:
            return 0.0
        axes = [k for k in range(3) if k != self.run.slice_axis]
        axes = axes if self.run.axis is None else [self.run.axis]
        return max(self._along(axis, images, rigid) for axis in axes)

    def _along(self, axis: int, images: EncodedImages, rigid: float) -> float:
        run = replace(self.run, phase_encoding="ijk"[axis])
        cosines = run.encoding @ images.run.axes
        other = int(np.argmax(np.abs(cosines)))
        second = replace(
            images,
            run=replace(images.run, phase_encoding="ijk"[other]),
            shift=-np.sign(cosines[other]) / images.run.voxel_size[other],
        )
        first = EncodedImages([self.first], run, np.eye(4), 1 / run.voxel_size[axis])
        first, second = normalised(first, second, run, self.brain)
        shifts, pose = solve_field(first, second, run, self.brain, self.threads, coarse=True)
        pair, uniform = (first, replace(second, pose=pose)), 0 * shifts + shifts[self.brain].mean()
        size = float(shifts[self.brain].std()) / self.registration.radius
        if size < _NOTICEABLE:
            return 0.0
        # The solver also moves the head, and may find a better pose than the registration did.
        warped, moved = (
            self.registration.correlation(*(on_grid(x, run, field) for x in pair))
            for field in (shifts, uniform)
        )
        # A large field that is not real ruins the match, so for that any gain is evidence.
        least = max(rigid + _GAIN * (size <= _OPPOSITE), moved + _GAIN, _ONE_HEAD)
        return size if warped > least else 0.0
