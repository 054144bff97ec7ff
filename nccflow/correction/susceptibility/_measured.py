"""A measured field map, laid on the series and checked against it.

The map's magnitude is undistorted, so the right field makes the b=0 image match it best. The
field is also tried with the sign and the units that it would have after a common mistake.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import InputError, note, warn
from nccflow.correction._runs import Run
from nccflow.correction._splines import linear
from nccflow.correction._warps import grid_points, transform
from nccflow.correction.registration import GOOD_CORRELATION, Match, RigidRegistration, spacings
from nccflow.correction.susceptibility._images import mean_image, on_grid
from nccflow.correction.susceptibility._pairs import LARGEST_OFFSET
from nccflow.correction.susceptibility._solver import EncodedImages
from nccflow.correction.susceptibility._unwrapping import FieldMap, whole_field
from nccflow.kernels import resolve_threads, serial_blas

_SIGN = "the opposite sign", "PhaseEncodingDirection of the series, and the order of the echoes"
_SIZE = "the Units or the echo times of the map, and TotalReadoutTime of the series"
_MISTAKES = {
    -1.0: _SIGN,
    1 / (2 * np.pi): ("a sixth of its size", _SIZE),
    0.5: ("half its size", _SIZE),
    2.0: ("twice its size", _SIZE),
    2 * np.pi: ("six times its size", _SIZE),
}
_MARGIN = 0.02  # In the correlation of detail. One more round of alignment changes it by less.
_ROUNDS = 2  # The field moves with the map, and so changes the image to which that is aligned.
_LEAST_COVERED, _COVERED = 0.5, 0.9  # Shares of the brain within the map's field of view.
_F = np.float32


def align_field_map(
    measured: FieldMap, run: Run, *, mask: ArrayLike | None = None, num_threads: int | None = None
) -> NDArray[np.float32]:
    """Return the field in Hz where the first b=0 image of `run` lay. `mask` is the brain in it."""
    with serial_blas():
        fit = _Fit(measured, run, run.brain(mask), resolve_threads(num_threads))
        if measured.magnitude is None:
            warn(
                "The field map has no magnitude image, so it was neither aligned to the series "
                "nor checked against it; add that image, or check the corrected series."
            )
        pose = np.eye(4) if measured.magnitude is None else _checked_pose(fit)
    # Fat has a frequency of its own, so the scalp is left out once the brain's place is known.
    fit.extend(pose, brain_only=True)
    if (share := fit.covered(pose)) < _COVERED:
        warn(
            f"The field map covers only {share:.0%} of the brain, and is continued from its edge "
            "in the rest; check the corrected series there."
        )
    # A large uniform field is the phase's own offset, and would only shift the whole series.
    offset = fit.offset if abs(fit.offset) <= LARGEST_OFFSET else 0.0
    shift = np.eye(4)
    shift[run.axis, 3] = offset * fit.voxels_per_hertz
    return fit.read(fit.hertz, pose @ run.affine @ shift) + _F(offset)


def _checked_pose(fit: "_Fit") -> NDArray:
    """Return where the tissue of the series lies in the map, and refuse a field that does harm."""
    start = fit.search(0.0)
    if start.correlation < GOOD_CORRELATION:  # Strong distortion may hide the likeness.
        start = max(start, fit.search(1.0), key=lambda match: match.correlation)
    matches = {scale: fit.refine(start.pose, scale) for scale in (1.0, 0.0, *_MISTAKES)}
    scores = {scale: match.correlation for scale, match in matches.items()}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < GOOD_CORRELATION:
        if fit.registration.has_detail(fit.b0.images[0]):
            warn(
                "The magnitude of the field map does not match the series, so the map is used "
                "where its header puts it, unchecked; make sure that both are of one head and "
                "one session, and check the corrected series."
            )
        else:
            note("The images show no detail, so the field map is used where its header puts it.")
        return np.eye(4)
    better, causes = _MISTAKES.get(best, ("", "that it is of this session, and its sidecar"))
    if scores[1.0] < scores[0.0] - _MARGIN:
        raise InputError(
            "The field map makes the series match its magnitude worse (their details correlate by "
            f"{scores[1.0]:.2f}, and by {scores[0.0]:.2f} without it)"
            f"{better and ', and would fit with ' + better}; check {causes}."
        )
    if scores[1.0] < scores[best] - _MARGIN:
        warn(
            f"The field map would fit the series better with {better}, so some distortion may "
            f"remain; check {causes}."
        )
    return matches[1.0].pose


class _Fit:
    """Compares the magnitude with the b=0 image, under the field times some scale."""

    def __init__(
        self, measured: FieldMap, run: Run, brain: NDArray[np.bool_], threads: int
    ) -> None:
        assert run.axis is not None and run.readout_time
        self.measured, self.run, self.brain = measured, run, brain
        if self.covered(np.eye(4)) < _LEAST_COVERED:
            raise InputError(
                "The field map lies outside most of the brain; check that it is of this session, "
                "and that its header gives its position."
            )
        self.voxels_per_hertz, self.size = run.sign * run.readout_time, run.voxel_size[run.axis]
        self.hertz = np.zeros(measured.hertz.shape, _F)
        self.extend(np.eye(4), brain_only=measured.magnitude is None)
        lowest = replace(run, data=run.volume(int(np.argmin(run.bvals))), gtab=None)
        image = mean_image(lowest if run.bvals.all() else run, threads)
        self.b0 = EncodedImages([image], run, np.eye(4), 1 / self.size)
        self.registration = RigidRegistration(brain, run.affine, spacings(brain, run.voxel_size))

    def extend(self, pose: NDArray, *, brain_only: bool) -> None:
        """Make the whole field, less its `offset`, with the brain where the present one puts it."""
        shape, matrix = (
            self.hertz.shape,
            np.linalg.solve(pose @ self.run.affine, self.measured.affine),
        )
        at = transform(matrix, grid_points(shape))
        at[self.run.axis] += _F(self.voxels_per_hertz) * self.hertz.ravel()
        inside = ndimage.map_coordinates(self.brain, at, order=0).reshape(shape)
        hertz = whole_field(self.measured, inside, brain_only=brain_only)
        self.offset = float(np.median(hertz[inside]))
        self.hertz = hertz - _F(self.offset)

    def covered(self, pose: NDArray) -> float:
        matrix = np.linalg.solve(self.measured.affine, pose @ self.run.affine)
        at = transform(matrix, np.argwhere(self.brain).T).T
        return float(np.all((at > -1) & (at < self.measured.hertz.shape), axis=1).mean())

    def read(self, values: NDArray, affine: NDArray) -> NDArray[np.float32]:
        """Return values of the map on a grid like the run's, whose voxels lie at `affine`."""
        at = transform(np.linalg.solve(self.measured.affine, affine), grid_points(self.run.shape))
        return linear(values, at).reshape(self.run.shape)

    def _images(self, pose: NDArray, scale: float) -> tuple[NDArray, NDArray]:
        assert self.measured.magnitude is not None
        source = Run(self.measured.magnitude, None, self.measured.affine)
        hertz = self.read(self.hertz, pose @ self.run.affine)
        return (
            on_grid(EncodedImages([source.volume(0)], source, pose, 0), self.run),
            on_grid(self.b0, self.run, hertz * _F(scale * self.voxels_per_hertz * self.size)),
        )

    def search(self, scale: float) -> Match:
        return self.registration(*self._images(np.eye(4), scale))

    def refine(self, pose: NDArray, scale: float) -> Match:
        for _ in range(_ROUNDS):
            match = self.registration.finely(*self._images(pose, scale), None)
            pose = pose @ match.pose
        return Match(pose, match.correlation)
