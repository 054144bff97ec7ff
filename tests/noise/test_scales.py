"""Noise levels that differ between volumes are found, and remove the floor of each rightly."""

from functools import cache

import numpy as np
import pytest

import nccflow
from nccflow import DataWarning, InputError, NoiseModel, SphHarmModel, TensorModel
from nccflow.correction import Run, denoise_for_resampling, estimate_alignment, gather_aligned
from nccflow.denoising import denoise_with_diagnostics
from nccflow.interfaces import EstimateNoise, FitTensor
from nccflow.models import estimate_response
from nccflow.ncc import ncc_mean
from nccflow.noise import as_series, estimate_scales, rounding_step
from nccflow.simulate import add_noise, make_phantom
from tests.support.commands import succeed
from tests.support.scans import load_scan
from tests.support.study import load, save, sidecar, write_study
from tests.support.valid_series import KINDS, valid_series


@cache
def phantom():
    return make_phantom((32, 32, 8), shells=[(1000, 20), (3000, 20)], n_b0=2)


def noisy(signal, sigmas, n_coils=1):
    return np.float32(sigmas * add_noise(signal / sigmas, 1, n_coils))


def scales_found(data, gtab):
    series = as_series(data, gtab, None, None)
    return estimate_scales(series, None, rounding_step(series))


LEVELS = {
    "a noisier shell": (np.repeat([40.0, 56], [22, 20]), 1),
    "a quieter shell": (np.repeat([50.0, 30], [22, 20]), 4),
    "three runs": (np.repeat([30.0, 45, 36], 14), 2),
    "averaged weighted volumes": (np.repeat([60.0, 30], [2, 40]), 1),
}


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("case", LEVELS)
def test_each_volume_gets_its_sigma(case, rounded):
    sigmas, n_coils = LEVELS[case]
    data = noisy(phantom().signal, sigmas, n_coils)
    noise = nccflow.estimate_noise(10 * np.rint(data / 10) if rounded else data, phantom().gtab)
    assert noise.details["MedianSigma"] * noise.volume_scales == pytest.approx(sigmas, rel=0.04)
    assert noise.details["MedianNCoils"] == pytest.approx(n_coils, rel=0.06)


def test_runs_are_told_apart_without_any_background():
    data, gtab = valid_series("multi-shell, interleaved", noise=0.5)
    gain = np.where(np.arange(data.shape[3]) < 50, 1, 1.5)
    scales = scales_found((data * gain)[10:34, 10:36], gtab)
    assert (scales / scales[1])[gtab.bvals > 0] == pytest.approx(gain[gtab.bvals > 0], rel=0.06)


@pytest.mark.parametrize("kind", KINDS)
def test_even_noise_has_no_scales(kind):
    data, gtab = valid_series(kind, n_coils=4)
    assert scales_found(data, gtab) is None
    assert scales_found(data[12:32, 12:34], gtab) is None


