import json
import re

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from scipy import ndimage

from nccflow import DataWarning, InputError, denoise, estimate_noise
from nccflow.simulate import add_noise, make_phantom
from tests.support.notes import noted

PHANTOM = make_phantom((44, 44, 10), shells=((1000, 20), (3000, 20)), n_b0=2)
SIGNAL, GTAB, MASK = PHANTOM.signal, PHANTOM.gtab, PHANTOM.mask
RADIUS = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 44)] * 2))
DOME = np.repeat(30 * (1 + np.exp(-(RADIUS**2) / 0.3))[..., None], 10, axis=2)


def median_error(noise, truth):
    return np.median(np.abs(noise.sigma / truth - 1)[MASK])


@pytest.mark.parametrize("n_coils", [0.5, 1, 2.5, 4, 12, 32])
def test_sigma_and_n_are_recovered_from_nothing(n_coils):
    noise = estimate_noise(add_noise(SIGNAL, 50, n_coils), GTAB)
    assert median_error(noise, 50) < 0.02
    assert noise.n_coils == pytest.approx(n_coils, rel=0.05)
    assert noise.details["Source"]["NCoils"] == "air"
    assert noise.details["GoodnessOfFit"]["Good"]


@pytest.mark.parametrize("n_coils", [1, 4])
def test_map_follows_sigma_that_doubles_towards_the_centre(n_coils):
    data = add_noise(SIGNAL, DOME, n_coils)
    noise = estimate_noise(data, GTAB)
    assert noise.details["Source"]["Sigma"] == "tissue"
    assert noise.n_coils == pytest.approx(n_coils, rel=0.05)
    assert median_error(noise, DOME) < 0.03
    zeroed = estimate_noise(data * MASK[..., None], GTAB, n_coils=n_coils)
    assert median_error(zeroed, DOME) < 0.03


@pytest.mark.parametrize("correlation", [0.1, 0.3])
def test_correlated_coils_keep_the_floor_of_the_air(correlation):
    mixing = np.linalg.cholesky((1 - correlation) * np.eye(4) + correlation)
    real, imaginary = (
        40 * np.random.default_rng(0).standard_normal((2, *SIGNAL.shape, 4)) @ mixing.T
    )
    data = np.linalg.norm(SIGNAL[..., None] / 2 + real + 1j * imaginary, axis=-1)
    with noted("correlated coils"):
        noise = estimate_noise(data, GTAB)
    assert np.median((noise.n_coils * noise.sigma**2)[MASK]) == pytest.approx(4 * 40**2, rel=0.1)
    with noted("correlated coils"):
        error = (denoise(data, gtab=GTAB) - SIGNAL)[MASK]
    assert abs(error[:, GTAB.bvals == 3000].mean()) < 0.2 * 40
    assert estimate_noise(data, GTAB, n_coils=3.5).n_coils == 3.5


def test_one_hot_voxel_does_not_change_the_estimate():
    data = add_noise(SIGNAL, 50, 4)
    data[20, 20, 5, 7] = 1e9
    noise = estimate_noise(data, GTAB)
    assert median_error(noise, 50) < 0.02
    assert noise.n_coils == pytest.approx(4, rel=0.05)


def test_short_series_at_high_snr_notes_that_sigma_may_be_high():
    phantom = make_phantom((32, 32, 8), shells=((1000, 6),), n_b0=1)
    with noted("7 volumes at this SNR"):
        noise = estimate_noise(add_noise(phantom.signal, 15), phantom.gtab, method="tissue")
    assert 15 < noise.details["MedianSigma"] < 15 * 1.4


def test_even_air_outweighs_weak_signal_but_not_a_dome():
    phantom = make_phantom((44, 44, 10), shells=((1000, 6),), n_b0=1)
    flat = estimate_noise(add_noise(phantom.signal, 50, 4), phantom.gtab)
    assert median_error(flat, 50) < 0.02
    assert median_error(estimate_noise(add_noise(phantom.signal, 2 * DOME)), 2 * DOME) < 0.08


def test_quiet_air_does_not_lower_the_sigma_of_the_object():
    sigma = np.where(ndimage.binary_dilation(MASK), 50.0, 25.0)
    noise = estimate_noise(add_noise(SIGNAL, sigma), GTAB)
    assert median_error(noise, 50) < 0.03
    assert np.median(noise.sigma[sigma == 25]) == pytest.approx(25, rel=0.15)


