"""The tissue of the phantoms: fluid, grey matter, and white matter of crossing bundles.

Signals are relative to white matter at b=0, and diffusivities are in mm²/s.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

Field = Callable[[float], NDArray]
"""`field(width)` draws a random map of mean 0 and variance 1, smooth over `width` voxels."""

_N_BUNDLES = 3
_GREY_S0 = 1.2

# With these the brain texture matches real scans in the quantiles of FA, in how quickly the tensor
# changes from voxel to voxel, and in the eigenvalues of a patch.
_FOLD_WIDTH, _AXIS_WIDTH = 2.2, 3.0  # In voxels.
_DETAIL, _DETAIL_SCALE = 0.5, 2.5  # The amplitude of finer structure, and how much finer it is.
_RADIAL_SHARE = 0.13  # Of the cortex, in fibres that run towards its surface.


def plain_tissue(field: Field, bvals: NDArray, bvecs: NDArray, *, thin: bool) -> NDArray:
    """Return blobs or `thin` sheets of tissue, with grey matter that is exactly isotropic."""
    if thin:
        fluid = 1.0 * (np.abs(field(3)) < 0.12)
        white = (1 - fluid) * (np.abs(field(2)) < 0.5)
        shares = np.array([(np.abs(field(2)) < 0.4) + 0.01 for _ in range(_N_BUNDLES)])
    else:
        fluid = special.expit(6 * (field(1.5) - 1.3))
        white = (1 - fluid) * special.expit(6 * (field(2.5) + 0.2))
        shares = np.array([special.expit(6 * field(2.5)) + 0.01 for _ in range(_N_BUNDLES)])
    signal = _isotropic(fluid, 1 - fluid - white, bvals)
    for share in shares / shares.sum(axis=0):
        signal += (white * share)[..., None] * _bundle(field, 3 if thin else 5, bvals, bvecs)
    return signal


def brain_tissue(field: Field, bvals: NDArray, bvecs: NDArray) -> NDArray:
    """Return a folded, weakly anisotropic cortex between fluid and white matter."""

    def two_scale_field(width: float) -> NDArray:
        return (field(width) + _DETAIL * field(width / _DETAIL_SCALE)) / np.hypot(1, _DETAIL)

    depth = two_scale_field(_FOLD_WIDTH)
    fluid = special.expit(-4 * (depth + 1.3))
    white = (1 - fluid) * special.expit(3 * (depth - 0.4))
    grey = 1 - fluid - white
    signal = _isotropic(fluid, (1 - _RADIAL_SHARE) * grey, bvals)
    slopes = [np.gradient(depth, axis=a) if n > 1 else 0 * depth for a, n in enumerate(depth.shape)]
    radial = _fibres(np.stack(slopes, axis=-1), 0.4, bvals, bvecs)
    signal += (_GREY_S0 * _RADIAL_SHARE * grey)[..., None] * radial
    for share in special.softmax([two_scale_field(_FOLD_WIDTH) for _ in range(_N_BUNDLES)], axis=0):
        signal += (white * share)[..., None] * _bundle(two_scale_field, _AXIS_WIDTH, bvals, bvecs)
    return signal


def _isotropic(fluid: NDArray, grey: NDArray, bvals: NDArray) -> NDArray:
    signal = np.multiply.outer(fluid, 2.0 * np.exp(-3e-3 * bvals))
    decay = 0.7 * np.exp(-1.1e-3 * bvals) + 0.3 * np.exp(-0.4e-3 * bvals)
    return np.asarray(signal + np.multiply.outer(grey, _GREY_S0 * decay))


def _bundle(field: Field, width: float, bvals: NDArray, bvecs: NDArray) -> NDArray:
    """Return the attenuation of a bundle that keeps its direction over `width` voxels."""
    axis = np.stack([field(width) for _ in range(3)], axis=-1)
    return _fibres(axis, 0.55 + 0.08 * field(2)[..., None], bvals, bvecs)


def _fibres(axis: NDArray, intra: NDArray | float, bvals: NDArray, bvecs: NDArray) -> NDArray:
    cosines = axis / np.linalg.norm(axis, axis=-1, keepdims=True) @ bvecs.T
    return fibre_attenuation(bvals, cosines**2, intra)


def fibre_attenuation(bvals: NDArray, cos2: NDArray, intra: NDArray | float) -> NDArray:
    """Return the attenuation of sticks (the axons) in a cylindrically symmetric tensor."""
    stick = np.exp(-bvals * 1.9e-3 * cos2)
    around = np.exp(-bvals * (0.6e-3 + 1.1e-3 * cos2))
    return np.asarray(intra * stick + (1 - intra) * around)
