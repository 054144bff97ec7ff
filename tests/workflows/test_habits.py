"""What people who know Nipype, DIPY or MRtrix3 type first."""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from dipy.denoise.gibbs import gibbs_removal
from nipype import DataSink, Node, Workflow
from nipype.interfaces import mrtrix3
from traits.api import TraitError

import nccflow
from nccflow import DataWarning, InputError
from nccflow.core import beside
from nccflow.interfaces import CorrectSeries, EstimateField, FitTensor
from nccflow.simulate import add_noise, make_phantom
from nccflow.steps import TENSOR, find_task
from nccflow.workflows import init_denoise_wf, init_dwi_wf, init_hardi_wf, run_workflow
from tests.support.commands import succeed
from tests.support.heads import acquire, make_head, random_poses
from tests.support.moving import distorted, write_run
from tests.support.study import SIGMA, load, save, sidecar, write_study
from tests.support.workflows import run


@pytest.fixture(autouse=True)
def empty_cwd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), shape=(16, 16, 6), shells=((1000, 12),))


@pytest.fixture(scope="module")
def head():
    return make_head((14, 16, 12), ((1000, 6),), 1)


@pytest.mark.parametrize(
    "form", [lambda x: x, lambda x: (x,), lambda x: np.array([x]), lambda x: iter([x])]
)
def test_one_value_a_tuple_or_an_array_is_a_list(form):
    inputs = CorrectSeries(phase_encoding=form("j-"), readout_time=form(0.02)).inputs
    assert (inputs.phase_encoding, inputs.readout_time) == (["j-"], [0.02])
    inputs = FitTensor(shells=form(1000), leave_out=form(0)).inputs
    assert (inputs.shells, inputs.leave_out) == ([1000], [0])
    workflow = init_dwi_wf(leave_out=form(0), shells=form(1000), join=form("b.nii"))
    assert workflow.inputs.denoise_wf.prepare.leave_out == [0]
    assert workflow.inputs.dti_wf.tensor.shells == workflow.inputs.hardi_wf.sh.shells == [1000]
    assert workflow.inputs.denoise_wf.inputnode_2.in_file == Path("b.nii").absolute()


def test_whole_floats_name_volumes_but_a_mask_of_volumes_does_not():
    assert init_denoise_wf(leave_out=np.array([2.0])).inputs.prepare.leave_out == [2]
    assert init_denoise_wf(leave_out=["3", "4"]).inputs.prepare.leave_out == [3, 4]
    for wrong in (np.array([False, False, True]), [1.5]):
        with pytest.raises(TraitError, match="leave_out"):
            init_denoise_wf(leave_out=wrong)


@pytest.mark.parametrize("form", [str, Path, lambda x: [x]])
def test_one_response_file_keeps_the_chosen_shell(form):
    Path("fibre.txt").write_text("1000 -400 100\n")
    inputs = init_hardi_wf(csd=True, response_files=form("fibre.txt"), shells=[1000]).inputs.csd
    assert (inputs.shell, inputs.response_files) == (1000, [str(Path("fibre.txt").absolute())])


@pytest.mark.filterwarnings("ignore:.*no usable air")
def test_a_sink_gets_the_sidecar_of_each_result(study, tmp_path):
    inner, outer = init_dwi_wf(), Workflow("lab", str(tmp_path))
    inner.inputs.inputnode.in_file = study.dwi
    sink = Node(DataSink(base_directory=str(tmp_path / "sunk")), "sink")
    outer.connect(inner, "outputnode.out_files", sink, "maps")
    run_workflow(outer)
    images = list(tmp_path.glob("sunk/maps/*.nii.gz"))
    assert len(images) > 20 and all(sidecar(path)["Sources"] for path in images)
    (v1,) = tmp_path.glob("sunk/maps/*param-v1_dwimap.nii.gz")
    assert sidecar(v1)["OrientationEncoding"]["Reference"] == "bvec"


def test_the_lab_s_notes_stay_with_the_series(tmp_path):
    study, notes = write_study(tmp_path / "in", shells=((1000, 8),)), {"comment": "coughed"}
    beside(study.dwi, ".json").write_text(json.dumps({"Notes": notes}))
    ports = ["out_file", "sigma_file"]
    series, sigma = run(init_denoise_wf(), tmp_path, ports, in_file=study.dwi)
    assert sidecar(series)["AcquisitionNotes"] == notes and "coughed" not in str(sidecar(sigma))


def test_the_mask_is_a_function_too():
    phantom = make_phantom((28, 28, 10), shells=[(1000, 6)])
    data = add_noise(phantom.signal, 20)
    for mask in (nccflow.brain_mask(data, phantom.gtab), nccflow.brain_mask(data[..., 0])):
        assert mask.dtype == bool and (mask == phantom.mask).mean() > 0.95
    with pytest.raises(InputError, match="entries but the data has 3"):
        nccflow.brain_mask(data[..., :3], phantom.gtab)
    with pytest.raises(InputError, match="voxel_size"):
        nccflow.brain_mask(data, voxel_size=[2, 0, 2])


