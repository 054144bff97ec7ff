import warnings

import numpy as np
import pytest

from nccflow import denoise, estimate_noise
from nccflow.denoising import denoise_with_diagnostics
from tests.support.added_noise import AddedNoise, load_slab
from tests.support.scans import WATER_BOXES, WATER_ROI, load_scan, water_at_high_b


def test_water_returns_to_its_true_signal(real_data):
    data, gtab, voxel_size = load_scan(real_data, "water")
    inside = np.zeros(data.shape[:3], bool)
    for box in WATER_BOXES.values():
        inside[box] = True
    result = denoise_with_diagnostics(data, gtab=gtab, mask=inside, voxel_size=voxel_size)
    assert 10.0 < result.noise.sigma[WATER_ROI].mean() < 11.4
    assert 9 < water_at_high_b(result.image, gtab, WATER_ROI)[0] < 12
    for box in WATER_BOXES.values():
        mean, predicted = water_at_high_b(result.image, gtab, box)
        assert mean == pytest.approx(predicted, rel=0.025)


@pytest.mark.parametrize(("name", "snr", "share"), [("turned", 4, 0.55), ("pa", 8, 0.92)])
def test_a_brain_keeps_its_anisotropy(real_data, name, snr, share):
    test = AddedNoise(load_slab(real_data, name), snr)
    clean = denoise(test.noisy, test.estimate_noise(), mask=test.mask, voxel_size=test.voxel_size)
    before, after = (test.score(test.fit(series)) for series in (test.noisy, clean))
    assert abs(after["white bias"]) < 0.025
    assert after["fa"] < share * before["fa"]
    assert all(after[error] < 0.95 * before[error] for error in ("white fa", "md", "angle"))


@pytest.mark.parametrize(
    ("name", "coils", "sigma", "warned"),
    [
        ("prisma ap", (0.9, 1.2), (70, 130), []),
        ("cima", (14, 26), (80, 100), []),
        ("terra", (14, 26), (40, 50), []),
        ("philips", (1, 1), (250, 700), []),
        ("quantised", (0.9, 1.2), (2, 5), []),
        ("multishell", (0.9, 1.5), (7, 13), ["negative values"]),
    ],
)
def test_noise_of_real_scans(real_data, name, coils, sigma, warned):
    data, gtab, voxel_size = load_scan(real_data, name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        noise = estimate_noise(data, gtab, voxel_size=voxel_size)
    assert coils[0] <= noise.n_coils <= coils[1]
    assert sigma[0] < noise.details["MedianSigma"] < sigma[1]
    assert len(caught) == len(warned)
    assert all(text in str(found.message) for text, found in zip(warned, caught, strict=True))


def test_residual_of_a_brain_shows_no_anatomy(real_data):
    data, gtab, voxel_size = load_scan(real_data, "prisma ap")
    slab = np.zeros(data.shape[:3], bool)
    slab[:, :, 20:28] = True
    result = denoise_with_diagnostics(data, gtab=gtab, mask=slab, voxel_size=voxel_size)
    brain = result.image[..., 1:].mean(axis=-1) > 6 * result.noise.sigma
    residual = (result.residual() / result.noise.sigma[..., None])[brain][:, 1:]
    assert 0.5 < residual.std() < 1
    assert np.corrcoef(residual.ravel(), result.image[brain][:, 1:].ravel())[0, 1] ** 2 < 0.01
