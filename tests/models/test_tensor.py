import pickle

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere, get_fnames
from dipy.direction import peaks_from_model
from dipy.reconst import dti
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import eudx_tracking
from scipy import optimize

from nccflow import DataWarning, InputError, NoiseModel, TensorModel, read_gradients
from nccflow.models import TensorFlag
from nccflow.models.tensor._model import FIT_METHODS
from nccflow.ncc import log_density
from nccflow.simulate import add_noise
from tests.support.tensors import (
    HIGH_FA,
    KOAY_CASES,
    KOAY_TABLE,
    MEDIUM_FA,
    S0,
    angle,
    koay_table,
    signal_of,
    table,
    trials,
    turned,
)

GTAB = table((1000, 30), n_b0=2)
NOISE = NoiseModel(50.0)
TENSORS = turned(np.random.default_rng(0).uniform(0.1e-3, 2e-3, (200, 3)), 200)
DATA = add_noise(signal_of(TENSORS, GTAB), NOISE.sigma).astype(float)
CONSTRAINED = ("CLLS", "CWLLS", "CNLS", "ML", "PML")

each_method = pytest.mark.parametrize("method", FIT_METHODS)
each_likelihood = pytest.mark.parametrize("method", ["ML", "PML"])


def outputs(fit):
    names = "model_params S0_hat fa md mode residual_variance reduced_chi_square fa_std md_std"
    return [getattr(fit, name) for name in names.split()] + [fit.cone_of_uncertainty()]


def squared_error(fit, data):
    return np.sum((fit.predict(fit.model.gtab) - data) ** 2, axis=-1)


@each_method
@pytest.mark.parametrize("gtab", [GTAB, table((1000, 6)), table((500, 9), (2000, 9), n_b0=0)])
def test_noiseless_tensors_are_recovered(method, gtab):
    fit = TensorModel(gtab, method).fit(signal_of(TENSORS, gtab), noise=NoiseModel(1e-5))
    np.testing.assert_allclose(fit.quadratic_form, TENSORS, atol=1e-11)
    np.testing.assert_allclose(fit.S0_hat, S0, rtol=1e-8)
    assert not fit.flags.any()


@pytest.mark.parametrize("name", ["OLS", "WLS", "NLLS"])
def test_dipys_names_give_dipys_results(name):
    theirs = dti.TensorModel(GTAB, fit_method=name, return_S0_hat=True).fit(DATA)
    ours = TensorModel(GTAB, fit_method=name).fit(DATA)
    positive = ours.evals[:, 2] > 1e-8  # DIPY clips the others.
    assert positive.mean() > 0.9
    for metric in ("quadratic_form", "fa", "mode", "S0_hat"):
        expected = getattr(theirs, metric)[positive]
        atol = (1e-3 if name == "NLLS" else 1e-9) * np.abs(expected).max()
        np.testing.assert_allclose(getattr(ours, metric)[positive], expected, atol=atol)


def test_cnls_costs_no_more_than_dipy_on_a_real_scan():
    image, bval, bvec = get_fnames(name="small_64D")
    gtab, data = read_gradients(bval, bvec), nib.load(image).get_fdata()
    theirs = dti.TensorModel(gtab, fit_method="NLLS", return_S0_hat=True).fit(data)
    ratio = squared_error(TensorModel(gtab).fit(data), data) / squared_error(theirs, data)
    assert ratio.max() < 1 + 1e-8


