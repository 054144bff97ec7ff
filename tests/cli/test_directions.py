"""Images for the field as other tools leave them: undistorted, in one file, or without a table."""

import json

import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from nccflow import DataWarning, InputError
from nccflow.core import beside
from nccflow.interfaces import EstimateField
from nccflow.io import check_joinable, open_series
from nccflow.steps import check_runs, open_runs
from tests.support.commands import succeed
from tests.support.heads import acquire, make_field, make_head
from tests.support.moving import READOUT, distorted, write_run
from tests.support.study import load, save, sidecar

HEAD = make_head((28, 32, 22), ((1000, 6),), 2)
HERTZ = make_field(HEAD, 60)
AP, PA = distorted(HEAD, "j-", hertz=60), distorted(HEAD, "j", seed=3, hertz=60)
BOTH = AP._replace(
    data=np.concatenate([AP.data, PA.data], axis=3),
    gtab=gradient_table(np.tile(AP.gtab.bvals, 2), bvecs=np.tile(AP.gtab.bvecs, (2, 1))),
)
SCHEME = [[0, -1, 0, READOUT]] * 8 + [[0, 1, 0, READOUT]] * 8


def share(path):
    """Return how much of the true field was found."""
    return np.polyfit(HERTZ[HEAD.mask], load(path)[HEAD.mask], 1)[0]


def field_of(series, reverse):
    return (
        EstimateField(in_file=series, reverse_file=reverse).run(cwd=series.parent).outputs.out_file
    )


@pytest.fixture
def ap(tmp_path):
    return write_run(tmp_path / "ap.nii.gz", AP, HEAD.affine, "j-")


@pytest.fixture
def pa(tmp_path):
    return write_run(tmp_path / "pa.nii.gz", PA, HEAD.affine, "j", b0_only=True)


@pytest.mark.parametrize("entries", [{}, {"PhaseEncodingDirection": "j-"}])
def test_an_undistorted_image_gives_the_whole_field(ap, entries):
    path, scan = ap.with_name("synthetic.nii"), acquire(HEAD, seed=4)
    write_run(path, scan, HEAD.affine, b0_only=True, TotalReadoutTime=0, **entries)
    field = field_of(ap, path)
    assert 0.8 < share(field) < 1.1 and "undistorted" in sidecar(field)["EstimatedFrom"]


@pytest.mark.parametrize(
    ("entries", "time", "is_assumed"),
    [({"EffectiveEchoSpacing": 0.001}, 0.031, False), ({}, 0.05, True)],
)
def test_the_readout_time_follows_from_the_echo_spacing_or_is_marked(
    ap, pa, entries, time, is_assumed
):
    for path, direction in ((ap, "j-"), (pa, "j")):
        beside(path, ".json").write_text(
            json.dumps({"PhaseEncodingDirection": direction, **entries})
        )
    field = field_of(ap, pa)
    assert sidecar(field)["TotalReadoutTime"] == pytest.approx(time)
    assert sidecar(field)["TotalReadoutTimeAssumed"] is is_assumed
    assert 0.85 < share(field) * time / READOUT < 1.1


def test_a_reversed_image_does_not_take_the_table_of_its_folder(ap, pa):
    for kind in ("bval", "bvec"):
        beside(ap, f".{kind}").rename(ap.with_name(f"{kind}s"))
    assert 0.85 < share(field_of(ap, pa)) < 1.1


def test_a_slightly_weighted_image_serves_as_b0(ap, pa):
    beside(pa, ".bvec").write_text("1 0\n0 1\n0 0\n")
    beside(pa, ".bval").write_text("80 80\n")
    assert 0.85 < share(field_of(ap, pa)) < 1.1
    beside(pa, ".bval").write_text("300 300\n")
    with pytest.raises(InputError, match=r"pa.nii.gz has none.*--b0-thres"):
        field_of(ap, pa)


def test_a_scheme_tells_the_reversed_images_apart(ap):
    scan = BOTH._replace(data=np.roll(BOTH.data, 8, axis=3))
    rows = SCHEME[8:10] + SCHEME[:2]
    path = write_run(ap.with_name("b0s.nii"), scan, HEAD.affine, b0_only=True, pe_scheme=rows)
    assert 0.85 < share(field_of(ap, path)) < 1.1


@pytest.mark.parametrize(
    ("entries", "flags"),
    [
        ({"pe_scheme": SCHEME}, []),
        ({}, ["--pe-dir", ",".join(["AP"] * 8 + ["PA"] * 8), "--leave-out", 1]),
    ],
)
@pytest.mark.slow
def test_one_file_may_hold_both_directions(tmp_path, entries, flags):
    path, out = write_run(tmp_path / "x.nii", BOTH, HEAD.affine, **entries), tmp_path / "out"
    assert not succeed("run", path, out, "--correct", "-q", *flags).stderr
    assert 0.85 < share(out / "x_desc-preproc_fieldmap.nii.gz") < 1.1
    fixed = load(out / "x_desc-preproc_dwi.nii.gz")[HEAD.mask]
    before = np.std((AP.data - PA.data)[HEAD.mask][:, 0])
    assert np.std(fixed[:, 0] - fixed[:, -8]) < 0.5 * before


def test_a_fit_of_both_directions_without_correction_is_warned_of(tmp_path):
    options = {"in_file": write_run(tmp_path / "x.nii", BOTH, HEAD.affine, pe_scheme=SCHEME)}
    with pytest.warns(DataWarning, match="pe_scheme"):
        check_runs(open_runs(options), options)
    check_runs(open_runs(options), {**options, "tensor": False, "sh": False})


@pytest.mark.parametrize("is_corrected", [True, False])
@pytest.mark.slow
def test_b0_images_without_a_table_are_joined(ap, pa, tmp_path, is_corrected):
    if not is_corrected:
        write_run(pa, distorted(HEAD, "j-", seed=8, hertz=60), HEAD.affine, "j-", b0_only=True)
    succeed("run", ap, pa, tmp_path / "out", "--join", *["--correct"] * is_corrected)
    bvals = np.loadtxt(tmp_path / "out/joined_desc-preproc_dwi.bval")
    np.testing.assert_array_equal(bvals, [*AP.gtab.bvals, 0, 0])
    if is_corrected:
        assert 0.85 < share(tmp_path / "out/joined_desc-preproc_fieldmap.nii.gz") < 1.1


def test_a_weighted_image_does_not_pass_for_b0(ap):
    trace = save(ap.with_name("trace.nii"), AP.data[..., 2:].mean(axis=3), HEAD.affine)
    with pytest.warns(DataWarning, match="trace has no gradient table and counts as b=0"):
        check_joinable([open_series(ap), open_series(trace)])
