"""The noise estimate and the denoising of a run that is to be corrected."""

import numpy as np
import pytest

import nccflow
from nccflow.correction import Run, denoise_for_resampling, estimate_alignment, gather_aligned
from nccflow.simulate import add_noise
from tests.support.heads import acquire, make_head, random_poses

HEAD = make_head(shells=((1000, 16),), n_b0=1)


def noise_at_rest(data, gtab):
    run = Run(data, gtab, HEAD.affine, phase_encoding="j")
    alignment = estimate_alignment([run], mask=HEAD.mask)
    return nccflow.estimate_noise(
        gather_aligned(run, alignment, 0, mask=HEAD.mask), gtab
    ), alignment


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
@pytest.mark.parametrize(("slope", "loss"), [(1, 0.7), (0.37, 0), (1234.567, 0.7)])
def test_small_whole_numbers_keep_their_sigma_and_n(slope, loss):
    signal = HEAD.signal / 10
    signal[:, :, 14, 5] *= 1 - loss
    data = (np.rint(add_noise(signal, 2, 8)) * slope).astype(np.float32)
    (found, alignment), plain = (
        noise_at_rest(data, HEAD.gtab),
        nccflow.estimate_noise(data, HEAD.gtab),
    )
    assert alignment.lost[5, 14] == bool(loss)
    assert found.details["MedianNCoils"] == pytest.approx(8, rel=0.05)
    for key in ("MedianSigma", "MedianNCoils"):
        assert found.details[key] == pytest.approx(plain.details[key], rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
def test_a_moving_head_has_less_motion_in_its_sigma_and_no_spikes():
    poses = random_poses(HEAD, 5)
    scan, truth = acquire(HEAD, poses, snr=8), acquire(HEAD, poses, snr=1e6).data
    noise, _ = noise_at_rest(scan.data, scan.gtab)
    found, plain = (
        np.median(x.sigma[HEAD.mask]) / scan.sigma
        for x in (noise, nccflow.estimate_noise(scan.data, scan.gtab, method="tissue"))
    )
    assert 0.95 < found < 1.15 and found < plain
    clean = denoise_for_resampling(scan.data, noise, gtab=scan.gtab)
    assert np.abs(clean.residual()).max() < 6 * scan.sigma
    assert np.std((clean.image - truth)[HEAD.mask]) < 0.9 * scan.sigma


def test_a_missing_value_voids_its_voxel_and_a_missing_volume_only_itself():
    data = add_noise(HEAD.signal[10:22, 12:24, 10:18], 20)
    data[3, 4, 5, 6], data[..., 9] = np.inf, np.nan
    expected = np.zeros(data.shape, bool)
    expected[3, 4, 5] = expected[..., 9] = True
    found = denoise_for_resampling(data, nccflow.NoiseModel(20), gtab=HEAD.gtab).image
    np.testing.assert_array_equal(np.isnan(found), expected)
