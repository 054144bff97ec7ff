import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.data import default_sphere
from dipy.reconst import shm
from dipy.reconst.odf import gfa

from nccflow import DataWarning, InputError, NoiseModel, SphHarmModel
from nccflow.simulate import add_noise, make_phantom, spiral_directions
from tests.support.fibres import AXIAL, RADIAL, crossing, fibre, random_axes, scheme

GTAB = scheme((2000, 60), n_b0=2)
NOISE = NoiseModel(50.0)
TRUTH = 1000 * fibre(GTAB, random_axes(6, 5, 4))
DATA = add_noise(TRUTH, 50.0)


def error(fit, truth):
    return np.mean(np.linalg.norm(fit.shm_coeff - truth, axis=-1)) / np.linalg.norm(truth)


def test_gaussian_fit_is_dipys_in_basis_units_and_weight():
    fit = SphHarmModel(GTAB, 8, smooth=0.006, nonnegative=False).fit(DATA)
    sphere = Sphere(xyz=GTAB.bvecs[2:])
    expected = shm.sf_to_sh(DATA[..., 2:], sphere, sh_order_max=8, smooth=0.006)
    assert isinstance(fit, shm.SphHarmFit)
    np.testing.assert_allclose(fit.shm_coeff, expected, atol=1e-6)


def test_odf_and_gfa_are_dipys_q_ball():
    fit = SphHarmModel(GTAB, 8, smooth=0.006).fit(TRUTH)
    q_ball = shm.QballModel(GTAB, 8, smooth=0.006).fit(TRUTH)
    expected = q_ball.odf(default_sphere) / (q_ball.shm_coeff[..., :1] * np.sqrt(4 * np.pi))
    np.testing.assert_allclose(fit.odf(default_sphere), expected, rtol=1e-5)
    np.testing.assert_allclose(fit.gfa, q_ball.gfa, rtol=1e-5)
    np.testing.assert_allclose(fit.gfa.ravel(), gfa(expected.reshape(120, -1)), rtol=0.02)


def test_noiseless_signal_and_diffusivity_are_recovered():
    fit = SphHarmModel(GTAB).fit(TRUTH)
    np.testing.assert_allclose(fit.predict(), TRUTH, atol=2)
    np.testing.assert_allclose(fit.md, (AXIAL + 2 * RADIAL) / 3, rtol=0.02)
    other = scheme((2000, 17))
    np.testing.assert_allclose(
        fit.predict(other), 1000 * fibre(other, random_axes(6, 5, 4)), atol=3
    )
    with pytest.raises(InputError, match="cannot predict b=1000"):
        fit.predict(scheme((1000, 6)))


@pytest.mark.slow
@pytest.mark.parametrize("snr", [3, 6, 10])
@pytest.mark.parametrize("angle", [0, 90])
def test_likelihood_wins_the_papers_simulation_with_its_own_weight(snr, angle):
    gtab, noise = scheme((2000, 200)), NoiseModel(1 / snr)
    truth = SphHarmModel(gtab, smooth=0).fit(crossing(gtab, angle)).shm_coeff
    data = add_noise(np.tile(crossing(gtab, angle), (100, 1)), 1 / snr)
    best = {
        method: min(
            error(SphHarmModel(gtab, smooth=w, fit_method=method).fit(data, noise=noise), truth)
            for w in np.geomspace(2e-3, 0.25, 8)
        )
        for method in ("ML", "gaussian", "squared")
    }
    assert best["ML"] < min(best["gaussian"], best["squared"])
    assert error(SphHarmModel(gtab).fit(data, noise=noise), truth) < 1.1 * best["ML"]


def test_one_voxel_chooses_nearly_the_weight_of_many():
    gtab, noise = scheme((2000, 200)), NoiseModel(1 / 6)
    model = SphHarmModel(gtab)
    truth = model.fit(crossing(gtab, 60)).shm_coeff
    data = add_noise(np.tile(crossing(gtab, 60), (40, 1)), 1 / 6)
    alone = np.mean([error(model.fit(voxel, noise=noise), truth) for voxel in data])
    assert alone < 1.1 * error(model.fit(data, noise=noise), truth)


def test_weight_ignores_air_and_a_spike_and_falls_with_the_noise():
    phantom = make_phantom((20, 20, 6), shells=((2000, 30),))
    model, data = SphHarmModel(phantom.gtab), add_noise(phantom.signal, 50.0)
    weight = model.fit(data, phantom.mask, noise=NOISE).smooth
    data[10, 10, 3, 9] = 1e7
    assert model.fit(data, noise=NOISE).smooth == pytest.approx(weight, rel=0.3)
    assert model.fit(add_noise(phantom.signal, 10.0), phantom.mask).smooth < weight / 4
    assert model.fit(phantom.signal, phantom.mask).smooth < weight / 20


