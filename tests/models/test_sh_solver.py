"""The quadratic programme and the likelihood fit, against solvers that share no code with them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from nccflow import NoiseModel, SphHarmModel
from nccflow.models.sh._basis import orders, sh_matrix
from nccflow.models.sh._model import maximise_likelihood
from nccflow.models.sh._solver import find_modes, solve_nonnegative
from nccflow.ncc._likelihood import data_cost
from nccflow.simulate import add_noise, spiral_directions
from tests.support.fibres import fibre, random_axes, scheme


def laplace_beltrami(order):
    return orders(order) * (orders(order) + 1.0)


@pytest.mark.parametrize("penalty", ["laplace-beltrami", "identity"])
@pytest.mark.parametrize(("count", "order"), [(20, 4), (60, 8)])
def test_constrained_fit_equals_an_interior_point_solver(penalty, count, order):
    cvxpy = pytest.importorskip("cvxpy")
    gtab = scheme((4000, count))
    data = fibre(gtab, random_axes(5)) + np.random.default_rng(0).normal(0, 0.15, (5, count + 1))
    fit = SphHarmModel(gtab, order, smooth=1e-3, penalty=penalty).fit(data)
    basis = sh_matrix(order, gtab.bvecs[1:])
    operator = 1.0 if penalty == "identity" else laplace_beltrami(order)
    assert (np.abs(fit.predict()) < 1e-9).sum() >= 5, "the constraint must be at work"
    for y, found in zip(data[:, 1:], fit.shm_coeff, strict=True):
        c = cvxpy.Variable(len(found))
        roughness = cvxpy.sum_squares(cvxpy.multiply(operator, c))
        cost = cvxpy.sum_squares(basis @ c - y) + 1e-3 * roughness
        problem = cvxpy.Problem(cvxpy.Minimize(cost), [basis @ c >= 0])
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        np.testing.assert_allclose(found, c.value, atol=1e-6)


@given(
    count=st.integers(6, 90),
    repeats=st.integers(1, 2),
    order=st.sampled_from([0, 2, 4, 8]),
    smooth=st.sampled_from([0, 1e-6, 1e-3, 1.0, 1e3]),
    offset=st.floats(-2, 2),
    warm=st.booleans(),
)
def test_optimality_conditions_hold(count, repeats, order, smooth, offset, warm):
    rng = np.random.default_rng(count)
    basis = sh_matrix(order, np.tile(spiral_directions(count), (repeats, 1)))
    hat = find_modes(basis, laplace_beltrami(order)).hat(smooth)
    target = offset + rng.standard_normal((8, len(basis)))
    multipliers = np.zeros(target.shape)
    if warm:
        solve_nonnegative(hat, rng.standard_normal(target.shape), multipliers)
    x, _ = solve_nonnegative(hat, target, multipliers)
    assert x.min() > -1e-8
    assert multipliers.min() >= 0
    assert np.abs(x * multipliers).max() < 1e-8
    np.testing.assert_allclose(x, (target + multipliers) @ hat, atol=1e-8)


@pytest.mark.parametrize("n_coils", [1.0, 4.0])
def test_likelihood_fit_reaches_the_optimum_of_a_general_solver(n_coils):
    gtab, sigma, smooth = scheme((3000, 30)), 0.05, 2e-3
    data = add_noise(fibre(gtab, random_axes(6)), sigma, n_coils).astype(float)
    fit = SphHarmModel(gtab, 4, smooth=smooth).fit(data, noise=NoiseModel(sigma, n_coils))
    basis, weights = sh_matrix(4, gtab.bvecs[1:]), smooth * laplace_beltrami(4) ** 2 / 2

    def cost(c, y):
        x = np.maximum(basis @ c, 1e-9)
        bessel = np.log(special.ive(n_coils - 1, x * y)) - (n_coils - 1) * np.log(x)
        return np.sum((x - y) ** 2 / 2 - bessel) + weights @ c**2

    for y, found in zip(data[:, 1:] / sigma, fit.shm_coeff / sigma, strict=True):
        positive = optimize.LinearConstraint(basis, 0)
        near, far = (
            optimize.minimize(cost, start, y, method="SLSQP", constraints=positive, tol=1e-10).fun
            for start in (found, np.eye(15)[0] * y.mean() * 3.5)
        )
        assert cost(found, y) == pytest.approx(near, abs=5e-3)
        # The cost is not convex, so another start can end in a neighbouring minimum.
        assert cost(found, y) == pytest.approx(far, abs=0.1)


@pytest.mark.parametrize("n_coils", [0.5, 1.0, 12.0])
@pytest.mark.parametrize("smooth", [0.0, 5e-3])
def test_cost_never_rises_and_is_the_stated_one(n_coils, smooth):
    gtab = scheme((3000, 60), n_b0=0)
    levels = np.linspace(0, 20, 100)[:, None]
    y = add_noise(levels * fibre(gtab, random_axes(100)), 1.0, n_coils).astype(float)
    modes = find_modes(sh_matrix(8, gtab.bvecs), laplace_beltrami(8))
    costs = []
    noise = np.ones((100, 1)), np.full((100, 1), n_coils)
    x, converged = maximise_likelihood(modes.hat(smooth), y, *noise, callback=costs.append)
    assert converged.all()
    assert (np.diff(costs, axis=0) <= 0).all()
    assert np.mean(costs[0] - costs[-1]) > 0.1
    roughness = np.square(x @ modes.patterns @ modes.coefficients * laplace_beltrami(8)).sum(axis=1)
    stated = data_cost(x, y, 1.0, n_coils).sum(axis=1) + smooth * roughness / 2
    np.testing.assert_allclose(costs[-1], stated, atol=1e-6)
