import numpy as np
import pytest
from dipy.reconst.dti import lower_triangular
from hypothesis import given
from hypothesis import strategies as st

from nccflow.models.tensor._eigen import eigensystem
from tests.support.tensors import turned


def check(tensors):
    system = eigensystem(lower_triangular(tensors))
    evals, evecs = system[:, :3], system[:, 3:].reshape(-1, 3, 3)
    atol = 1e-13 * np.abs(tensors).max() + 1e-90
    np.testing.assert_allclose(evals, np.linalg.eigvalsh(tensors)[:, ::-1], rtol=0, atol=atol)
    np.testing.assert_allclose(tensors @ evecs, evecs * evals[:, None], rtol=0, atol=atol)
    assert np.abs(evecs @ evecs.swapaxes(1, 2) - np.eye(3)).max() < 1e-13
    assert (np.diff(evals) <= 0).all()


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-12, 1e-8, 1e-4, 0.5])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1), (2, 2, 1), (1, 0, -1), (0, 0, 0)])
def test_close_eigenvalues_lose_no_accuracy(shape, gap):
    check(turned(np.add(shape, [gap, 0, -gap]), 150))


@given(st.lists(st.integers(-3, 3), min_size=9, max_size=9), st.integers(-12, 12))
def test_matrices_with_zeros_and_ties_at_any_scale(entries, power):
    matrix = np.reshape(entries, (1, 3, 3)) * 10.0**power
    check(matrix + matrix.swapaxes(1, 2))
    check(matrix * np.eye(3))
