"""Signals of straight fibres, for the tests and benchmarks of SH fits and deconvolution."""

import numpy as np
from dipy.core.gradients import gradient_table

from nccflow.models import Response
from nccflow.models.csd._response import UNIT, zonal_matrix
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


def fanning(gtab):
    """Return the attenuation of fibres that fan about x, whose ODF is smooth enough for order 8."""
    axes = spiral_directions(500)
    return np.average(fibre(gtab, axes), axis=0, weights=axes[:, 0] ** 6)


def grey(b):
    return 1200 * np.exp(-0.8e-3 * b)


def fluid(b):
    return 2000 * np.exp(-3e-3 * b)


def true_response(bvals=(0, 1000, 3000), multi_tissue=True):
    """Return the response of `1000 * fibre`, and of `grey` and `fluid`."""
    b = np.array(bvals, float)
    cosines, weights = np.polynomial.legendre.leggauss(40)
    signal = 1000 * np.exp(-b[:, None] * (RADIAL + (AXIAL - RADIAL) * cosines**2))
    wm = 2 * np.pi * (signal * weights) @ zonal_matrix(8, cosines)
    return Response(wm, b, *((UNIT * grey(b), UNIT * fluid(b)) if multi_tissue else ()))


def random_axes(*shape, seed=0):
    return unit(np.random.default_rng(seed).standard_normal((*shape, 3)))


def degrees_between(a, b):
    """Return the angle between axes, whose sign and length do not matter."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs(np.vecdot(a, b))))
