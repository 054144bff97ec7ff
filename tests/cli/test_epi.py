"""From raw diffusion EPI to tensor maps, with the noise model kept."""

import numpy as np
import pytest

from nccflow import TensorModel
from nccflow.simulate import make_phantom
from tests.added_noise import rms
from tests.cli.test_commands import refuse, succeed
from tests.epi_scans import Scanner, Sequence
from tests.kspace_files import diffusion_header
from tests.study import load, sidecar

MAGNITUDE, PHASE = (f"a_part-{part}_desc-recon_dwi.nii.gz" for part in ("mag", "phase"))
SIGMA = "a_model-noise_param-sigma_desc-recon_dwimap.nii.gz"
DENOISED, FA = "a_desc-denoised_dwi.nii.gz", "a_model-tensor_param-fa_dwimap.nii.gz"


@pytest.fixture(scope="module")
def phantom():
    return make_phantom((32, 32, 6), shells=((1000, 14),), n_b0=1)


@pytest.fixture(scope="module")
def out(phantom, tmp_path_factory):
    folder, gtab = tmp_path_factory.mktemp("epi"), phantom.gtab
    scanner = Scanner(phantom.signal, 40, Sequence(calibration_lines=16), bvals=gtab.bvals)
    scanner.write(folder / "a.h5", diffusion_header(gtab.bvals, gtab.bvecs, "repetition"))
    succeed("recon", folder / "a.h5", folder / "out", "--method", "sense", "--tensor")
    return folder / "out"


def test_one_command_denoises_the_complex_images_and_fits_them(phantom, out):
    inside, model = phantom.mask & (load(out / FA) > 0), TensorModel(phantom.gtab)
    truth, plain = (model.fit(x[inside]).fa for x in (phantom.signal, load(out / MAGNITUDE)))
    assert inside.sum() > 0.9 * phantom.mask.sum()
    assert rms(load(out / FA)[inside] - truth) < 0.7 * rms(plain - truth)
    assert sidecar(out / MAGNITUDE)["NoiseFloor"] == "present"
    found = sidecar(out / DENOISED)
    assert found["NoiseFloor"] == "removed"
    assert found["Model"]["Parameters"]["PhaseRemoved"]
    assert found["PhaseEncodingDirection"] == "j"
    assert found["TotalReadoutTime"] == pytest.approx(31 * 300e-6)
    page = (out / "a_report.html").read_text("utf-8")
    assert all(words in page for words in ("Pruessmann KP", "odd and even", "Residual"))


def test_the_sigma_map_explains_what_the_denoiser_removed(phantom, out):
    residual = load(out / "a_desc-residual_dwi.nii.gz") / load(out / SIGMA)[..., None]
    assert 0.7 < rms(residual[phantom.mask]) < 1.05


def test_two_commands_give_the_same_series(out, tmp_path):
    noise = ("--phase", out / PHASE, "--sigma", out / SIGMA, "--n-coils", 1)
    succeed("denoise", out / MAGNITUDE, tmp_path, *noise)
    (denoised,) = tmp_path.glob("*denoised_dwi.nii.gz")
    np.testing.assert_allclose(load(denoised), load(out / DENOISED), atol=0.1)


def test_a_denoised_series_from_elsewhere_is_not_replaced(out, tmp_path):
    (tmp_path / DENOISED).write_bytes((out / MAGNITUDE).read_bytes())
    refuse("--force", "recon", out.parent / "a.h5", tmp_path, "--method", "sense", "--tensor")
