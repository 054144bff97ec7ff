import numpy as np
import pytest
from scipy import ndimage

from nccflow import DataWarning, InputError, reconstruct
from nccflow.core import PENALTIES
from nccflow.metrics import relative_error, snr
from nccflow.recon import reconstruct_series, restore
from nccflow.recon._coils import whitening_matrix
from nccflow.recon._operators import NonCartesian
from nccflow.simulate import (
    line_mask,
    make_coil_maps,
    make_phantom,
    radial_trajectory,
    spiral_trajectory,
    variable_density_mask,
)
from tests.support.kspace_files import (
    blobs,
    diffusion_kspace,
    fourier,
    inverse_fourier,
    noise,
    smooth_phase,
)

METHODS = ["nltv", "nls", "tv", "geman-yang"]
SHAPE = (48, 40)
TRUTH = blobs(SHAPE) * smooth_phase(SHAPE)
MAPS = make_coil_maps(SHAPE, 6)
FULL = fourier(MAPS * TRUTH) + noise(MAPS.shape, 0.01)
LINES = line_mask(SHAPE, 0.4, calibration=10, regular=True)
KSPACE = FULL * LINES


def difference(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(first)


def radial(trajectory, maps):
    truth = blobs((32, 32))
    points = trajectory.reshape(-1, 2) * 2 * np.pi / 32
    data = NonCartesian(points, truth.shape).forward(maps * truth)
    return truth, (data + noise(data.shape, 0.005)).reshape(len(maps), *trajectory.shape[:-1])


@pytest.mark.parametrize("method", METHODS)
def test_each_method_removes_aliasing_with_its_own_maps_and_weights(method):
    image = reconstruct(KSPACE, method=method)
    assert (image.dtype, image.shape) == (np.complex64, SHAPE)
    assert snr(TRUTH, image) > snr(TRUTH, reconstruct(KSPACE, method="zero-filled")) + 8


@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_penalty_has_a_working_default(penalty):
    kspace = (fourier(TRUTH) + noise(SHAPE, 0.01)) * variable_density_mask(SHAPE, 0.3)
    image = reconstruct(kspace, method="nls", penalty=penalty)
    assert snr(TRUTH, image) > snr(TRUTH, inverse_fourier(kspace)) + 3


@pytest.mark.parametrize("method", METHODS)
def test_a_volume_is_reconstructed_in_3d(method):
    shape = (20, 18, 16)
    truth, mask = blobs(shape), line_mask(shape, 0.45, calibration=8)
    kspace = (fourier(make_coil_maps(shape, 4) * truth, 3) + noise((4, *shape), 0.005)) * mask
    image = reconstruct(kspace, sampling=mask[..., 0], method=method, iterations=20)
    assert snr(truth, image) > snr(truth, reconstruct(kspace, method="zero-filled")) + 4


@pytest.mark.parametrize("method", [*METHODS, "zero-filled"])
@pytest.mark.parametrize("shape", [(64, 64), (63, 65)])
def test_a_centred_point_lands_at_the_centre_with_flat_phase(method, shape):
    image = reconstruct(np.full((1, *shape), np.exp(0.7j)), method=method)
    centre = (shape[0] // 2, shape[1] // 2)
    assert image[centre] == pytest.approx(np.exp(0.7j) * np.sqrt(image.size), rel=0.01)
    image[centre] = 0
    assert np.abs(image).max() < 0.01 * np.sqrt(image.size)


@pytest.mark.parametrize("method", METHODS)
def test_the_image_scales_with_the_data(method):
    image = reconstruct(KSPACE, method=method)
    for factor in (1e-6, 1e6, 1e-25):
        scaled = reconstruct(KSPACE * factor, method=method).astype(complex)
        assert difference(image, scaled / factor) < 2e-3


def test_given_maps_give_the_complex_image_on_their_scale():
    image = reconstruct(KSPACE, coil_maps=250j * MAPS)
    assert difference(TRUTH, 250j * image) < 0.05
    one = reconstruct(fourier(MAPS[0] * TRUTH), coil_maps=MAPS[0], sigma=1e-4)
    assert difference(TRUTH, one) < 0.01


def test_estimated_maps_keep_the_root_sum_of_squares_and_the_changes_of_phase():
    gains = np.array([1, 3, 0.5, 2j, 0, 1])[:, None, None]
    image = reconstruct(gains * FULL, method="zero-filled")
    inside = np.abs(TRUTH) > 0.2
    squares = np.linalg.norm(gains * MAPS * TRUTH, axis=0)
    assert relative_error(squares, image, mask=inside) < 0.03
    turn = np.exp(1j * np.linspace(-1, 1, SHAPE[1]))
    turned = reconstruct(gains * fourier(MAPS * TRUTH * turn), method="zero-filled")
    assert np.angle(turned * (image * turn).conj())[inside].std() < 0.15


def test_sampling_is_understood_in_every_form():
    expected = reconstruct(KSPACE, iterations=5)
    lines = LINES[:, 0]
    for sampling in (LINES, LINES[None], LINES * 1.0, lines, lines[:, None], np.flatnonzero(lines)):
        np.testing.assert_array_equal(reconstruct(FULL, sampling=sampling, iterations=5), expected)
    thin = reconstruct(KSPACE[:, None], iterations=5)
    np.testing.assert_array_equal(thin, expected[None])


def test_lines_of_a_square_grid_follow_the_zeros_of_the_data():
    lines = line_mask((32, 32), 0.5, calibration=8)[:, 0]
    kspace = (fourier(blobs((32, 32))) + noise((32, 32), 0.01)) * lines
    np.testing.assert_array_equal(reconstruct(kspace, sampling=lines), reconstruct(kspace))


def test_prewhitening_removes_the_correlation_and_lowers_the_error():
    mixing = np.eye(6) + 4 * np.outer(*noise((2, 6), 0.5, seed=3))
    scan = mixing @ noise((6, 4000), 0.005, seed=1)
    white = whitening_matrix(scan, 6) @ scan
    covariance = white @ white.conj().T
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(6), atol=0.15)
    kspace = LINES * (fourier(MAPS * TRUTH) + np.tensordot(mixing, noise(MAPS.shape, 0.005), 1))
    for maps in (MAPS, None):
        plain, whitened = (reconstruct(kspace, coil_maps=maps, noise_scan=x) for x in (None, scan))
        assert snr(TRUTH, whitened) > snr(TRUTH, plain) + 2


def test_the_noise_is_estimated_from_the_data():
    found = reconstruct_series(KSPACE[..., None, None], method="zero-filled").parameters
    assert found["Sigma"] == pytest.approx(0.01, rel=0.15)
    assert found["SampledFraction"] == LINES.mean()


@pytest.mark.parametrize("n_coils", [1, 4])
@pytest.mark.parametrize(
    "trajectory", [radial_trajectory(32, 16), spiral_trajectory(32, 4, acceleration=3)]
)
def test_non_cartesian_samples_give_the_image_on_the_same_scale(trajectory, n_coils):
    truth, data = radial(trajectory, make_coil_maps((32, 32), n_coils))
    images = [
        reconstruct(data, trajectory=trajectory, shape=(32, 32), method=method)
        for method in ("zero-filled", "nltv", "nls")
    ]
    assert min(snr(truth, image) for image in images[1:]) > max(snr(truth, images[0]) + 3, 22)


def test_one_trajectory_in_three_units_gives_one_image():
    trajectory = radial_trajectory(32, 20)
    data = radial(trajectory, np.ones((1, 32, 32)))[1]

    def image(points, units="auto"):
        return reconstruct(data, trajectory=points, shape=(32, 32), trajectory_units=units)

    expected = image(trajectory, "cycles/fov")
    for factor, units in ((1, "cycles/fov"), (1 / 32, "cycles/pixel"), (np.pi / 16, "radians")):
        assert difference(expected, image(trajectory * factor, units)) < 1e-3
        assert difference(expected, image(trajectory * factor)) < 1e-3
        with pytest.raises(InputError, match="beyond the range"):
            image(trajectory * factor * 1.5, units)
    as_in_bart = np.stack([*trajectory.transpose(2, 0, 1), np.zeros(data.shape[1:])])
    assert difference(expected, image(as_in_bart)) < 1e-3
    with pytest.raises(InputError, match="beyond the range"):
        image(trajectory * 2)
    with pytest.raises(InputError, match="state trajectory_units"):
        image(trajectory / 16)


def test_a_series_keeps_its_ratios_and_does_not_depend_on_threads():
    scales = np.array([[1, 0.3, 0.1], [0.8, 0, 0.2]])
    kspace = np.zeros((*MAPS.shape, *scales.shape), complex)
    for seed, index in enumerate(zip(*np.nonzero(scales), strict=True)):
        image = scales[index] * blobs(SHAPE) * smooth_phase(SHAPE, seed)
        kspace[(..., *index)] = LINES * (fourier(MAPS * image) + noise(MAPS.shape, 0.005, seed))
    image = reconstruct_series(kspace, num_threads=1).image
    inside = blobs(SHAPE) > 0.5
    means = np.abs(image[inside]).mean(axis=0) / blobs(SHAPE)[inside].mean()
    np.testing.assert_allclose(means, scales, rtol=0.02)
    np.testing.assert_array_equal(reconstruct_series(kspace, num_threads=3).image, image)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nltv", "nls"])
def test_the_volumes_of_a_series_fill_in_for_each_other(method):
    phantom, kspace = diffusion_kspace((48, 48, 2), 12, 25, calibration=10, fraction=0.33)
    kspace, truth = kspace[..., :1, :], phantom.signal[:, :, :1].copy()
    kspace[..., 5], truth[..., 5] = 0, 0
    apart, joint = (reconstruct_series(kspace, method=method, joint=x) for x in (False, True))
    assert (apart.parameters["Joint"], joint.parameters["Joint"]) == (False, True)
    assert snr(truth, joint.image) > snr(truth, apart.image) + 1
    assert not joint.image[..., 5].any()
    inside = truth > 0
    assert np.abs(joint.image)[inside].mean() == pytest.approx(truth[inside].mean(), rel=0.02)
    assert np.median(np.abs(np.angle(joint.image * apart.image.conj())[inside])) < 0.05
    scaled = reconstruct_series(kspace * 1e-6, method=method, num_threads=3).image
    assert difference(joint.image, scaled * 1e6) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lines", "full", "radial", "3-D"])
def test_the_joint_pass_serves_every_kind_of_sampling(kind):
    shape = (20, 18, 16) if kind == "3-D" else (32, 32)
    signal = make_phantom((*shape, 2)[:3], shells=((1000, 11),), n_b0=1).signal / 1000
    signal = signal if kind == "3-D" else signal[:, :, 0]
    truth = [signal[..., v] * smooth_phase(shape, v) for v in range(12)]
    coils, arguments = [x[None] for x in truth], {}
    if kind == "radial":
        arguments = {"trajectory": radial_trajectory(32, 20), "shape": shape}
        encoding = NonCartesian(arguments["trajectory"].reshape(-1, 2) * np.pi / 16, shape)
        data = [encoding.forward(x).reshape(1, *arguments["trajectory"].shape[:-1]) for x in coils]
    else:
        arguments["sampling"] = line_mask(shape, 1 if kind == "full" else 0.5, calibration=8)
        data = [fourier(x, len(shape)) for x in coils]
    kspace = np.stack(data, -1)[..., None, :]
    kspace = kspace + noise(kspace.shape, 0.02)
    apart, joint = (
        snr(np.stack(truth, -1), reconstruct_series(kspace, joint=x, **arguments).image[..., 0, :])
        for x in (False, True)
    )
    assert joint > apart


def test_a_separate_calibration_scan_serves_regular_undersampling():
    kspace = FULL * (np.arange(SHAPE[0]) % 2 == 0)[:, None]
    with pytest.raises(InputError, match="no fully sampled centre"):
        reconstruct(kspace)
    centre = fourier(MAPS * np.abs(TRUTH) ** 0.5)[:, 14:34, 10:30, None]
    image = reconstruct_series(kspace[..., None, None], calibration=centre).image
    assert snr(TRUTH, image[..., 0, 0]) > 28


@pytest.mark.parametrize("method", METHODS)
def test_noise_and_blur_are_removed_from_an_image(method):
    truth = 100 * blobs(SHAPE)
    noisy = truth + noise(SHAPE, 8).real
    clean = restore(noisy, method=method)
    assert clean.dtype == np.float32
    assert snr(truth, clean) > snr(truth, noisy) + 2
    psf = np.outer([1, 2, 3, 4, 2], [1, 3, 1]) / 30  # It is lopsided, and doubles the image.
    blurred = ndimage.convolve(truth, psf, mode="wrap") + noise(SHAPE, 0.5).real
    assert snr(truth, restore(blurred, psf=psf, method=method)) > snr(truth, blurred / 2) + 6


@pytest.mark.parametrize(
    ("kspace", "arguments", "cause"),
    [
        (KSPACE, {"method": "grappa"}, "method must be one of"),
        (KSPACE, {"form": "exact"}, "nltv has no option form"),
        (KSPACE, {"weight": -1}, "weight must be a number above 0"),
        (KSPACE, {"patch_size": 4}, "patch_size must be an odd"),
        (KSPACE, {"method": "nls", "penalty": "l2"}, "penalty must be one of"),
        (KSPACE, {"sigma": np.nan}, "sigma must be"),
        (KSPACE, {"sampling": np.ones((5, 5))}, "sampling has shape"),
        (KSPACE, {"sampling": LINES * 0.5}, "only 0 and 1"),
        (KSPACE, {"sampling": [3, 48]}, "lists lines"),
        (KSPACE, {"coil_maps": MAPS[:3]}, "coil_maps has shape"),
        (KSPACE, {"noise_scan": noise((3, 50))}, "noise scan has shape"),
        (KSPACE, {"shape": (32, 32)}, "leave shape out"),
        (KSPACE, {"trajectory": np.zeros((*SHAPE, 2))}, "needs the image's shape"),
        (KSPACE, {"trajectory": np.zeros((5, 7, 2)), "shape": SHAPE}, "trajectory has shape"),
        (KSPACE * np.nan, {}, "NaN"),
        (KSPACE * 0, {}, "only zeros"),
        (KSPACE[0, 0], {}, "2-D or 3-D"),
        (np.fft.ifftshift(FULL, (1, 2)), {}, "not centred"),
    ],
)
def test_bad_input_is_refused(kspace, arguments, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(kspace, **arguments)


def test_slices_that_are_taken_for_an_encoded_axis_give_a_warning():
    with pytest.warns(DataWarning, match="no peak along one axis"):
        reconstruct(np.stack([FULL[0]] * 8, axis=-1)[None], method="zero-filled")


def test_a_real_brain_is_recovered_from_a_fifth_of_its_samples(real_data):
    kspace = np.load(real_data / "kspace_pulseq" / "invivo_16ch.npy")
    reference = np.linalg.norm(inverse_fourier(kspace), axis=0)
    mask, head = variable_density_mask(reference.shape, 0.2), reference > 0.15 * reference.max()
    zero_filled = np.linalg.norm(inverse_fourier(kspace * mask), axis=0)
    image = reconstruct(kspace, sampling=mask)
    assert snr(reference, image, mask=head) > snr(reference, zero_filled, mask=head) + 7
