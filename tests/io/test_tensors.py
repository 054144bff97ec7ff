import itertools

import numpy as np
import pytest

from nccflow import InputError
from nccflow.io import convert_tensor
from nccflow.io._tensors import TENSOR_FORMATS
from tests.support.study import AFFINE

XX, XY, XZ, YY, YZ, ZZ = FSL = np.arange(1.0, 7)
LAS, RAS = np.diag([-2.0, 2, 3, 1]), np.diag([2.0, 2, 3, 1])


@pytest.mark.parametrize(
    ("target", "affine", "expected"),
    [
        ("dipy", LAS, [XX, XY, YY, XZ, YZ, ZZ]),
        ("dipy", RAS, [XX, XY, YY, XZ, YZ, ZZ]),
        ("ants", LAS, [XX, XY, YY, XZ, YZ, ZZ]),
        ("ants", RAS, [XX, -XY, YY, -XZ, YZ, ZZ]),
        ("mrtrix", LAS, [XX, YY, ZZ, -XY, -XZ, YZ]),
        ("mrtrix", RAS, [XX, YY, ZZ, -XY, -XZ, YZ]),
    ],
)
def test_order_and_signs(target, affine, expected):
    np.testing.assert_allclose(convert_tensor(FSL, affine, "fsl", target), expected, atol=1e-12)


@pytest.mark.parametrize(("a", "b"), list(itertools.combinations(TENSOR_FORMATS, 2)))
def test_there_and_back(a, b):
    back = convert_tensor(convert_tensor(FSL, AFFINE, a, b), AFFINE, b, a)
    np.testing.assert_allclose(back, FSL)


def test_mistakes_are_refused():
    with pytest.raises(InputError, match="6 elements"):
        convert_tensor(np.eye(3), LAS, "fsl", "dipy")
    with pytest.raises(InputError, match="target must be"):
        convert_tensor(FSL, LAS, "fsl", "camino")