@pytest.mark.parametrize("hessian", ["full", "lm"])
@pytest.mark.parametrize(
    ("method", "n"), [("CLLS", 1), ("CWLLS", 1), ("CNLS", 1), ("ML", 1), ("ML", 4)]
)
def test_no_positive_tensor_near_the_constrained_fit_is_better(method, n, hessian):
    sigma = S0 / 10
    # ML constrains only where noise cannot explain the negative eigenvalue.
    least = [-1.2e-3, 0.4e-3] if method == "ML" else [0.02e-3, 0.1e-3]
    truths = [turned([1.5e-3, 0.4e-3, value]) for value in least]
    data = np.vstack([trials(tensor, GTAB, 10, 12, n) for tensor in truths]).astype(float)
    fit = TensorModel(GTAB, method, hessian=hessian).fit(data, noise=NoiseModel(sigma, n))
    weights = TensorModel(GTAB, "LLS").fit(data).predict(GTAB) / S0 if method == "CWLLS" else None
    assert (fit.evals > 0).all()
    assert np.count_nonzero(fit.flags & TensorFlag.NOT_POSITIVE) >= 2

    def cost(i, tensor, s0):
        x = s0 * signal_of(tensor, GTAB)
        if method == "ML":
            return -log_density(x, data[i], sigma, n).sum()
        if method == "CNLS":
            return np.sum((x - data[i]) ** 2) / sigma**2
        return 100 * np.sum((np.log(x / data[i]) * (1 if weights is None else weights[i])) ** 2)

    def from_root(p, i):
        return cost(i, 1e-3 * p[:9].reshape(3, 3) @ p[:9].reshape(3, 3).T, p[9])

    for i in np.argsort(fit.evals[:, 2])[[0, 1, 2, -6, -1]]:
        start = [*(fit.evecs[i] * np.sqrt(1e3 * fit.evals[i] + 0.01)).ravel(), 1.0]
        best = optimize.minimize(from_root, start, args=(i,)).fun
        assert cost(i, fit.quadratic_form[i], fit.S0_hat[i] / S0) < best + 1e-3


@pytest.mark.parametrize("case", range(4))
def test_koays_table(case):
    (snr, evals), gtab = KOAY_CASES[case], koay_table()
    data = trials(np.diag(evals), gtab, snr, 50_000)

    def error(method):
        fit = TensorModel(gtab, method).fit(data, noise=NoiseModel(S0 / snr))
        return 100 * abs(fit.trace.mean() / sum(evals) - 1)

    for method, row in KOAY_TABLE.items():
        assert error(method) == pytest.approx(row[case], abs=1 if snr == 5 else 0.3)
    assert error("ML") < (5 if snr == 5 else 0.5)


@pytest.mark.parametrize(
    ("method", "known"),
    [("LLS", True), ("WLLS", False), ("CNLS", False), ("CNLS", True), ("ML", True), ("PML", True)],
)
@pytest.mark.parametrize("evals", [MEDIUM_FA, (1.5e-3, 0.9e-3, 0.3e-3)])
def test_standard_errors_and_cones_match_the_spread(method, known, evals):
    tensor = turned(evals)
    data = trials(tensor, GTAB, 20, 6000)
    fit = TensorModel(GTAB, method).fit(data, noise=NOISE if known else None)
    assert fit.fa_std.mean() == pytest.approx(fit.fa.std(), rel=0.1)
    assert fit.md_std.mean() == pytest.approx(fit.md.std(), rel=0.1)
    axis, found = np.linalg.eigh(tensor)[1][:, 2], fit.evecs[..., 0]
    assert 0.93 < np.mean(angle(found, axis) < fit.cone_of_uncertainty()) < 0.97
    assert 0.45 < np.mean(angle(found, axis) < fit.cone_of_uncertainty(0.5)) < 0.55
    spread = np.cov((found * np.sign(found @ axis)[:, None]).T)
    assert np.linalg.norm(fit.v1_covariance.mean(0) - spread) < 0.2 * np.linalg.norm(spread)


@pytest.mark.parametrize(("method", "n"), [("ML", 1), ("ML", 4), ("PML", 4), ("CNLS", 1)])
def test_the_chi_square_is_one_although_the_variance_is_below_sigma_squared(method, n):
    gtab = table((1500, 60), n_b0=4)
    data = trials(turned(MEDIUM_FA), gtab, 7, 3000, n)
    fit = TensorModel(gtab, method).fit(data, noise=NoiseModel(S0 / 7, n))
    assert fit.reduced_chi_square.mean() == pytest.approx(1, abs=0.03)
    assert fit.residual_variance.mean() < 0.87 * (S0 / 7) ** 2


