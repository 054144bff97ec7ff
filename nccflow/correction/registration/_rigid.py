"""Rigid registration of two images of different contrast.

Mutual information brings them close. It is biased by the rim of fluid, which makes the brain
larger at b=0 than in weighted images: on real scans it is 2 to 4 mm off. So the last
steps match only the fine detail deep in the brain, where the sulci and the ventricles lie.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, optimize

from nccflow.correction._splines import linear, quadratic_slopes, quadratic_weights
from nccflow.correction._warps import rigid, rms_displacement, transform
from nccflow.correction.registration._moves import ALL_MOVES
from nccflow.correction.registration._pyramid import Downsampled, make_level
from nccflow.kernels import kernel

_BINS = 32
_LEAST_POINTS = 50
_SMALL_BRAIN = 700  # With fewer deep voxels than this, all but the outermost are used.
_SOLID = 0.1  # Least share of a solid object that is deep. A brain has 0.3 to 0.5.
_DEPTH = 0.18  # Erosion of the mask, as a share of its radius: 10 to 18 mm in an adult's brain.
_LEAST_DEPTH = 2  # In voxels, since blur and detail each reach one voxel.
_BIAS_WIDTH = 0.06  # Width of the Gaussian that gives the bias field, as a share of the radius.
MIN_CORRELATION = 0.2  # The correlation of detail is 0.4 to 0.7 in brains, and 0 in water.
_DETAIL_STEPS = 10
_TOLERANCE = 0.005  # A step this short, in grid spacings, ends the iteration.
_NOT_CONVERGED = 0.1  # A last step this long, in grid spacings, marks a failure.
_BAND_WIDTH = 0.025  # Of the band-pass filter, as a share of the radius: 1.5 mm in an adult.
_LEAST_DETAIL = 0.009  # The band's 90th percentile is 0.02 or more in brains, and 0.003 in water.
_POINTS_PER_SAMPLE = 12.0  # Errors are correlated: so many points make one independent sample.
GOOD_CORRELATION = 0.3  # Above this correlation of detail, no further start is tried.
_START_ANGLE = 0.4  # In radians: about the capture range of mutual information.
_START_SHIFT = 0.05  # Of the brain's radius: about the capture range of the detail.
_RIDGE = 1e-3  # Penalty on the pose, which keeps a round phantom from rotating at random.
_F = np.float32


class Match(NamedTuple):
    pose: NDArray[np.float64]
    correlation: float
    """The correlation of the two images' detail."""
    eddy: NDArray[np.float64] = np.zeros(3)
    """The linear terms of the eddy currents that the moving image has."""


class Shear(NamedTuple):
    """How eddy currents that a whole shell shares may have deformed its mean."""

    frame: NDArray
    """(3, 4): from millimetres in the reference to the x, y and z of the eddy terms."""
    along: NDArray
    """The phase-encoding axis in the reference."""
    size: float
    """What the terms are expected to be, in mm."""


