import numba
import numpy as np
import pytest

from nccflow.kernels._lanes import LANES, aligned_rows, load, spread, store, total


@numba.njit
def combine(table, column):
    first, second = load(table, 0, column), load(table, 1, 0)
    result = spread(3) + (first - 0.5) * second / (2 + first)
    result -= 4 * second
    store(table, 2, column, result)
    return total(result)


def test_lanes_compute_as_numpy_does_and_write_nowhere_else():
    table = np.random.default_rng(0).random((3, LANES + 7), np.float32)
    expected = table.copy()
    first, second = table[0, 5 : 5 + LANES], table[1, :LANES]
    expected[2, 5 : 5 + LANES] = result = 3 + (first - 0.5) * second / (2 + first) - 4 * second
    assert combine(table, 5) == pytest.approx(result.sum(), rel=1e-5)
    np.testing.assert_allclose(table, expected, atol=1e-6)


@pytest.mark.parametrize("table", [np.zeros((3, LANES)), np.zeros((3, LANES), "f4", "F")])
def test_a_table_of_another_type_or_order_does_not_compile(table):
    with pytest.raises(numba.TypingError):
        combine(table, 0)


def test_rows_start_on_a_cache_line():
    for count in range(1, 20):
        rows = aligned_rows(count)
        assert rows.shape == (count, LANES)
        assert rows.ctypes.data % 64 == 0
        assert not rows.any()
