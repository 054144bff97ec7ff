import os
import subprocess
import sys

import numpy as np
import pytest
from nipype import Node, Workflow

from nccflow import DataWarning, InputError
from nccflow.interfaces import BrainMask, EstimateNoise, FitSH, FitTensor, NCCDenoise
from tests.support.study import SIGMA, load, save, sidecar, write_study


@pytest.fixture(autouse=True)
def empty_cwd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def denoised(study, tmp_path_factory):
    study.dwi.with_name("sub-01_dwi.json").write_text('{"PhaseEncodingDirection": "j-"}')
    return NCCDenoise(in_file=study.dwi).run(cwd=str(tmp_path_factory.mktemp("out"))).outputs


def test_the_noise_is_recovered(study):
    outputs = EstimateNoise(in_file=study.dwi).run().outputs
    assert outputs.sigma_file.endswith("sub-01_model-noise_param-sigma_dwimap.nii.gz")
    assert np.median(load(outputs.sigma_file)[study.phantom.mask]) == pytest.approx(SIGMA, rel=0.05)
    assert np.median(load(outputs.n_coils_file)) == pytest.approx(1, rel=0.1)
    assert sidecar(outputs.sigma_file)["Source"]


def test_given_values_are_kept_and_n_travels_with_its_sigma(study):
    outputs = EstimateNoise(in_file=study.dwi, sigma=38, n_coils=1.25).run().outputs
    assert np.all(load(outputs.sigma_file) == 38)
    fit = FitTensor(in_file=study.dwi, mask_file=study.mask, sigma=outputs.sigma_file).run()
    assert sidecar(fit.outputs.fa_file)["MedianNCoils"] == 1.25


def test_denoising_lowers_the_error_and_keeps_the_acquisition(study, denoised):
    error = (load(denoised.out_file) - study.phantom.signal)[study.phantom.mask]
    assert np.sqrt(np.mean(error**2)) < 0.75 * SIGMA
    assert denoised.out_file.endswith("sub-01_desc-denoised_dwi.nii.gz")
    record = sidecar(denoised.out_file)
    assert (record["NoiseFloor"], record["PhaseEncodingDirection"]) == ("removed", "j-")
    np.testing.assert_allclose(np.loadtxt(denoised.out_bvec), np.loadtxt(study.bvec), atol=1e-7)


@pytest.mark.parametrize(
    ("cls", "inputs"),
    [(NCCDenoise, {}), (EstimateNoise, {}), (FitTensor, {"fit_method": "ML"}), (FitSH, {})],
)
def test_the_floor_is_not_removed_twice_unless_asked(study, denoised, cls, inputs):
    inputs = {"in_file": denoised.out_file, "sigma": SIGMA, "n_coils": 1, **inputs}
    with pytest.raises(InputError, match=r"already denoised.*allow_corrected"):
        cls(**inputs).run()
    assert not os.listdir()  # noqa: PTH208
    with pytest.warns(DataWarning) as caught:
        outputs = cls(**inputs, mask_file=study.mask, allow_corrected=True).run().outputs
    assert "already denoised" in str(caught[0].message)
    assert str(caught[0].message) in sidecar(outputs.out_files[0])["Warnings"]


def test_the_guard_holds_where_nipype_has_deleted_the_sidecar(study, tmp_path):
    first = Node(NCCDenoise(in_file=study.dwi, sigma=SIGMA, n_coils=1), "first")
    workflow = Workflow("lab", base_dir=tmp_path)
    workflow.config["execution"]["crashdump_dir"] = str(tmp_path)
    workflow.connect(first, "out_file", Node(NCCDenoise(), "second"), "in_file")
    with pytest.raises(RuntimeError, match="already denoised"):
        workflow.run()
    assert not list(tmp_path.glob("lab/first/*denoised_dwi.json"))


def test_tiny_sigmas_have_different_hashes(study):
    specs = [NCCDenoise(in_file=study.dwi, sigma=sigma).inputs for sigma in (1e-12, 1e-13)]
    assert specs[0].get_hashval()[1] != specs[1].get_hashval()[1]


def test_a_table_found_beside_the_image_is_hashed(tmp_path):
    study = write_study(tmp_path, shape=(4, 4, 2))
    spec = FitTensor(in_file=study.dwi).inputs
    before = spec.get_hashval()[1]
    np.savetxt(study.bvec, -np.loadtxt(study.bvec))
    assert spec.get_hashval()[1] != before


def test_an_input_is_never_overwritten(tmp_path):
    study = write_study(tmp_path)
    content = study.dwi.read_bytes()
    with pytest.raises(InputError, match="also an input"):
        BrainMask(in_file=study.dwi, out_file=study.dwi.name).run()
    assert study.dwi.read_bytes() == content


def test_out_file_names_the_output_and_a_given_mask_passes_through(study, tmp_path):
    result = BrainMask(in_file=study.dwi, mask_file=study.mask, out_file="m.nii").run()
    assert result.outputs.out_file == str(tmp_path / "m.nii")
    assert load("m.nii").dtype == np.uint8
    np.testing.assert_array_equal(load("m.nii"), study.phantom.mask)


def test_a_single_image_stays_three_dimensional(study):
    path = save("b0.nii", load(study.dwi)[..., 0])
    outputs = NCCDenoise(in_file=path, sigma=SIGMA, n_coils=1).run().outputs
    assert load(outputs.out_file).shape == study.phantom.mask.shape


@pytest.mark.slow
def test_nipype_does_not_check_its_version():
    script = (
        "from nccflow.interfaces import BrainMask; "
        "assert BrainMask()._etelemetry_version_data is None"
    )
    stub = "import sys, types; sys.modules['etelemetry'] = types.ModuleType('stub'); "
    environment = {key: value for key, value in os.environ.items() if "NO_ET" not in key}
    subprocess.run([sys.executable, "-c", stub + script], env=environment, check=True)
