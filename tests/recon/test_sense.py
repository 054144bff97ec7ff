import numpy as np
import pytest

from nccflow import DataWarning, InputError
from nccflow.recon import reconstruct, reconstruct_series
from nccflow.simulate import make_coil_maps, radial_trajectory, variable_density_mask
from tests.support.kspace_files import blobs, fourier, noise, smooth_phase

TRUTH = blobs((32, 30)) * smooth_phase((32, 30))
MAPS = make_coil_maps(TRUTH.shape, 8)
ROWS = np.arange(30)


def repeats(lines, sigma, mixing=None, count=60):
    """Return a series whose volumes differ only in their noise, and its sampling."""
    errors = noise((8, 32, 30, 1, count), sigma)
    errors = errors if mixing is None else np.tensordot(mixing, errors, 1)
    sampling = np.broadcast_to(lines, TRUTH.shape)
    return (fourier(MAPS * TRUTH)[..., None, None] + errors) * sampling[..., None, None], sampling


@pytest.mark.parametrize("lines", [ROWS % 2 == 0, ROWS % 3 == 0, (ROWS % 2 == 1) | (ROWS == 14)])
@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1)])
def test_data_without_noise_gives_the_exact_image(lines, axes):
    kspace, maps = (x.transpose(axes) for x in (fourier(MAPS * TRUTH) * lines, MAPS))
    image = reconstruct(kspace, coil_maps=maps, method="sense")
    np.testing.assert_allclose(image, TRUTH[None].transpose(axes)[0], atol=2e-3)


@pytest.mark.parametrize("step", [1, 2, 3])
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_sigma_map_is_the_spread_of_repeated_scans(step, correlation):
    mixing = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(8), range(8))))
    kspace, sampling = repeats(ROWS % step == 0, 0.01, mixing)
    calibration = fourier(MAPS * TRUTH)[:, 6:26, 5:25, None]
    result = reconstruct_series(kspace, sampling=sampling, calibration=calibration, method="sense")
    inside = np.abs(TRUTH) > 0.1
    ratio = (result.image.std(axis=-1, ddof=1) / 2**0.5 / result.sigma)[inside]
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert ratio.std() < 0.08  # 60 repeats leave 0.065.


@pytest.mark.parametrize("noise_scan", [None, noise((8, 2000), seed=1)])
def test_a_receiver_that_dims_the_edges_does_not_lower_sigma(noise_scan):
    wide = np.pad(MAPS * TRUTH, [(0, 0), (16, 16), (0, 0)])[..., None, None]
    gain = np.interp(np.abs(np.arange(64) - 32), [18, 32], [1, 0.3])[:, None, None, None]
    images = np.moveaxis(gain * (wide + noise((8, 64, 30, 1, 10), 0.01)), (1, 2), (-2, -1))
    kspace = np.moveaxis(fourier(images), (-2, -1), (1, 2))
    result = reconstruct_series(kspace, noise_scan=noise_scan, method="sense")
    assert result.parameters["Sigma"] == pytest.approx(0.01, rel=0.05)


def test_real_lines_give_a_sigma_that_explains_the_loss_from_acceleration(real_data):
    kspace = np.load(real_data / "kspace_pulseq" / "invivo_16ch.npy").swapaxes(1, 2)
    given = {"calibration": kspace[:, :, 52:76, None], "method": "sense"}
    full, half = (
        reconstruct_series((kspace * (np.arange(128) % n == 0))[..., None, None], **given)
        for n in (1, 2)
    )
    head = np.abs(full.image[..., 0]) > 0.3 * np.percentile(np.abs(full.image), 99)
    change = (np.abs(half.image) - np.abs(full.image))[..., 0][head]
    expected = np.sqrt(half.sigma[head] ** 2 - full.sigma[head] ** 2)
    assert np.median(np.abs(change / expected)) == pytest.approx(0.6745, rel=0.2)


@pytest.mark.parametrize("step", [2, 3])
def test_the_g_factor_is_that_of_pruessmann(step):
    kspace, sampling = repeats(ROWS % step == 0, 0.01)
    result = reconstruct_series(kspace, sampling=sampling, coil_maps=MAPS, method="sense")
    folded = MAPS.reshape(8, 32, step, -1)
    gram = np.einsum("cxay,cxby->xyab", folded.conj(), folded)
    squares = np.einsum("xyaa,xyaa->xya", np.linalg.inv(gram), gram).real
    assert result.parameters["GFactor"] == pytest.approx(np.median(squares) ** 0.5, rel=0.02)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_the_data_scales_the_image_and_its_sigma(factor):
    kspace, sampling = repeats((ROWS % 2 == 0) | (abs(ROWS - 15) < 7), 0.01, count=2)
    plain, scaled = (
        reconstruct_series(x * kspace, sampling=sampling, method="sense") for x in (1, factor)
    )
    np.testing.assert_allclose(scaled.image / factor, plain.image, atol=1e-3)
    np.testing.assert_allclose(scaled.sigma / factor, plain.sigma, rtol=1e-2)


def test_what_the_coils_cannot_unfold_is_named():
    kspace = fourier(MAPS * TRUTH) + noise(MAPS.shape, 0.01)
    with pytest.raises(InputError, match="whole lines"):
        reconstruct(kspace * variable_density_mask(TRUTH.shape, 0.5), method="sense")
    with pytest.raises(InputError, match="steps of 3 lines with 2 coils"):
        reconstruct(kspace[:2] * (ROWS % 3 == 0), coil_maps=MAPS[:2], method="sense")
    with pytest.warns(DataWarning, match="amplify the noise"):
        reconstruct(kspace * (ROWS % 6 == 3), coil_maps=MAPS, method="sense")
    spokes = radial_trajectory(32, 8)
    with pytest.raises(InputError, match="Cartesian"):
        reconstruct(noise(spokes.shape[:-1]), trajectory=spokes, shape=(32, 32), method="sense")


@pytest.mark.parametrize(("step", "uneven"), [(3, 35), (4, 38)])
def test_a_matrix_that_the_step_does_not_divide_is_no_noisier(step, uneven):
    def noise_of(height):
        maps, lines = make_coil_maps((16, height), 8), (np.arange(height) - height // 2) % step == 0
        kspace = (fourier(maps * blobs((16, height))) * lines)[..., None, None]
        found = reconstruct_series(kspace, coil_maps=maps[..., None], sigma=1, method="sense")
        return np.median(found.sigma)

    assert noise_of(uneven) < 1.1 * noise_of(36)


def test_fine_detail_does_not_pass_for_the_noise_of_one_coil():
    textured = np.pad(TRUTH * (1 + noise(TRUTH.shape, 0.1, seed=1)), [(16, 16), (0, 0)])
    gain = np.interp(np.abs(np.arange(64) - 32), [20, 32], [1, 0.3])[:, None]
    kspace = fourier(gain * (textured + noise((10, 64, 30), 0.01)))
    result = reconstruct_series(np.moveaxis(kspace, 0, -1)[None, :, :, None], method="sense")
    assert result.parameters["Sigma"] == pytest.approx(0.01, rel=0.05)
