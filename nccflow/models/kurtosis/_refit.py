"""A second fit, with a prior, of the voxels whose kurtosis no tissue has: the black voxels.

Most of them come from Gibbs ringing beside fluid, which is bright at b=0 and dark by b=1000. So
the second fit gives the lowest b-values little weight. The higher ones show the slope of the decay
but hardly its curvature, which a prior around the expected V supplies.

A lesion may also have less than the expected V, but it is wider than a line of ringing. Where a
whole block of voxels is low, the expectation is lowered to agree with it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.models.kurtosis._design import Design
from nccflow.models.kurtosis._estimators import BROAD_PRECISION, TOLERANCE
from nccflow.models.kurtosis._objective import Problem, make_terms
from nccflow.models.kurtosis._parameters import V, v_precision
from nccflow.models.tensor import Solution, newton

LOWEST_MK, HIGHEST_MK = 0.3, 2.5  # Of healthy tissue.
HIGHEST_TISSUE_MD = 1.5e-3  # In mm²/s.

_FLUID_DIFFUSIVITY = 3e-3  # In mm²/s.
_B0_WEIGHT = 0.02
# The prior's precision, over the voxel's sum of weighted squared signals. It does not depend on the
# noise, since ringing does not. On phantoms, a fifth or five times as much does nearly as well.
_PRECISION = 1e-3 * BROAD_PRECISION
_PRECISION[V, V] = v_precision(isotropic=0.1, anisotropic=0.03)

_NEGLIGIBLE_V = 0.02  # An MK of about 0.04. It keeps the ratio finite where V is zero, as in water.
_NEGATIVE_RK = -0.02  # Below zero by more than rounding.
_LESION_RK = -3 / 7  # That of spherical pores. Noise alone takes a lesion a little below zero.
# How far V must lie below its expectation, as a share of the regression's: for a voxel below
# LOWEST_MK in usual tissue, for one in a lesion without kurtosis, and for any voxel.
_MARGIN, _LESION_MARGIN, _OUTLIER_MARGIN = 0.2, 0.5, 0.6
_MK_OVER_MKT = 1.5  # More than the densest white matter has.
_BLOCK = 4  # Voxels on a side, in a slice. It is even, so ringing raises as many as it lowers.
_MAJORITY = 0.75  # Of a block.


def ringing_weights(design: Design) -> NDArray[np.float64]:
    """Return each volume's weight, if ringing adds an error in proportion to the fluid's signal."""
    fluid = np.exp(-_FLUID_DIFFUSIVITY * design.bvals)
    return np.asarray(1 / (1 + (1 / _B0_WEIGHT - 1) * fluid**2))


def ratio_to_expected(mean_v: NDArray, expected: NDArray) -> NDArray[np.float64]:
    return np.asarray((mean_v + _NEGLIGIBLE_V) / (expected + _NEGLIGIBLE_V))


def regional_scale(ratio: NDArray) -> NDArray[np.float32]:
    """Return 1, or the level of an image of ratios where the majority of a block lies below 1.

    NaN marks the voxels without a ratio. A list of voxels has no blocks.
    """
    scale = np.ones(ratio.shape, np.float32)
    if ratio.ndim < 2:
        return scale
    before, others = _BLOCK // 2, ratio.ndim - 2
    padded = np.pad(ratio, [(before, before - 1)] * 2 + [(0, 0)] * others, constant_values=np.nan)
    for row, blocks in enumerate(sliding_window_view(padded, (_BLOCK, _BLOCK), axis=(0, 1))):
        where = np.isfinite(ratio[row])
        ordered = np.sort(blocks[where].reshape(-1, _BLOCK**2))
        count = np.isfinite(ordered).sum(axis=1)
        quantile = ordered[np.arange(len(count)), (_MAJORITY * count).astype(int)]
        scale[row][where] = np.where(2 * count >= _BLOCK**2, quantile, 1)
    # Each voxel takes the lowest block that holds it or a neighbour, to spare a lesion's border.
    size, origin = (_BLOCK, _BLOCK) + (1,) * others, (-1, -1) + (0,) * others
    scale = ndimage.minimum_filter(scale, size, origin=origin)
    neighbours = ndimage.generate_binary_structure(ratio.ndim, 1)
    return np.asarray(ndimage.minimum_filter(scale, footprint=neighbours).clip(0, 1))


def is_implausible(
    mk: NDArray, rk: NDArray, mkt: NDArray, ratio: NDArray, scale: NDArray
) -> NDArray[np.bool_]:
    """Return which voxels need the second fit; `scale` is their `regional_scale`.

    A high MK counts only if it comes from a diffusivity near zero in one direction. In an infarct
    or in fixed tissue, the mean of the kurtosis tensor is high too.
    """
    margin = np.interp(scale, (0, 1), (_LESION_MARGIN, _MARGIN))
    return np.asarray(
        ((mk < LOWEST_MK) & (ratio < scale - margin))
        | (ratio < scale - _OUTLIER_MARGIN)
        | (rk < np.where(scale > 1 - _MARGIN, _NEGATIVE_RK, _LESION_RK))
        | ((mk > HIGHEST_MK) & (mk > _MK_OVER_MKT * mkt))
    )


def refit(design: Design, signal: NDArray, gamma: NDArray, expected: NDArray) -> Solution:
    """Fit a `signal` without a noise floor again, from `gamma`; `expected` is (voxels, 15) V."""
    weights = ringing_weights(design)
    mean = np.zeros(gamma.shape)
    mean[:, V] = expected
    terms = make_terms(design.matrix, weights, _PRECISION)
    problem = Problem(terms, signal, mean, signal**2 @ weights)
    return newton(problem.evaluate, gamma, tolerance=TOLERANCE)
