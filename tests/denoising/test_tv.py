import numpy as np
import pytest
from dipy.data import get_fnames
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from nccflow import NoiseModel, denoise
from nccflow.denoising._tv import TotalVariation
from nccflow.denoising._volumewise import Volume
from nccflow.ncc import log_density
from nccflow.simulate import add_noise

T1 = np.load(get_fnames(name="t1_coronal_slice"))[40:200:2, 50:210:2]
T1 = T1 / np.median(T1[T1 > 0.05])


def test_solver_reaches_the_minimum_of_the_stated_objective():
    rng = np.random.default_rng(0)
    shape, lengths = (4, 5, 3), (2.0, 2.0, 5.0)
    target, sigma = rng.uniform(2, 8, shape), rng.uniform(0.7, 1.5, shape)

    def objective(flat):
        x = flat.reshape(shape)
        steps = [np.diff(x, axis=a, append=x.take([-1], a)) * 2 / lengths[a] for a in range(3)]
        variation = np.sqrt(sum(step**2 for step in steps) + 1e-12)
        return np.sum((x - target) ** 2 / (2 * sigma**2) + 0.4 * variation / sigma)

    solver = TotalVariation(sigma, np.ones(shape, bool), lengths, 0.4)
    ours = solver.solve(target, solver.start(target), 500)
    reference = optimize.minimize(objective, target.ravel(), method="BFGS")
    assert objective(ours) < reference.fun + 1e-4
    np.testing.assert_allclose(ours, reference.x, atol=0.02)
    misfit = np.sum((ours - target.ravel()) ** 2 / (2 * sigma.ravel() ** 2))
    assert misfit + solver.penalty(ours) == pytest.approx(objective(ours), rel=1e-5)


@given(st.floats(0.5, 20), st.floats(0.5, 10), st.floats(0.05, 3), st.booleans())
def test_mm_never_raises_its_cost(n_coils, snr, weight, plain):
    y = add_noise(T1[::3, ::3, None] * snr, 1, n_coils).astype(float)
    ones = np.ones(y.shape)
    costs = []
    Volume(y, ones > 0, ones, n_coils * ones, (1, 1, 1), "mm", plain).denoise(weight, costs.append)
    assert np.all(np.diff(costs, axis=0) <= 0) and costs[-1] < costs[0]


@pytest.mark.parametrize("n_coils", [1, 4])
@pytest.mark.parametrize("snr", [1, 2, 5, 10])
def test_mm_beats_both_baselines_and_finds_its_weight(snr, n_coils):
    truth = T1 * snr * np.sqrt(n_coils)
    data, noise = add_noise(truth, 1, n_coils), NoiseModel(1, n_coils)

    def error(method, weight):
        return np.linalg.norm(denoise(data, noise, method=method, weight=weight) - truth)

    best = {
        m: min(error(m, w) for w in np.geomspace(0.2, 2, 9)) for m in ("mm", "squared", "gaussian")
    }
    assert best["mm"] <= best["squared"] < best["gaussian"]
    assert error("mm", None) < 1.1 * best["mm"]


def test_thick_slices_are_smoothed_less_across():
    data = np.broadcast_to(np.array([100.0, 104.0] * 4), (8, 8, 8))
    kept = [
        np.ptp(denoise(data, NoiseModel(1), weight=0.8, voxel_size=(1, 1, z))[4, 4, 2:6])
        for z in (1, 4)
    ]
    assert kept == pytest.approx([4 - 4 * 0.8, 4 - 0.8], abs=0.1)


@pytest.mark.slow
def test_plain_tv_minimises_the_objective_of_the_paper():
    data = add_noise(np.repeat([[0.0, 0, 0, 0, 0, 0, 4, 4]], 8, axis=0), 1, 2).astype(float)

    def objective(flat):
        x = flat.reshape(data.shape)
        steps = [np.diff(x, axis=a, append=x.take([-1], a)) for a in range(2)]
        variation = np.sqrt(sum(step**2 for step in steps) + 1e-8)
        return np.sum(0.4 * variation - log_density(x, data, 1, 2))

    plain, held = (denoise(data, NoiseModel(1, 2), prior=p, weight=0.4) for p in ("plain-tv", "tv"))
    best = optimize.minimize(objective, data.ravel(), bounds=[(0, None)] * data.size)
    assert objective(plain) < best.fun + 0.05 < objective(held)
    assert held[:, :5].mean() < 0.5 * plain[:, :5].mean()
