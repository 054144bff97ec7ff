"""What the inspection finds reaches every command, builder and result."""

import json

import nibabel as nib
import numpy as np
import pytest

from nccflow import DataWarning, InputError
from nccflow.interfaces import FitSH, FitTensor, NCCDenoise
from nccflow.models import TensorFlag
from nccflow.simulate import add_noise
from nccflow.workflows import init_dti_wf, run_workflow
from tests.support.commands import refuse, succeed, tensor_map
from tests.support.dataset import LINEAR, add_series, bids, table
from tests.support.study import SIGMA, load, save, sidecar, write_study


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_study(tmp_path / "in", shape=(20, 20, 6), shells=((1000, 15),))


def without(study, volume):
    """Write the series and its table without a volume."""
    np.savetxt("less.bval", np.delete(np.loadtxt(study.bval), volume)[None])
    np.savetxt("less.bvec", np.delete(np.loadtxt(study.bvec), volume, axis=1))
    return save("less.nii", np.delete(load(study.dwi), volume, axis=3))


def replace_volume(study, volume, image):
    data = load(study.dwi)
    data[..., volume] = image
    save(study.dwi, data)


@pytest.mark.parametrize(
    ("volume", "image", "flags"),
    [(1, 0, []), (9, np.nan, ["--no-denoise"]), (0, add_noise(np.zeros((20, 20, 6)), SIGMA), [])],
)
def test_the_maps_equal_those_without_the_volume(study, tmp_path, volume, image, flags):
    assert succeed("tensor", without(study, volume), "less", *flags).stderr == ""
    replace_volume(study, volume, image)
    said = succeed("tensor", study.dwi, "out", *flags).stderr
    assert said.startswith(f"Warning: Volume {volume} (counted from 0)") and said.count("\n") == 1
    ours, theirs = (tensor_map(tmp_path / folder, "fa") for folder in ("out", "less"))
    np.testing.assert_allclose(load(ours), load(theirs), atol=1e-5)
    assert sidecar(ours)["Inspection"]["LeftOut"] == [volume]


def test_the_user_s_choice_is_left_out_of_the_phase_too(study, tmp_path):
    rng, signal = np.random.default_rng(0), study.phantom.signal
    values = signal * np.exp(1j * rng.uniform(-3, 3, signal.shape[2:]))
    values += SIGMA * (rng.standard_normal(signal.shape) + 1j * rng.standard_normal(signal.shape))
    save(study.dwi, np.abs(values))
    phase, fewer = save("p.nii", np.angle(values)), save("q.nii", np.angle(values)[..., 1:])
    succeed("denoise", study.dwi, "out", "--leave-out", 0, "--phase", phase)
    succeed("denoise", without(study, 0), "less", "--phase", fewer)
    ours, theirs = (load(next(tmp_path.glob(f"{x}/*denoised*.gz"))) for x in ("out", "less"))
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_interfaces_and_the_builders_of_fits_inspect(study, tmp_path):
    expected = load(
        FitTensor(in_file=without(study, 1), mask_file=study.mask).run().outputs.fa_file
    )
    replace_volume(study, 1, 0)
    workflow = init_dti_wf()
    workflow.base_dir = str(tmp_path)
    workflow.inputs.inputnode.trait_set(in_file=study.dwi, mask_file=study.mask)
    with pytest.warns(DataWarning, match="Volume 1"):
        tensor = next(node for node in run_workflow(workflow) if node.name == "tensor")
    np.testing.assert_allclose(load(tensor.result.outputs.fa_file), expected, atol=1e-5)
    with pytest.warns(DataWarning, match="Volume 1"):
        outputs = NCCDenoise(in_file=study.dwi).run().outputs
    assert load(outputs.out_file).shape[3] == len(np.loadtxt(outputs.out_bval)) == 16


def test_a_table_in_another_order_is_denoised_but_not_fitted(study, tmp_path):
    save(study.dwi, np.roll(load(study.dwi), -2, axis=3))
    cause = "look unweighted in volumes 15 and 16"
    refuse(cause, "run", study.dwi, "out")
    assert not (tmp_path / "out").exists()
    assert cause in succeed("denoise", study.dwi, "out", "-w", "work").stderr
    refuse(cause, "tensor", study.dwi, "out", "-w", "work")
    with pytest.raises(InputError, match=cause):
        FitSH(in_file=next(tmp_path.glob("out/*denoised*.gz"))).run()
    succeed("tensor", study.dwi, "anyway", "--no-inspect")


def test_a_scanner_s_map_is_refused_by_its_label(study):
    study.bval.with_suffix(".json").write_text(json.dumps({"ImageType": ["DERIVED", "ADC"]}))
    refuse(r"sub-01_dwi.nii.gz: The image is an ADC map", "denoise", study.dwi, "out")


@pytest.mark.parametrize(("slope", "ceiling"), [(1, 4095), (2.5, 3000)])
def test_saturated_voxels_are_flagged_after_denoising(study, tmp_path, slope, ceiling):
    data = load(study.dwi)
    data = np.minimum(data * ceiling / np.quantile(data[..., 0], 0.97), ceiling).round()
    save(study.dwi, (slope * data).astype("f4"))
    hit = (data == ceiling).any(axis=3)
    assert f"{hit.sum()} voxels are saturated" in succeed("tensor", study.dwi, "out").stderr
    flagged = load(tensor_map(tmp_path / "out", "flags")) & TensorFlag.CLIPPED > 0
    assert flagged[hit].all() and flagged.sum() < 1.2 * hit.sum()


def test_the_report_and_the_group_table_count_what_was_found(tmp_path):
    study = add_series(tmp_path / "raw", "sub-1", shape=(32, 32, 8), n_b0=2)
    data = load(study.dwi)
    data[..., 3] = 0
    data[:, :, 4, 9] *= 0.3
    image = nib.Nifti1Image(data.transpose(2, 0, 1, 3), np.eye(4))
    image.header.set_dim_info(slice=0)
    image.to_filename(study.dwi)
    for level in (LINEAR, ["group"]):
        bids(tmp_path / "raw", tmp_path / "out", *level)
    row = table(tmp_path / "out")["sub-1"]
    assert [row[x] for x in ("left_out_volumes", "lost_slices", "displaced_volumes")] == list("110")
    assert "slice 4 of volume 9" in row["warnings"]
    page = next(tmp_path.glob("out/sub-1/dwi/*_report.html")).read_text("utf-8")
    assert "<title>Slice 4 of volume 9</title>" in page and "Slice, along i" in page
