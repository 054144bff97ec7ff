import numpy as np
import pytest
from scipy import optimize

from nccflow.ncc import bessel_ratio
from nccflow.ncc._likelihood import data_cost
from nccflow.ncc._mm import Estimate, majorize_minimize
from nccflow.simulate import add_noise


def fit_constant(target, state=None, rows=None):
    level = target.mean(axis=1, keepdims=True)
    return Estimate(np.repeat(level, target.shape[1], axis=1), level, np.zeros(len(target)))


@pytest.fixture(params=[1, 4])
def problem(request):
    sigma = np.linspace(1, 2, 20)
    y = add_noise(np.full((20, 200), 2.5), sigma, request.param).astype(float)
    return y, sigma[:, None], request.param


def test_reaches_the_maximum_likelihood_without_raising_the_cost(problem):
    y, sigma, n = problem
    costs = []
    result, converged = majorize_minimize(
        y, sigma, n, fit_constant, fit_constant(y), tolerance=1e-8, callback=costs.append
    )
    assert converged.all()
    assert np.diff(costs, axis=0).max() <= 0
    for row in range(len(y)):
        best = optimize.minimize_scalar(
            lambda x, row=row: data_cost(x, y[row], sigma[row], n).sum(), bounds=(0, 10)
        )
        assert result.state[row, 0] == pytest.approx(best.x, abs=2e-3)
        assert costs[-1][row] == pytest.approx(best.fun, abs=1e-5)


@pytest.mark.slow
def test_acceleration_beats_three_times_as_many_plain_steps_at_low_snr():
    sigma, n = 2.0, 4
    y = add_noise(np.full((20, 200), 2.5), sigma, n).astype(float)
    fast, _ = majorize_minimize(
        y, sigma, n, fit_constant, fit_constant(y), max_iterations=6, tolerance=0
    )
    plain = fit_constant(y)
    for _ in range(18):
        plain = fit_constant(y * bessel_ratio(n, plain.signal * y / sigma**2))
    assert data_cost(fast.signal, y, sigma, n).sum() < data_cost(plain.signal, y, sigma, n).sum()