@pytest.mark.parametrize("n_coils", [1.0, 2.5, 12.0])
def test_likelihood_removes_the_floor_of_a_noise_map(n_coils):
    sigma = np.broadcast_to(np.linspace(30, 90, 4), TRUTH.shape[:3])
    data, model = add_noise(TRUTH, sigma, n_coils), SphHarmModel(GTAB)
    fit = model.fit(data, noise=NoiseModel(sigma, n_coils))
    bias, raw_bias = (np.mean(f.predict() - TRUTH) for f in (fit, model.fit(data)))
    assert abs(bias) < raw_bias / 2
    assert fit.S0.mean() == pytest.approx(1000, rel=0.015)
    assert fit.predict().min() > -1e-6


@pytest.mark.parametrize("method", ["ML", "gaussian", "squared"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_changes_nothing(method, scale):
    model = SphHarmModel(GTAB, fit_method=method)
    plain = model.fit(DATA, noise=NOISE)
    scaled = model.fit(DATA.astype(float) * scale, noise=NoiseModel(50 * scale))
    assert scaled.smooth == pytest.approx(plain.smooth)
    np.testing.assert_allclose(scaled.shm_coeff / scale, plain.shm_coeff, atol=1e-4)
    np.testing.assert_allclose(scaled.md, plain.md, rtol=1e-6)


@pytest.mark.parametrize("sigma", [1e-3, 1e-12])
def test_vanishing_noise_gives_least_squares(sigma):
    model = SphHarmModel(GTAB)
    fit = model.fit(DATA, noise=NoiseModel(sigma))
    np.testing.assert_allclose(fit.shm_coeff, model.fit(DATA).shm_coeff, atol=1e-4)
    assert not fit.flags.any()


def test_threads_and_memory_order_change_nothing():
    data = add_noise(1000 * fibre(GTAB, random_axes(20, 20, 11)), 50.0)
    one = SphHarmModel(GTAB, num_threads=1).fit(data, noise=NOISE)
    assert np.array_equal(
        SphHarmModel(GTAB).fit(data, noise=NOISE, num_threads=3).shm_coeff, one.shm_coeff
    )
    fortran = SphHarmModel(GTAB).fit(np.asfortranarray(data), noise=NOISE)
    np.testing.assert_allclose(fortran.shm_coeff, one.shm_coeff, atol=1e-6)


def test_a_voxel_a_slice_an_index_and_a_pickle_agree():
    model = SphHarmModel(GTAB, smooth=0.004)
    mask = DATA[..., 0] > 980
    whole = model.fit(DATA, mask=mask, noise=NOISE)
    assert not whole.shm_coeff[~mask].any()
    for index in (tuple(np.argwhere(mask)[0]), np.s_[..., 2], mask):
        alone = model.fit(DATA[(*np.index_exp[index], slice(None))], mask[index], noise=NOISE)
        for part in (whole[index], pickle.loads(pickle.dumps(whole))[index]):
            for name in ("shm_coeff", "odf_coeff", "gfa", "md", "S0"):
                np.testing.assert_allclose(getattr(part, name), getattr(alone, name), atol=1e-7)
    outside = whole[tuple(np.argwhere(~mask)[0])]
    assert outside.gfa == 0
    assert not outside.peaks().peak_dirs.any()


@pytest.mark.parametrize("noise", [None, NOISE])
def test_bad_voxels_are_flagged_and_harm_no_other(noise):
    data = DATA.reshape(120, -1).copy()
    data[0], data[1, 5], data[2, 7], data[3] = 0, np.nan, np.inf, -3
    data[4, :2], data[5, 0], data[6] = 0, np.nan, 4095
    model = SphHarmModel(GTAB, smooth=0.004)
    fit = model.fit(data, noise=noise)
    assert np.flatnonzero(fit.flags).tolist() == [0, 1, 2, 3, 4, 5]
    for values in (fit.shm_coeff, fit.gfa, fit.md, fit.predict(), fit.peaks().peak_dirs):
        assert np.isfinite(values).all()
        assert not values[:4].any()
    np.testing.assert_allclose(fit.shm_coeff[8:], model.fit(data[8:], noise=noise).shm_coeff)
    assert np.isfinite(SphHarmModel(GTAB).fit(data, noise=noise).smooth)
    assert SphHarmModel(GTAB).fit(data[:2], noise=noise).flags.all()


def test_negative_magnitudes_warn_and_count_as_zero():
    model, data = SphHarmModel(GTAB), DATA - 100
    with pytest.warns(DataWarning, match="negative values"):
        fit = model.fit(data, noise=NOISE)
    assert np.array_equal(fit.shm_coeff, model.fit(np.maximum(data, 0), noise=NOISE).shm_coeff)


def test_integers_do_not_wrap():
    data = np.round(30 * TRUTH).astype(np.int16)
    fit = SphHarmModel(GTAB, fit_method="squared").fit(data, noise=NOISE)
    np.testing.assert_allclose(fit.S0, 30000, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(), data, atol=60)


@pytest.mark.parametrize(
    ("count", "repeats", "order"), [(6, 1, 2), (14, 1, 2), (20, 3, 4), (30, 1, 6), (300, 1, 8)]
)
def test_order_follows_the_distinct_directions(count, repeats, order):
    directions = np.vstack([(-1) ** i * spiral_directions(count) for i in range(repeats)])
    gtab = gradient_table(np.full(len(directions), 1000), bvecs=directions)
    assert SphHarmModel(gtab).sh_order_max == order


@pytest.mark.parametrize("smooth", [None, 0])
def test_an_order_beyond_the_directions_warns_and_still_fits(smooth):
    gtab = scheme((1000, 20))
    with pytest.warns(DataWarning, match="45 coefficients"):
        model = SphHarmModel(gtab, 8, smooth=smooth)
    axis = np.array([1.0, 2, 3])
    dense = scheme((1000, 100))
    predicted = model.fit(fibre(gtab, axis)).predict(dense)
    np.testing.assert_allclose(predicted, fibre(dense, axis), atol=0.02)


def test_a_shell_is_chosen_and_a_trace_image_is_left_out():
    two = scheme((1000, 20), (2000, 30))
    bvals = np.append(two.bvals + np.resize([5, 10], 51), 2000)
    gtab = gradient_table(bvals, bvecs=np.vstack([two.bvecs, [1, 0, 0]]))
    gtab.bvecs[-1] = 0
    data = np.append(crossing(two, 90), 99.0)
    fit = SphHarmModel(gtab, shell=2000).fit(data)
    np.testing.assert_allclose(fit.predict(), data[np.r_[0, 21:51]], atol=5e-3)
    with pytest.raises(InputError, match="b=1000, 2000; choose one"):
        SphHarmModel(gtab)
    with pytest.raises(InputError, match="no shell at b=1500"):
        SphHarmModel(gtab, shell=1500)


def test_without_b0_only_the_diffusivity_is_refused():
    gtab = scheme((2000, 60), n_b0=0)
    fit = SphHarmModel(gtab).fit(DATA[..., 2:], noise=NOISE)
    np.testing.assert_allclose(fit.gfa, SphHarmModel(GTAB).fit(DATA, noise=NOISE).gfa)
    assert not fit.flags.any()
    with pytest.raises(InputError, match="needs a b=0"):
        _ = fit.md


def flat_table():
    angles = np.linspace(0, np.pi, 30, endpoint=False)
    return gradient_table(
        np.full(30, 1000), bvecs=np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SphHarmModel(GTAB, 3), "even number"),
        (lambda: SphHarmModel(GTAB, smooth=-1), "smooth must"),
        (lambda: SphHarmModel(GTAB, smooth=np.nan), "smooth must"),
        (lambda: SphHarmModel(GTAB, penalty="tv"), "penalty must"),
        (lambda: SphHarmModel(GTAB.bvals), "GradientTable"),
        (lambda: SphHarmModel(scheme((1000, 5))), "at least 6"),
        (lambda: SphHarmModel(flat_table()), "too alike"),
        (lambda: SphHarmModel(scheme(n_b0=3)), "no diffusion-weighted"),
        (lambda: SphHarmModel(GTAB).fit(DATA[..., 1:]), "61 volumes .* 62 entries"),
        (lambda: SphHarmModel(GTAB).fit(DATA, noise=50.0), "NoiseModel"),
        (lambda: SphHarmModel(GTAB, fit_method="ML").fit(DATA), "needs the noise"),
        (lambda: SphHarmModel(GTAB, nonnegative=False).fit(DATA, noise=NOISE), "not negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_prediction_takes_dipys_s0_and_has_no_negative_rounding():
    fit = SphHarmModel(GTAB, fit_method="ml").fit(add_noise(TRUTH / 5, 50.0), noise=NOISE)
    assert fit.predict().min() == 0
    np.testing.assert_allclose(fit.predict(GTAB, S0=2), 2 * fit.predict() / fit.S0[..., None])
    np.testing.assert_allclose(fit[1, 1, 1].predict(GTAB, S0=2), fit.predict(S0=2)[1, 1, 1])


def test_sigma_whose_square_underflows_gives_least_squares():
    fit = SphHarmModel(GTAB).fit(DATA, noise=NoiseModel(1e-200))
    np.testing.assert_allclose(fit.shm_coeff, SphHarmModel(GTAB).fit(DATA).shm_coeff, atol=1e-6)
