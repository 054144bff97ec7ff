"""Groupwise registration: each volume of a group against its prediction from the others.

This is the idea of Andersson and Sotiropoulos (2016), with two changes. Gauss-Newton steps move
all volumes at once, because a volume that moves also moves the predictions of the others. And
derivatives are taken of the prediction, whose noise is independent of the volume's own.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from nccflow.correction._alignment import Volumes, near_slices
from nccflow.correction._prediction import fill_missing, fit_precision, levels_of, mean_precision
from nccflow.correction._warps import N_EDDY, eddy_terms, rigid, transform
from nccflow.correction.registration._moves import ALL_MOVES, determined_moves
from nccflow.correction.registration._pyramid import Downsampled, Level
from nccflow.correction.registration._rigid import Shear
from nccflow.kernels import kernel, map_chunks, map_items

_RIGID, _GAIN, _EDDY = slice(0, 6), 6, slice(7, 7 + N_EDDY)
_ORDERS = (slice(0, 3), slice(3, N_EDDY))  # The linear and the quadratic terms.
_CURVATURE_POINTS = 3000  # The Hessian only sets the length of the steps, so a sample serves.
_POINTS_PER_SAMPLE = 12.0  # Errors are correlated: so many points make one independent sample.
_LEAST_DEVIATION = 2e-4  # Least prior deviation of an eddy term, as a share of the brain's radius.
_TOLERANCE = 0.01  # A step below this share of the lattice's spacing ends a level.
_LEVEL_POINTS = 5000  # Enough to find a volume's mean.
_SMOOTH = 0.35  # A pattern over the directions with less precision than this is anisotropy.
_LEAST_ANISOTROPY = 0.02  # Floor of a point's anisotropic variance, over the typical residual's.
_CHUNK = 16_384
_F = np.float32


@dataclass
class Comparison:
    """The volumes of a group at the points of a level. Arrays are (volumes, points)."""

    values: NDArray[np.float32]
    """What was measured, or its prediction where it is not `known`."""
    known: NDArray[np.bool_]
    precision: NDArray[np.float32]
    scores: NDArray[np.float32]
    """`precision @ values`."""

    def prediction(self, member: int) -> NDArray[np.float32]:
        return self.values[member] - self.scores[member] / self.precision[member, member]


class _Weights(NamedTuple):
    """How much each point counts. The smooth patterns of P are `roots @ roots.T`."""

    general: NDArray[np.float32]
    smooth: NDArray[np.float32]
    roots: NDArray[np.float32]
    extra: NDArray[np.float32]
    """`roots @ extra` is what the smooth patterns' own weights add to the scores."""


