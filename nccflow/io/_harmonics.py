"""SH coefficients as DIPY and MRtrix3 store them: each has its own basis and its own frame."""

import numpy as np
from dipy.reconst.shm import convert_sh_descoteaux_tournier
from numpy.typing import ArrayLike, NDArray

from nccflow.core import SH_BASES, check_choice
from nccflow.io._frames import frame_matrix


def convert_sh(
    coefficients: ArrayLike, affine: ArrayLike, source: str, target: str
) -> NDArray[np.floating]:
    """Return SH coefficients (last axis) of an image in another tool's basis and frame.

    "descoteaux" is DIPY's default basis, legacy `descoteaux07`, along the image's array axes.
    "mrtrix" is the basis of MRtrix3, along the scanner's axes. `affine` is the image's.
    """
    from nccflow.models.sh import order_of, rotation_matrix  # The models load numba.

    check_choice("source", source, SH_BASES)
    check_choice("target", target, SH_BASES)
    values = np.atleast_1d(coefficients)
    axes = frame_matrix(affine, SH_BASES[source], SH_BASES[target])
    order = order_of(values.shape[-1])
    if source == target:
        return values
    matrix = rotation_matrix(order, axes)
    swap = convert_sh_descoteaux_tournier(np.arange(len(matrix)))  # It is its own inverse.
    matrix = matrix[swap] if source == "mrtrix" else matrix[:, swap]
    return values @ matrix.astype(np.result_type(values, np.float32))
