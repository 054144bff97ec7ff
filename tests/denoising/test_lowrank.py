import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from nccflow import NoiseModel, TensorModel, denoise
from nccflow.denoising import _lowrank, denoise_with_diagnostics
from nccflow.denoising._refit import refit, shell_labels
from nccflow.denoising._wiener import frequencies
from nccflow.simulate import add_noise, make_phantom
from tests.support.added_noise import AddedNoise, phantom_slab, rms

SHAPE = (32, 32, 10)


def scores(b, directions, snr):
    test = AddedNoise(phantom_slab(SHAPE, b, directions), snr)
    clean = denoise(test.noisy, NoiseModel(test.sigma), mask=test.mask)
    return [test.score(test.fit(series)) for series in (test.noisy, clean)]


@pytest.mark.parametrize(
    ("b", "directions", "snr"), [(1000, 6, 8), (1000, 30, 4), (2500, 20, 4), (1000, 299, 3)]
)
def test_a_brain_keeps_its_anisotropy(b, directions, snr):
    before, after = scores(b, directions, snr)
    assert abs(after["white bias"]) < 0.035 and abs(after["grey bias"]) < 0.025
    assert after["fa"] < 0.75 * before["fa"]
    assert all(after[error] < before[error] for error in ("white fa", "md", "angle"))


def test_the_brain_phantom_shows_what_filtering_alone_costs(monkeypatch):
    monkeypatch.setattr(_lowrank, "refit", lambda *arguments: None)
    assert scores(1000, 30, 4)[1]["white bias"] < -0.045


@pytest.mark.parametrize("evals", [(0.8, 0.8, 0.8), (1.0, 0.7, 0.7), (1.7, 0.35, 0.35)])
def test_uniform_tissue_gains_little_anisotropy(evals):
    gtab = phantom_slab((4, 4, 4), 1000, 30).gtab
    signal = np.broadcast_to(np.exp(-1e-3 * gtab.bvals * (gtab.bvecs**2 @ evals)), (16, 16, 8, 31))
    model = TensorModel(gtab)
    fa = model.fit(denoise(add_noise(signal, 0.1), NoiseModel(0.1))).fa
    truth = model.fit(signal[0, 0, 0]).fa
    assert fa.mean() == pytest.approx(truth, abs=0.035 if evals[0] == evals[1] else 0.02)


def test_the_weak_signal_along_fibres_stays_far_below_the_floor():
    phantom, sigma = make_phantom(SHAPE, shells=[(1000, 30), (3000, 30)], seed=3), 100
    weak = phantom.mask[..., None] & (phantom.signal < 0.8 * sigma)
    noisy = add_noise(phantom.signal, sigma)
    before, after = (
        np.mean((series - phantom.signal)[weak]) / sigma
        for series in (noisy, denoise(noisy, NoiseModel(sigma)))
    )
    assert before > 0.85 and abs(after) < 0.15


def test_a_small_lesion_keeps_its_contrast():
    slab = phantom_slab(SHAPE, 1000, 30)
    lesions = np.zeros(SHAPE, bool)
    lesions[9:24:7, 9:24:7, 2::5] = True
    truth = slab.data.copy()
    truth[lesions, 1:] *= 1.3
    lesioned, healthy = (denoise(add_noise(x, 60), NoiseModel(60)) for x in (truth, slab.data))
    assert (lesioned - healthy)[lesions].mean() > 0.9 * (truth - slab.data)[lesions].mean()


def test_noise_that_neighbours_share_is_measured_and_allowed_for(monkeypatch):
    slab = phantom_slab(SHAPE, 1000, 30)
    white = np.random.default_rng(0).standard_normal((2, *slab.data.shape))
    noise = ndimage.correlate1d(white, [0.35, 1, 0.35], axis=2, mode="wrap")
    noise *= 80 / noise.std()
    data = np.hypot(slab.data + noise[0], noise[1])
    result = denoise_with_diagnostics(data, NoiseModel(80))
    assert result.parameters["NoiseCorrelation"] == pytest.approx([0, 0.7 / 1.245, 0], abs=0.08)
    monkeypatch.setattr(_lowrank, "frequencies", lambda s, c, v: frequencies(s, 0 * c, v))
    errors = [rms((x - slab.data)[slab.mask]) for x in (result.image, denoise(data, result.noise))]
    assert errors[0] < 0.97 * errors[1]


@given(st.tuples(*[st.integers(1, 4)] * 3), st.floats(-0.4, 0.4))
def test_the_transform_is_orthonormal_and_keeps_the_variance(shape, correlation):
    size = np.prod(shape)
    transform = frequencies(shape, np.array([[correlation, 0]] * 3), 2.0)
    product = transform.forward @ transform.inverse
    np.testing.assert_allclose(product, np.diag(np.arange(len(product)) < size), atol=1e-6)
    assert transform.noise[:size].mean() == pytest.approx(2.0)


@given(st.floats(0.6, 1), st.integers(0, 99))
def test_the_refit_undoes_a_shrinkage_and_keeps_each_shells_mean(gain, seed):
    shells = np.array([2, 0, 1, 0, 1, 0, 1, 0])
    truth = np.random.default_rng(seed).uniform(100, 900, (4, 5, 3, 8)).astype(np.float32)
    means = truth @ ((shells[:, None] == shells) / np.bincount(shells)[shells])
    estimate = (means + gain * (truth - means)).astype(np.float32)
    refit(estimate, lambda z: truth[:, :, z], np.ones((4, 5, 3), bool), shells, 1.0, 1)
    np.testing.assert_allclose(estimate, truth, atol=0.02)


def test_shells_are_found_without_a_table():
    phantom = make_phantom(SHAPE, shells=((1000, 12), (2000, 20), (3000, 30)), texture="brain")
    labels = shell_labels(add_noise(phantom.signal, 50), phantom.mask, np.arange(66))
    np.testing.assert_array_equal(labels, 3 - phantom.gtab.bvals // 1000)


@pytest.mark.parametrize("prior", ["lowrank", "tv"])
def test_values_that_were_rounded_down_give_the_same_signal(prior):
    phantom = make_phantom((40, 40, 8), shells=((1000, 6), (3000, 8)), n_b0=1)
    data, noise = add_noise(phantom.signal / 20, 2.5), NoiseModel(2.5)
    exact, *rounded = (
        denoise_with_diagnostics(x, noise, prior=prior, weight=1)
        for x in (data, np.rint(data), np.floor(data))
    )
    assert [result.parameters["RoundingOffset"] for result in rounded] == [0, 0.5]
    for result in rounded:
        assert abs(np.mean((result.image - exact.image)[phantom.mask])) < 0.05
        assert abs(np.mean((result.residual() - exact.residual())[phantom.mask])) < 0.05


@pytest.mark.parametrize("spike", [1e6, 1e30])
def test_a_hot_voxel_harms_nothing_beyond_its_patches(spike):
    data = add_noise(phantom_slab(SHAPE, 1000, 12).data, 50)
    plain = denoise(data, NoiseModel(50))
    data[8, 16, 5, 3] = spike
    clean = denoise(data, NoiseModel(50))
    assert np.isfinite(clean).all()
    assert rms((clean - plain)[22:]) < 2