class Group:
    """The registration of the volumes `members`, which updates their alignment in place."""

    def __init__(self, volumes: Volumes, members: NDArray[np.intp], threads: int) -> None:
        self.volumes, self.members, self.threads = volumes, members, threads
        self.run = volumes.run(members[0])
        self.bvals = volumes.bvals[members]
        self.scales: NDArray = np.ones(len(members))
        """What each volume is divided by, to bring it to the level of the others."""
        self.moves = ALL_MOVES
        """The rigid moves that are allowed."""
        self._deviations = np.full((2, N_EDDY), 0.02 * volumes.alignment.radius)
        self.precisions = dict.fromkeys((False, True), mean_precision(len(members)))
        """The predictors of the volumes and of their detail."""

    def enter(self, level: Level, spacing: float) -> None:
        """Prepare the volumes for a level."""

        def downsampled(volume: int) -> Downsampled:
            return Downsampled(self.volumes.values(volume), self.run.voxel_size, spacing)

        self._spacing = spacing
        self.level, self._images = level, map_items(downsampled, self.members, self.threads)
        alignment = self.volumes.alignment
        world = transform(self.volumes.alignment.affine, level.points)
        self._offsets = ((world - alignment.centre[:, None]) / alignment.radius).astype(_F)

    def interpolate_lost(self) -> None:
        """Keep the lost slices from darkening their neighbours through the blur."""
        for member, volume in enumerate(self.members):
            if self.lost(member).any():
                image = self.volumes.interpolated(volume)
                self._images[member] = Downsampled(image, self.run.voxel_size, self._spacing)

    def compare(self, *, refit: bool, detail: bool = False) -> Comparison:
        """Sample the volumes as they now lie.

        With `refit`, the predictor is chosen anew. With `detail`, each value is taken less the
        mean of its neighbours: anisotropy varies more slowly than edges do, and could otherwise
        pass for a displacement.
        """
        level = self.level
        values = np.empty((len(self.members), level.points.shape[1]), _F)
        known = np.empty(values.shape, bool)

        def sample(member: int) -> None:
            warp, lost = self.volumes.warp(self.members[member]), self.lost(member)
            at, jacobian = warp.locate(level.points, level.field)
            np.multiply(self._images[member](at), jacobian, out=values[member])
            values[member] *= _F(1 / self.scales[member])
            known[member] = warp.covers(at, 0.25)
            if lost.any():
                known[member] &= ~near_slices(at[self.run.slice_axis], lost)

        map_items(sample, range(len(values)), self.threads)
        self._normalise(values, known)
        fill_missing(values, known, self.precisions[False])
        if detail:
            map_items(lambda row: np.copyto(row, level.detail(row)), values, self.threads)
        if refit:
            directions = self.volumes.directions()[self.members]
            usable = level.in_brain & (known.mean(axis=0) > 0.9)
            self.precisions[detail] = fit_precision(values, usable, self.bvals, directions)
        precision, scores = self.precisions[detail], np.empty_like(values)
        map_chunks(
            lambda part: np.matmul(precision, values[:, part], out=scores[:, part]),
            values.shape[1],
            _CHUNK,
            self.threads,
        )
        return Comparison(values, known, precision, scores)

    def _normalise(self, values: NDArray, known: NDArray) -> None:
        """Scale each volume to the same mean, where it is known, as the mean volume has there."""
        part = np.flatnonzero(self.level.in_brain)
        part = part[:: len(part) // _LEVEL_POINTS + 1]
        levels = levels_of(values[:, part], known[:, part])
        values *= (1 / levels[:, None]).astype(_F)
        self.scales *= levels

    def lost(self, member: int) -> NDArray[np.bool_]:
        return self.volumes.lost(self.members[member])

    def refine(
        self, steps: int, *, eddy: bool, directional: bool = True, detail: bool = False
    ) -> None:
        """Take up to `steps` steps. Unless `directional`, the prediction is the mean."""
        for step in range(steps):
            comparison = self.compare(refit=directional and step < 2, detail=detail)
            if self._step(comparison, eddy) < _TOLERANCE * self.level.spacing.min():
                break

    def determined_moves(self, *, strict: bool) -> NDArray:
        """Return the moves that change the image, unlike a cord's along its axis."""
        values, near = self.compare(refit=False).values, self.level.neighbours
        to_world = np.linalg.inv(self.volumes.alignment.affine[:3, :3] * self.level.strides)
        halves = values[::2].mean(axis=0), values[min(len(values) - 1, 1) :: 2].mean(axis=0)
        first, second = ((x[near[:, 1::2]] - x[near[:, ::2]]) @ to_world for x in halves)
        return determined_moves(first, second, self._offsets.T, strict)

    def correlations(self, regions: Iterable[NDArray[np.bool_]]) -> Iterator[NDArray[np.float64]]:
        """Yield for each region the correlation of each volume's detail with its prediction.

        What a volume does not cover lowers its correlation, so none gains by leaving the view.
        """
        comparison = self.compare(refit=False, detail=True)
        predictions = np.array([comparison.prediction(k) for k in range(len(self.members))])
        for region in regions:
            inside = region[tuple(self.level.points.astype(int))]
            own, others = (comparison.values * comparison.known)[:, inside], predictions[:, inside]
            norms = np.linalg.norm(own, axis=1) * np.linalg.norm(others, axis=1)
            yield np.einsum("vn,vn->v", own, others) / np.maximum(norms, 1e-30, dtype=float)

    def agreement(self) -> float:
        """Return the mean correlation of detail between two volumes, with 0 where one is unseen."""
        comparison = self.compare(refit=False, detail=True)
        values = comparison.values[:, self.level.in_brain].astype(float)
        seen = values * comparison.known[:, self.level.in_brain]
        products = np.sum(seen.sum(axis=0) ** 2) - np.sum(seen**2)
        return float(products / max((len(values) - 1) * np.sum(values**2), 1e-30))

    def _step(self, comparison: Comparison, eddy: bool) -> float:
        """Take one step, and return its typical length in mm."""
        alignment, count = self.volumes.alignment, len(self.members)
        size = _EDDY.stop if eddy else _EDDY.start
        gradient, hessian = self._normal_equations(comparison, size)
        # A change that all volumes share cannot be seen here, so it is projected out.
        gradient -= gradient.mean(axis=0)
        hessian -= hessian.mean(axis=0, keepdims=True)
        hessian -= hessian.mean(axis=2, keepdims=True)
        # No step should be much longer than the lattice's spacing, or change a scale by half.
        damping = np.full(size, self.level.spacing.max() ** -2.0)
        damping[_GAIN] = 4.0
        matrix = hessian.reshape(count * size, -1)
        matrix[np.diag_indices_from(matrix)] += np.tile(damping, count)
        each, forbidden = np.arange(count), np.eye(6) - self.moves @ self.moves.T
        hessian[each, _RIGID, each, _RIGID] += 1e3 * matrix.diagonal().max() * forbidden
        if eddy:
            priors = self._eddy_priors()
            for term, prior in enumerate(priors):
                hessian[:, _EDDY.start + term, :, _EDDY.start + term] += prior
                gradient[:, _EDDY.start + term] += prior @ alignment.eddy[self.members, term]
        factor = linalg.cho_factor(matrix, check_finite=False)
        change = -linalg.cho_solve(factor, gradient.ravel()).reshape(count, size)
        for volume, step in zip(self.members, change[:, _RIGID], strict=True):
            step = np.r_[step[:3], step[3:] / alignment.radius]
            alignment.poses[volume] = alignment.poses[volume] @ rigid(step, alignment.centre)
        if eddy:
            alignment.eddy[self.members] += change[:, _EDDY]
            self._update_priors(hessian, priors)
        return float(np.sqrt(np.mean(np.sum(np.delete(change, _GAIN, 1) ** 2, axis=1))))

    def _normal_equations(self, comparison: Comparison, size: int) -> tuple[NDArray, NDArray]:
        """Return the gradient (volumes, size) and Hessian (volumes, size, volumes, size)."""
        level, count = self.level, len(self.members)
        weights, smooth_weights, roots, extra = self._weigh(comparison)
        every = max(len(weights) // _CURVATURE_POINTS, 1) | 1
        rows = np.zeros((count, size, -(-len(weights) // every)), _F)
        lattice = self.volumes.alignment.affine[:3, :3] * level.strides
        to_world = np.ascontiguousarray(np.linalg.inv(lattice).T, _F)

        def accumulate(member: int) -> NDArray:
            frame = self._frame(member)
            return _accumulate(
                comparison.prediction(member),
                comparison.scores[member] + roots[member] @ extra,
                weights * comparison.known[member],
                level.neighbours,
                self._offsets,
                to_world,
                np.ascontiguousarray(frame, _F),
                self.run.axis or 0,
                every,
                rows[member],
            )

        gradient = np.array(map_items(accumulate, range(count), self.threads))[:, :size]
        flat = rows.reshape(count * size, -1)
        products = (flat @ flat.T).astype(float).reshape(count, size, count, size)
        # The smooth patterns have weights of their own, which enter here by their mean alone.
        strength = np.einsum("vkn,vkn->n", rows[:, :3], rows[:, :3])
        share = smooth_weights[::every] / np.maximum(weights[::every], 1e-30)
        excess = strength @ share / (strength.sum() + 1e-30) - 1
        precision = comparison.precision + excess * roots @ roots.T
        return gradient, products * (every * precision[:, None, :, None])

    def _frame(self, member: int) -> NDArray:
        """Return the (3, 4) map from offsets in the reference to the x, y, z of the eddy terms."""
        alignment = self.volumes.alignment
        pose = alignment.poses[self.members[member]]
        moved = pose[:3, :3] @ alignment.centre + pose[:3, 3] - alignment.centre
        return self.run.axes.T @ np.column_stack([pose[:3, :3], moved / alignment.radius])

    def shear(self) -> Shear:
        """Return what eddy currents may have done to all the volumes alike, unseen from within."""
        alignment, frame = self.volumes.alignment, self._frame(len(self.members) // 2)
        scaled = frame[:, :3] / alignment.radius
        size = float(np.sqrt(alignment.eddy[self.members, :3].var(axis=0).mean()))
        to_terms = np.column_stack([scaled, frame[:, 3] - scaled @ alignment.centre])
        return Shear(to_terms, frame[self.run.axis, :3], max(size, 1e-3))

    def _weigh(self, comparison: Comparison) -> _Weights:
        """Weigh the points by how well their volumes can be predicted (Student's t).

        A pattern of displacements that is smooth over the directions looks like anisotropy, and
        is told from it only where the tissue has little. So these patterns are weighed apart.
        """
        level, scores = self.level, comparison.scores
        sizes, patterns = np.linalg.eigh(comparison.precision.astype(float))
        chosen = np.flatnonzero(sizes < _SMOOTH)[1:]  # The first is the mean.
        roots = (patterns[:, chosen] * np.sqrt(np.abs(sizes[chosen]))).astype(_F)
        parts = roots.T @ comparison.values
        energy = np.einsum("kn,kn->n", parts, parts)
        total = np.einsum("vn,vn->n", comparison.values, scores)
        variance = level.local_mean(np.maximum(total, 0) / (len(scores) - 1))
        typical = max(float(np.median(variance[level.in_brain])), 1e-8)
        compared = comparison.known.sum(axis=0) > 1
        weights = _F(2 / _POINTS_PER_SAMPLE) * compared / (variance + _F(typical))
        energy = level.local_mean(energy / max(len(chosen), 1))
        smooth_weights = (
            _F(1 / _POINTS_PER_SAMPLE) * compared / (energy + _F(_LEAST_ANISOTROPY * typical))
        )
        parts *= smooth_weights / np.maximum(weights, _F(1e-30)) - 1
        return _Weights(weights, smooth_weights, roots, parts)

    def _eddy_priors(self) -> list[NDArray]:
        """Return the inverse covariance of each eddy term across the volumes."""
        design = self.volumes.eddy_design(self.members)
        return [
            np.linalg.inv(size**2 * design @ design.T + spread**2 * np.eye(len(design)))
            for size, spread in self._deviations.T
        ]

    def _update_priors(self, hessian: NDArray, priors: list[NDArray]) -> None:
        """Estimate the terms' size, and their scatter about the linear model (MacKay 1992)."""
        count, size = hessian.shape[:2]
        design, alignment = self.volumes.eddy_design(self.members), self.volumes.alignment
        parts = (design @ design.T, np.eye(count))
        observed, expected = np.zeros((2, 2, N_EDDY))
        # The uncertainty of each term alone, given the others, is cheap and near enough.
        for term, prior in enumerate(priors):
            posterior = np.linalg.inv(hessian[:, size - N_EDDY + term, :, size - N_EDDY + term])
            weighted = prior @ alignment.eddy[self.members, term]
            reduction = prior - prior @ posterior @ prior
            for k, part in enumerate(parts):
                observed[k, term], expected[k, term] = (
                    weighted @ part @ weighted,
                    np.sum(reduction * part),
                )
        for order in _ORDERS:
            ratio = observed[:, order].sum(axis=1) / np.maximum(
                expected[:, order].sum(axis=1), 1e-30
            )
            self._deviations[:, order] *= np.sqrt(np.clip(ratio, 1e-2, 1e2))[:, None]
        np.clip(
            self._deviations,
            _LEAST_DEVIATION * alignment.radius,
            alignment.radius,
            self._deviations,
        )


@kernel
def _accumulate(
    prediction: NDArray,
    scores: NDArray,
    weights: NDArray,
    neighbours: NDArray,
    offsets: NDArray,
    to_world: NDArray,
    frame: NDArray,
    axis: int,
    every: int,
    rows: NDArray,
) -> Any:
    """Return the gradient for one volume, and put each `every`-th point's derivatives in `rows`."""
    total, partial, d = np.zeros(_EDDY.stop), np.zeros(_EDDY.stop, _F), np.zeros(_EDDY.stop, _F)
    for first in range(0, len(weights), every):
        partial[:] = 0
        for n in range(min(first + every, len(weights)) - 1, first - 1, -1):
            near = neighbours[n]
            a = _F(0.5) * (prediction[near[1]] - prediction[near[0]])
            b = _F(0.5) * (prediction[near[3]] - prediction[near[2]])
            c = _F(0.5) * (prediction[near[5]] - prediction[near[4]])
            gx = to_world[0, 0] * a + to_world[0, 1] * b + to_world[0, 2] * c
            gy = to_world[1, 0] * a + to_world[1, 1] * b + to_world[1, 2] * c
            gz = to_world[2, 0] * a + to_world[2, 1] * b + to_world[2, 2] * c
            x, y, z = offsets[0, n], offsets[1, n], offsets[2, n]
            d[0], d[1], d[2] = gx, gy, gz
            d[3], d[4], d[5] = y * gz - z * gy, z * gx - x * gz, x * gy - y * gx
            d[6] = prediction[n]
            along = frame[axis, 0] * gx + frame[axis, 1] * gy + frame[axis, 2] * gz
            terms = eddy_terms(
                frame[0, 0] * x + frame[0, 1] * y + frame[0, 2] * z + frame[0, 3],
                frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z + frame[1, 3],
                frame[2, 0] * x + frame[2, 1] * y + frame[2, 2] * z + frame[2, 3],
            )
            for k in range(N_EDDY):
                d[7 + k] = along * terms[k]
            weighted = weights[n] * scores[n]
            for k in range(7 + N_EDDY):
                partial[k] += weighted * d[k]
        for k in range(len(total)):
            total[k] += partial[k]
        for k in range(len(rows)):
            rows[k, first // every] = np.sqrt(weights[first]) * d[k]
    return total