@pytest.mark.parametrize("method", ["WLLS", "CNLS"])
@pytest.mark.parametrize("noise", [None, NOISE])
def test_the_residual_variance_is_that_of_the_prediction(method, noise):
    fit = TensorModel(GTAB, method).fit(DATA, noise=noise)
    np.testing.assert_allclose(fit.residual_variance, squared_error(fit, DATA) / 25, rtol=1e-5)


@each_method
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_scale_of_the_data_does_not_matter(method, factor):
    model, data = TensorModel(GTAB, method), np.where(DATA < 100, 0, DATA)
    plain = model.fit(data, noise=NOISE)
    scaled = model.fit(factor * data, noise=NoiseModel(factor * NOISE.sigma))
    np.testing.assert_allclose(scaled.fa, plain.fa, atol=1e-7)
    np.testing.assert_allclose(scaled.S0_hat, factor * plain.S0_hat, rtol=1e-7)


@pytest.mark.parametrize("sigma", [1e-2, 1e-6, 1e-200])
@each_likelihood
def test_likelihood_fits_become_cnls_as_sigma_vanishes(method, sigma):
    fit = TensorModel(GTAB, method).fit(DATA, noise=NoiseModel(sigma))
    np.testing.assert_allclose(fit.evals, TensorModel(GTAB).fit(DATA).evals, atol=1e-8)


@each_method
def test_a_negative_eigenvalue_is_flagged(method):
    signal = signal_of(turned([1.7e-3, 0.1e-3, -0.3e-3]), GTAB)
    fit = TensorModel(GTAB, method).fit(signal, noise=NoiseModel(10))
    assert fit.flags == TensorFlag.NOT_POSITIVE
    assert fit.fa <= 1
    assert (
        0 < fit.evals[2] < 1e-8 if method in CONSTRAINED else fit.evals[2] == pytest.approx(-3e-4)
    )


def test_ml_is_positive_where_noise_alone_makes_an_eigenvalue_negative():
    data = trials(turned(HIGH_FA), GTAB, 6, 2000)
    fit = TensorModel(GTAB, "ML").fit(data, noise=NoiseModel(S0 / 6))
    assert np.mean(fit.flags & TensorFlag.NOT_POSITIVE > 0) > 0.2
    assert fit.evals.min() > 0


@each_likelihood
def test_likelihood_fits_measure_fluid_where_least_squares_fits_the_floor(method):
    gtab = table((1000, 20), (2500, 20), (4000, 20), n_b0=3)
    data, noise = trials(3e-3 * np.eye(3), gtab, 30, 1000), NoiseModel(S0 / 30)
    fit = TensorModel(gtab, method).fit(data, noise=noise)
    assert fit.md.mean() == pytest.approx(3e-3, rel=0.05)
    assert TensorModel(gtab).fit(data).md.mean() < 2.85e-3


def test_ml_cannot_run_away_and_says_where_it_would():
    gtab = table((2000, 30))
    data, noise = trials(2.2e-3 * np.eye(3), gtab, 40, 500), NoiseModel(S0 / 40)
    free = TensorModel(gtab, "ML", max_diffusivity=1).fit(data, noise=noise)
    fit = TensorModel(gtab, "ML").fit(data, noise=noise)
    assert fit.ad.max() < 4.2e-3 < np.median(free.ad)
    assert (fit.flags & (TensorFlag.TOO_FAST | TensorFlag.LOW_SIGNAL) > 0).mean() > 0.95


@each_method
def test_bad_voxels_are_flagged_and_finite_and_harm_no_other(method):
    data = DATA.copy()
    data[0, 5], data[1, 5], data[2, 5], data[3], data[4, :2] = np.nan, np.inf, -np.inf, 0, 0
    data[5], data[6, 0], data[7, 0] = 4095, 32767, 0
    data[8, 2:], data[9, 3:], data[10], data[11, 4] = 0, 0, 7, 1e30
    data[12:40] = add_noise(np.zeros((28, 32)), NOISE.sigma)
    model = TensorModel(GTAB, method)
    fit, clean = model.fit(data, noise=NOISE), model.fit(DATA, noise=NOISE)
    assert (fit.flags[:5] == TensorFlag.NOT_FITTED).all()
    assert (fit.flags[5:8] & TensorFlag.CLIPPED).all()
    assert fit.flags[:40].all()
    for values, expected in zip(outputs(fit), outputs(clean), strict=True):
        assert np.isfinite(values).all()
        assert not values[:5].any()
        np.testing.assert_allclose(values[40:], expected[40:], rtol=1e-6, atol=1e-12)


