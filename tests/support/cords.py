"""A simulated cervical cord in its canal, scanned with thick axial slices."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from nccflow.correction import Run
from nccflow.simulate import add_noise, make_phantom

VOXEL_SIZE = np.array([0.9, 0.9, 5.0])


class Cord(NamedTuple):
    run: Run
    cord: np.ndarray
    """The voxels that lie wholly in the cord at rest."""
    shifts: np.ndarray
    """(volumes, 3), in mm along the scanner's axes."""


def scan_cord(shells=((800, 30),), *, n_b0=5, slices=15, motion=0.0, snr=10, discs=0.5, seed=0):
    """Return a cord that moves in the plane by up to `motion` mm on each axis.

    `snr` is that of the cord at b=800, and `discs` the brightness of the intervertebral discs,
    which are all that shows a move along the cord.
    """
    rng, shape = np.random.default_rng(seed), (48, 40, slices)
    gtab = make_phantom((4, 4, 4), shells=shells, n_b0=n_b0).gtab
    axes = [(np.arange(n) - (n - 1) / 2) * size for n, size in zip(shape, VOXEL_SIZE, strict=True)]
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), (2, 2, 1.5))
    texture = np.exp(0.4 * texture / texture.std())
    shifts = rng.uniform(-motion, motion, (len(gtab.bvals), 3)) * [1, 1, 0]
    shifts[0], bend = 0, rng.uniform(0, 0.003)

    def tissues(shift):
        """Return each tissue's signal at b=0, and its diffusivities along and across the cord."""
        x, y, z = grid - shift[:, None, None, None]
        y = y - bend * z**2

        def ellipse(width, depth, front=0.0):
            return special.expit(3 * depth * (1 - np.hypot(x / width, (y - front) / depth)))

        cord, canal, grey = ellipse(6.3 + 0.01 * z, 4), ellipse(10.5, 7), ellipse(3, 1.5)
        disc = ellipse(9, 4, 12.5) * np.cos(np.pi * z / 17) ** 4
        muscle = ndimage.shift(texture, shift / VOXEL_SIZE, order=1, mode="nearest")
        return [
            (cord - grey, 1.9, 0.35),
            (1.1 * grey, 1.5, 0.6),
            (3 * (canal - cord), 3.2, 3.2),
            (discs * disc, 1.5, 1.5),
            (0.2 * (1 - canal) * muscle, 1.8, 1.3),
        ]

    signal = np.empty((*shape, len(shifts)), np.float32)
    for v, (b, cosine) in enumerate(zip(1e-3 * gtab.bvals, gtab.bvecs[:, 2], strict=True)):
        signal[..., v] = sum(
            1000 * share * np.exp(-b * (across + (along - across) * cosine**2))
            for share, along, across in tissues(shifts[v])
        )
    data = add_noise(signal.clip(0), 500 / snr, seed=seed)
    run = Run(data, gtab, np.diag([*VOXEL_SIZE, 1]), phase_encoding="j")
    (white, *_), (grey, *_), *_ = tissues(shifts[0])
    return Cord(run, white + grey > 0.9, shifts)
