import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nccflow.kernels._layout import as_image, copy_into, reordered

shapes = st.lists(st.integers(1, 9), min_size=3, max_size=4).map(tuple)


@given(shapes, st.sampled_from("CF"), st.sampled_from("CF"), st.sampled_from([1, 2, -1]))
def test_a_copy_is_the_same_in_any_order_of_memory(shape, source_order, target_order, step):
    source = np.random.default_rng(0).random(shape).astype(np.float32, source_order)[::step]
    target = np.zeros((*source.shape[:-1], shape[-1] + 1), np.float32, target_order)
    copy_into(target[..., 1:], source)
    np.testing.assert_array_equal(target[..., 1:], source)
    assert not target[..., 0].any()


@pytest.mark.parametrize("dtype", ["f4", ">f4", "f8", "i2"])
def test_any_type_is_reordered_to_float32(dtype):
    values = np.arange(60).reshape(3, 4, 5).astype(dtype, "F")
    found = reordered(values)
    assert found.flags.c_contiguous
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1"])
@pytest.mark.parametrize("tail", [(), (5,), (1, 6)], ids=str)
def test_rows_go_to_their_voxels(dtype, tail):
    random = np.random.default_rng(0)
    mask = random.random((40, 30, 20)) < 0.8
    rows = random.integers(1, 200, (mask.sum(), *tail)).astype(dtype)
    image = as_image(rows, np.nonzero(mask), mask.shape, 2)
    assert image.flags.f_contiguous
    assert image.dtype == ("u1" if dtype == "u1" else "f4")
    np.testing.assert_array_equal(image[mask], rows)
    assert not image[~mask].any()