@each_method
def test_values_that_no_scanner_makes_give_finite_outputs(method):
    rng, gtab = np.random.default_rng(0), table((1000, 12), (5000, 12), n_b0=2)
    data = np.vstack([10 ** rng.uniform(-35, 35, (100, 26)), rng.random((100, 26)) < 0.1])
    fit = TensorModel(gtab, method).fit(data, noise=NoiseModel(1.0))
    assert all(np.isfinite(values).all() for values in outputs(fit))


@each_method
def test_a_series_without_any_signal_is_no_error(method):
    fit = TensorModel(GTAB, method).fit(np.zeros((3, 32)), noise=NOISE)
    assert (fit.flags == TensorFlag.NOT_FITTED).all()
    assert not any(values.any() for values in outputs(fit))


@each_likelihood
def test_likelihood_fits_warn_of_negative_magnitudes(method):
    with pytest.warns(DataWarning, match="negative values"):
        assert np.isfinite(TensorModel(GTAB, method).fit(DATA - 200, noise=NOISE).fa).all()


@pytest.mark.parametrize("method", ["CNLS", "ML", "PML"])
def test_layout_mask_threads_and_slicing_change_nothing(method):
    data = np.tile(DATA.astype(np.int16), (30, 1)).reshape(30, 20, 10, -1)
    rng = np.random.default_rng(0)
    mask, sigma = rng.random(data.shape[:3]) < 0.8, rng.uniform(40, 60, data.shape[:3])
    mask[3, 4, 5] = True
    model, noise = TensorModel(GTAB, method), NoiseModel(sigma, 1.5)
    fit = model.fit(data, mask, noise=noise, num_threads=1)
    others = [
        (model.fit(data, mask, noise=noise, num_threads=3), ...),
        (model.fit(np.asfortranarray(data, np.float32), mask=mask, noise=noise), ...),
        (model.fit(data[3, 4, 5], noise=NoiseModel(sigma[3, 4, 5], 1.5)), (3, 4, 5)),
        (pickle.loads(pickle.dumps(fit)), ...),
        *((fit[index], index) for index in (3, (3, 4, 5), (..., 5), mask)),
    ]
    expected = outputs(fit)
    assert not any(values[~mask].any() for values in [*expected, fit.flags, fit.predict(GTAB)])
    for other, index in others:
        for found, whole in zip(outputs(other)[1:], expected[1:], strict=True):
            np.testing.assert_allclose(found, whole[index], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "count"),
    [({}, 31), ({"max_b": 1000}, 21), ({"max_b": 2999}, 31), ({"shells": [3000, 500]}, 21)],
)
def test_shells_are_chosen_whole_and_keep_their_exact_b(options, count):
    gtab = table((500, 10), (990, 4), (1010, 6), (2995, 10))
    model = TensorModel(gtab, **options)
    assert len(model.volumes) == count
    data = np.full((200, 31), np.nan)
    data[:, model.volumes] = signal_of(TENSORS, gtab)[:, model.volumes]
    np.testing.assert_allclose(model.fit(data).quadratic_form, TENSORS, atol=1e-11)


def test_a_trace_image_is_left_out():
    bvecs = np.vstack([GTAB.bvecs, np.zeros(3)])
    gtab = gradient_table(np.append(GTAB.bvals, 1000), bvecs=bvecs, atol=1)
    fit = TensorModel(gtab).fit(np.column_stack([DATA, DATA[:, 2:].mean(axis=1)]))
    np.testing.assert_allclose(fit.evals, TensorModel(GTAB).fit(DATA).evals)


