import numpy as np
import pytest
from scipy import ndimage

from nccflow import InputError
from nccflow.metrics import _phase_congruency, fsim, relative_error, snr, ssim
from tests.support.kspace_files import blobs, noise

IMAGE = blobs((64, 64))


def test_errors_compare_magnitudes_inside_the_mask():
    image = 1.1j * IMAGE + 5 * (IMAGE == 0)
    assert relative_error(IMAGE, image, mask=IMAGE > 0) == pytest.approx(0.1)
    assert snr(IMAGE, image, mask=IMAGE > 0) == pytest.approx(20)
    assert snr(IMAGE, IMAGE) == np.inf


def test_ssim_is_the_formula_of_one_window():
    x, y = np.random.default_rng(0).random((2, 11, 11))
    bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    weights = np.outer(bell, bell).ravel()
    mx, my = (np.average(v.ravel(), weights=weights) for v in (x, y))
    (vx, vxy), (_, vy) = np.cov(x.ravel(), y.ravel(), aweights=weights, bias=True)
    c1, c2 = (0.01 * np.ptp(x)) ** 2, (0.03 * np.ptp(x)) ** 2
    expected = (2 * mx * my + c1) * (2 * vxy + c2) / ((mx**2 + my**2 + c1) * (vx + vy + c2))
    assert ssim(x, y) == pytest.approx(expected)


@pytest.mark.parametrize("metric", [ssim, fsim])
def test_similarity_falls_from_one_with_noise_and_blur_at_any_scale(metric):
    noisy = [IMAGE + noise(IMAGE.shape, sigma).real for sigma in (0, 0.01, 0.05, 0.2)]
    blurred = [ndimage.gaussian_filter(IMAGE, width) for width in (0, 1, 2, 4)]
    for images in (noisy, blurred):
        scores = [metric(IMAGE, image) for image in images]
        assert scores[0] == pytest.approx(1)
        assert np.all(np.diff(scores) < 0)
        assert metric(1e-6 * IMAGE, 1e-6 * images[2]) == pytest.approx(scores[2])


def test_phase_congruency_marks_edges_whatever_their_contrast():
    steps = np.repeat([0.0, 10, 255, 0], 256)[:, None] + np.zeros(8)
    profile = _phase_congruency(ndimage.uniform_filter1d(steps, 2, axis=0))[:, 0]
    np.testing.assert_allclose(profile[[256, 512]], 1, atol=0.02)
    assert profile[[250, 262, 506, 518]].max() < 0.4


def test_images_on_different_grids_are_refused():
    with pytest.raises(InputError, match="one grid"):
        snr(IMAGE, IMAGE[1:])