def test_a_fit_says_that_n_alone_is_no_noise_model(study):
    with pytest.warns(DataWarning, match="n_coils has no effect without sigma"):
        FitTensor(in_file=study.dwi, mask_file=study.mask, n_coils=4).run()


def test_another_package_s_interface_is_not_taken_for_ours():
    class Ours(FitTensor):
        pass

    assert find_task(Ours)[0] is TENSOR
    assert (
        find_task(mrtrix3.FitTensor)[0] is not TENSOR and not find_task(mrtrix3.BrainMask)[1].label
    )


@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
@pytest.mark.parametrize("way", ["j", "j-"])
def test_the_axis_alone_serves_both_the_field_and_the_correction(head, tmp_path, way):
    """Nipype deletes the field's sidecar on the way."""
    series = write_run(tmp_path / "a.nii.gz", distorted(head, way), head.affine)
    opposite = distorted(head, "j-" if way == "j" else "j", seed=1)
    reverse = write_run(tmp_path / "b.nii.gz", opposite, head.affine, b0_only=True)

    def corrected(encoding):
        given = {"in_file": series, "phase_encoding": encoding}
        field = Node(EstimateField(reverse_file=reverse, **given), "field")
        workflow = Workflow("lab", str(tmp_path))
        workflow.connect(field, "out_file", Node(CorrectSeries(**given), "correct"), "field_file")
        run_workflow(workflow)
        assert not list(tmp_path.glob("lab/field/*fieldmap.json"))
        return load(tmp_path / "lab/correct/a_desc-preproc_dwi.nii.gz")

    signed = corrected(way)
    np.testing.assert_allclose(corrected("j?"), signed, atol=0.01 * signed.max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
@pytest.mark.parametrize("state", ["raw", "raw and masked", "denoised", "denoised and masked"])
def test_only_raw_data_is_said_to_be_corrected_without_denoising(tmp_path, state):
    study = write_study(tmp_path, shape=(28, 28, 10), shells=((1000, 12),))
    data = np.rint(load(study.dwi))
    if "denoised" in state:
        data = nccflow.denoise(data, nccflow.NoiseModel(SIGMA))
    data = data * study.phantom.mask[..., None] if "masked" in state else data
    save(study.dwi, gibbs_removal(data) if "denoised" in state else data)
    said = sidecar(CorrectSeries(in_file=study.dwi).run().outputs.out_file)["Warnings"]
    assert any("without denoising" in warning for warning in said) == ("raw" in state)


@pytest.mark.slow
@pytest.mark.needs("mrconvert", "mrinfo", "bash", "python")
def test_the_manual_s_route_into_mrtrix_keeps_the_rotated_table(tmp_path):
    head = make_head((24, 28, 20), ((1000, 6),), 1)
    scan = acquire(head, random_poses(head, 4))
    schemes = {
        "dw_scheme": [[1, 0, 0, 1000]] * 7,
        "pe_scheme": [[0, 1, 0, 0.05]] * 7,
    }
    source = write_run(tmp_path / "dwi.nii.gz", scan, head.affine, EchoTime=0.07, **schemes)
    succeed("denoise", source, "out", "--correct", "--leave-out", 2)
    denoised = sidecar(tmp_path / "out/dwi_desc-denoised_dwi.nii.gz")
    assert denoised["pe_scheme"] == np.delete(schemes["pe_scheme"], 2, 0).tolist()

    page = (Path(__file__).parents[2] / "docs/interoperation.md").read_text("utf-8")
    (script,) = re.findall(r"```sh\n(stem=.*?)```", page, re.DOTALL)
    subprocess.run(["bash", "-ec", script], check=True, capture_output=True)
    words = ["mrinfo", "dwi.mif", "-export_grad_fsl", "g", "b", "-json_all", "all.json"]
    subprocess.run(words, check=True, capture_output=True)
    entries = json.loads(Path("all.json").read_text())["keyval"]
    assert entries["EchoTime"] == pytest.approx(0.07) and "pe_scheme" not in entries
    rotated = np.loadtxt("out/dwi_desc-preproc_dwi.bvec")
    np.testing.assert_allclose(np.loadtxt("g"), rotated, atol=1e-4)
    assert np.abs(rotated - np.delete(np.loadtxt(beside(source, ".bvec")), 2, 1)).max() > 0.01


@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
def test_the_brain_of_the_raw_series_is_found_once(head, tmp_path, monkeypatch):
    from nccflow.masking import _brain

    source = write_run(tmp_path / "a.nii.gz", acquire(head), head.affine, "j")
    raw, calls, find = load(source), [], _brain.brain_mask

    def counted(data, *arguments, **options):
        calls.append(np.array_equal(data, raw))
        return find(data, *arguments, **options)

    monkeypatch.setattr(_brain, "brain_mask", counted)
    run(init_dwi_wf(correct=True, sh=False, report=False), tmp_path, ["fa_file"], in_file=source)
    assert calls == [True, False]  # The second is that of the corrected series.
