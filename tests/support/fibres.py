"""Signals of straight fibres, for the tests and benchmarks of SH fits and deconvolution."""

import numpy as np
from dipy.core.gradients import gradient_table

from nccflow.simulate import spiral_directions

AXIAL, RADIAL = 1.4e-3, 0.2e-3  # As in Varadarajan and Haldar (2015), Section V-A.


def scheme(*shells, n_b0=1):
    """Return a table of b=0 volumes and of shells given as (b, number of directions)."""
    bvals = np.concatenate([np.zeros(n_b0), *(np.full(n, float(b)) for b, n in shells)])
    bvecs = np.vstack([np.zeros((n_b0, 3)), *(spiral_directions(n) for _, n in shells)])
    return gradient_table(bvals, bvecs=bvecs)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def fibre(gtab, axes, axial=AXIAL, radial=RADIAL):
    """Return the attenuation of a prolate tensor along each of the (..., 3) `axes`."""
    return np.exp(-gtab.bvals * (radial + (axial - radial) * (unit(axes) @ gtab.bvecs.T) ** 2))


def crossing(gtab, degrees):
    """Return the attenuation of two equal fibres in the xy plane, the first along x."""
    angle = np.radians(degrees)
    return fibre(gtab, np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]])).mean(axis=0)


def random_axes(*shape, seed=0):
    return unit(np.random.default_rng(seed).standard_normal((*shape, 3)))


def degrees_between(a, b):
    """Return the angle between axes, whose sign and length do not matter."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs(np.vecdot(a, b))))
