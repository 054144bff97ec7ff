"""The noise floor is removed where the records say so, and signal is never taken for it."""

import numpy as np
import pytest
from scipy import ndimage

import nccflow
from nccflow import DataWarning, InputError, NoiseModel
from nccflow.interfaces import NCCDenoise
from nccflow.ncc import ncc_mean
from nccflow.simulate import add_noise, make_phantom
from tests.support.commands import succeed
from tests.support.scans import load_scan
from tests.support.study import SIGMA, load, save, sidecar, write_study

quietly = pytest.mark.filterwarnings("ignore::nccflow.DataWarning")


@quietly
@pytest.mark.parametrize(("level", "volumes"), [(100, 1), (160, 1), (300, 3)])
def test_even_tissue_is_not_taken_for_the_background(level, volumes):
    x, y, _, _ = np.indices((48, 48, 10, volumes))
    around = np.hypot(x - 24, y - 24) > 11
    data = add_noise(np.where(around, level, 900.0), 40)
    assert np.median(nccflow.denoise(data)[around]) == pytest.approx(level, rel=0.03)


@quietly
@pytest.mark.parametrize(("name", "volume"), [("philips", 0), ("philips", -1), ("straight", -1)])
def test_the_middle_of_a_real_brain_keeps_its_signal(real_data, name, volume):
    data = load_scan(real_data, name)[0]
    image = data[(*(slice(int(0.3 * n), int(0.66 * n)) for n in data.shape[:3]), volume)]
    assert np.median(nccflow.denoise(image)) == pytest.approx(np.median(image), rel=0.03)


def test_the_background_of_one_image_still_gives_many_coils():
    image = add_noise(make_phantom((40, 40, 8)).signal[..., 0], 30, 8)
    assert nccflow.estimate_noise(image).n_coils == pytest.approx(8, rel=0.1)


@pytest.fixture(scope="module")
def complex_series():
    truth, rng = make_phantom((24, 24, 12), shells=[(3000, 10)], n_b0=1), np.random.default_rng(0)
    shape = truth.signal.shape
    phase = ndimage.gaussian_filter(rng.standard_normal(shape), (6, 6, 0, 0))
    phase = phase / phase.std() + rng.uniform(-3, 3, shape[2:])
    noise = 60 * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))
    return truth, truth.signal * np.exp(1j * phase) + noise, np.angle(np.exp(1j * phase))


@pytest.mark.parametrize("axis", [0, 1])
def test_the_phase_shows_the_axis_of_the_slices(complex_series, axis):
    truth, values, _ = complex_series
    clean = np.moveaxis(nccflow.denoise(np.moveaxis(values, 2, axis), NoiseModel(60)), axis, 2)
    found, right = (x[truth.mask][:, 1:].mean() for x in (clean, truth.signal))
    assert found == pytest.approx(right, rel=0.02)


@pytest.mark.parametrize("kind", ["blank", "a magnitude", "filtered"])
def test_a_false_phase_is_refused_as_what_it_is(complex_series, kind):
    _, values, smooth = complex_series
    size = np.abs(values)
    phase = {"blank": 0 * size + 1, "a magnitude": np.sqrt(size / size.max()), "filtered": smooth}
    with pytest.raises(InputError, match=kind):
        nccflow.denoise(size, NoiseModel(60), phase=phase[kind])


@quietly
@pytest.mark.parametrize(("directed", "traces"), [(12, 1), (12, 8), (0, 2)])
def test_volumes_without_a_direction_lose_their_floor_too(tmp_path, monkeypatch, directed, traces):
    monkeypatch.chdir(tmp_path)
    study = write_study(tmp_path, shells=((1500, 12),), n_b0=1)
    truth = study.phantom
    signal = np.repeat(120.0 * truth.mask[..., None], traces, axis=3)
    extra = ncc_mean(signal, SIGMA, 4) if traces == 1 else add_noise(signal, SIGMA, 4, seed=1)
    own = add_noise(truth.signal[..., : directed + 1], SIGMA, 4)
    save(study.dwi, np.concatenate([own, extra], axis=3))
    np.savetxt(study.bval, [np.r_[truth.gtab.bvals[: directed + 1], [1500] * traces]])
    np.savetxt(study.bvec, np.vstack([truth.gtab.bvecs[: directed + 1], np.zeros((traces, 3))]).T)
    out = NCCDenoise(in_file=study.dwi, sigma=SIGMA, n_coils=4).run().outputs.out_file
    assert np.median(load(out)[truth.mask][:, -traces:]) == pytest.approx(120, rel=0.06)


def test_a_series_that_another_tool_smoothed_is_not_marked_as_free_of_its_floor(tmp_path):
    study = write_study(tmp_path / "in", shape=(32, 32, 8))
    save(study.dwi, ndimage.gaussian_filter(load(study.dwi), (0.7, 0.7, 0.7, 0)))
    assert "looks denoised" in succeed("sh", study.dwi, tmp_path / "out").stderr
    series = [*tmp_path.glob("out/*denoised_dwi.nii.gz"), *tmp_path.glob("out/*fitted*.nii.gz")]
    assert [sidecar(path)["NoiseFloor"] for path in series] == ["altered"] * 2
    assert not succeed("tensor", study.dwi, tmp_path / "as_it_is", "--already-denoised").stderr


@pytest.mark.parametrize(
    ("gap", "words"), [(np.s_[:, :, 3], r"slice 3 \("), (np.s_[2:4], r"slices 2 and 3 .* axis i")]
)
def test_a_whole_slice_missing_from_a_sigma_map_is_named(gap, words):
    sigma = np.full((8, 8, 8), 5.0)
    sigma[gap] = 0
    with pytest.warns(DataWarning, match=words):
        assert np.all(NoiseModel(sigma).sigma == 5)
