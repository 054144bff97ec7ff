"""From raw diffusion EPI to tensor maps, with the noise model kept."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nccflow import TensorModel
from nccflow.simulate import make_phantom
from tests.support.added_noise import rms
from tests.support.commands import refuse, succeed
from tests.support.epi_scans import Scanner, Sequence
from tests.support.heads import acquire, make_field, make_head, random_poses
from tests.support.kspace_files import diffusion_header
from tests.support.study import load, sidecar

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


@pytest.mark.slow
def test_the_correction_takes_its_direction_and_timing_from_the_raw_files(tmp_path):
    head = make_head((28, 32, 22), ((1000, 12),), 1)
    hertz, gtab, out = make_field(head, 160), head.gtab, tmp_path / "out"
    poses = random_poses(head, 3)
    for name, sign, count in (("a", 1, None), ("b", -1, 1)):
        # The field's shift is put into the object; another test checks its sign on the lines.
        scan = acquire(head, poses, snr=1e4, shift=sign * hertz * 31 * 300e-6)
        sequence = Sequence(calibration_lines=16, partial_fourier=1, descending=sign < 0)
        scanner = Scanner(scan.data[..., :count], 12, sequence, head.voxel_size, gtab.bvals)
        table = diffusion_header(gtab.bvals[:count], gtab.bvecs[:count], "repetition")
        scanner.write(tmp_path / f"{name}.h5", table)
    command = ("recon", tmp_path / "a.h5", out, "--method", "sense", "--tensor", "--correct")
    refuse("reconstruct it first", *command, "--reverse-pe", tmp_path / "b.h5")
    succeed("recon", tmp_path / "b.h5", out, "--method", "sense")
    succeed(*command, "--reverse-pe", out / MAGNITUDE.replace("a_", "b_", 1))

    field = load(out / "a_desc-preproc_fieldmap.nii.gz")
    assert np.std((field - hertz)[head.mask]) < 0.4 * np.std(hertz[head.mask])
    confounds = np.genfromtxt(out / "a_desc-confounds_timeseries.tsv", names=True)
    turns = Rotation.from_matrix(poses[:, :3, :3]).as_rotvec()[:, 2]
    assert abs(np.corrcoef(confounds["rot_z"], turns)[0, 1]) > 0.95
    assert "a_desc-preproc_dwi.nii.gz" in sidecar(out / FA)["Sources"]
    page = (out / "a_report.html").read_text("utf-8")
    assert all(words in page for words in ("Pruessmann KP", "The susceptibility field was"))
    refuse("--force", *command)


def test_a_volume_can_be_left_out(out, tmp_path):
    flags = ("--method", "sense", "--tensor", "--leave-out", 3)
    succeed("recon", out.parent / "a.h5", tmp_path, *flags)
    kept = np.delete(load(out / DENOISED), 3, axis=-1)
    assert rms(load(tmp_path / DENOISED) - kept) < 0.02 * rms(kept)


@pytest.mark.parametrize("flags", [["--tensor"], ["--method", "sense"]])
def test_only_the_route_with_a_noise_model_is_corrected(out, tmp_path, flags):
    refuse("--method sense --tensor", "recon", out.parent / "a.h5", tmp_path, "--correct", *flags)


@pytest.mark.parametrize("flag", ["--correct", "--no-inspect", "--leave-out=3"])
def test_maps_are_not_replaced_by_those_of_other_flags(out, flag):
    refuse("--force", "recon", out.parent / "a.h5", out, "--method", "sense", "--tensor", flag)