def planar():
    turn = np.arange(10) * np.pi / 10
    bvecs = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
    return gradient_table([0] + [1000] * 10, bvecs=np.vstack([np.zeros(3), bvecs]))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: TensorModel(table((1000, 5), (2000, 5))), "6 distinct directions.* have 5"),
        (lambda: TensorModel(table((1000, 30), n_b0=0)), "without a b=0"),
        (lambda: TensorModel(planar()), "do not determine"),
        (lambda: TensorModel(GTAB, shells=[2000]), "no shell at b=2000.*0, 1000"),
        (lambda: TensorModel(GTAB, max_b=500), "No diffusion-weighted volume"),
        (lambda: TensorModel(GTAB, "RESTORE"), "fit_method must be"),
        (lambda: TensorModel(GTAB, hessian="bfgs"), "hessian must be"),
        (lambda: TensorModel(GTAB, max_diffusivity=0), "max_diffusivity"),
        (lambda: TensorModel(GTAB.bvals), "GradientTable"),
        (lambda: TensorModel(GTAB).fit(DATA[:, 1:]), "31 volumes.* 32 entries"),
        (lambda: TensorModel(GTAB, "ML").fit(DATA), "needs the noise"),
        (lambda: TensorModel(GTAB, "PML").fit(DATA), "PML fit needs the noise"),
        (lambda: TensorModel(GTAB).fit(DATA, noise=50), "NoiseModel"),
        (lambda: TensorModel(GTAB).fit(DATA).reduced_chi_square, "needs the noise"),
        (lambda: TensorModel(GTAB).fit(DATA).cone_of_uncertainty(95), "between 0 and 1"),
        (lambda: TensorModel(table((1000, 6))).fit(DATA[:, 1:8]).fa_std, "no residual"),
    ],
)
def test_mistakes_are_refused(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_dipy_tracks_from_the_model_and_its_fit():
    bundle = np.broadcast_to(signal_of(np.diag(HIGH_FA), GTAB), (12, 5, 5, 32))
    data, model = add_noise(bundle, 20.0), TensorModel(GTAB)
    fit = model.fit(data)
    assert isinstance(fit, dti.TensorFit)
    tops = default_sphere.vertices[fit.odf(default_sphere).argmax(axis=-1)]
    assert angle(tops, np.array([1, 0, 0])).max() < 10
    peaks = peaks_from_model(model, data, default_sphere, 0.5, 25, return_sh=False)
    stop = ThresholdStoppingCriterion(fit.fa, 0.2)
    (line,) = eudx_tracking(
        np.array([[6.0, 2, 2]]), stop, np.eye(4), pam=peaks, sphere=default_sphere, nbr_threads=1
    )
    assert np.ptp(line[:, 0]) > 10
    assert np.abs(line[:, 1:] - 2).max() < 0.8


def test_likelihood_fits_find_the_diffusivity_of_water_despite_the_floor(real_data):
    parts = sorted((real_data / "water").glob("*.bval"))
    tables = [read_gradients(part, part.with_suffix(".bvec")) for part in parts]
    bvals, bvecs = (np.concatenate([getattr(t, k) for t in tables]) for k in ("bvals", "bvecs"))
    images = [nib.load(part.with_suffix(".nii.gz")) for part in parts]
    data = np.concatenate([image.dataobj[40:52, 48:60, 10:15] for image in images], axis=-1)

    def md(method, **options):
        model = TensorModel(gradient_table(bvals, bvecs=bvecs), method, **options)
        return np.median(model.fit(data, noise=NoiseModel(10.7)).md)

    above_floor = md("CNLS", max_b=700)
    assert md("ML") == pytest.approx(above_floor, rel=0.012)
    assert md("PML") == pytest.approx(above_floor, rel=0.012)
    assert md("CNLS") < 0.985 * above_floor


@pytest.mark.parametrize("name", ["ga", "linearity", "planarity", "sphericity"])
def test_shape_measures_are_dipys_but_finite_everywhere(name):
    mask = np.arange(len(DATA)) > 0
    fit = TensorModel(GTAB, return_S0_hat=True).fit(DATA, mask)
    expected = getattr(dti.TensorFit(fit.model, fit.model_params[mask]), name)
    np.testing.assert_allclose(getattr(fit, name), [0, *expected], atol=1e-9)
    assert getattr(fit[1], name) == pytest.approx(expected[0])
