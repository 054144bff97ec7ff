"""Tensors as FSL, MRtrix3, DIPY and ANTs store them: each has its own order and its own frame."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, check_choice
from nccflow.io._frames import frame_matrix

_DIPY_KURTOSIS = "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"
_MRTRIX_KURTOSIS = "xxxx yyyy zzzz xxxy xxxz xyyy xzzz yyyz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"


class TensorFormat(NamedTuple):
    """One tool's convention."""

    order: str
    frame: str
    symmatrix: bool
    """Whether the file is a NIfTI symmetric matrix, of shape (x, y, z, 1, 6)."""
    kurtosis_order: str = _DIPY_KURTOSIS
    """FSL and ANTs have no kurtosis tensor, so theirs has DIPY's order in their frame."""

    def indices(self) -> tuple[NDArray[np.intp], ...]:
        """Return the row and the column of each stored element."""
        return tuple(
            np.array(["xyz".index(pair[i]) for pair in self.order.split()]) for i in (0, 1)
        )


TENSOR_FORMATS = {
    "fsl": TensorFormat("xx xy xz yy yz zz", "fsl", False),
    "mrtrix": TensorFormat("xx yy zz xy xz yz", "world", False, _MRTRIX_KURTOSIS),
    "dipy": TensorFormat("xx xy yy xz yz zz", "fsl", True),  # DIPY takes a bvec file as it is.
    "ants": TensorFormat("xx xy yy xz yz zz", "voxel", True),
}


def convert_tensor(
    elements: ArrayLike, affine: ArrayLike, source: str, target: str
) -> NDArray[np.floating]:
    """Return the tensors of an image (six elements, last axis) in another tool's order and frame.

    `source` and `target` are "fsl", "mrtrix", "dipy" or "ants", and `affine` is the image's.
    FSL and DIPY use the frame of the bvec file, MRtrix3 the scanner's axes, and ANTs the array's.
    """
    check_choice("source", source, TENSOR_FORMATS)
    check_choice("target", target, TENSOR_FORMATS)
    values = np.asarray(elements)
    if values.shape[-1:] != (6,):
        raise InputError(
            f"A tensor has 6 elements but the array has shape {values.shape}; "
            "put them on its last axis."
        )
    old, new = TENSOR_FORMATS[source], TENSOR_FORMATS[target]
    axes = frame_matrix(affine, old.frame, new.frame)
    rows, columns = old.indices()
    basis = np.zeros((6, 3, 3))
    basis[range(6), rows, columns] = basis[range(6), columns, rows] = 1
    rows, columns = new.indices()
    matrix = (axes @ basis @ axes.T)[:, rows, columns]
    return values @ matrix.astype(np.result_type(values, np.float32))


def convert_kurtosis(elements: NDArray, affine: ArrayLike, target: str) -> NDArray:
    """Return DIPY's kurtosis tensors (15 elements, last axis) as the tool `target` stores them."""
    old, new = TENSOR_FORMATS["dipy"], TENSOR_FORMATS[target]
    axes = frame_matrix(affine, old.frame, new.frame)
    names, matrix = old.kurtosis_order.split(), np.zeros((15, 15))
    rows = np.array([["xyz".index(x) for x in name] for name in new.kurtosis_order.split()])
    for columns in product(range(3), repeat=4):
        element = names.index("".join("xyz"[i] for i in sorted(columns)))
        matrix[element] += axes[rows, columns].prod(axis=1)
    return np.asarray(elements @ matrix)
