import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.reconst.csdeconv import AxSymShResponse, ConstrainedSphericalDeconvModel
from dipy.reconst.mcsd import multi_shell_fiber_response

from nccflow import DataWarning, InputError, NoiseModel
from nccflow.models import Response, estimate_response, find_peaks, fit_csd
from nccflow.models.csd import as_response
from nccflow.models.csd._response import UNIT
from nccflow.simulate import add_noise, make_phantom
from tests.support.fibres import (
    AXIAL,
    RADIAL,
    crossing,
    degrees_between,
    fanning,
    fibre,
    fluid,
    grey,
    random_axes,
    scheme,
    true_response,
)

GTAB = scheme((1000, 30), (3000, 45), n_b0=3)
B = np.array([0.0, 1000, 3000])


def tissues(gtab=GTAB):
    """Return rows of single fibres, narrow crossings, grey matter, fluid, and their mixtures."""
    axes = random_axes(400)
    single = 1000 * fibre(gtab, axes)
    crossed = (single + 1000 * fibre(gtab, axes + np.cross(axes, random_axes(400, seed=1)))) / 2
    gm, csf = grey(gtab.bvals), fluid(gtab.bvals)
    share = np.linspace(0.2, 0.8, 100)[:, None]
    mixed = share * gm + (1 - share) * csf
    return np.vstack([single, crossed, np.tile(gm, (600, 1)), np.tile(csf, (200, 1)), mixed])


@pytest.mark.parametrize("n_coils", [1.0, 8.0])
def test_three_tissues_are_recovered_below_the_noise_floor(n_coils):
    data, truth = add_noise(tissues(), 30.0, n_coils), true_response()
    found = estimate_response(data, GTAB, noise=NoiseModel(30.0, n_coils), multi_tissue=True)
    np.testing.assert_allclose(found.wm, truth.wm, atol=20)
    np.testing.assert_allclose(found.gm, truth.gm, rtol=0.02)
    np.testing.assert_allclose(found.csf, truth.csf, atol=60)
    np.testing.assert_array_equal(found.shells, B)
    assert np.mean(np.flatnonzero(found.voxels == 1) < 400) > 0.9
    assert estimate_response(data, GTAB, multi_tissue=True).csf[2] > 120


def test_air_bad_voxels_and_scale_do_not_matter():
    data = add_noise(np.vstack([tissues(), np.zeros((5000, 78))]), 30.0).astype(float)
    data[0], data[1, 8], data[2] = 0, np.nan, np.inf
    found = estimate_response(data, GTAB, noise=NoiseModel(30.0))
    assert not found.voxels[1700:].any()
    np.testing.assert_allclose(found.wm, true_response().wm, atol=20)
    scaled = estimate_response(data * 1e-6, GTAB, noise=NoiseModel(30e-6))
    np.testing.assert_allclose(scaled.wm * 1e6, found.wm, atol=0.01)


def test_low_anisotropy_lowers_the_threshold_and_none_is_refused():
    weak = 1000 * fibre(GTAB, random_axes(500), 1.2e-3, 0.5e-3)
    with pytest.warns(DataWarning, match="Only 0 voxels have an FA above 0.7"):
        found = estimate_response(add_noise(weak, 10.0), GTAB, noise=NoiseModel(10.0))
    np.testing.assert_allclose(found.to_tuple()[0], [1.2e-3, 0.5e-3, 0.5e-3], rtol=0.02)
    with pytest.raises(InputError, match="Only 0 of 500 voxels"):
        estimate_response(add_noise(np.tile(grey(GTAB.bvals), (500, 1)), 10.0), GTAB)
    with pytest.raises(InputError, match="0 of fluid"):
        estimate_response(tissues()[:1400], GTAB, multi_tissue=True)
    with pytest.raises(InputError, match="needs a b=0"):
        estimate_response(weak[:, 3:], scheme((1000, 30), (3000, 45), n_b0=0))


@pytest.mark.parametrize("order", [6, 8])
def test_dipy_deconvolves_with_either_single_shell_form(order):
    gtab = scheme((3000, 60))
    response = estimate_response(1000 * fibre(gtab, random_axes(50)), gtab)
    eigenvalues, s0 = response.to_tuple()
    np.testing.assert_allclose([*eigenvalues, s0], [AXIAL, RADIAL, RADIAL, 1000], rtol=0.01)
    assert isinstance(response.to_axsym(), AxSymShResponse)
    for form in (response.to_tuple(), response.to_axsym()):
        model = ConstrainedSphericalDeconvModel(gtab, form, sh_order_max=order)
        fit = model.fit(1000 * crossing(gtab, 90))
        assert fit.shm_coeff[0] * UNIT == pytest.approx(1, abs=0.03)
        assert np.abs(default_sphere.vertices[fit.odf(default_sphere).argmax(), :2]).max() > 0.99


def test_dipy_and_fit_csd_recover_tissue_fractions():
    pytest.importorskip("cvxpy")
    from dipy.reconst.mcsd import MultiShellDeconvModel

    signal = 500 * fanning(GTAB) + 0.3 * grey(GTAB.bvals) + 0.2 * fluid(GTAB.bvals)
    response = true_response()
    np.testing.assert_allclose(response.to_multishell().S0, [2000, 1200, 1000])
    fit = MultiShellDeconvModel(GTAB, response.to_multishell()).fit(signal)
    np.testing.assert_allclose(fit.volume_fractions, [0.2, 0.3, 0.5], atol=0.01)
    data = np.array([signal, np.full(78, np.nan)])
    fods = fit_csd(data, GTAB, response)
    fractions = [fods[tissue][0, 0] * UNIT for tissue in ("csf", "gm", "wm")]
    np.testing.assert_allclose(fractions, fit.volume_fractions, atol=2e-3)
    assert not fods["wm"][1].any()


