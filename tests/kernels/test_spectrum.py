import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nccflow.kernels._patches import gram, optimal_gains, patch_shape, shrink
from nccflow.kernels._spectrum import Spectrum


def assert_eigensystem(matrices):
    n, spectrum = matrices.shape[1], Spectrum(matrices)
    scale = max(np.abs(matrices).max(), 1e-300) * n
    expected = np.linalg.eigvalsh(matrices)[:, ::-1]
    np.testing.assert_allclose(spectrum.values, expected, rtol=0, atol=1e-13 * scale)
    vectors = spectrum.leading(np.full(len(matrices), n))
    rebuilt = vectors.mT * spectrum.values[:, None] @ vectors
    np.testing.assert_allclose(rebuilt, matrices, rtol=0, atol=1e-7 * scale)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(-30, 30), st.integers(0, 8))
def test_spectrum_agrees_with_lapack(n, rank, exponent, decades):
    factors = np.random.default_rng(n).standard_normal((5, rank, n))
    factors *= 10.0**exponent * np.logspace(0, -decades, rank)[:, None]
    assert_eigensystem(factors.mT @ factors)


@given(st.lists(st.integers(0, 2), min_size=1, max_size=20), st.booleans())
def test_spectrum_survives_repeated_values_and_zeros(values, rotate):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((len(values),) * 2))[0]
    matrix = basis * values @ basis.T if rotate else np.diag(values).astype(float)
    assert_eigensystem(matrix[None])


@pytest.mark.parametrize("shape", [(400, 100), (100, 400)])
def test_shrinkage_is_near_the_best_that_knows_the_truth(shape):
    rng = np.random.default_rng(0)
    truth = (
        rng.standard_normal((shape[0], 4))
        * [1, 0.3, 0.15, 0.1]
        @ rng.standard_normal((4, shape[1]))
    )
    noisy = (truth + rng.standard_normal(shape))[None]
    spectrum = Spectrum(gram(noisy))
    ours = shrink(noisy, spectrum, optimal_gains(spectrum.values, np.array(shape[0]), shape[1]))
    left, _, right = np.linalg.svd(noisy[0], full_matrices=False)
    oracle = left * np.diag(left.T @ truth @ right.T) @ right
    assert np.linalg.norm(ours[0] - truth) < 1.05 * np.linalg.norm(oracle - truth)


def test_patches_are_cubes_in_millimetres_and_fit_the_grid():
    assert patch_shape((99, 99, 99), 125, (2, 2, 2)) == (5, 5, 5)
    assert patch_shape((99, 99, 99), 125, (1, 1, 4))[2] == 2
    assert patch_shape((99, 99, 1), 125, (2, 2, 2)) == (11, 11, 1)
    assert patch_shape((2, 1, 1), 125, (2, 2, 2)) == (2, 1, 1)
