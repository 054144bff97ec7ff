"""The field that makes two images with opposite phase encoding equal.

It minimises the squared difference of the two, each moved along its own phase-encoding axis and
multiplied by its jacobian, plus the squared gradient of the displacement (Andersson et al. 2003;
Ruthotto et al. 2012). The head's motion between the images is found in the same Gauss-Newton
steps, from a coarse grid to the voxels.

Here the phase-encoding axis comes first, and displacements lie on the faces between the cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.correction._runs import Run
from nccflow.correction._splines import linear
from nccflow.correction._warps import MIN_JACOBIAN, grid_points, rigid, transform
from nccflow.correction.registration import Downsampled, strides_for
from nccflow.kernels import kernel, map_chunks

_REGULARISATION = 0.02  # The weight of the squared gradient, for tissue of intensity 1.
_FOLDING_SLOPE = 0.9  # A slope of 1 folds the image, so the penalty rises steeply from here.
_BRIGHT = 2.0  # Residuals are down-weighted above this intensity, because CSF pulsates.
_COARSEST = 0.25  # The spacing of the coarsest grid, as a fraction of the brain's radius.
_MARGIN = 0.25  # The field is fitted this far around the brain, as a fraction of its radius.
_MOTION_CELLS = 60_000  # Motion is not refitted on larger grids, which would not improve it.
_STEPS, _FINE_STEPS = 10, 4  # The most Gauss-Newton steps on a grid with and without motion.
_CG_STEPS = 25  # The most conjugate-gradient iterations in each step.
_TOLERANCE = 0.01  # Stop once a step lowers the cost by less than this fraction.
_CHUNK = 65_536  # Cells in each task of the thread pool.
_F = np.float32


@dataclass(frozen=True)
class EncodedImages:
    """The images of one phase-encoding direction, one for each contrast, with tissue near 1."""

    images: Sequence[NDArray]
    run: Run
    pose: NDArray
    shift: float
    """The shift along its phase-encoding axis in voxels, per millimetre of displacement."""
    valid: NDArray[np.bool_] | None = None
    """Where the images hold a measurement, if that is not everywhere. The rest is not compared."""


class _Residual(NamedTuple):
    """The residual of one contrast in each cell, and its derivatives."""

    residual: NDArray[np.float32]
    d_shift: NDArray[np.float32]
    d_slope: NDArray[np.float32]
    d_position: NDArray[np.float32]
    """(3, cells): by the voxel coordinates of the second direction."""
    intensity: NDArray[np.float32]
    valid: NDArray[np.float32]


def solve_field(
    first: EncodedImages,
    second: EncodedImages,
    reference: Run,
    brain: NDArray[np.bool_],
    threads: int,
    *,
    coarse: bool = False,
) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Return the displacement in mm on the reference grid, and the pose of `second`.

    A translation along the phase-encoding axis equals a uniform field, so it is not fitted.
    If `coarse`, only the first two grids are solved.
    """
    size, inside = reference.voxel_size, np.argwhere(brain)
    radius = float(np.sqrt((inside * size).var(axis=0).sum()))
    margin = np.ceil(_MARGIN * radius / size).astype(int)
    low, high = inside.min(axis=0) - margin, inside.max(axis=0) + margin + 1
    box = np.maximum(low, 0), np.minimum(high, brain.shape)
    centre = transform(reference.affine, inside.mean(axis=0)[:, None])[:, 0].astype(float)
    finest = float(size.prod() ** (1 / 3))
    doublings = max(round(np.log2(_COARSEST * radius / finest)), 1)
    grid, faces = None, np.zeros(0, _F)
    for spacing in finest * 2.0 ** np.arange(doublings, -1, -1)[: 2 if coarse else None]:
        finer = _Grid(reference, box, spacing if spacing > finest else 0, centre, radius, threads)
        faces = np.zeros(finer.faces, _F) if grid is None else grid.read(faces, finer.face_points())
        grid = finer
        faces, second = grid.solve(faces.reshape(grid.faces), first, second)
    assert grid is not None
    return grid.read(faces, grid_points(brain.shape)).reshape(brain.shape), second.pose


