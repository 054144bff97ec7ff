"""The stage between the runs and the fits: what travels through the lab's step, and joined runs."""

import json

import nibabel as nib
import numpy as np
import pytest
from nipype import Function, Node

from nccflow import DataWarning, InputError, TensorModel
from nccflow.io import Results, open_series
from nccflow.report import measure_quality
from nccflow.simulate import add_noise
from nccflow.workflows import init_dwi_wf, run_workflow
from tests.support.study import AFFINE, SIGMA, load, save, sidecar, write_study
from tests.support.workflows import run

ACQUISITION = {"EchoTime": 0.07, "PhaseEncodingDirection": "j-", "SliceTiming": list(range(8))}


def rewrite(in_file, in_bvec, change):
    """Stand in for a lab's tool: give back a bare image, which `change` may crop, flip or scale."""
    from pathlib import Path

    import nibabel as nib

    image = nib.load(in_file)
    image = {"crop": image.slicer[:12, :, 1:], "flip": image.slicer[:, ::-1]}.get(change, image)
    data = image.get_fdata() * (3 if change == "scale" else 1)
    nib.Nifti1Image(data, image.affine).to_filename("bare.nii")
    return str(Path("bare.nii").absolute()), in_bvec


def lab_step(change):
    node = Node(Function(function=rewrite, output_names=["out_file", "out_bvec"]), "tool")
    node.inputs.change = change
    return node


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("study"))
    study.bval.with_suffix(".json").write_text(json.dumps(ACQUISITION))
    return study


def results_of(study, folder, change):
    workflow = init_dwi_wf(preproc=change and lab_step(change), sh=False)
    (files,) = run(workflow, folder, ["out_files"], in_file=study.dwi, mask_file=study.mask)
    results = Results(files, "sub-01")
    results.series = open_series(study.dwi)
    return results


def test_a_step_that_changes_nothing_changes_no_standard_error(study, tmp_path):
    plain, passed = (results_of(study, tmp_path, change) for change in (None, "nothing"))
    errors = [x.volume("model-tensor_param-fastd_dwimap") for x in (plain, passed)]
    both = (errors[0] > 0) & (errors[1] > 0)
    assert both.sum() > 0.9 * study.phantom.mask.sum()
    np.testing.assert_allclose(errors[1][both], errors[0][both], rtol=1e-3)
    assert ACQUISITION.items() <= passed.sidecars["desc-preproc_dwi"].items()


def test_the_measures_of_a_fit_use_the_mask_on_its_own_grid(study, tmp_path):
    results = results_of(study, tmp_path, "crop")
    fa, measures = results.volume("model-tensor_param-fa_dwimap"), measure_quality(results)
    assert fa.shape == (12, 24, 7)
    assert measures["fa"] == pytest.approx(np.median(fa[fa > 0]), abs=0.005)
    assert measures["mask_ml"] == pytest.approx(np.count_nonzero(fa) * 0.01, rel=0.01)
    assert measures["sigma"] == pytest.approx(SIGMA, rel=0.1) and measures["fa_std"] > 0
    assert ACQUISITION.keys() - results.sidecars["desc-preproc_dwi"].keys() == {"SliceTiming"}


def test_metadata_that_names_an_axis_is_dropped_when_the_axes_change(study, tmp_path):
    carried = results_of(study, tmp_path, "flip").sidecars["desc-preproc_dwi"]
    assert ACQUISITION.keys() & carried.keys() == {"EchoTime"}


def test_a_rescaled_series_loses_its_standard_errors_with_a_warning(study, tmp_path):
    with pytest.warns(DataWarning, match="scaled the signal by about 3,"):
        results = results_of(study, tmp_path, "scale")
    assert "model-tensor_param-fastd_dwimap" not in results
    assert "no standard errors" in results.sidecars["report"]["Warnings"][0]


def test_a_fault_is_judged_after_the_lab_s_step_and_not_before(tmp_path):
    study = write_study(tmp_path, shape=(32, 32, 8), shells=((1000, 15),))
    data = load(study.dwi)
    data[:, :, 4, 9] *= 0.3
    save(study.dwi, data)
    with pytest.warns(DataWarning, match="slice 4 of volume 9.* after the correction"):
        results = results_of(study, tmp_path, "nothing")
    assert "--correct" not in " ".join(results.sidecars["report"]["Warnings"])


def fit_together(folder, runs, preproc=None):
    workflow = init_dwi_wf(join=runs[1:], preproc=preproc, tensor_format="mrtrix", sh=False)
    workflow.base_dir, workflow.inputs.inputnode.in_file = str(folder), runs[0]
    return {node.name: node.result.outputs for node in run_workflow(workflow)}


@pytest.mark.parametrize("change", [None, "nothing"])
def test_runs_keep_their_own_noise_and_directions_when_joined(study, tmp_path, change):
    other, phantom = write_study(tmp_path, "run-2_dwi"), study.phantom
    # Stored with x reversed. FSL's directions are then the same numbers.
    image = nib.Nifti1Image(add_noise(phantom.signal, 2 * SIGMA), AFFINE).slicer[::-1]
    image.to_filename(other.dwi)
    other.bval.with_suffix(".json").write_text('{"EchoTime": 0.07, "RepetitionTime": 4}')
    outputs = fit_together(tmp_path, [study.dwi, other.dwi], change and lab_step(change))

    carried = sidecar(outputs["receive" if change else "join"].out_file)
    assert any("joined as they lie" in x for x in carried["Notes"]) == (not change)
    assert carried["EchoTime"] == 0.07 and "PhaseEncodingDirection" not in carried
    assert [x.get("PhaseEncodingDirection") for x in carried["Runs"]] == ["j-", None]
    assert [x["MedianSigma"] for x in carried["Runs"]] == pytest.approx([SIGMA, 2 * SIGMA], rel=0.1)
    assert carried["MedianSigma"] == pytest.approx(SIGMA * np.sqrt(2.5), rel=0.1)
    tensor = outputs["tensor"]
    assert sidecar(tensor.fa_std_file)["Model"]["Parameters"]["Volumes"] == 64
    truth = TensorModel(phantom.gtab).fit(phantom.signal, mask=phantom.mask)
    world = truth.evecs[..., 0] @ (AFFINE[:3, :3] / nib.affines.voxel_sizes(AFFINE)).T
    cosines = np.abs(np.sum(load(tensor.v1_file) * world, axis=-1))[truth.fa > 0.5]
    assert np.percentile(cosines, 25) > 0.98


@pytest.mark.filterwarnings("ignore:.*joined as they lie")
def test_runs_on_different_grids_are_not_joined(study, tmp_path):
    other = write_study(tmp_path, "run-2_dwi")
    save(other.dwi, load(other.dwi), np.diag([-2.0, 2, 2, 1]))
    with pytest.raises(InputError, match=r"run-2_desc-denoised_dwi.* off the grid"):
        fit_together(tmp_path, [study.dwi, other.dwi])
