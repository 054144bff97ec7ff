import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dki
from scipy.spatial.transform import Rotation

from nccflow import DataWarning, InputError, KurtosisModel, NoiseModel, denoise
from nccflow.core import recorded_notes
from nccflow.models import KurtosisFlag, TensorFlag
from nccflow.models.kurtosis._estimators import BROAD_PRECISION
from nccflow.models.kurtosis._metrics import mean_axial_radial
from nccflow.models.kurtosis._objective import Problem, make_terms
from nccflow.simulate import add_noise, make_phantom, spiral_directions
from tests.support.kurtosis import (
    SHELLS,
    ball,
    implausible_share,
    load_multishell,
    mk_errors,
    ringing_phantom,
    unclipped_mk,
    with_lesion,
)
from tests.support.scans import WATER_ROI, load_scan
from tests.support.tensors import table

GTAB = table(*SHELLS, n_b0=4)
UNCLIPPED = {"min_kurtosis": None, "max_kurtosis": None}


@pytest.fixture(scope="module")
def phantom():
    return make_phantom((24, 24, 4), shells=SHELLS, texture="brain", seed=3)


@pytest.fixture(scope="module")
def truth(phantom):
    return KurtosisModel(GTAB, "WLS").fit(phantom.signal, phantom.mask)


@pytest.fixture(scope="module")
def ringing():
    phantom, signal = ringing_phantom((32, 32, 3), seed=4)
    return add_noise(phantom.signal, 15.0), phantom.mask, signal


def isotropic(md, kurtosis, shape, gtab=GTAB):
    decay = gtab.bvals * md
    return np.tile(1000 * np.exp(-decay + decay**2 * kurtosis / 6), (*shape, 1))


def refitted(fit):
    return fit.flags & KurtosisFlag.REFITTED > 0


