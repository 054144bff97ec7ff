import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sh_to_sf

from nccflow.io import convert_sh
from tests.support.fibres import random_axes
from tests.support.study import STORAGES


@pytest.mark.parametrize("storage", STORAGES)
def test_the_function_stays_the_same_in_the_world(storage):
    affine, directions = STORAGES[storage], random_axes(50)
    coefficients = np.random.default_rng(0).standard_normal((3, 45))
    converted = convert_sh(coefficients, affine, "descoteaux", "mrtrix")
    in_world = directions @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T
    np.testing.assert_allclose(
        sh_to_sf(
            converted, Sphere(xyz=in_world), sh_order_max=8, basis_type="tournier07", legacy=False
        ),
        sh_to_sf(coefficients, Sphere(xyz=directions), sh_order_max=8),
        atol=1e-10,
    )
    back = convert_sh(converted, affine, "mrtrix", "descoteaux")
    np.testing.assert_allclose(back, coefficients, atol=1e-10)