class RigidRegistration:
    """Images on the reference grid are compared in and around `brain`. NaN marks no data."""

    def __init__(self, brain: NDArray[np.bool_], affine: NDArray, spacings: list[float]) -> None:
        self.affine, self.spacings = affine, spacings
        self.voxel_size = np.linalg.norm(affine[:3, :3], axis=0)
        rng = np.random.default_rng(0)
        self._points = []
        for spacing in spacings[:2]:
            level = make_level(brain, self.voxel_size, spacing, None)
            # Off the lattice, no position is favoured by the way that noise is interpolated.
            jitter = rng.uniform(-0.5, 0.5, level.points.shape) * level.strides[:, None]
            self._points.append((level.points + jitter).astype(_F))
        inside = transform(affine, level.points[:, level.in_brain]).astype(float)
        self._centre, self._spread = inside.mean(axis=1), np.cov(inside, bias=True)
        self.radius = float(np.sqrt(np.trace(self._spread)))
        self.half_width = 2 * float(np.sqrt(np.abs(np.linalg.eigvalsh(self._spread)[0])))
        """Across the object's narrowest side, in mm."""
        reach = np.maximum(np.rint(_DEPTH * self.radius / self.voxel_size), _LEAST_DEPTH)
        self.inner = ndimage.minimum_filter(brain, 2 * reach.astype(int) + 1)
        self.is_solid = bool(self.inner.sum() > _SOLID * brain.sum())
        if self.inner.sum() < _SMALL_BRAIN:
            self.inner = ndimage.minimum_filter(brain, 3)
        self._deep = [make_level(self.inner, self.voxel_size, x, None) for x in spacings[1:]]

    def __call__(
        self,
        moving: NDArray,
        fixed: NDArray,
        moves: NDArray = ALL_MOVES,
        starts: Sequence[NDArray] = (),
    ) -> Match:
        """Return where in `moving` the tissue of `fixed` lies, from one start after another.

        Only `moves` are made, and `starts` are likely poses. If no detail matches, the pose is
        that of mutual information.
        """
        pair, best = (_Image(moving), _Image(fixed)), Match(np.eye(4), 0.0)
        outline = cache(lambda: self._match_information(np.eye(4), *pair, moves))

        def candidates() -> Iterator[NDArray]:
            yield from (np.eye(4), *starts)
            found = [outline()]
            yield from self._near(found[0], *pair, moves)
            if moves.shape != ALL_MOVES.shape or not self.has_detail(fixed):
                return
            for start in self._far_starts(*pair):
                pose = self._match_information(start, *pair, moves)
                if min(self.distance(np.linalg.inv(x) @ pose) for x in found) > self.spacings[2]:
                    found.append(pose)
                    yield from islice(self._near(pose, *pair, moves), 2)

        for start in candidates():
            best = max(best, self._match_detail(start, *pair, moves), key=lambda x: x.correlation)
            if best.correlation > GOOD_CORRELATION:
                break
        return best if best.correlation > MIN_CORRELATION else Match(outline(), best.correlation)

    def finely(
        self, moving: NDArray, fixed: NDArray, shear: Shear | None, moves: NDArray = ALL_MOVES
    ) -> Match:
        """Match images that are within a voxel already. Without common detail they stay so."""
        best = self._match_detail(np.eye(4), _Image(moving), _Image(fixed), moves, shear)
        return best if best.correlation > MIN_CORRELATION else Match(np.eye(4), best.correlation)

    def roughly(self, moving: NDArray, fixed: NDArray, moves: NDArray = ALL_MOVES) -> NDArray:
        """Return the pose of most mutual information, for images whose detail does not match."""
        return self._match_information(np.eye(4), _Image(moving), _Image(fixed), moves)

    def distance(self, pose: NDArray) -> float:
        """Return the root mean square of how far a pose moves the brain, in mm."""
        return float(rms_displacement(pose, self._centre, self._spread))

    def correlation(self, first: NDArray, second: NDArray) -> float:
        """Return the correlation of the detail of two images of one contrast, as they lie."""
        where = self.inner & np.isfinite(first + second)
        if where.sum() < 10 * _LEAST_POINTS:
            return 0.0
        bands = [self._band(image, where) for image in (first, second)]
        return float(bands[0] @ bands[1] / (np.prod(np.linalg.norm(bands, axis=1)) + 1e-30))

    def has_detail(self, image: NDArray) -> bool:
        """Return whether there is anatomy inside an image, unlike a water phantom."""
        where = self.inner & np.isfinite(image)
        if where.sum() < 10 * _LEAST_POINTS:
            return False
        return bool(np.percentile(np.abs(self._band(image, where)), 90) > _LEAST_DETAIL)

    def _band(self, image: NDArray, where: NDArray[np.bool_]) -> NDArray:
        """Return the structure of the size of sulci, with the range of bright fluid compressed."""
        values = np.maximum(_Image(image).values, 0)
        values /= values + max(np.median(values[where]), _F(1e-30))
        width = np.maximum(_BAND_WIDTH * self.radius / self.voxel_size, 0.5)
        fine, coarse = (ndimage.gaussian_filter(values, x)[where] for x in (width, 2 * width))
        return fine - coarse - np.mean(fine - coarse)

    def _near(
        self, pose: NDArray, moving: "_Image", fixed: "_Image", moves: NDArray
    ) -> Iterator[NDArray]:
        """Yield starts around a pose from mutual information, whose bias may hide the detail."""
        yield self._match_detail(pose, moving, fixed, moves, coarse=True).pose
        yield pose
        if moves.shape == ALL_MOVES.shape:
            for step in (*moves[:3], *-moves[:3]):
                yield pose @ rigid(_START_SHIFT * self.radius * step, self._centre)

    def _far_starts(self, moving: "_Image", fixed: "_Image") -> Iterator[NDArray]:
        masses = [
            np.array(ndimage.center_of_mass(np.abs(x.values) + 1e-30)) for x in (moving, fixed)
        ]
        shift = self.affine[:3, :3] @ (masses[0] - masses[1])
        for turn in (np.zeros(3), *np.eye(3), *-np.eye(3)):
            yield rigid(np.r_[shift, _START_ANGLE * turn], self._centre)

    def _match_information(
        self, pose: NDArray, moving: "_Image", fixed: "_Image", moves: NDArray
    ) -> NDArray:
        for spacing, points in zip(self.spacings, self._points, strict=False):
            pose = self._refine(pose, moving, fixed, spacing, points, moves)
        return pose

    def _match_detail(
        self,
        start: NDArray,
        moving: "_Image",
        fixed: "_Image",
        moves: NDArray,
        shear: Shear | None = None,
        *,
        coarse: bool = False,
    ) -> Match:
        """Fit the detail of a cubic function of `fixed` to that of `moving`."""
        level, inverse, pose = self._deep[not coarse], np.linalg.inv(self.affine), start
        world = transform(self.affine, level.points)
        used = level.in_brain & fixed.covers(level.points)
        used &= moving.covers(transform(inverse @ pose, world))
        used &= used[level.neighbours].all(axis=1)
        if used.sum() < 10 * _LEAST_POINTS:
            return Match(start, 0.0)
        source, target = (self._without_bias(x, self.spacings[2 - coarse]) for x in (moving, fixed))
        offsets = (world[:, used].T - self._centre).astype(_F)
        to_world = np.linalg.inv(self.affine[:3, :3] * level.strides).astype(_F) / 2
        before, after = level.neighbours[used, ::2], level.neighbours[used, 1::2]

        shear = shear or Shear(np.zeros((3, 4)), np.zeros(3), 1.0)
        terms, along = transform(shear.frame, world), shear.along[:, None].astype(_F)
        eddy, units = np.zeros(3), np.repeat([1, self.radius, 1], 3)
        allowed = linalg.block_diag(moves, np.eye(3)) / units[:, None]

        def compress(values: NDArray) -> NDArray:
            values = np.maximum(values, 0)
            return values / (values + max(np.median(values[used]), _F(1e-30)))

        def derivatives(values: NDArray) -> NDArray:
            slopes = (values[after] - values[before]) @ to_world
            return np.hstack(
                [slopes, np.cross(offsets, slopes), (slopes @ along) * terms[:, used].T]
            )

        intensities = compress(target(level.points))
        basis = np.stack([level.detail(intensities**power) for power in (1, 2, 3)], axis=1)
        solver = np.linalg.pinv(basis[used].astype(float))
        for _ in range(_DETAIL_STEPS):
            at = transform(inverse @ pose, world + along * (eddy.astype(_F) @ terms))
            seen = level.detail(compress(source(at)))
            expected = basis @ (solver @ seen[used]).astype(_F)
            residual = (seen - expected)[used]
            correlation = float(expected[used].std() / (seen[used].std() + 1e-12))
            # The two images have independent noise, so a product of both has no bias from it.
            weights = 1 / (1 + (residual / (2 * residual.std() + 1e-12)) ** 2)
            rows = derivatives(expected).T * weights
            prior = np.repeat([0, 0, _POINTS_PER_SAMPLE * residual.var() / shear.size**2], 3)
            gradient = rows @ residual + prior * np.r_[np.zeros(6), eddy]
            hessian = allowed.T @ (rows @ derivatives(seen) + np.diag(prior)) @ allowed
            step = -allowed @ np.linalg.lstsq(hessian, allowed.T @ gradient)[0]
            length = np.linalg.norm(step * units) / level.spacing.mean()
            step *= min(1, 0.5 / max(length, 1e-9))
            pose, eddy = pose @ rigid(step, self._centre), eddy + step[6:]
            if length < _TOLERANCE:
                break
        # An iteration that has not converged counts as a failure.
        return Match(pose, correlation if length < _NOT_CONVERGED else 0.0, eddy)

    def _without_bias(self, image: "_Image", spacing: float) -> Downsampled:
        """Divide by the bias field. Its slope differs between contrasts, and shifts edges."""
        if image.without_bias is None:
            width = _BIAS_WIDTH * self.radius / self.voxel_size
            local = ndimage.gaussian_filter(image.values, width, truncate=3)
            floor = _F(1e-3 * np.abs(local).mean() + 1e-30)
            image.without_bias = image.values / np.maximum(local, floor)
        return Downsampled(image.without_bias, self.voxel_size, spacing)

    def _refine(
        self,
        pose: NDArray,
        moving: "_Image",
        fixed: "_Image",
        spacing: float,
        points: NDArray,
        moves: NDArray,
    ) -> NDArray:
        inverse = np.linalg.inv(self.affine)
        seen = fixed.covers(points) & moving.covers(transform(inverse @ pose @ self.affine, points))
        points = np.ascontiguousarray(points[:, seen])
        if points.shape[1] < _LEAST_POINTS or not moves.size:
            return pose
        target = Downsampled(fixed.values, self.voxel_size, spacing)(points)
        source = Downsampled(moving.values, self.voxel_size, spacing)
        world = transform(self.affine, points)
        offsets = ((world - self._centre[:, None]) / self.radius).astype(_F)
        start = source(transform(inverse @ pose, world))
        rows, top = _to_bins(target, _top(target))[0], _top(start)
        units = spacing * np.r_[1, 1, 1, np.full(3, 1 / self.radius)]

        def cost(step: NDArray) -> tuple[float, NDArray]:
            change = rigid(moves @ step * units, self._centre)
            found = source.with_slopes(transform(inverse @ pose @ change, world))
            columns, slope = _to_bins(found[0], top)
            information = _information(rows, columns, slope)
            image_gradient = found[1:] * slope
            moments = (inverse @ pose)[:3, :3].T @ (image_gradient @ offsets.T) @ change[:3, :3].T
            by_rotation = (moments.T - moments)[[1, 2, 0], [2, 0, 1]]
            by_shift = (inverse @ pose)[:3, :3].T @ image_gradient.sum(axis=1, dtype=float)
            gradient = spacing * np.r_[by_shift, by_rotation] @ moves
            return _RIDGE * step @ step - information, 2 * _RIDGE * step - gradient

        options = {"gtol": 1e-3, "xrtol": 0, "maxiter": 30}
        best = optimize.minimize(
            cost, np.zeros(moves.shape[1]), jac=True, method="BFGS", options=options
        ).x
        return pose @ rigid(moves @ best * units, self._centre)


