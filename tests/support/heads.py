"""A simulated head that moves in a scanner with eddy currents and an uneven field.

The scanner is modelled here with SciPy alone, and before the noise is added.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from nccflow.simulate import add_noise, make_phantom
from nccflow.simulate._tissue import brain_tissue, plain_tissue

HEAD_MM = np.array([170.0, 200.0, 140.0])  # The field of view.


class Head(NamedTuple):
    """A noiseless series of a head at rest. Directions are along the array's axes."""

    signal: np.ndarray
    gtab: GradientTable
    affine: np.ndarray
    mask: np.ndarray

    @property
    def voxel_size(self):
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def centre(self):
        return self.affine[:3, :3] @ np.argwhere(self.mask).mean(axis=0) + self.affine[:3, 3]


class Scan(NamedTuple):
    """What the scanner records of a `Head`, and the truth about it."""

    data: np.ndarray
    gtab: GradientTable
    poses: np.ndarray
    sigma: float


@cache
def make_head(shape=(36, 42, 28), shells=((1000, 16),), n_b0=2, texture="brain", seed=0):
    """Return an egg of the phantom's tissue in a rim of fluid, stored LAS."""
    rng, gtab = np.random.default_rng(seed), make_phantom((4, 4, 4), shells=shells, n_b0=n_b0).gtab
    if len(shells) > 6:  # No shells: each b-value gets a direction of its own.
        spread = make_phantom((4, 4, 4), shells=((1000, len(gtab.bvals) - n_b0),), n_b0=0).gtab
        gtab = gradient_table(
            gtab.bvals, bvecs=np.r_[gtab.bvecs[:n_b0], rng.permutation(spread.bvecs)]
        )

    def field(width):
        values = ndimage.gaussian_filter(rng.standard_normal(shape), width)
        return (values - values.mean()) / values.std()

    # Not `make_phantom`'s signal, whose volumes each move a little.
    make = brain_tissue if texture == "brain" else partial(plain_tissue, thin=texture == "thin")
    tissue = 1000 * make(field, gtab.bvals, gtab.bvecs)
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    radius = np.sqrt((x / (0.76 - 0.1 * y)) ** 2 + (y / 0.8) ** 2 + ((z + 0.1 * y**2) / 0.8) ** 2)
    edge = 1.2 * min(shape)
    brain = special.expit(edge * (0.93 + 0.03 * field(1.5) - radius))
    fluid = np.maximum(special.expit(edge * (1 - radius)) - brain, 0)
    signal = tissue * brain[..., None] + fluid[..., None] * 2000 * np.exp(-3e-3 * gtab.bvals)
    size = HEAD_MM / shape * [-1, 1, 1]
    affine = np.diag([*size, 1.0])
    affine[:3, 3] = -size * (np.array(shape) - 1) / 2
    return Head(signal.astype(np.float32), gtab, affine, radius < 0.95)


def make_field(head, hertz=60.0):
    """Return a smooth field with a bump at the front and a dip at each side, in Hz."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in head.mask.shape), indexing="ij")
    front = np.exp(-(x**2 + (y - 0.6) ** 2 + (z + 0.4) ** 2) / 0.15)
    sides = np.exp(-((np.abs(x) - 0.6) ** 2 + y**2 + (z + 0.5) ** 2) / 0.1)
    return hertz * (front - 0.7 * sides + 0.15 * z)


def random_poses(head, size, seed=0):
    """Return poses of up to `size` mm and degrees on each axis. The first is at rest."""
    steps = np.random.default_rng(seed).uniform(-size, size, (head.signal.shape[3], 6))
    steps[0] = 0
    return np.array([pose(head, step[:3], step[3:]) for step in steps])


def pose(head, shift, degrees):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = shift + head.centre - matrix[:3, :3] @ head.centre
    return matrix


def acquire(
    head, poses=None, *, snr=20.0, eddy=0.0, shift=None, axis=1, gains=1.0, losses=(), seed=0
):
    """Scan a head in its `poses`.

    `snr` is that of the highest shell. `eddy` is the typical shear of the strongest gradient, and
    `shift` the displacement by the field along `axis`, in voxels. `losses` holds a volume, a
    slice and the share of its signal that is lost.
    """
    rng, shape, count = np.random.default_rng(seed), head.mask.shape, head.signal.shape[3]
    poses = np.tile(np.eye(4), (count, 1, 1)) if poses is None else poses
    voxels = np.indices(shape, float).reshape(3, -1)
    middle = np.argwhere(head.mask).mean(axis=0)[:, None]
    x, y, z = (voxels - middle) * head.voxel_size[:, None] / head.voxel_size[axis]
    curved = np.array([x * y, y * z, x * x - z * z]) / shape[axis]
    law = eddy * rng.standard_normal((3, 6)) @ np.array([x, y, z, *curved])
    bvals, bvecs = head.gtab.bvals, head.gtab.bvecs.copy()
    data = np.empty(head.signal.shape, np.float32)
    for v in range(count):
        matrix = np.linalg.inv(head.affine) @ poses[v] @ head.affine
        turn = matrix[:3, :3] * head.voxel_size[:, None] / head.voxel_size
        bvecs[v] = turn @ bvecs[v]
        back = np.linalg.inv(matrix)
        offset = np.sqrt(bvals[v] / max(bvals.max(), 1)) * bvecs[v] @ law
        if shift is not None:
            offset += _read(shift, back[:3, :3] @ voxels + back[:3, 3:], 3)
        source, squeeze = voxels.copy(), 1.0
        if offset.any():
            source[axis], squeeze = _undistort(offset.reshape(shape), axis)
        at = back[:3, :3] @ source + back[:3, 3:]
        order = 0 if np.abs(at - voxels).max() < 1e-9 else 5
        values = _read(head.signal[..., v], at, order)
        data[..., v] = np.abs(values * squeeze).reshape(shape)
    data *= np.asarray(gains, np.float32)
    for volume, index, loss in losses:
        data[:, :, index, volume] *= 1 - loss
    sigma = np.median(head.signal[head.mask][:, bvals >= 0.9 * bvals.max()].mean(axis=1)) / snr
    gtab = gradient_table(bvals, bvecs=bvecs)
    return Scan(add_noise(data, sigma, seed=seed + 1), gtab, poses, float(sigma))


def _read(volume, at, order):
    return ndimage.map_coordinates(volume, at, order=order, mode="nearest")


def _undistort(offset, axis):
    """Return where each voxel's tissue lay along `axis`, and the length that the voxel holds."""
    index = np.arange(offset.shape[axis])
    wide = np.r_[-100, index, len(index) + 100]
    source = np.apply_along_axis(
        lambda line: np.interp(index, wide + np.pad(line, 1, "edge"), wide), axis, offset
    )
    return source.ravel(), np.gradient(source, axis=axis).ravel()


def pose_errors(head, found, true):
    """Return how far each pose is off: at the brain's centre in voxels, and in degrees."""
    errors = np.linalg.inv(true) @ found
    shifts = errors[:, :3, :3] @ head.centre + errors[:, :3, 3] - head.centre
    angles = np.degrees(Rotation.from_matrix(errors[:, :3, :3]).magnitude())
    return np.linalg.norm(shifts @ np.linalg.inv(head.affine[:3, :3]).T, axis=1), angles