def test_gradient_and_hessian_agree_with_finite_differences():
    rng, matrix = np.random.default_rng(0), KurtosisModel(GTAB)._design.matrix
    terms = make_terms(matrix, rng.uniform(0.1, 1, 64), BROAD_PRECISION, rng.normal(size=22))
    point, mean = 0.2 * rng.normal(size=(2, 1, 22))
    problem = Problem(terms, rng.uniform(0.1, 1, (1, 64)), mean, np.array([0.3]))
    tile = problem.evaluate(np.arange(1), point)[0, :, 0]
    above, below = (
        np.array([problem.evaluate(np.arange(1), point + x)[0, :, 0] for x in step * np.eye(22)])
        for step in (1e-6, -1e-6)
    )
    change = (above - below) / 2e-6
    np.testing.assert_allclose(change[:, -1], tile[:22], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(change[np.tril_indices(22)], tile[22:-1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("evals", [(1, 1, 1), (2, 0.5, 0.5), (1, 1, 0.3), (1.7, 0.4, 0.05)])
def test_the_maps_are_means_of_the_directional_kurtosis(evals):
    axes = Rotation.random(random_state=1).as_matrix()
    w = np.random.default_rng(0).normal(0.5, 0.3, 15)
    params = np.r_[1e-3 * np.array(evals), axes.ravel(), w]

    def mean_along(directions):
        gtab = gradient_table(np.ones(len(directions)), bvecs=directions, b0_threshold=0)
        adc = (directions @ axes) ** 2 @ evals
        return np.mean(6 * dki.design_matrix(gtab)[:, 6:21] @ w * (np.mean(evals) / adc) ** 2)

    circle = np.exp(1j * np.pi * np.arange(200) / 200)
    across = np.c_[circle.real, circle.imag] @ axes[:, 1:].T
    expected = [mean_along(x) for x in (spiral_directions(50_000), axes[:, :1].T, across)]
    np.testing.assert_allclose(mean_axial_radial(params[None])[0], expected, rtol=2e-4)


def test_wls_and_its_maps_are_dipys(phantom):
    data = add_noise(phantom.signal[phantom.mask][::12], 30.0)
    data[::9, -1] = 0
    ours = KurtosisModel(GTAB, "wls").fit(data)
    theirs = dki.DiffusionKurtosisModel(GTAB, return_S0_hat=True).fit(data.astype(float))
    assert isinstance(ours, dki.DiffusionKurtosisFit)
    np.testing.assert_allclose(ours.quadratic_form, theirs.quadratic_form, atol=1e-9)
    np.testing.assert_allclose(ours.kt, theirs.kt, atol=1e-5)
    np.testing.assert_allclose(ours.kfa, theirs.kfa, atol=1e-5)
    np.testing.assert_allclose(ours.S0_hat, np.ravel(theirs.S0_hat), rtol=1e-6)
    # DIPY takes eigenvalues within 2.5% of each other as equal, and its integrals stop early.
    apart = (ours.evals[:, 1:] < 0.97 * ours.evals[:, :2]).all(axis=1)
    for name in ("mk", "ak", "rk", "mkt"):
        error = np.abs(getattr(ours, name)() - getattr(theirs, name)())
        assert error[apart].max() < 2e-3 and error.max() < 0.02, name
    np.testing.assert_allclose(ours.mk(analytical=True), theirs.mk(), atol=1e-3)


@pytest.mark.parametrize("noise", [None, NoiseModel(1e-3, 4)])
def test_noiseless_data_gives_back_its_tensors(phantom, truth, noise):
    signal = truth.predict(GTAB)
    fit = KurtosisModel(GTAB).fit(signal, phantom.mask, noise=noise)
    np.testing.assert_allclose(fit.kt, truth.kt, atol=1e-4)
    np.testing.assert_allclose(fit.predict(GTAB), signal, rtol=1e-4)
    assert not refitted(fit).any()


def test_neither_the_frame_nor_the_units_matter(ringing):
    data, mask, _ = ringing
    turn = Rotation.random(random_state=2).as_matrix()
    turned = gradient_table(GTAB.bvals, bvecs=GTAB.bvecs @ turn)
    first, second = KurtosisModel(GTAB).fit(data, mask), KurtosisModel(turned).fit(data / 1e7, mask)
    assert refitted(first).sum() > 100
    assert np.quantile(np.abs(first.mk() - second.mk())[mask], 0.99) < 5e-3


@pytest.mark.parametrize(("sigma", "n_coils"), [(50.0, 1), (30.0, 8)])
def test_the_likelihood_removes_the_bias_of_the_floor(sigma, n_coils):
    data = add_noise(isotropic(1.3e-3, 0.5, (1500,)), sigma, n_coils)
    noise = NoiseModel(sigma, n_coils)
    plain, likelihood = (KurtosisModel(GTAB, x).fit(data, noise=noise) for x in ("NLS", "ML"))
    assert np.median(likelihood.mkt()) == pytest.approx(0.5, abs=0.02)
    assert np.median(plain.mkt()) > 0.545
    assert np.median(likelihood.md) == pytest.approx(1.3e-3, rel=0.01)


def test_volumes_may_differ_in_their_noise():
    scales = np.where(np.arange(64) % 2, 2.0, 1.0)
    data = scales * add_noise(isotropic(1.3e-3, 0.5, (1500,)) / scales, 20.0, 8)
    fit = KurtosisModel(GTAB).fit(data, noise=NoiseModel(20.0, 8, volume_scales=scales))
    assert np.median(fit.mkt()) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("noise", [None, NoiseModel(15.0)])
def test_ringing_leaves_no_black_voxels(ringing, noise):
    data, mask, signal = ringing
    wls = KurtosisModel(GTAB, "WLS")
    truth, plain = wls.fit(signal, mask), wls.fit(data, mask)
    fit = KurtosisModel(GTAB).fit(data, mask, noise=noise)
    assert implausible_share(plain, mask) > 0.1 and implausible_share(fit, mask) < 0.02
    assert mk_errors(fit, truth, mask).std() < 0.5 * mk_errors(plain, truth, mask).std()
    assert abs(mk_errors(fit, truth, mask).mean()) < 0.04
    helped = refitted(fit)
    ours, theirs = (np.abs(x.md - truth.md)[helped].mean() for x in (fit, plain))
    assert ours < 0.6 * theirs
    alone = KurtosisModel(GTAB, "NLS" if noise is None else "ML").fit(data, mask, noise=noise)
    np.testing.assert_array_equal(fit.model_params[~helped], alone.model_params[~helped])
    # The maps are those of the parameters, and the flag marks what is left.
    from_params = dki.mean_kurtosis(fit.model_params[helped], **UNCLIPPED)
    np.testing.assert_allclose(unclipped_mk(fit)[helped], from_params, atol=0.02)
    left = fit.flags[mask & (fit.md < 1.5e-3)] & KurtosisFlag.IMPLAUSIBLE > 0
    assert left.mean() == implausible_share(fit, mask)


@pytest.mark.parametrize("factor", [0, 0.3, 0.6, 1.5])
def test_a_lesion_keeps_its_contrast(phantom, truth, factor):
    lesion = ball(phantom.mask.shape, (12, 12, 2), 4) & (truth.md < 1.5e-3)
    healthy, ill = (
        KurtosisModel(GTAB).fit(add_noise(x, 15.0), phantom.mask).mk()[lesion].mean()
        for x in (phantom.signal, with_lesion(phantom.signal, truth, lesion, factor))
    )
    assert (ill - healthy) / ((factor - 1) * truth.mk()[lesion].mean()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("md", "kurtosis"), [(2e-3, 0), (1.2e-3, 0.2), (0.3e-3, 3)])
def test_no_typical_kurtosis_is_imposed(md, kurtosis):
    fit = KurtosisModel(GTAB).fit(add_noise(isotropic(md, kurtosis, (12, 12, 2)), 3.0))
    assert fit.mk().mean() == pytest.approx(kurtosis, abs=0.03)


def test_it_warns_if_most_of_the_map_is_the_prior():
    data = add_noise(isotropic(0.9e-3, 0.6, (12, 12, 2)), 10.0)
    data[..., GTAB.b0s_mask] *= 0.8
    with pytest.warns(DataWarning, match="rests mostly on a prior"):
        KurtosisModel(GTAB).fit(data)


def test_air_does_not_alter_the_prior(ringing):
    data, mask, _ = ringing
    wide = add_noise(np.zeros((64, 48, 3, 64)), 15.0)
    wide[:32, :32][mask] = data[mask]
    masked, whole = KurtosisModel(GTAB).fit(data, mask), KurtosisModel(GTAB).fit(wide)
    assert np.quantile(np.abs(whole.mk()[:32, :32] - masked.mk())[mask], 0.95) < 0.02
    assert np.isfinite(whole.model_params).all()


@pytest.mark.parametrize("method", ["auto", "WLS", "ML"])
def test_bad_voxels_are_flagged_and_spoil_no_other(method):
    data = np.round(add_noise(isotropic(1e-3, 1, (8,)), 10.0)).astype(float)
    model, noise = KurtosisModel(GTAB, method), NoiseModel(10.0) if method == "ML" else None
    before = model.fit(data, noise=noise)
    data[0], data[1, 9], data[2, 5], data[3], data[4, 4:] = 0, np.nan, np.inf, 7, 0
    data[5, 0] = 4095
    fit = model.fit(data, noise=noise)
    assert list(fit.flags[:3]) == [KurtosisFlag.NOT_FITTED] * 3 and not fit.model_params[:3].any()
    assert fit.flags[3] & KurtosisFlag.NOT_POSITIVE and fit.flags[4] & KurtosisFlag.TOO_FAST
    assert fit.flags[5] & KurtosisFlag.CLIPPED and not fit.flags[6:].any()
    assert all(np.isfinite(x).all() for x in (fit.model_params, unclipped_mk(fit), fit.kfa))
    np.testing.assert_allclose(fit.mk()[6:], before.mk()[6:], rtol=1e-9)
    assert all(KurtosisFlag[flag.name] == flag.value for flag in TensorFlag)
    assert model.fit(0 * data[:1], noise=noise).flags == KurtosisFlag.NOT_FITTED


def test_any_shape_order_type_and_number_of_threads(ringing):
    data, mask, model = ringing[0].round(), ringing[1], KurtosisModel(GTAB)
    fit = model.fit(data, mask, num_threads=1)
    np.testing.assert_array_equal(model.fit(data.astype("i2"), mask, num_threads=3).kt, fit.kt)
    np.testing.assert_allclose(model.fit(np.asfortranarray(data), mask).mk(), fit.mk(), atol=0.02)
    where = tuple(np.argwhere(mask & ~refitted(fit))[0])
    assert model.fit(data[where]).mk() == pytest.approx(fit[where].mk())
    assert implausible_share(model.fit(data[:, :, 1], mask[:, :, 1]), mask[:, :, 1]) < 0.02
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit))[mask].rk(), fit.rk()[mask])


