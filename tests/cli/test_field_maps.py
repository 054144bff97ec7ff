"""Where the field comes from, from the command line and in a study."""

import json

import numpy as np
import pytest

from nccflow.core import beside
from nccflow.interfaces import AlignFieldMap, CorrectSeries
from nccflow.workflows import init_correct_wf, run_workflow
from tests.support.commands import refuse, succeed
from tests.support.dataset import LINEAR, bids
from tests.support.field_maps import write_field_map
from tests.support.heads import make_field, make_head, pose
from tests.support.moving import distorted, write_run
from tests.support.study import load, sidecar

HEAD = make_head((28, 32, 22), ((1000, 6),), 1)
HERTZ = make_field(HEAD, 60)
AP, PA = distorted(HEAD, "j-", hertz=60), distorted(HEAD, "j", seed=3, hertz=60)


def error(path):
    """Return the RMS error of a field in the brain, over the true field's SD."""
    return np.sqrt(np.mean((load(path) - HERTZ)[HEAD.mask] ** 2)) / HERTZ[HEAD.mask].std()


def flags(files):
    maps = [word for path in files["fieldmap_file"] for word in ("--fieldmap", path)]
    return ["--correct", *maps, "--fieldmap-magnitude", files["fieldmap_magnitude_file"]]


@pytest.fixture
def ap(tmp_path):
    return write_run(tmp_path / "ap.nii.gz", AP, HEAD.affine, "j-")


@pytest.mark.slow
def test_a_command_takes_two_phases_and_guards_their_echo_times(ap, tmp_path):
    files = write_field_map(tmp_path / "b0", "phases", HEAD, HERTZ, pose(HEAD, [3, 5, 0], [3] * 3))
    assert not succeed("run", ap, tmp_path / "out", *flags(files), "-q").stderr
    field = tmp_path / "out/ap_desc-preproc_fieldmap.nii.gz"
    assert error(field) < 0.2 and not sidecar(field)["TotalReadoutTimeAssumed"]
    names = ["b0_phase1", "b0_phase2", "b0_magnitude1", "ap"]
    assert sidecar(field)["Sources"] == [f"{name}.nii.gz" for name in names]
    page = (tmp_path / "out/ap_report.html").read_text("utf-8")
    assert "comes from a measured field map (b0_phase1" in page and "Jezzard P" in page
    assert "Ruthotto" not in page
    beside(files["fieldmap_file"][1], ".json").write_text('{"EchoTime": 0.02}')
    refuse(r"\(fieldmap_file\)", "run", ap, tmp_path / "out", *flags(files))


@pytest.mark.slow
def test_a_reversed_scan_wins_and_the_report_says_so(ap, tmp_path):
    files = write_field_map(tmp_path / "b0", "Hz", HEAD, -HERTZ)
    pa = write_run(tmp_path / "pa.nii.gz", PA, HEAD.affine, "j", b0_only=True)
    succeed("run", ap, tmp_path / "out", *flags(files), "--reverse-pe", pa)
    field = tmp_path / "out/ap_desc-preproc_fieldmap.nii.gz"
    assert error(field) < 0.5 and sidecar(field)["Sources"] == ["ap.nii.gz", "pa.nii.gz"]
    assert "b0_fieldmap.nii.gz was not used" in (tmp_path / "out/ap_report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_study_follows_the_link_and_inherits_the_echo_times(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    write_run(raw / "sub-1/dwi/sub-1_dwi.nii.gz", AP, HEAD.affine, "j-", B0FieldSource="gre")
    files = write_field_map(
        raw / "sub-1/fmap/sub-1", "signed", HEAD, HERTZ, B0FieldIdentifier="gre"
    )
    beside(files["fieldmap_file"][0], ".json").rename(raw / "phasediff.json")
    (raw / "dataset_description.json").write_text(json.dumps({"Name": "x"}))
    assert "Warning" not in bids(raw, out, *LINEAR, "--correct").stderr
    field = out / "sub-1/dwi/sub-1_desc-preproc_fieldmap.nii.gz"
    assert error(field) < 0.2
    assert sidecar(field)["Sources"][0] == "bids:raw:sub-1/fmap/sub-1_phasediff.nii.gz"
    assert "1 unchanged" in bids(raw, out, *LINEAR, "--correct").stdout


@pytest.mark.slow
def test_a_faulty_map_costs_a_study_only_the_field(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    write_run(raw / "sub-1/dwi/sub-1_dwi.nii.gz", AP, HEAD.affine, "j-", B0FieldSource="gre")
    files = write_field_map(raw / "sub-1/fmap/sub-1", "signed", HEAD, HERTZ)
    beside(files["fieldmap_file"][0], ".json").write_text('{"B0FieldIdentifier": "gre"}')
    said = bids(raw, out, *LINEAR, "--correct").stderr
    assert "field map was not used" in said and "EchoTime1" in said
    assert list(out.glob("**/*param-fa_*")) and not list(out.glob("**/*fieldmap*"))
    write_field_map(raw / "sub-1/fmap/sub-1", "signed", HEAD, HERTZ, B0FieldIdentifier="gre")
    assert "add --force" in bids(raw, out, *LINEAR, "--correct").stderr
    assert "Warning" not in bids(raw, out, *LINEAR, "--correct", "--force").stderr
    assert error(out / "sub-1/dwi/sub-1_desc-preproc_fieldmap.nii.gz") < 0.2


@pytest.mark.filterwarnings("ignore:The series was corrected without denoising")
def test_the_interfaces_and_the_builder_agree(ap, tmp_path):
    files = write_field_map(tmp_path / "b0", "rad/s", HEAD, HERTZ)
    field = AlignFieldMap(in_file=ap, **files).run(cwd=tmp_path).outputs.out_file
    (tmp_path / "one").mkdir()
    alone = CorrectSeries(in_file=ap, field_file=field).run(cwd=tmp_path / "one").outputs
    workflow = init_correct_wf()
    workflow.base_dir = tmp_path
    workflow.get_node("inputnode").inputs.trait_set(in_file=ap, **files)
    nodes = {node.name: node for node in run_workflow(workflow)}
    np.testing.assert_array_equal(
        load(nodes["correct"].result.outputs.out_file), load(alone.out_file)
    )
    assert error(field) < 0.2 and sidecar(alone.field_file)["EstimatedFrom"].endswith("field map")
