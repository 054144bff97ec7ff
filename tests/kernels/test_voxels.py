import numpy as np
import pytest

from nccflow.kernels._voxels import Voxels


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
@pytest.mark.parametrize("shape", [(), (7,), (5, 4, 6)])
@pytest.mark.parametrize("masked", [False, True])
def test_rows_go_back_where_they_came_from(order, dtype, shape, masked):
    rng = np.random.default_rng(0)
    data = np.asarray(rng.integers(1, 99, (*shape, 3)), dtype, order=order)
    mask = data[..., 1] >= np.median(data[..., 1]) if masked else np.ones(shape, bool)
    voxels = Voxels(data, mask)
    rows = voxels.rows(slice(None))
    np.testing.assert_array_equal(voxels.unmask(rows), data * mask[..., None])
    np.testing.assert_array_equal(voxels.values(data[..., 0]), rows[:, 0])
