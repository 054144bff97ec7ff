import sys

import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from scipy import linalg, optimize

from nccflow import NoiseModel
from nccflow.core import recorded_notes
from nccflow.models import Response, find_peaks, fit_csd
from nccflow.models.csd._multi_tissue import MultiTissueSolver
from nccflow.models.csd._response import UNIT
from nccflow.models.sh import orders, sh_matrix
from nccflow.simulate import add_noise
from tests.support.fibres import (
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
ONE_SHELL = scheme((2000, 45), n_b0=3)


def mixtures(gtab, count):
    """Return noisy voxels of two crossing fibres, grey matter and fluid."""
    shares = np.random.default_rng(0).dirichlet([1, 1, 0.3, 0.3], count).T[..., None]
    fibres = 1000 * fibre(gtab, random_axes(2, count))
    signal = (shares[:2] * fibres).sum(axis=0) + shares[2] * grey(gtab.bvals)
    return add_noise(signal + shares[3] * fluid(gtab.bvals), 25.0).astype(float)


def fractions(fods):
    return {tissue: UNIT * image[..., 0] for tissue, image in fods.items()}


@pytest.mark.parametrize(("gtab", "order"), [(GTAB, 8), (GTAB, 4), (ONE_SHELL, 8)])
def test_admm_reaches_the_optimum_of_an_active_set_solver(gtab, order):
    even, (b, row) = orders(order), np.unique(gtab.bvals, return_inverse=True)
    response = true_response(b)
    isotropic = [response.gm[row], response.csf[row]][3 - len(b) :]
    gains = response.wm[row][:, even // 2] * UNIT / np.sqrt(2 * even + 1)
    design = np.column_stack([sh_matrix(order, gtab.bvecs) * gains, *isotropic])
    # The last rows decay more slowly than any tissue, so only the densities' constraints bind.
    y = np.vstack([mixtures(gtab, 40), 1000 * fanning(gtab) ** [[0.3], [0.6], [0.9]]])
    found = MultiTissueSolver(design, len(isotropic))(y)

    # The dual of the programme is a non-negative least-squares problem.
    q, r = np.linalg.qr(design)
    amplitudes = sh_matrix(order, default_sphere.vertices)
    normals = (linalg.block_diag(amplitudes, np.eye(len(isotropic))) @ np.linalg.inv(r)).T
    normals /= np.linalg.norm(normals, axis=0)
    best = [u + normals @ optimize.nnls(normals, -u, maxiter=10_000)[0] for u in y @ q]
    best = np.linalg.solve(r, np.transpose(best)).T
    errors = np.linalg.norm(found - best, axis=1) / np.linalg.norm(best, axis=1)
    assert np.median(errors) < 0.02
    assert errors.max() < 0.06
    np.testing.assert_allclose(found[:, len(even) :], best[:, len(even) :], atol=0.01 / UNIT)


def test_pure_and_mixed_tissues_have_their_fractions_without_cvxpy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    shares = np.vstack([np.eye(3), [0.5, 0.3, 0.2], [0.1, 0, 0.9]])
    signal = shares @ [1000 * fanning(GTAB), grey(GTAB.bvals), fluid(GTAB.bvals)]
    found = fractions(fit_csd(signal, GTAB, true_response()))
    assert list(found) == ["wm", "gm", "csf"]
    np.testing.assert_allclose(list(found.values()), shares.T, atol=0.01)
    assert np.min(list(found.values())) >= 0


@pytest.mark.parametrize("gtab", [ONE_SHELL, GTAB])
def test_white_matter_and_fluid_alone(gtab):
    three = true_response(np.unique(gtab.bvals))
    signal = 700 * fanning(gtab) + 0.3 * fluid(gtab.bvals)
    two = fit_csd(signal, gtab, Response(three.wm, three.shells, csf=three.csf))
    assert fractions(two) == pytest.approx({"wm": 0.7, "csf": 0.3}, abs=0.005)
    assert degrees_between(find_peaks(two["wm"])[0][0], np.array([1, 0, 0])) < 1
    with recorded_notes() as notes:
        found = fit_csd(signal, gtab, three)
    assert ("gm" not in found) == bool(notes) == (gtab is ONE_SHELL)


def test_tissue_fractions_of_raw_data_have_no_floor():
    clean = 500 * fanning(GTAB) + 0.2 * grey(GTAB.bvals) + 0.3 * fluid(GTAB.bvals)
    clean = np.tile(clean, (100, 1))

    def mean_fractions(data, noise=None):
        return [
            x.mean() for x in fractions(fit_csd(data, GTAB, true_response(), noise=noise)).values()
        ]

    # Even noise without a floor moves a little grey matter into the constrained fibre ODF.
    expected = mean_fractions(np.random.default_rng(0).normal(clean, 25.0))
    raw = add_noise(clean, 25.0, 8.0)
    assert mean_fractions(raw, NoiseModel(25.0, 8.0)) == pytest.approx(expected, abs=0.015)
    assert mean_fractions(raw)[0] > expected[0] + 0.05


@pytest.mark.parametrize("multi_tissue", [False, True])
def test_scale_threads_and_bad_voxels_do_not_matter(multi_tissue):
    response, data = true_response(multi_tissue=multi_tissue), mixtures(GTAB, 600)
    data[0], data[1, -1], data[2, -1] = 0, np.nan, np.inf
    found = fit_csd(data, GTAB, response, num_threads=1)["wm"]
    assert not found[:3].any()
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(fit_csd(data, GTAB, response, num_threads=2)["wm"], found)
    for scale in (1e-9, 1e9):
        gm, csf = (scale * x if multi_tissue else None for x in (response.gm, response.csf))
        scaled = fit_csd(scale * data[:40], GTAB, Response(scale * response.wm, None, gm, csf))
        np.testing.assert_allclose(scaled["wm"], found[:40], atol=2e-3)


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
@pytest.mark.parametrize(("shell", "order"), [((3000, 60), 8), ((1000, 30), 6)])
def test_a_single_tissue_equals_dipys(shell, order):
    gtab = scheme(shell)
    response, data = true_response([0, shell[0]], multi_tissue=False), mixtures(gtab, 100)
    model = ConstrainedSphericalDeconvModel(gtab, response.to_axsym(), sh_order_max=order)
    found = fit_csd(data, gtab, response, sh_order_max=order)["wm"]
    # The ridge moves the coefficients that the data barely determine, in a few voxels.
    errors = np.linalg.norm(found - model.fit(data).shm_coeff, axis=1)
    assert np.median(errors) < 1e-4
    assert np.quantile(errors / np.linalg.norm(found, axis=1), 0.95) < 0.05


@pytest.mark.parametrize("sharpest", [1.0, 1e-3, 0.0])
def test_more_coefficients_than_the_data_determine(sharpest):
    gtab, axes = scheme((1000, 30)), random_axes(200)
    rows = true_response([0, 1000]).wm * [1, 1, 1, sharpest, sharpest]
    fod = fit_csd(add_noise(1000 * fibre(gtab, axes), 30.0), gtab, Response(rows))["wm"]
    assert fod.shape[1] == 45
    np.testing.assert_allclose(UNIT * fod[:, 0], 1, atol=0.06)
    assert degrees_between(find_peaks(fod)[0][:, 0], axes).max() < 7


def test_a_high_order_does_not_oscillate_between_the_constraints():
    fod = fit_csd(mixtures(GTAB, 20), GTAB, true_response(multi_tissue=False), sh_order_max=16)
    amplitudes = fod["wm"] @ sh_matrix(16, random_axes(3000)).T
    assert (amplitudes.min(axis=1) > -0.3 * amplitudes.max(axis=1)).all()
