"""Where the tissue at a point of the reference grid lay in one acquired volume.

The head moves rigidly. The point is then displaced along the phase-encoding axis by the eddy
currents, which belong to the scanner, and by the susceptibility field, which moves with the head.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from nccflow.correction._splines import linear
from nccflow.kernels import helper, kernel

N_EDDY = 9  # The terms x, y, z, xy, xz, yz, x², y², z². A constant is a translation.
MIN_JACOBIAN = 0.05  # A field that folds the image over must not make its values negative.
_INVERSE_STEPS = 6
_F = np.float32


class Field:
    """A map of off-resonance on the reference grid, in Hz."""

    def __init__(self, hertz: NDArray) -> None:
        self.maps = np.ascontiguousarray([hertz, *np.gradient(hertz)], _F)

    def __call__(self, points: NDArray) -> NDArray[np.float32]:
        """Return (4, points): the field, and its slopes along the three axes."""
        return linear(self.maps, points)


@dataclass(frozen=True)
class Warp:
    """The map from the voxels of the reference to those of one volume."""

    matrix: NDArray[np.float64]
    """(4, 4): the rigid part."""
    shape: tuple[int, ...]
    """Of the volume."""
    axis: int
    """Of phase encoding."""
    eddy: NDArray[np.float64]
    """The displacement in voxels for each of the terms, whose x, y and z are `eddy_frame`'s."""
    eddy_frame: NDArray[np.float64]
    """(2, 3): the origin in the volume's voxels, and the length of one voxel on each axis."""
    voxels_per_hertz: float

    def locate(self, points: NDArray, field: NDArray | None) -> tuple[NDArray, NDArray]:
        """Return the (3, n) positions of (3, n) points, and the Jacobian at each.

        `field` holds the values of a `Field` at the points. Values times the Jacobian are those
        of the undistorted image.
        """
        at, jacobian = np.empty(points.shape, _F), np.empty(points.shape[1], _F)
        arrays = (self.matrix, self.eddy, self.eddy_frame, points)
        matrix, eddy, frame, points = (np.ascontiguousarray(each, _F) for each in arrays)
        _locate(matrix, eddy, frame, points, self.axis, at, jacobian)
        if field is not None:
            at[self.axis] += _F(self.voxels_per_hertz) * field[0]
            jacobian += (self.voxels_per_hertz * self.along).astype(_F) @ field[1:]
        return at, np.maximum(jacobian, _F(MIN_JACOBIAN), out=jacobian)

    def trace_back(self, at: NDArray, field: Callable | None) -> tuple[NDArray, NDArray]:
        """Return the points that `locate` takes to the positions `at`, and the Jacobian there."""
        inverse = np.linalg.inv(self.matrix).astype(_F)
        points = inverse[:3, :3] @ at + inverse[:3, 3:]
        for _ in range(2 if field is None else _INVERSE_STEPS):
            found, jacobian = self.locate(points, None if field is None else field(points))
            # Newton's step, damped where the image is compressed.
            step = (at[self.axis] - found[self.axis]) / np.maximum(jacobian, _F(0.7))
            points += inverse[:3, self.axis, None] * step
        return points, jacobian

    def covers(self, at: NDArray, margin: float = 0.5) -> NDArray[np.bool_]:
        """Return which positions lie within `margin` of the centres of the outermost voxels."""
        inside = np.empty(at.shape[1], bool)
        _covers(at, np.array(self.shape, _F), _F(margin), inside)
        return inside

    @property
    def along(self) -> NDArray:
        """One voxel along the phase-encoding axis, as a step on the reference grid."""
        return np.linalg.inv(self.matrix)[:3, self.axis].astype(float)


def rigid(step: NDArray, centre: NDArray) -> NDArray[np.float64]:
    """Return the 4 x 4 matrix of a translation and a rotation vector about `centre`."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(step[3:6]).as_matrix()
    matrix[:3, 3] = step[:3] + centre - matrix[:3, :3] @ centre
    return matrix


def transform(matrix: NDArray, points: NDArray) -> NDArray[np.float32]:
    """Apply a 4 x 4 matrix to (3, n) points."""
    return matrix[:3, :3].astype(_F) @ points + matrix[:3, 3:].astype(_F)


def rms_displacement(poses: NDArray, centre: NDArray, spread: NDArray) -> NDArray[np.float64]:
    """Return how far (..., 4, 4) poses move points of this mean and covariance (Jenkinson 1999)."""
    change = poses[..., :3, :3] - np.eye(3)
    shifts = change @ centre + poses[..., :3, 3]
    return np.sqrt(np.sum(shifts**2, axis=-1) + np.sum(change @ spread * change, axis=(-2, -1)))


def grid_points(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Return the (3, n) positions of all voxels, in C order."""
    return np.indices(shape, _F).reshape(3, -1)


@helper
def eddy_terms(x: Any, y: Any, z: Any) -> tuple:
    return x, y, z, x * y, x * z, y * z, x * x, y * y, z * z


@kernel
def _locate(
    m: NDArray, e: NDArray, frame: NDArray, points: NDArray, axis: int, at: NDArray, out: NDArray
) -> None:
    for k in range(3):
        a, b, c, d = m[k, 0], m[k, 1], m[k, 2], m[k, 3]
        for n in range(len(out)):
            at[k, n] = a * points[0, n] + b * points[1, n] + c * points[2, n] + d
    e0, e1, e2, e3, e4, e5, e6, e7, e8 = e[0], e[1], e[2], e[3], e[4], e[5], e[6], e[7], e[8]
    slopes = ((e0, e6 + e6, e3, e4), (e1, e3, e7 + e7, e5), (e2, e4, e5, e8 + e8))
    s0, sx, sy, sz = slopes[axis]
    x0, y0, z0 = frame[0, 0], frame[0, 1], frame[0, 2]
    dx, dy, dz, unit = frame[1, 0], frame[1, 1], frame[1, 2], frame[1, axis]
    shift = np.empty_like(out)
    for n in range(len(out)):
        x, y, z = (at[0, n] - x0) * dx, (at[1, n] - y0) * dy, (at[2, n] - z0) * dz
        shift[n] = x * (e0 + e6 * x + e3 * y) + y * (e1 + e7 * y + e5 * z)
        shift[n] += z * (e2 + e8 * z + e4 * x)
        out[n] = _F(1) + unit * (s0 + sx * x + sy * y + sz * z)
    for n in range(len(out)):
        at[axis, n] += shift[n]


@kernel
def _covers(at: NDArray, shape: NDArray, margin: Any, inside: NDArray) -> None:
    inside[:] = True
    for k in range(3):
        high = shape[k] - _F(1) + margin
        for n in range(len(inside)):
            inside[n] &= (at[k, n] >= -margin) & (at[k, n] <= high)