@pytest.mark.parametrize("crop", [False, True])
@pytest.mark.parametrize("gtab", [GTAB, None])
def test_without_air_n_is_assumed_with_a_note(crop, gtab):
    data = add_noise(SIGNAL, 50) * MASK[..., None]
    with noted("N=1 is assumed"):
        noise = estimate_noise(data[11:33, 11:33] if crop else data, gtab)
    assert noise.n_coils == 1
    assert noise.details["Source"] == {"NCoils": "assumed", "Sigma": "tissue"}
    assert noise.details["MedianSigma"] == pytest.approx(50, rel=0.04)


def test_an_assumed_n_is_a_warning_only_where_it_could_matter():
    def masked(sigma):
        return add_noise(SIGNAL, sigma, 8) * MASK[..., None]

    with pytest.warns(DataWarning, match="allow an N of up to") as caught:
        estimate_noise(masked(40), GTAB)
    assert float(re.search(r"up to ([0-9.]+),", str(caught[0].message))[1]) >= 8
    estimate_noise(masked(40), GTAB, sum_of_squares=False)
    estimate_noise(masked(2), GTAB)


def test_ghosts_edge_lines_and_spikes_do_not_bias_the_air():
    data = add_noise(SIGNAL + 0.12 * np.roll(SIGNAL, 22, axis=1) * ~MASK[..., None], 50, 4)
    data[:2], data[:, -1] = 0, 0
    data[3, 3:40:4, :, 30] = 5000
    noise = estimate_noise(data, GTAB, method="air")
    assert noise.sigma == pytest.approx(50, rel=0.03)
    assert noise.n_coils == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("rounding", [np.rint, np.floor])
@pytest.mark.parametrize("slope", [1, 37.13])
def test_rounding_to_steps_of_sigma_is_allowed_for(rounding, slope):
    data = (rounding(add_noise(SIGNAL / 50, 1.0)) * slope).astype(np.float32)
    noise = estimate_noise(data, GTAB)
    assert median_error(noise, slope) < 0.03
    assert noise.n_coils == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_estimate_scales_with_the_data(factor):
    data = add_noise(SIGNAL, DOME, 2.5)
    plain, scaled = estimate_noise(data, GTAB), estimate_noise(data * np.float32(factor), GTAB)
    np.testing.assert_allclose(scaled.sigma / factor, plain.sigma, rtol=2e-3)
    assert scaled.n_coils == pytest.approx(plain.n_coils, rel=1e-3)


def test_type_order_threads_and_bad_voxels_make_no_difference():
    data = np.rint(add_noise(SIGNAL * 12, DOME * 12))
    plain = estimate_noise(data, GTAB, num_threads=1)
    other = estimate_noise(np.asfortranarray(data.astype(np.int16)), GTAB, num_threads=3)
    np.testing.assert_allclose(other.sigma, plain.sigma, rtol=1e-5)
    data[20, 20, 5, 7], data[2, 2, 2] = np.nan, np.inf
    np.testing.assert_allclose(estimate_noise(data, GTAB).sigma, plain.sigma, rtol=0.02)


def test_noise_shared_between_neighbours_is_measured_in_full():
    rng = np.random.default_rng(0)
    channels = ndimage.gaussian_filter(
        rng.standard_normal((2, *SIGNAL.shape)), (0, 0.7, 0.7, 0, 0), mode="wrap"
    )
    channels *= 50 / channels.std()
    noise = estimate_noise(np.hypot(SIGNAL + channels[0], channels[1]), GTAB, method="tissue")
    assert median_error(noise, 50) < 0.04


@pytest.mark.parametrize("n_coils", [1, 4])
def test_single_image_takes_its_noise_from_the_air(n_coils):
    image = add_noise(np.load(get_fnames(name="t1_coronal_slice")), 0.03, n_coils)
    noise = estimate_noise(image)
    assert noise.sigma.shape == image.shape
    assert noise.details["MedianSigma"] == pytest.approx(0.03, rel=0.03)
    assert noise.n_coils == pytest.approx(n_coils, rel=0.05)


def test_single_image_without_air_uses_its_flat_parts_and_warns():
    truth = np.load(get_fnames(name="t1_coronal_slice"))
    with pytest.warns(DataWarning, match="texture counts as noise"):
        noise = estimate_noise(add_noise(truth, 0.04) * (truth > 0), n_coils=1)
    assert noise.details["MedianSigma"] == pytest.approx(0.04, rel=0.08)


