"""The correction in a lab's own workflow."""

import json

import nibabel as nib
import numpy as np
import pytest
from nipype import IdentityInterface, Node

from nccflow import InputError
from nccflow.core import beside
from nccflow.interfaces import CorrectSeries, EstimateField
from nccflow.workflows import init_correct_wf, init_dwi_wf
from tests.support.heads import make_head
from tests.support.moving import distorted, write_run
from tests.support.study import load, save, sidecar
from tests.support.workflows import run

pytestmark = pytest.mark.filterwarnings("ignore::nccflow.DataWarning")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, head = tmp_path_factory.mktemp("runs"), make_head((14, 16, 12), ((1000, 6),), 1)
    return [
        str(write_run(folder / f"{name}.nii.gz", distorted(head, way, seed), head.affine, way))
        for seed, (name, way) in enumerate([("ap", "j-"), ("pa", "j")])
    ]


def test_the_workflow_does_what_the_two_interfaces_do(runs, tmp_path, monkeypatch):
    ports = ["out_file", "field_file", "sigma_file"]
    series, field, sigma = run(init_correct_wf(), tmp_path, ports, in_file=runs, sigma=[3.0, 4.0])
    monkeypatch.chdir(tmp_path)
    estimated = EstimateField(in_file=runs, out_file="field.nii").run().outputs.out_file
    np.testing.assert_array_equal(load(field), load(estimated))
    alone = CorrectSeries(in_file=runs, field_file=estimated).run().outputs.out_file
    np.testing.assert_array_equal(load(series), load(alone))
    assert load(series).shape[3] == 14 and sidecar(series)["NoiseFloor"] == "altered"
    assert np.median(load(sigma)) == pytest.approx(np.sqrt(12.5), rel=0.1)

    beside(estimated, ".json").write_text(json.dumps({"Units": "rad/s"}))
    with pytest.raises(InputError, match="convert the field to Hz"):
        CorrectSeries(in_file=runs, field_file=estimated).run()
    with pytest.raises(InputError, match="No b=0 images have opposite"):
        EstimateField(in_file=runs[0]).run()


def test_the_pipeline_joins_runs_that_have_inputs_of_their_own(runs, tmp_path):
    image = nib.load(runs[1])
    angles = np.random.default_rng(0).normal(0, 30 / np.maximum(image.get_fdata(), 30))
    phase = save(tmp_path / "phase.nii", angles, image.affine)
    second = {"in_file": runs[1], "phase_file": str(phase), "sigma": 30.0}
    workflow = init_dwi_wf(correct=True, join=[second], tensor=False, sh=False, report=False)
    ports, inputs = ["out_file", "out_files"], {"sigma": 20.0, "n_coils": 1, "out_prefix": "both"}
    series, files = run(workflow, tmp_path, ports, in_file=runs[0], **inputs)
    assert series.endswith("both_desc-preproc_dwi.nii.gz")
    denoised = [sidecar(path) for path in files if path.endswith("denoised_dwi.nii.gz")]
    assert [x["MedianSigma"] for x in denoised] == [20, 30]
    assert [x["Model"]["Parameters"]["PhaseRemoved"] for x in denoised] == [False, True]


def test_the_workflow_of_the_correction_makes_the_checks_of_the_commands(runs, tmp_path):
    with pytest.raises(InputError, match="given twice"):
        run(init_correct_wf(), tmp_path, ["out_file"], in_file=[runs[0], runs[0]])
    copies = []
    for name, echo in (("a", 0.06), ("b", 0.09)):
        for ending in (".nii.gz", ".bval", ".bvec"):
            (tmp_path / f"{name}{ending}").write_bytes(beside(runs[0], ending).read_bytes())
        (tmp_path / f"{name}.json").write_text(json.dumps({"EchoTime": echo}))
        copies.append(str(tmp_path / f"{name}.nii.gz"))
    said = sidecar(run(init_correct_wf(), tmp_path, ["out_file"], in_file=copies)[0])
    assert "echo times of the runs differ" in str(said["Warnings"])
    assert "as if they shared" in str(said["Notes"]) and "Susceptibility" in str(said["Notes"])


def test_the_lab_s_step_and_the_correction_exclude_each_other():
    step = Node(IdentityInterface(["in_file", "out_file", "out_bvec"]), "eddy")
    with pytest.raises(InputError, match="takes the place of"):
        init_dwi_wf(correct=True, preproc=step)
