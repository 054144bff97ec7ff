"""A second fit, with a prior, of the voxels whose kurtosis no tissue has: the black voxels.

Most of them come from Gibbs ringing beside fluid, which is bright at b=0 and dark by b=1000. So
the second fit gives the lowest b-values little weight. The higher ones show the slope of the decay
but hardly its curvature, which a prior around the expected V supplies.

A lesion also departs from the expected V, but it is wider than a line of ringing. Where a whole
block of voxels departs, the expectation is rescaled to agree with it.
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
_NEGATIVE_RK = -0.02
# How far V must lie below its expectation, as a share of the regression's: for a voxel below
# LOWEST_MK in usual tissue, for one in a lesion without kurtosis, and for any voxel.
_MARGIN, _LESION_MARGIN, _OUTLIER_MARGIN = 0.2, 0.5, 0.6
_BLOCK = 4  # Voxels on a side, in a slice. It is even, so ringing raises as many as it lowers.
_MAJORITY = 0.75  # Of a block.


def ringing_weights(design: Design) -> NDArray[np.float64]:
    """Return each volume's weight, if ringing adds an error in proportion to the fluid's signal."""
    fluid = np.exp(-_FLUID_DIFFUSIVITY * design.bvals)
    return np.asarray(1 / (1 + (1 / _B0_WEIGHT - 1) * fluid**2))


def ratio_to_expected(mean_v: NDArray, expected: NDArray) -> NDArray[np.float64]:
    return np.asarray((mean_v + _NEGLIGIBLE_V) / (expected + _NEGLIGIBLE_V))


def regional_scale(ratio: NDArray) -> NDArray[np.float32]:
    """Return 1, or the level of an image of ratios where the majority of a block departs from 1.

    NaN marks the voxels without a ratio. A list of voxels has no blocks.
    """
    ratio = ratio.astype(np.float32)
    upper, lower = np.ones((2, *ratio.shape), np.float32)
    if ratio.ndim < 2:
        return upper
    before, others = _BLOCK // 2, ratio.ndim - 2
    padding = [(before, before - 1)] * 2 + [(0, 0)] * others
    padded = np.pad(ratio, padding, constant_values=np.nan)
    for row, blocks in enumerate(sliding_window_view(padded, (_BLOCK, _BLOCK), axis=(0, 1))):
        where = np.isfinite(ratio[row])
        ordered = np.sort(blocks[where].reshape(-1, _BLOCK**2))
        count = np.isfinite(ordered).sum(axis=1)
        rank, rows = (_MAJORITY * count).astype(int), np.arange(len(count))
        for image, index in (upper, rank), (lower, count - 1 - rank):
            image[row][where] = np.where(2 * count >= _BLOCK**2, ordered[rows, index], 1)
    # Each voxel takes the most extreme block that holds it, and a low one's border is spared too.
    size, origin = (_BLOCK, _BLOCK) + (1,) * others, (-1, -1) + (0,) * others
    upper = ndimage.minimum_filter(upper, size, origin=origin)
    upper = ndimage.minimum_filter(
        upper, footprint=ndimage.generate_binary_structure(ratio.ndim, 1)
    )
    lower = ndimage.maximum_filter(lower, size, origin=origin)
    return np.asarray(np.maximum(np.where(lower > 1, lower, np.minimum(upper, 1)), 0))


def is_implausible(mk: NDArray, rk: NDArray, ratio: NDArray, scale: NDArray) -> NDArray[np.bool_]:
    """Return which voxels need the second fit; `scale` is their `regional_scale`."""
    level = np.minimum(scale, 1)
    margin = np.interp(level, (0, 1), (_LESION_MARGIN, _MARGIN))
    return np.asarray(
        ((mk < LOWEST_MK) & (ratio < level - margin))
        | (ratio < level - _OUTLIER_MARGIN)
        | ((rk < _NEGATIVE_RK) & (level > 1 - _MARGIN))
        | ((mk > HIGHEST_MK) & (scale < 1 + _OUTLIER_MARGIN))
    )


def refit(design: Design, signal: NDArray, gamma: NDArray, expected: NDArray) -> Solution:
    """Fit a `signal` without a noise floor again, from `gamma`; `expected` is (voxels, 15) V."""
    weights = ringing_weights(design)
    mean = np.zeros(gamma.shape)
    mean[:, V] = expected
    terms = make_terms(design.matrix, weights, _PRECISION)
    problem = Problem(terms, signal, mean, signal**2 @ weights)
    return newton(problem.evaluate, gamma, tolerance=TOLERANCE)