def test_high_shells_are_left_out_with_a_note():
    gtab = table((1000, 20), (3010, 20), (5000, 20))
    data = isotropic(1e-3, 0.8, (1,), gtab)
    data[:, gtab.bvals > 4000] = 1
    with recorded_notes() as notes:
        assert KurtosisModel(gtab).fit(data).mk() == pytest.approx(0.8)
        assert KurtosisModel(gtab, max_b=5000).shells == (0, 1000, 3000, 5000)
        assert KurtosisModel(gtab, shells=[1000, 5000]).shells == (0, 1000, 5000)
    assert len(notes) == 1 and "leaves out b = 5000" in notes[0]


@pytest.mark.parametrize(
    ("gtab", "cause"),
    [
        (table((1000, 60)), "two shells, but has only b = 0 and 1000"),
        (table((1000, 30), (5000, 30)), r"raise max_b .* b = 5000"),
        (table((4000, 30), (8000, 30)), r"raise max_b .* b = 4000 and 8000"),
        (table((1000, 30), (2000, 30), n_b0=0), "add a b=0 volume"),
        (table((1000, 12), (2000, 12)), "15 distinct directions, but the chosen shells have 12"),
        (table((1000, 3), (2000, 40)), r"6 on another, .*\(3 at b=1000, 40 at b=2000\)"),
        (table((1000, 30), (1150, 30)), "too low or too close"),
        (table((200, 30), (600, 30)), "too low or too close"),
        (gradient_table(GTAB.bvals, bvecs=GTAB.bvecs, btens="PTE"), "linear diffusion encoding"),
        (GTAB.bvals, "must be a DIPY GradientTable"),
    ],
)
def test_a_scheme_is_refused_with_what_it_lacks(gtab, cause):
    with pytest.raises(InputError, match=cause):
        KurtosisModel(gtab)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="fit_method must be one of"):
        KurtosisModel(GTAB, "CWLS")
    with pytest.raises(InputError, match="needs the noise"):
        KurtosisModel(GTAB, "ML").fit(np.ones(64))
    with pytest.raises(InputError, match="64 entries but the data has 63"):
        KurtosisModel(GTAB).fit(np.ones(63))
    with pytest.warns(DataWarning, match="negative values"):
        KurtosisModel(GTAB).fit(isotropic(2e-3, 0, ()) - 20, noise=NoiseModel(5.0))


def test_a_real_brain_has_no_black_voxels(real_data):
    data, gtab, mask = load_multishell(real_data)
    plain, fit = (KurtosisModel(gtab, x).fit(data, mask) for x in ("WLS", "auto"))
    assert implausible_share(plain, mask) > 0.09 and implausible_share(fit, mask) < 0.02
    assert np.median(np.abs(fit.mk() - plain.mk())[mask & ~refitted(fit)]) < 0.03


def test_real_water_has_no_kurtosis(real_data):
    data, gtab, _ = load_scan(real_data, "water")
    data, noise, model = data[WATER_ROI], NoiseModel(10.7), KurtosisModel(gtab)
    for fit in (model.fit(data, noise=noise), model.fit(denoise(data, noise, gtab=gtab))):
        assert abs(fit.mk().mean()) < 0.15
