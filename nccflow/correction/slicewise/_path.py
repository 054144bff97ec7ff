"""Fit the head's path through one volume, by matching its slices to their prediction.

The path is a sum of cosines in the time of excitation (Andersson et al. 2017), so slices that were
excited together share a pose. Each slice has a gain of its own, which keeps a loss of signal from
passing for motion.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.correction._alignment import Volumes
from nccflow.correction._splines import QuadraticSpline
from nccflow.correction._warps import N_EDDY, eddy_terms, rigid
from nccflow.correction.slicewise._stack import Stack
from nccflow.kernels import kernel

_DECAY = 1.5  # The prior deviation of a cosine falls with this power of its frequency.
_USUAL_SIZE = 0.03  # That of the slowest, as a share of the brain's radius: 2 mm in an adult.
_POINTS_PER_SAMPLE = 4.0  # Errors are correlated: so many points make one independent sample.
_OUTLYING = 6.0  # A residual of so many times the median counts half (Cauchy's weights).
_GAIN_DEVIATION = 0.1  # Prior deviation of a slice's gain.
_TOLERANCE = 0.03  # A step below this share of a voxel ends the fit.
_EDDY, _GAIN, _RESIDUAL = slice(6, 6 + N_EDDY), 6 + N_EDDY, 7 + N_EDDY
_F = np.float32


class Prediction(NamedTuple):
    """What a volume should look like in the reference, at every `strides`-th voxel."""

    spline: QuadraticSpline
    trusted: NDArray[np.bool_]
    strides: NDArray

    @classmethod
    def of(cls, image: NDArray, trusted: NDArray[np.bool_], strides: NDArray) -> "Prediction":
        for size in image.shape:  # Each product moves its axis to the end.
            image = np.tensordot(image, _prefilter(size), (0, 1))
        return cls(QuadraticSpline(image), trusted, strides)


@cache
def _prefilter(size: int) -> NDArray[np.float32]:
    """Return the matrix that turns a line of values into the coefficients of a quadratic spline."""
    return ndimage.spline_filter1d(np.eye(size), 2, axis=0, output=_F, mode="reflect")


class Comparison(NamedTuple):
    """The slices of a volume against their prediction."""

    products: NDArray[np.float64]
    """(slices, n, n): the weighted products of the derivatives and the residual."""
    residuals: NDArray[np.float32]
    """At each point, or NaN where it has no prediction."""
    sums: NDArray[np.float64]
    """(3, slices): of the measurements, of their predictions, and of ones."""


class PathFit:
    """Moves the slices of one volume, whose `values` were acquired at the voxels `at`.

    They are in the order of the slices. `eddy` holds the prior mean and deviation of each eddy
    term, and the path has at most so many `cosines`.
    """

    def __init__(
        self,
        volumes: Volumes,
        volume: int,
        at: NDArray,
        values: NDArray,
        eddy: NDArray,
        cosines: int,
    ) -> None:
        self.volumes, self.volume, self._at, self._values = volumes, volume, at, values
        self._run, self._eddy = volumes.run(volume), eddy
        self._slices = at[self._run.slice_axis].astype(np.intp)
        times = np.asarray(self._run.slice_times, float)
        count = len(np.unique(times))
        phases = ((times - times.min()) / np.ptp(times) * (count - 1) + 0.5) / count
        orders = np.arange(min(count, cosines + 1))
        self._cosines = np.cos(np.pi * np.outer(phases, orders))
        self._weights = np.zeros((len(orders), 6))
        self._units = np.repeat([1, volumes.alignment.radius], 3)
        self.start = self.state()

    def _parameters(self) -> tuple[NDArray, ...]:
        alignment, volume = self.volumes.alignment, self.volume
        return alignment.poses[volume], alignment.eddy[volume], self.volumes.path(volume)

    def state(self) -> list[NDArray]:
        """Return a copy of all that the fit changes in the alignment."""
        return [x.copy() for x in self._parameters()]

    def restore(self, state: list[NDArray]) -> None:
        for target, source in zip(self._parameters(), state, strict=True):
            target[:] = source

    def _eddy_like(self) -> NDArray:
        """Return the (6, k) moves that eddy currents mimic if they change during a volume.

        These are shifts along the phase-encoding axis, or the two that may be it, and the turn in
        the plane of the slices, which resembles a shear along that axis.
        """
        run = self._run
        axes = [k for k in range(3) if k != run.slice_axis] if run.axis is None else [run.axis]
        frame = self.volumes.alignment.poses[self.volume, :3, :3].T @ run.axes
        return np.kron(np.eye(2), frame)[:, [*axes, 3 + run.slice_axis]]

    def extent(self, comparison: Comparison) -> tuple[float, float]:
        """Return the root mean square distance of the slices from the volume's pose, in mm.

        The second leaves out the moves that eddy currents mimic.
        """
        moves, along = self.volumes.path(self.volume) * self._units, self._eddy_like()
        return _length(moves, comparison), _length(moves - moves @ along @ along.T, comparison)

    def compare(self, prediction: Prediction) -> Comparison:
        alignment, run = self.volumes.alignment, self._run
        points, jacobian = Stack(self.volumes, self.volume).trace_back(self._at)
        lattice = points / prediction.strides[:, None].astype(_F)
        used = np.flatnonzero(inside_of(prediction.trusted, lattice))
        points, slices = points.take(used, 1), self._slices[used]
        found = prediction.spline.with_slopes(lattice.take(used, 1))
        measured = self._values[used] * jacobian[used]
        sums: NDArray = np.array(
            [np.bincount(slices, x, run.n_slices) for x in (measured, found[0], None)]
        )
        gains = np.where(sums[1] > 0, sums[0] / np.maximum(sums[1], 1e-30), 1)
        level = sums[0].sum() / max(sums[1].sum(), 1e-30)
        # A slice that lost its signal still shows where it lay.
        found *= np.where(self.volumes.lost(self.volume), gains, level).astype(_F)[slices]
        residuals = np.full(len(self._values), np.nan, _F)
        residuals[used] = left = measured - found[0]
        products = np.zeros((run.n_slices, _RESIDUAL + 1, _RESIDUAL + 1))
        if not used.size:
            return Comparison(products, residuals, sums)
        typical = max(float(np.median(np.abs(left))), 1e-6)
        weights = 1 / (1 + (left / _F(_OUTLYING * typical)) ** 2)
        weights /= _F(_POINTS_PER_SAMPLE * (1.4826 * typical) ** 2)
        to_offsets = alignment.affine[:3] - np.c_[np.zeros((3, 3)), alignment.centre]
        pose = alignment.poses[self.volume]
        moved = pose[:3, :3] @ alignment.centre + pose[:3, 3] - alignment.centre
        frames = (
            np.linalg.inv(alignment.affine[:3, :3] * prediction.strides).T,
            to_offsets / alignment.radius,
            run.axes.T @ np.c_[pose[:3, :3], moved / alignment.radius],
        )
        to_world, to_offsets, frame = (np.ascontiguousarray(x, _F) for x in frames)
        rows = _rows(found, left, weights, points, to_world, to_offsets, frame, run.axis or 0)
        ends = np.searchsorted(slices, np.arange(run.n_slices + 1))
        for k in np.flatnonzero(np.diff(ends)):
            part = rows[ends[k] : ends[k + 1]]
            products[k] = part.T @ part
        return Comparison(products, residuals, sums)

    def _equations(self, comparison: Comparison) -> tuple[NDArray, NDArray, float]:
        """Return the Hessian and gradient for cosines and eddy terms, and the sum of squares."""
        products, cosines = comparison.products, self._cosines
        gain = products[:, _GAIN]
        stiffness = gain[:, _GAIN] + _GAIN_DEVIATION**-2
        products = products - gain[:, :, None] * (gain / stiffness[:, None])[:, None]
        count = self._weights.size
        rest = np.r_[_EDDY, _RESIDUAL]
        normal = np.empty((count + len(rest),) * 2)
        rows = cosines[:, :, None, None] * products[:, None, :6]
        moves = np.tensordot(rows[..., :6], cosines, (0, 0)).swapaxes(2, 3)
        normal[:count] = np.hstack([x.reshape(count, -1) for x in (moves, rows.sum(0)[..., rest])])
        normal[count:] = np.c_[normal[:count, count:].T, products.sum(0)[np.ix_(rest, rest)]]
        alignment = self.volumes.alignment
        orders = np.maximum(np.arange(len(self._weights)), 0.5)  # The constant is nearly free.
        deviations = np.repeat(_USUAL_SIZE * alignment.radius / orders**_DECAY, 6)
        prior = np.r_[deviations, self._eddy[1]] ** -2.0
        now = np.r_[self._weights.ravel(), alignment.eddy[self.volume] - self._eddy[0]]
        return normal[:-1, :-1] + np.diag(prior), normal[:-1, -1] + prior * now, normal[-1, -1]

    def explained(self, comparison: Comparison) -> tuple[float, float]:
        """Return the share of the squared residual that a path would remove, beyond chance.

        The first is on top of what moving the whole volume would, and the second also on top of
        the moves that eddy currents mimic.
        """
        hessian, gradient, total = self._equations(comparison)
        count, every = self._weights.size, np.eye(len(gradient))
        shifts = np.kron(np.eye(len(self._weights))[:, 1:], self._eddy_like())
        whole = np.c_[every[:, :6], every[:, count:]]
        full, *simpler = (
            gradient @ x @ np.linalg.solve(x.T @ hessian @ x, gradient @ x)
            for x in (every, whole, np.c_[whole, every[:, :count] @ shifts])
        )
        shares = (full - np.array(simpler) - count / _POINTS_PER_SAMPLE) / max(total, 1e-30)
        return shares[0], shares[1]

    def refine(self, prediction: Prediction, steps: int) -> Comparison:
        """Take up to `steps` steps, and return the comparison that they end with."""
        alignment, comparison = self.volumes.alignment, self.compare(prediction)
        for _ in range(steps):
            step = -np.linalg.solve(*self._equations(comparison)[:2])
            change, eddy = step[:-N_EDDY].reshape(-1, 6), step[-N_EDDY:]
            counts = comparison.sums[2] + 1e-9
            self._weights[1:] += change[1:]
            # The volume's own pose stays the mean of its slices', since it turns the direction.
            centred = self._cosines - np.average(self._cosines, 0, counts)
            moves = self._cosines @ change
            shift = rigid(np.average(moves, 0, counts) / self._units, alignment.centre)
            alignment.poses[self.volume] = alignment.poses[self.volume] @ shift
            self.volumes.path(self.volume)[:] = centred @ self._weights / self._units
            if alignment.eddy[self.volume].any():
                alignment.eddy[self.volume] += eddy
            comparison = self.compare(prediction)
            if _length(moves, comparison) < _TOLERANCE * self._run.voxel_size.min():
                break
        return comparison


def _length(moves: NDArray, comparison: Comparison) -> float:
    """Return how far (slices, 6) shifts and turns times the radius move the brain, roughly."""
    squares = moves**2 @ np.repeat([1, 2 / 3], 3)  # A turn moves nothing along its own axis.
    return float(np.sqrt(np.average(squares, weights=comparison.sums[2] + 1e-9)))


@kernel
def inside_of(region: NDArray, points: NDArray) -> NDArray:
    """Return which points lie in `region`, and at most a quarter of a voxel past its faces."""
    inside = np.zeros(points.shape[1], np.bool_)
    nx, ny, nz = region.shape
    for n in range(len(inside)):
        x, y, z = points[0, n] + 0.5, points[1, n] + 0.5, points[2, n] + 0.5
        if 0.25 < x < nx - 0.25 and 0.25 < y < ny - 0.25 and 0.25 < z < nz - 0.25:
            inside[n] = region[int(x), int(y), int(z)]
    return inside


@kernel
def _rows(
    found: NDArray,
    residuals: NDArray,
    weights: NDArray,
    points: NDArray,
    to_world: NDArray,
    to_offsets: NDArray,
    frame: NDArray,
    axis: int,
) -> NDArray:
    """Return for each point the residual's derivatives and itself, times the root of its weight."""
    rows, g, r, e = (
        np.empty((len(weights), _RESIDUAL + 1), _F),
        np.empty(3),
        np.empty(3),
        np.empty(3),
    )
    for n in range(len(weights)):
        root = np.sqrt(weights[n])
        for k in range(3):
            g[k], r[k], e[k] = 0, to_offsets[k, 3], frame[k, 3]
            for j in range(3):
                g[k] += root * to_world[k, j] * found[j + 1, n]
                r[k] += to_offsets[k, j] * points[j, n]
        along = 0.0
        for k in range(3):
            a, b = (k + 1) % 3, (k + 2) % 3
            rows[n, k], rows[n, 3 + k] = g[k], r[a] * g[b] - r[b] * g[a]
            along += frame[axis, k] * g[k]
            for j in range(3):
                e[k] += frame[k, j] * r[j]
        terms = eddy_terms(e[0], e[1], e[2])
        for k in range(N_EDDY):
            rows[n, 6 + k] = along * terms[k]
        rows[n, _GAIN], rows[n, _RESIDUAL] = root * found[0, n], root * residuals[n]
    return rows
