"""Each solver against the cost that it claims to minimise."""

import itertools

import numpy as np
import pytest
from scipy import ndimage, optimize

from nccflow.core import FORMS, PENALTIES
from nccflow.recon._bregman import SplitBregman, nonlocal_tv
from nccflow.recon._geman_yang import geman_yang
from nccflow.recon._graph import patch_graph
from nccflow.recon._operators import Cartesian, Sense
from nccflow.recon._penalties import Penalty
from nccflow.recon._problem import Problem
from nccflow.recon._shrinkage import PatchPrior, Stage, nonlocal_shrinkage
from nccflow.simulate import make_coil_maps, variable_density_mask
from tests.support.kspace_files import blobs, noise


def make_problem(truth, fraction=0.5, n_coils=0):
    mask = variable_density_mask(truth.shape, fraction, calibration=3)
    maps = make_coil_maps(truth.shape, n_coils) if n_coils else None
    model = Sense(Cartesian(mask, truth.shape), maps)
    data = model.forward(truth.astype(np.complex64))
    return Problem(model, (data + mask * noise(data.shape)).astype(np.complex64), 40.0)


def minimise(problem, penalty):
    """Minimise the misfit plus `penalty`, which returns a value and a gradient, by L-BFGS."""

    def cost(vector):
        image = vector.view(complex).reshape(problem.shape)
        residual = problem.model.forward(image) - problem.data
        value, gradient = penalty(image)
        gradient = gradient + 2 * problem.model.adjoint(residual)
        return np.sum(np.abs(residual) ** 2) + value, gradient.ravel().view(float)

    start = problem.back_projection.astype(complex).ravel().view(float)
    options = {"maxiter": 3000, "ftol": 1e-14}
    found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options)
    return found.x.view(complex).reshape(problem.shape)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("corner", [0.15, 0.5])
def test_each_rule_is_the_proximal_step_of_the_dual_penalty(name, corner):
    penalty = Penalty(name, scale=1.0)
    beta = penalty.beta(corner)
    grid = np.linspace(0, 6, 1501)
    gaps = beta / 2 * (grid[:, None] - grid) ** 2
    psi = (penalty.rounded(grid, corner) - gaps).max(axis=1)
    costs = psi + gaps
    # At a threshold the rounded penalty has a concave kink, where the step has many solutions.
    tested = (grid < 4) & (np.abs(grid - 1) > 0.01)
    rule = grid * (1 - penalty.removed(grid**2, corner) / beta)
    np.testing.assert_allclose(grid[costs.argmin(axis=1)][tested], rule[tested], atol=0.03)
    np.testing.assert_allclose(costs.min(axis=1), penalty.rounded(grid, corner), atol=2e-3)


def test_the_rules_are_those_of_the_paper():
    t, sigma = np.array([0.7, 0.9, 1.4]), 1.2
    removed = {
        "lp": t**-1.5,
        "lp-thresholded": t**-1.5 * (t < sigma),
        "l1-thresholded": (t < sigma) / t,
        "h1": np.exp(-(t**2) / (2 * sigma**2)) / sigma**2,
        "peyre": np.exp(-t / sigma) / (sigma * t),
        "erf": 2 / np.sqrt(np.pi) * np.exp(-((t / sigma) ** 2)) / (sigma * t),
    }
    for name, expected in removed.items():
        np.testing.assert_allclose(Penalty(name, sigma).removed(t**2, 0.1), expected)