class _Grid:
    def __init__(
        self,
        reference: Run,
        box: tuple[NDArray, NDArray],
        spacing: float,
        centre: NDArray,
        radius: float,
        threads: int,
    ) -> None:
        assert reference.axis is not None
        self.reference, self.spacing, self.threads = reference, spacing, threads
        self.centre, self.radius = centre, radius
        self.order = [reference.axis, *(k for k in range(3) if k != reference.axis)]
        strides = strides_for(reference.shape, reference.voxel_size, spacing)
        self.origin, self.strides = box[0][self.order], strides[self.order]
        self.cells = tuple(-(-(box[1] - box[0]) // strides)[self.order])
        self.faces = (self.cells[0] + 1, *self.cells[1:])
        self.steps = (self.strides * reference.voxel_size[self.order]).astype(_F)
        self.points = self._to_reference(grid_points(self.cells))

    def _to_reference(self, indices: NDArray) -> NDArray[np.float32]:
        points = indices * self.strides[:, None].astype(_F) + self.origin[:, None].astype(_F)
        return points[np.argsort(self.order)]

    def face_points(self) -> NDArray[np.float32]:
        return self._to_reference(grid_points(self.faces) - np.array([[0.5], [0], [0]], _F))

    def read(self, faces: NDArray, points: NDArray) -> NDArray[np.float32]:
        """Return the displacement at points of the reference."""
        at = (points[self.order] - self.origin[:, None].astype(_F)) / self.strides[:, None].astype(
            _F
        )
        at[0] += 0.5
        return linear(faces, at)

    def solve(
        self, faces: NDArray, first: EncodedImages, second: EncodedImages
    ) -> tuple[NDArray, EncodedImages]:
        self._images = [
            [
                Downsampled(image, direction.run.voxel_size, self.spacing)
                for image in direction.images
            ]
            for direction in (first, second)
        ]
        moves = self.points.shape[1] <= _MOTION_CELLS
        fits = self._compare(faces, first, second)
        for _ in range(_STEPS if moves else _FINE_STEPS):
            weights = [fit.valid / (1 + (fit.intensity / _F(_BRIGHT)) ** 2) for fit in fits]
            before = self._cost(faces, fits, weights)
            change, motion = self._step(faces, fits, weights, second if moves else None)
            for share in (1.0, 0.4, 0.1):
                moved = replace(second, pose=second.pose @ rigid(share * motion, self.centre))
                tried = faces + _F(share) * change
                fits = self._compare(tried, first, moved)
                if (after := self._cost(tried, fits, weights)) < before:
                    faces, second = tried, moved
                    break
            if after > (1 - _TOLERANCE) * before:
                break
        return faces, second

    def _compare(self, faces: NDArray, *directions: EncodedImages) -> list[_Residual]:
        shifts = (_F(0.5) * (faces[1:] + faces[:-1])).ravel()
        slopes = ((faces[1:] - faces[:-1]) / self.steps[0]).ravel()
        blocks = np.zeros((len(directions[0].images), 8, len(shifts)), _F)
        blocks[:, 7] = 1
        fits = [_Residual(x[0], x[1], x[2], x[3:6], x[6], x[7]) for x in blocks]

        def add(part: slice) -> None:
            seen = np.ones(len(shifts[part]), bool)
            for sign, direction, images in zip((1, -1), directions, self._images, strict=True):
                matrix = (
                    np.linalg.inv(direction.run.affine) @ direction.pose @ self.reference.affine
                )
                axis, along = direction.run.axis, self.order[0]
                at = transform(matrix, self.points[:, part])
                for k in (k for k in range(3) if k != axis):
                    seen &= (at[k] > -0.5) & (at[k] < direction.run.shape[k] - 0.5)
                at[axis] += _F(direction.shift) * shifts[part]
                if direction.valid is not None:
                    blocks[:, 7, part] *= linear(direction.valid, at) ** 2
                length = np.linalg.inv(matrix)[along, axis] * self.reference.voxel_size[along]
                rate = _F(direction.shift * length)
                jacobian = _F(sign) * np.maximum(1 + rate * slopes[part], _F(MIN_JACOBIAN))
                for fit, image in zip(fits, images, strict=True):
                    found = image.with_slopes(at)
                    fit.d_slope[part] += sign * rate * found[0]
                    found *= jacobian
                    fit.residual[part] += found[0]
                    fit.intensity[part] += _F(sign / 2) * found[0]
                    fit.d_shift[part] += _F(direction.shift) * found[1:][axis]
                    fit.d_position[:, part] = found[1:]
            if not seen.all():
                blocks[:, :6, part] *= seen

        map_chunks(add, len(shifts), _CHUNK, self.threads)
        return fits

    def _cost(self, faces: NDArray, fits: list[_Residual], weights: list[NDArray]) -> float:
        cost = sum(
            float(np.vdot(x.residual * w, x.residual)) for x, w in zip(fits, weights, strict=True)
        )
        for axis, step in enumerate(self.steps):
            squares = np.square(np.diff(faces, axis=axis) / step)
            if axis == 0:
                squares += np.square(np.square(squares / _F(_FOLDING_SLOPE**2)))
            cost += _REGULARISATION * float(squares.sum(dtype=float))
        return cost

    def _step(
        self,
        faces: NDArray,
        fits: list[_Residual],
        weights: list[NDArray],
        moving: EncodedImages | None,
    ) -> tuple[NDArray, NDArray]:
        """Return the Gauss-Newton step of the displacements, and that of the pose."""
        h, regularisation = self.steps[0], (_REGULARISATION / self.steps**2).astype(_F)
        slopes = np.diff(faces, axis=0) / h
        steep = np.square(slopes / _F(_FOLDING_SLOPE))
        steep = steep * steep * steep / _F(_FOLDING_SLOPE**2)
        diagonal, gradient = np.zeros((2, *self.faces), _F)
        off_diagonal = -regularisation[0] * (1 + 28 * steep)
        diagonal[:-1] -= off_diagonal
        diagonal[1:] -= off_diagonal
        penalty_gradient = regularisation[0] * h * slopes * (1 + 4 * steep)
        _multiply(0 * diagonal, 0 * off_diagonal, regularisation, faces, gradient)
        gradient[:-1] -= penalty_gradient
        gradient[1:] += penalty_gradient
        basis = np.zeros((0, 6)) if moving is None else self._motion_basis()
        coupling = np.zeros((len(basis), *self.faces), _F)
        motion_hessian, motion_gradient = 1e-3 * np.eye(len(basis)), np.zeros(len(basis))
        for fit, weight in zip(fits, weights, strict=True):
            mean, difference = _F(0.5) * fit.d_shift, fit.d_slope / h
            rows = np.zeros((0, len(weight)), _F)
            if moving is not None:
                rows = basis.astype(_F) @ self._motion_derivatives(fit, moving)
            for derivative, end in (
                (mean - difference, np.s_[:-1]),
                (mean + difference, np.s_[1:]),
            ):
                weighted = weight * derivative
                diagonal[end] += (weighted * derivative).reshape(self.cells)
                gradient[end] += (weighted * fit.residual).reshape(self.cells)
                coupling[:, end] += (weighted * rows).reshape(len(basis), *self.cells)
            off_diagonal += (weight * (mean**2 - difference**2)).reshape(self.cells)
            motion_hessian += (rows * weight) @ rows.T
            motion_gradient += rows @ (weight * fit.residual)
        change, motion = _conjugate_gradients(
            diagonal,
            off_diagonal,
            regularisation,
            coupling.reshape(len(basis), diagonal.size),
            motion_hessian,
            np.r_[gradient.ravel(), motion_gradient.astype(_F)],
        )
        return -change, -motion @ basis

    def _motion_basis(self) -> NDArray:
        """Return the five rigid steps that a field cannot imitate, each about 1 mm long."""
        basis = np.zeros((5, 6))
        basis[:2, :3] = self.reference.axes.T[self.order[1:]]
        basis[2:, 3:] = np.eye(3) / self.radius
        return basis

    def _motion_derivatives(self, fit: _Residual, direction: EncodedImages) -> NDArray[np.float32]:
        image_gradient = (np.linalg.inv(direction.run.affine) @ direction.pose)[:3, :3].T.astype(
            _F
        ) @ fit.d_position
        offsets = transform(self.reference.affine, self.points) - self.centre[:, None].astype(_F)
        return np.vstack([image_gradient, np.cross(offsets, image_gradient, axis=0)])


def _conjugate_gradients(
    diagonal: NDArray,
    off_diagonal: NDArray,
    regularisation: NDArray,
    coupling: NDArray,
    motion_hessian: NDArray,
    right: NDArray,
) -> tuple[NDArray, NDArray]:
    """Solve for the displacements and the motion. Exact solves of each line precondition it."""
    n, shape, inverse = diagonal.size, diagonal.shape, np.linalg.inv(motion_hessian)
    pivots = diagonal + 2 * (regularisation[1] + regularisation[2])
    for i in range(1, len(pivots)):
        pivots[i] -= off_diagonal[i - 1] ** 2 / pivots[i - 1]
    pivots = (1 / pivots).reshape(len(pivots), -1)
    solution, direction, product, guess = np.zeros((4, len(right)), _F)
    before = tolerance = 0.0
    for step in range(_CG_STEPS):
        _solve_lines(
            pivots,
            off_diagonal.reshape(len(off_diagonal), -1),
            right[:n].reshape(pivots.shape),
            guess[:n].reshape(pivots.shape),
        )
        guess[n:] = inverse @ right[n:]
        norm = float(right @ guess)
        tolerance = tolerance or 3e-3 * norm
        if norm <= tolerance:
            break
        direction *= _F(norm / before if step else 0)
        direction += guess
        _multiply(
            diagonal,
            off_diagonal,
            regularisation,
            direction[:n].reshape(shape),
            product[:n].reshape(shape),
        )
        if len(coupling):
            product[:n] += direction[n:] @ coupling
            product[n:] = coupling @ direction[:n] + motion_hessian @ direction[n:]
        length, before = _F(norm / float(direction @ product)), norm
        solution += length * direction
        right -= length * product
    return solution[:n].reshape(shape), solution[n:].astype(float)


@kernel
def _multiply(
    diagonal: NDArray, off_diagonal: NDArray, regularisation: NDArray, x: NDArray, out: NDArray
) -> None:
    """Apply a matrix that is tridiagonal along the first axis, and a Laplacian along the others."""
    ni, nj, nk = x.shape
    for i in range(ni):
        for j in range(nj):
            here, result, own = x[i, j], out[i, j], diagonal[i, j]
            left, right = x[i, max(j - 1, 0)], x[i, min(j + 1, nj - 1)]
            for k in range(nk):
                result[k] = own[k] * here[k] + regularisation[1] * (
                    here[k] + here[k] - left[k] - right[k]
                )
            for k in range(nk - 1):
                result[k] += regularisation[2] * (here[k] - here[k + 1])
            for k in range(nk - 1):
                result[k + 1] += regularisation[2] * (here[k + 1] - here[k])
            for other in (i - 1, i + 1):
                if 0 <= other < ni:
                    link, there = off_diagonal[min(i, other), j], x[other, j]
                    for k in range(nk):
                        result[k] += link[k] * there[k]


@kernel
def _solve_lines(pivots: NDArray, off_diagonal: NDArray, right: NDArray, out: NDArray) -> None:
    """Solve tridiagonal systems along the first axis, given the inverses of their pivots."""
    for n in range(out.shape[1]):
        out[0, n] = right[0, n] * pivots[0, n]
    for i in range(1, len(out)):
        for n in range(out.shape[1]):
            out[i, n] = (right[i, n] - off_diagonal[i - 1, n] * out[i - 1, n]) * pivots[i, n]
    for i in range(len(out) - 2, -1, -1):
        for n in range(out.shape[1]):
            out[i, n] -= off_diagonal[i, n] * pivots[i, n] * out[i + 1, n]