@pytest.mark.parametrize("name", ["prisma ap", "philips", "ap", "cima"])
def test_a_real_scan_has_scales_only_after_a_step_in_gain(real_data, name):
    data, gtab, _ = load_scan(real_data, name)
    assert scales_found(data, gtab) is None
    gain = np.where(np.arange(data.shape[3]) < data.shape[3] // 2, 1, 1.4).astype("f4")
    scales = scales_found(data * gain, gtab)
    assert scales / scales[0] == pytest.approx(gain, rel=0.04)


def test_a_background_that_only_one_run_lost_does_not_set_the_levels():
    truth, sigmas = phantom(), np.repeat([40.0, 60], 21)
    data = noisy(truth.signal, sigmas)
    data[~truth.mask, :21] *= 0.01 * np.random.default_rng(0).random(((~truth.mask).sum(), 21))
    scales = scales_found(data, truth.gtab)
    assert scales / scales[0] == pytest.approx(sigmas / 40, rel=0.2)


def test_a_given_sigma_is_kept_with_a_warning():
    data = noisy(phantom().signal, LEVELS["a noisier shell"][0])
    with pytest.warns(DataWarning) as said:
        noise = nccflow.estimate_noise(data, phantom().gtab, sigma=40)
    assert noise.volume_scales is None and "times as high in some" in str(said[0].message)


@pytest.mark.parametrize("case", ["a noisier shell", "a quieter shell"])
def test_the_denoiser_removes_the_floor_of_each_shell(case):
    (sigmas, n_coils), truth = LEVELS[case], phantom()
    weak = truth.mask[..., None] & (truth.signal < 100) & (truth.gtab.bvals > 2000)
    data = noisy(truth.signal, sigmas, n_coils)
    result = denoise_with_diagnostics(data, gtab=truth.gtab)
    assert result.image[weak].mean() == pytest.approx(truth.signal[weak].mean(), rel=0.12)
    noise = result.noise
    mean = ncc_mean(result.image, noise.sigma[..., None] * noise.volume_scales, noise.n_coils)
    np.testing.assert_allclose(result.residual(), data - mean, atol=0.05)
    snr = np.median(truth.signal[truth.mask][:, -20:].mean(axis=1)) / sigmas[-1]
    assert result.snr(truth.gtab, truth.mask)[3000] == pytest.approx(snr, rel=0.05)


@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
def test_following_the_head_keeps_the_background_and_the_scales():
    (sigmas, n_coils), truth = LEVELS["a quieter shell"], phantom()
    run = Run(noisy(truth.signal, sigmas, n_coils), truth.gtab, np.diag([2.0, 2, 2, 1]))
    alignment = estimate_alignment([run], mask=truth.mask)
    noise = nccflow.estimate_noise(gather_aligned(run, alignment, 0, mask=truth.mask), truth.gtab)
    assert noise.details["MedianNCoils"] == pytest.approx(n_coils, rel=0.06)
    assert noise.details["MedianSigma"] * noise.volume_scales == pytest.approx(sigmas, rel=0.08)
    result = denoise_for_resampling(run.data, noise, gtab=run.gtab)
    mean = ncc_mean(result.image, noise.sigma[..., None] * noise.volume_scales, noise.n_coils)
    np.testing.assert_allclose(
        result.residual()[truth.mask], (run.data - mean)[truth.mask], atol=0.05
    )


@pytest.mark.parametrize("method", ["ML", "PML"])
def test_a_likelihood_tensor_is_unbiased_and_knows_its_error(method):
    gtab, sigmas = phantom().gtab, np.resize([20.0, 60.0], 42)
    signal = 1000 * np.exp(-gtab.bvals * (0.5e-3 + 0.9e-3 * gtab.bvecs[:, 0] ** 2))
    data, model = noisy(np.tile(signal, (3000, 1)), sigmas, 4), TensorModel(gtab, method)
    fit = model.fit(data, noise=NoiseModel(1, 4, volume_scales=sigmas))
    assert fit.md.mean() == pytest.approx(0.8e-3, rel=0.01)
    assert fit.md_std.mean() == pytest.approx(fit.md.std(), rel=0.1)
    assert fit.reduced_chi_square.mean() == pytest.approx(1, abs=0.05)
    pooled = model.fit(data, noise=NoiseModel(np.sqrt(np.mean(sigmas**2)), 4))
    assert fit.md.std() < 0.8 * pooled.md.std()


def test_harmonics_and_the_response_use_the_scales():
    truth, sigmas = phantom(), np.resize([25.0, 60.0], 42)
    data, noise = noisy(truth.signal, sigmas, 4), NoiseModel(1, 4, volume_scales=sigmas)
    fit = SphHarmModel(truth.gtab, shell=3000).fit(data, truth.mask, noise=noise)
    for alike in (np.s_[:, -20::2], np.s_[:, -19::2]):
        found, right = (x[truth.mask][alike].mean() for x in (fit.predict(), truth.signal))
        assert found == pytest.approx(right, rel=0.03)
    assert fit.S0[truth.mask].mean() == pytest.approx(truth.signal[truth.mask, 0].mean(), rel=0.005)
    response = estimate_response(data, truth.gtab, noise=noise, mask=truth.mask)
    even = estimate_response(
        noisy(truth.signal, 25.0, 4), truth.gtab, noise=NoiseModel(25, 4), mask=truth.mask
    )
    assert response.wm[:, 0] == pytest.approx(even.wm[:, 0], rel=0.015)


@pytest.mark.parametrize("scales", [[1, 0], [[1.0]], "high", [1, np.nan], []])
def test_faulty_scales_are_refused(scales):
    with pytest.raises(InputError, match="volume_scales must"):
        NoiseModel(1, volume_scales=scales)


def test_the_scales_of_another_series_are_refused():
    with pytest.raises(InputError, match="3 volume_scales but the data has 42"):
        nccflow.denoise(phantom().signal, NoiseModel(1, volume_scales=[1, 2, 3]))


def test_the_scales_are_recorded_and_travel_with_the_sigma_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = write_study(tmp_path / "in", shape=(32, 32, 8), shells=((1000, 20), (3000, 20)))
    sigmas, truth = LEVELS["a noisier shell"][0], study.phantom
    data = noisy(truth.signal, sigmas)
    save(study.dwi, data)
    assert not succeed("run", study.dwi, "out", "--leave-out", 5).stderr
    denoised = tmp_path / "out/sub-01_desc-denoised_dwi.nii.gz"
    (said,) = sidecar(denoised)["Notes"]
    assert "times as high in volumes 22 to 41 as in volumes 0 to 4 and 6 to 21" in said
    found = np.multiply(*map(sidecar(denoised).get, ("MedianSigma", "VolumeScales")))
    assert found == pytest.approx(np.delete(sigmas, 5), rel=0.04)
    assert "own level" in (tmp_path / "out/sub-01_report.html").read_text("utf-8")

    sigma = EstimateNoise(in_file=study.dwi).run().outputs.sigma_file
    next(tmp_path.glob("*sigma*.json")).unlink()  # As Nipype does with what no port names.
    fit = FitTensor(in_file=study.dwi, sigma=sigma, n_coils=1, mask_file=study.mask).run().outputs
    noise = NoiseModel(1, volume_scales=sigmas)
    right = TensorModel(truth.gtab, "PML").fit(data, truth.mask, noise=noise).md
    assert load(fit.md_file)[truth.mask].mean() == pytest.approx(
        right[truth.mask].mean(), rel=0.003
    )