@pytest.mark.parametrize(("shape", "patch", "search"), [((9, 12), 5, 5), ((6, 5, 7), 3, 3)])
def test_separable_sums_give_the_patch_penalty_and_its_gradient(shape, patch, search):
    stage = Stage(1.7, Penalty("peyre", 2.0), 0.5)
    window = itertools.product(range(-(search // 2), search // 2 + 1), repeat=len(shape))
    gains = {q: 1 / np.dot(q, q) for q in window if any(q)}

    def value(image):
        total = 0
        for q, gain in gains.items():
            squares = np.abs(image - np.roll(image, q, range(len(shape)))) ** 2
            distances = np.sqrt(ndimage.uniform_filter(squares, patch, mode="wrap"))
            total += gain * stage.penalty.rounded(distances, stage.corner).sum()
        return stage.weight * total / sum(gains.values())

    prior, image, direction = PatchPrior(shape, patch, search), noise(shape), noise(shape, seed=1)
    assert prior.value(image, stage) == pytest.approx(value(image), rel=1e-5)
    slope = (value(image + 1e-5 * direction) - value(image - 1e-5 * direction)) / 2e-5
    gradient = 2 * prior.laplacian(image, prior.weights(image, stage), stage)
    assert np.vdot(gradient, direction).real == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("n_coils", [0, 3])
def test_shrinkage_and_reweighting_reach_the_same_convex_minimum(n_coils):
    images = [
        nonlocal_shrinkage(
            make_problem(40 * blobs((24, 20)), n_coils=n_coils),
            penalty="l1",
            smooth_phase=False,
            algorithm=algorithm,
            iterations=count,
            tolerance=0,
        )
        for algorithm, count in (("shrinkage", 300), ("reweighted", 90))
    ]
    np.testing.assert_allclose(*images, atol=0.05)


def test_split_bregman_minimises_the_nonlocal_total_variation():
    truth = 40 * blobs((12, 14))
    problem, graph = make_problem(truth), patch_graph(truth / 10 + 0j, 3, 5, 8)

    def penalty(image):
        edges = graph.roots * (image.ravel()[graph.neighbours] - image.reshape(-1, 1))
        norms = np.sqrt(np.sum(np.abs(edges) ** 2, axis=1, keepdims=True) + 1e-5)
        flow = graph.roots * edges / norms
        gradient = -flow.sum(axis=1)
        np.add.at(gradient, graph.neighbours, flow)
        return 2 * norms.sum(), 2 * gradient.reshape(image.shape)

    found = SplitBregman(problem, graph, 1.0, 1.0).run(problem.back_projection, 400, 0)
    np.testing.assert_allclose(found, minimise(problem, penalty), atol=0.05)


def test_the_outer_update_restores_what_a_heavy_weight_took(monkeypatch):
    def misfit():
        problem = make_problem(40 * blobs((32, 32)))
        return problem.misfit(nonlocal_tv(problem, weight=10, smooth_phase=False))

    restored = misfit()
    monkeypatch.setattr("nccflow.recon._bregman._UPDATES", 0)
    assert restored < 0.7 * misfit()


@pytest.mark.parametrize(("shape", "n_coils"), [((12, 15), 0), ((6, 7, 5), 0), ((10, 9), 3)])
def test_three_forms_of_geman_yang_reach_the_minimiser_of_the_stated_cost(shape, n_coils):
    ramp = np.linspace(0, 20, shape[-1])  # Opposite edges differ.
    problem = make_problem(40 * blobs(shape) + ramp, n_coils=n_coils)
    weight = 4 * 0.5 * problem.strength / len(shape)

    def penalty(image):
        value, gradient = 0, 0
        for axis in range(image.ndim):
            steps = np.diff(image, axis=axis)
            roots = np.sqrt(4 + np.abs(steps) ** 2)
            value += weight * roots.sum()
            gradient -= weight * np.diff(steps / roots, axis=axis, prepend=0, append=0)
        return value, gradient

    expected = minimise(problem, penalty)
    for form in FORMS:
        found = geman_yang(problem, weight=4, delta=2, form=form, iterations=300)
        error = np.abs(found - expected).max()
        assert error > 0.5 if form == "circulant" else error < 0.02, form


@pytest.mark.parametrize("form", FORMS)
def test_only_the_circulant_form_couples_opposite_edges(form):
    image = np.zeros((32, 16), np.complex64)
    image[:4] = 40
    model = Sense(Cartesian(np.array(True), image.shape))
    found = geman_yang(Problem(model, model.forward(image), 40.0), weight=8, form=form)
    leak = np.abs(found[-1]).max()
    assert leak > 0.1 if form == "circulant" else leak < 1e-3