def test_deconvolution_of_raw_data_removes_the_floor_once():
    response, noise = true_response(multi_tissue=False), NoiseModel(40.0, 8.0)
    clean = np.tile(1000 * crossing(GTAB, 70), (60, 1))
    data = add_noise(clean, 40.0, 8.0)
    expected = fit_csd(clean[0], GTAB, response)["wm"]
    with_noise = fit_csd(data, GTAB, response, noise=noise)["wm"].mean(axis=0)
    without = fit_csd(data, GTAB, response)["wm"].mean(axis=0)
    assert with_noise[0] == pytest.approx(expected[0], rel=0.02)
    assert without[0] > 1.15 * expected[0]
    peaks = find_peaks(with_noise)[0][:2, None]
    axes = [[1, 0, 0], [np.cos(np.radians(70)), np.sin(np.radians(70)), 0]]
    assert degrees_between(peaks, np.array(axes)).min(axis=0).max() < 2


def test_rows_without_b_values_follow_the_series():
    response, signal = true_response(multi_tissue=False), 1000 * crossing(GTAB, 90)
    expected = fit_csd(signal, GTAB, response, shell=1000)["wm"]
    for other, shell in [
        (Response(response.wm), 1000),
        (Response(response.wm[1]), 1000),
        (Response(response.wm[1], [999]), None),
    ]:
        np.testing.assert_allclose(fit_csd(signal, GTAB, other, shell=shell)["wm"], expected)


def test_dipys_forms_deconvolve_as_the_response_that_they_describe():
    truth, signal = true_response(multi_tissue=False), 1000 * crossing(GTAB, 70)
    tensor = (np.array([AXIAL, RADIAL, RADIAL]), 1000.0)
    for shell, row in [(1000, 1), (None, 2)]:
        expected = fit_csd(signal, GTAB, truth, shell=shell)["wm"]
        for form in (
            tensor,
            (tensor, RADIAL / AXIAL),
            [[AXIAL, RADIAL, RADIAL], 1000],
            AxSymShResponse(1000, truth.wm[row]),
            AxSymShResponse(1000, truth.wm[row], bvalue=B[row]),
        ):
            found = fit_csd(signal, GTAB, form, shell=shell)["wm"]
            np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
def test_dipys_multi_shell_response_keeps_its_tissues_apart():
    tensors = [[AXIAL, RADIAL, RADIAL, 1000], [0.8e-3] * 3 + [1200], [3e-3] * 3 + [2000]]
    theirs = multi_shell_fiber_response(8, [5, 1000, 3000], *(np.tile(t, (2, 1)) for t in tensors))
    found, truth = as_response(theirs), true_response()
    for name in ("wm", "gm", "csf", "shells"):
        np.testing.assert_allclose(getattr(found, name), getattr(truth, name), atol=0.5)


def test_refusals():
    full, signal = true_response(), 1000 * crossing(GTAB, 90)
    no_b0 = scheme((1000, 30), (3000, 45), n_b0=0)
    for call, message in [
        (lambda: fit_csd(signal[3:], no_b0, full), "needs b=0"),
        (lambda: Response(full.wm, B, full.gm), "needs fluid"),
        (lambda: fit_csd(signal, GTAB, full, shell=1000), "every shell"),
        (lambda: fit_csd(signal, GTAB, "wm.txt"), "must be a Response"),
        (lambda: fit_csd(signal, GTAB, full.wm), "must be a Response"),
        (lambda: fit_csd(signal, GTAB, ([AXIAL, RADIAL], 1000)), "must be a Response"),
        (lambda: fit_csd(signal, GTAB, ([1.7, 0.3, 0.3], 1000)), "mm²/s"),
        (lambda: fit_csd(signal, GTAB, ([RADIAL, RADIAL, AXIAL], 1000)), "largest first"),
        (lambda: fit_csd(signal, GTAB, (([np.nan] * 3, np.nan), np.nan)), "not those of a fibre"),
        (lambda: fit_csd(signal, GTAB, Response(full.wm[2], [2000])), "b=2000"),
        (lambda: fit_csd(signal, GTAB, Response(full.wm[1:])), "2 rows"),
        (lambda: fit_csd(signal, GTAB, Response(full.wm), sh_order_max=2), "from 4 up"),
        (lambda: Response(full.wm[2]).to_tuple(), "to_axsym"),
        (lambda: full.to_tuple(0), "b=0"),
        (lambda: Response(full.wm, B).to_multishell(), "multi_tissue=True"),
        (lambda: Response(full.wm, B[:2]), "one value a shell"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_response_from_pure_noise_is_reported():
    gtab = make_phantom((8, 8, 2)).gtab
    data = add_noise(np.zeros((12, 12, 6, len(gtab.bvals))), 40.0)
    with pytest.warns(DataWarning, match="anisotropy may be noise"):
        estimate_response(data, gtab, noise=NoiseModel(40.0))