def test_even_tissue_is_not_taken_for_the_air_of_many_coils():
    with pytest.warns(DataWarning, match="no usable air"):
        noise = estimate_noise(add_noise(np.full((30, 30, 10, 20), 50.0), 10))
    assert noise.details["MedianSigma"] == pytest.approx(10, rel=0.03)


def test_dark_white_matter_is_not_taken_for_air():
    with pytest.warns(DataWarning, match="no usable air"):
        estimate_noise(nib.load(get_fnames(name="small_64D")[0]).get_fdata())


def test_real_slice_of_eight_coils():
    data = nib.load(get_fnames(name="test_piesno")).get_fdata()[:, :, None]
    noise = estimate_noise(data, n_coils=8, method="air")
    assert noise.sigma == pytest.approx(0.01075, rel=0.03)


def test_noise_scan_gives_maps_of_both():
    coils = np.broadcast_to(np.linspace(2, 4, 44)[:, None, None], MASK.shape)
    scan = add_noise(np.zeros((*MASK.shape, 20)), DOME, coils, seed=5)
    noise = estimate_noise(add_noise(SIGNAL, DOME, coils), GTAB, noise_scan=scan)
    assert noise.details["Source"] == {"Sigma": "noise scan", "NCoils": "noise scan"}
    assert median_error(noise, DOME) < 0.03
    assert np.median(np.abs(noise.n_coils / coils - 1)) < 0.05


@pytest.mark.parametrize("shape", [(44, 44, 10), (60, 60, 4, 3)])
def test_one_noise_image_or_another_grid_is_enough(shape):
    scan = add_noise(np.zeros(shape), 50, 4, seed=5)
    noise = estimate_noise(add_noise(SIGNAL, 50, 4), GTAB, noise_scan=scan)
    assert noise.details["MedianSigma"] == pytest.approx(50, rel=0.03)
    assert noise.details["MedianNCoils"] == pytest.approx(4, rel=0.06)


def test_noise_scan_on_another_scale_is_reported():
    with pytest.warns(DataWarning, match="brighter than a volume"):
        estimate_noise(add_noise(SIGNAL, 50), noise_scan=add_noise(np.zeros(MASK.shape), 900))


def test_given_values_are_kept():
    data = add_noise(SIGNAL, 50, 4)
    both = estimate_noise(data, sigma=DOME, n_coils=3)
    assert np.array_equal(both.sigma, DOME) and both.n_coils == 3
    only_sigma = estimate_noise(data, sigma=50)
    assert only_sigma.sigma == 50 and only_sigma.n_coils == pytest.approx(4, rel=0.05)


def test_wrong_n_and_processed_data_are_reported():
    data = add_noise(SIGNAL, 50, 8)
    with pytest.warns(DataWarning, match="does not follow a chi distribution"):
        estimate_noise(data, GTAB, n_coils=1)
    with pytest.warns(DataWarning, match="varies more than noise could"):
        estimate_noise(add_noise(SIGNAL, 50), GTAB, n_coils=32, method="tissue")
    data[0, 0, 0, 0] = -1
    with pytest.warns(DataWarning, match="negative values"):
        estimate_noise(data, GTAB)


def test_details_are_plain_data_and_the_histogram_is_a_density():
    details = estimate_noise(add_noise(SIGNAL, 50), GTAB).details
    histogram = json.loads(json.dumps(details, allow_nan=False))["AirHistogram"]
    assert np.diff(histogram["Edges"]) @ histogram["Fitted"] == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(histogram["Observed"], histogram["Fitted"], atol=1e-3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.zeros((8, 8, 8, 8)), {}, "only zeros or NaN"),
        (np.full((8, 8, 8, 8), np.nan), {}, "only zeros or NaN"),
        (np.ones((8, 8, 8, 8)), {"n_coils": 1}, "too small or too clean"),
        (np.ones((2,) * 5), {}, "at most four axes"),
        (SIGNAL, {"gtab": gradient_table([0], bvecs=[[0, 0, 0]])}, "1 entries but the data has 42"),
        (SIGNAL, {"mask": MASK[1:]}, "mask has shape"),
        (SIGNAL, {"method": "air"}, "no usable air"),
        (SIGNAL, {"voxel_size": (1, 0, 1)}, "voxel_size"),
        (SIGNAL, {"phase": SIGNAL}, "radians"),
        (SIGNAL, {"noise_scan": np.zeros(MASK.shape)}, "noise scan cannot be used"),
    ],
)
def test_bad_input_is_refused_by_name(data, options, message):
    with pytest.raises(InputError, match=message):
        estimate_noise(data, **options)
