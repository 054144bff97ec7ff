import numpy as np
import pytest
from dipy.core.sphere import Sphere, hemi_icosahedron
from dipy.data import default_sphere
from dipy.direction import DeterministicMaximumDirectionGetter, peak_directions, peaks_from_model
from dipy.reconst.shm import sh_to_sf
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import deterministic_tracking, eudx_tracking

from nccflow import InputError, NoiseModel, SphHarmModel
from nccflow.models import find_peaks
from nccflow.models.sh._basis import orders, sh_matrix
from nccflow.simulate import add_noise
from tests.support.fibres import crossing, degrees_between, fibre, random_axes, scheme, unit


def lobes(order, axes):
    """Return the coefficients of a smooth lobe that is symmetric about each axis."""
    return sh_matrix(order, axes) * np.exp(-2.0 * orders(order) * (orders(order) + 1) / order**2)


@pytest.mark.parametrize("order", [2, 4, 8, 16])
def test_one_lobe_is_found_exactly(order):
    axes = np.vstack([np.eye(3), random_axes(300)])
    coefficients = 1e-9 * lobes(order, axes)
    directions, values = find_peaks(coefficients)
    assert degrees_between(directions[:, 0], axes).max() < 0.01
    np.testing.assert_allclose(values[:, 0], np.vecdot(coefficients, sh_matrix(order, axes)), 1e-5)
    assert not directions[:, 1:].any()


def test_thresholds_choose_among_three_lobes():
    axes = np.linalg.qr(random_axes(3)).Q
    odf = np.array([0.4, 1, 0.7]) @ lobes(8, axes)
    directions, _ = find_peaks(odf, relative_peak_threshold=0.3)
    assert degrees_between(directions, axes[[1, 2, 0]]).max() < 0.01
    assert np.count_nonzero(find_peaks(odf)[1]) == 2
    assert find_peaks(odf, npeaks=1)[0].shape == (1, 3)
    near = np.ones(2) @ lobes(8, np.array([[1, 0, 0], [1, 1.5, 0]]))
    assert np.count_nonzero(find_peaks(near)[1]) == 2
    assert np.count_nonzero(find_peaks(near, min_separation_angle=70)[1]) == 1


def test_noisy_peaks_are_those_of_dipy_on_a_fine_mesh():
    gtab = scheme((3000, 60))
    data = add_noise(fibre(gtab, random_axes(200, 3)).mean(axis=1), 0.04)
    odf = SphHarmModel(gtab).fit(data).odf_coeff
    directions, values = find_peaks(odf, npeaks=5)
    sphere = hemi_icosahedron.subdivide(n=5)
    agree = 0
    for i, samples in enumerate(sh_to_sf(odf, sphere, sh_order_max=8)):
        expected, heights, _ = peak_directions(samples, sphere)
        assert values[i, 0] == pytest.approx(heights[0], rel=2e-3)  # A flat ridge has two tops.
        apart = degrees_between(directions[i][values[i] > 0, None], expected)
        agree += len(apart) == len(expected) and apart.min(axis=1).max() < 3
    assert agree > 0.93 * len(odf)  # A peak at a threshold falls to either side.


def test_flat_empty_and_invalid_functions_have_no_peak():
    odf = np.zeros((5, 15))
    odf[1:, 0] = 1, -1, np.nan, np.inf
    assert not np.any(find_peaks(odf)[0])
    assert not np.any(find_peaks(np.ones((2, 1)))[1])
    with pytest.raises(InputError, match="10 values"):
        find_peaks(np.ones(10))


def test_dipys_peak_finder_takes_the_model():
    gtab = scheme((3000, 60))
    peaks = peaks_from_model(SphHarmModel(gtab), crossing(gtab, 90)[None], default_sphere, 0.5, 25)
    assert degrees_between(peaks.peak_dirs[0, :2, None], np.eye(3)[:2]).min(axis=0).max() < 6
    assert SphHarmModel(gtab).fit(crossing(gtab, 90)).odf(Sphere(xyz=np.eye(3))).argmin() == 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # DIPY is retiring its older trackers.
@pytest.mark.parametrize("tracker", ["sh", "peaks", "local sh", "local peaks"])
def test_dipy_tracks_from_the_fit(tracker):
    gtab, axis = scheme((2000, 45)), unit(np.array([1, 0.5, 0.2]))
    signal = np.broadcast_to(fibre(gtab, axis), (16, 12, 8, 46))
    data = np.asfortranarray(add_noise(signal, 0.05))
    fit = SphHarmModel(gtab).fit(data, noise=NoiseModel(0.05))
    seeds, affine = np.array([[8.0, 6, 4], [7, 5, 3]]), np.eye(4)
    stop = ThresholdStoppingCriterion(fit.gfa, 0.1)
    if tracker == "sh":
        lines = deterministic_tracking(seeds, stop, affine, sh=fit.odf_coeff, sphere=default_sphere)
    elif tracker == "peaks":
        lines = eudx_tracking(seeds, stop, affine, pam=fit.peaks())
    elif tracker == "local sh":
        getter = DeterministicMaximumDirectionGetter.from_shcoeff(fit.odf_coeff, 30.0)
        lines = LocalTracking(getter, stop, seeds, affine, 0.5)
    else:
        lines = LocalTracking(fit.peaks(), stop, seeds, affine, 0.5)
    spans = np.array([line[-1] - line[0] for line in lines])
    assert len(spans) == 2
    assert np.linalg.norm(spans, axis=1).min() > 14
    assert degrees_between(spans, axis).max() < 5
