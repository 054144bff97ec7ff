import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nccflow.kernels import _simd
from nccflow.ncc import bessel_ratio
from nccflow.ncc._bessel import bessel_terms

ARGUMENTS = np.r_[1e-300, 1e-8, np.geomspace(1e-2, 1e3, 40), 1e4, 1e6, 1e9]


@pytest.mark.parametrize("n", [0.5, 0.63, 1, 2.5, 4, 12, 31.7, 128])
def test_ratio_and_logarithm_agree_with_mpmath(n):
    with mpmath.workdps(30):
        below = [mpmath.besseli(n - 1, t) for t in ARGUMENTS]
        ratios = [float(mpmath.besseli(n, t) / i) for t, i in zip(ARGUMENTS, below, strict=True)]
        logs = [
            float(mpmath.log(i) + (1 - n) * mpmath.log(t) - t)
            for t, i in zip(ARGUMENTS, below, strict=True)
        ]
    np.testing.assert_allclose(bessel_ratio(n, ARGUMENTS), ratios, rtol=1e-8)
    np.testing.assert_allclose(bessel_terms(n, ARGUMENTS)[1], logs, rtol=0, atol=1e-7)


def test_ratio_at_the_ends():
    np.testing.assert_allclose(bessel_ratio(4, [0, 1e40, np.inf]), [0, 1, 1], rtol=1e-14)


@given(st.floats(0.5, 128), st.floats(1e-6, 1e9))
def test_ratio_obeys_its_recurrence(n, t):
    assert bessel_ratio(n, t) == pytest.approx(t / (2 * n + t * bessel_ratio(n + 1, t)), rel=2e-8)


@given(st.floats(-700, 700))
def test_vectorisable_exp_and_log(x):
    assert _simd.exp(x) == pytest.approx(np.exp(x), rel=2e-14, abs=0)
    assert _simd.log(np.exp(x)) == pytest.approx(x, rel=1e-14, abs=1e-14)
