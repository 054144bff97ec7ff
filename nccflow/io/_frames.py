"""The three frames in which directions are stored, and the one place that converts them.

voxel
    Along the image's array axes, as DIPY expects.
fsl
    As in a bvec file: the voxel frame, with x negated if the affine's determinant is positive.
world
    The scanner's RAS axes, as MRtrix3 expects.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, check_choice

# Each frame, with its name under OrientationEncoding.Reference in a sidecar.
FRAMES = {"voxel": "ijk", "fsl": "bvec", "world": "xyz"}


def frame_matrix(affine: ArrayLike, source: str, target: str) -> NDArray[np.float64]:
    """Return the orthogonal M that takes a direction g to M g, and a tensor D to M D Mᵀ."""
    check_choice("frame", source, FRAMES)
    check_choice("frame", target, FRAMES)
    matrix = np.asarray(affine, float)
    if not is_valid_affine(matrix):
        raise InputError("affine must be an invertible 4 x 4 matrix; use the image's affine.")
    if source == target:
        return np.eye(3)
    axes = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    left, _, right = np.linalg.svd(axes)  # The nearest orthogonal matrix leaves out any shear.
    from_voxel = {
        "voxel": np.eye(3),
        "fsl": np.diag([-np.sign(np.linalg.det(axes)), 1.0, 1.0]),
        "world": left @ right,
    }
    return from_voxel[target] @ from_voxel[source].T


def is_valid_affine(affine: NDArray) -> bool:
    """Return whether `affine` is a finite 4 x 4 matrix that maps voxels onto a volume."""
    return bool(
        affine.shape == (4, 4)
        and np.isfinite(affine).all()
        and np.linalg.matrix_rank(affine[:3, :3]) == 3
    )