class _Image:
    def __init__(self, image: NDArray) -> None:
        covered = np.isfinite(image)
        self.values = np.where(covered, image, 0).astype(_F)
        if not covered.all():  # An edge of the coverage must not look like an edge of the head.
            near = ndimage.uniform_filter(covered.astype(_F), 5)
            filled = ndimage.uniform_filter(self.values, 5) / np.maximum(near, 1e-3)
            self.values = np.where(covered, self.values, filled)
        self.without_bias: NDArray | None = None
        self._covered = np.pad(covered, 1).astype(_F)

    def covers(self, points: NDArray) -> NDArray[np.bool_]:
        return linear(self._covered, points + 1) > 0.99


def _top(values: NDArray) -> float:
    return max(float(np.percentile(values, 99.5)), 1e-30)


def _to_bins(values: NDArray, top: float) -> tuple[NDArray, NDArray]:
    """Return positions among the bins, and their derivatives. Bright fluid gets fewer bins."""
    level = np.maximum(values / _F(top), 0)
    return (_BINS - 1) * level / (level + _F(0.5)), _F(0.5 * (_BINS - 1) / top) / (
        level + _F(0.5)
    ) ** 2


@kernel
def _information(rows: NDArray, columns: NDArray, slopes: NDArray) -> Any:
    """Return the mutual information, and multiply `slopes` by its derivative for each point."""
    joint = np.full((_BINS + 3, _BINS + 3), 1e-3)
    for n in range(len(rows)):
        i, j = int(rows[n]), int(columns[n])
        u, v = quadratic_weights(rows[n] - _F(i)), quadratic_weights(columns[n] - _F(j))
        for a in range(3):
            for b in range(3):
                joint[i + a, j + b] += u[a] * v[b]
    joint /= joint.sum()
    log_ratio = np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
    for n in range(len(rows)):
        i, j = int(rows[n]), int(columns[n])
        u, v = quadratic_weights(rows[n] - _F(i)), quadratic_slopes(columns[n] - _F(j))
        total = 0.0
        for a in range(3):
            for b in range(3):
                total += u[a] * v[b] * log_ratio[i + a, j + b]
        slopes[n] *= total / len(rows)
    return np.sum(joint * log_ratio)
