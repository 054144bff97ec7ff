"""The rigid alignment of an anatomical image to a series.

A scan of another day may lie anywhere, and mutual information soon loses a head with a scalp and a
neck. So all shifts are tried at once, by correlation, for a lattice of rotations. The best poses
are improved, and the correction's registration of detail finishes the work.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage, optimize
from scipy.spatial.transform import Rotation

from nccflow.correction.registration import RigidRegistration, spacings

_BLUR = 0.4  # The width of the Gaussian that stands for a voxel, over the voxel's side.
_ACROSS = 22  # Points of the search across a cube of the brain's volume: 5 mm apart in an adult.
_MOST_POINTS = 80  # Along a side of the anatomical image, however small the brain is.
_TURNS = (0, -14, 14, -28, 28)  # In degrees about each axis; a pose is found from half a step off.
_CANDIDATES = 4
_SAMPLE = 5000  # Voxels of the brain, which fix a pose well enough for the last stage.
_ROUNDS = 5
_SETTLED = 0.03  # In voxels: a round that moves the brain less is the last.


class AnatomyAlignment(NamedTuple):
    to_anatomy: NDArray[np.float64]
    """From the millimetres of the series to those of the anatomical image."""
    correlation: float
    """That of the two images' detail, deep in the brain."""


class _Image(NamedTuple):
    values: NDArray
    affine: NDArray

    @property
    def sides(self) -> NDArray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def blurred(self, side: float) -> "_Image":
        width = _BLUR * np.sqrt(np.maximum(side**2 / self.sides**2 - 1, 0))
        return _Image(ndimage.gaussian_filter(self.values, width), self.affine)

    def on(self, affine: NDArray, shape: ArrayLike, beyond: float = 0) -> NDArray:
        to_voxels = np.linalg.solve(self.affine, affine)
        return ndimage.affine_transform(self.values, to_voxels, 0, shape, order=1, cval=beyond)

    def band(self, spacing: float) -> "_Image":
        """Return the structure of about that size, equally strong everywhere but in the air."""
        corners = np.array(list(product(*((0, n) for n in self.values.shape), [1]))) @ self.affine.T
        shape = [fft.next_fast_len(int(x / spacing) + 1, True) for x in np.ptp(corners, axis=0)[:3]]
        lattice = _affine(spacing * np.eye(3), corners.min(axis=0)[:3])
        values = self.blurred(spacing).on(lattice, shape)
        band = ndimage.gaussian_filter(values, 0.6) - ndimage.gaussian_filter(values, 1.5)
        power = ndimage.gaussian_filter(band**2, 2)
        return _Image(band / np.sqrt(power + 0.1 * power.mean() + 1e-30), lattice)

    def at(self, points: NDArray) -> NDArray:
        voxels = np.linalg.inv(self.affine)[:3] @ points
        return ndimage.map_coordinates(self.values, voxels, order=1, output=float)


def align_anatomy(
    anatomy: NDArray, anatomy_affine: NDArray, b0: NDArray, affine: NDArray, brain: NDArray
) -> AnatomyAlignment:
    """Register an image of any contrast and grid to the `brain` in the mean b=0 image."""
    fixed = _Image(b0, affine)
    moving = _Image(np.nan_to_num(anatomy, posinf=0, neginf=0), anatomy_affine)
    register = RigidRegistration(brain, affine, spacings(brain, fixed.sides))
    if not (count := register.inner.sum()):
        return AnatomyAlignment(np.eye(4), 0.0)
    deep = affine @ np.c_[np.argwhere(register.inner), np.ones(count)].T
    sample = np.random.default_rng(0).permutation(deep, axis=1)[:, :_SAMPLE]
    spacing = max(
        np.cbrt(brain.sum() * fixed.sides.prod()) / _ACROSS,
        np.max(moving.sides * anatomy.shape) / _MOST_POINTS,
    )
    coarse, fine = ((moving.band(x), fixed.band(x)) for x in (spacing, spacing / 2))
    # A thin slab may mislead the search, but was usually planned on the anatomical image.
    starts = [np.eye(4), *_search(*coarse, _Image(register.inner.astype(np.float32), affine))]
    poses = [_improve(start, *coarse, sample)[1] for start in starts]
    pose = max((_improve(x, *fine, sample) for x in poses), key=lambda found: found[0])[1]
    moving = moving.blurred(fixed.sides.min())
    for _ in range(_ROUNDS):
        match = register.finely(moving.on(pose @ affine, b0.shape, np.nan), b0, None)
        pose = pose @ match.pose
        if np.abs(match.pose @ sample - sample).max() < _SETTLED * fixed.sides.min():
            break
    return AnatomyAlignment(pose, match.correlation)


def _search(moving: _Image, fixed: _Image, where: _Image) -> list[NDArray]:
    """Return the poses in which two bands correlate most, with either sign."""
    template = _Image(fixed.values * where.on(fixed.affine, fixed.values.shape), fixed.affine)
    inside = np.argwhere(where.values) @ where.affine[:3, :3].T + where.affine[:3, 3]
    centre, spacing, shape = inside.mean(axis=0), moving.sides[0], moving.values.shape
    reach = int(np.linalg.norm(inside - centre, axis=1).max() / spacing) + 1
    spectrum, found = fft.rfftn(moving.values), []
    for degrees in product(_TURNS, repeat=3):
        axes = spacing * Rotation.from_rotvec(degrees, degrees=True).as_matrix()
        cube = _affine(axes, centre - axes @ np.full(3, reach))
        turned = fft.rfftn(template.on(cube, [2 * reach + 1] * 3), shape)
        scores = np.abs(fft.irfftn(spectrum * turned.conj(), shape))
        shift = np.add(np.unravel_index(scores.argmax(), shape), reach) % shape - reach
        pose = moving.affine @ _affine(np.eye(3), shift) @ np.linalg.inv(cube)
        found.append((scores.max(), pose))
    return [pose for _, pose in sorted(found, key=lambda x: -x[0])[:_CANDIDATES]]


def _improve(pose: NDArray, moving: _Image, fixed: _Image, at: NDArray) -> tuple[float, NDArray]:
    """Return the nearest peak of the correlation of two bands, and its pose."""
    centre, target = at[:3].mean(axis=1), fixed.at(at)
    spacing, radius = moving.sides[0], np.sqrt(at.var(axis=1).sum()) + moving.sides[0]

    def changed(step: NDArray) -> NDArray:
        turn = Rotation.from_rotvec(step[3:] * spacing / radius).as_matrix()
        return pose @ _affine(turn, centre - turn @ centre + spacing * step[:3])

    def cost(step: NDArray) -> float:
        seen = moving.at(changed(step) @ at)
        return float(-abs(seen @ target) / (np.sqrt((seen @ seen) * (target @ target)) + 1e-30))

    options = {"eps": 0.01, "gtol": 0.005, "maxfun": 300}
    best = optimize.minimize(cost, np.zeros(6), method="L-BFGS-B", options=options)
    return -best.fun, changed(best.x)


def _affine(matrix: NDArray, shift: NDArray) -> NDArray:
    return np.vstack([np.column_stack([matrix, shift]), [0, 0, 0, 1]])
