import csv
import json

import pytest

from nccflow import InputError
from nccflow.io._sidecars import read_sidecar
from nccflow.io._tsv import write_tsv
from nccflow.io.bids._dataset import find_series, link_with_sidecar, read_filters, start_derivative

FILES = """
dwi.bval dwi.bvec dwi.json acq-fast_dwi.bval
sub-01/dwi/sub-01_dwi.nii.gz sub-01/dwi/sub-01_sbref.nii.gz sub-01/dwi/._sub-01_dwi.nii.gz
sub-02/sub-02_dwi.bvec sub-02/sub-02_dwi.json
sub-02/ses-a/dwi/sub-02_ses-a_acq-fast_run-01_dwi.nii
sub-02/ses-a/dwi/sub-02_ses-a_acq-fast_run-01_dwi.json
sub-02/ses-a/dwi/sub-02_ses-a_run-02_dwi.nii.gz sub-02/ses-a/dwi/sub-02_ses-a_run-02_dwi.bval
sub-02/ses-b/dwi/sub-02_ses-b_part-mag_dwi.nii.gz sub-02/ses-b/dwi/sub-02_ses-b_dwi.bval
sub-02/ses-b/dwi/sub-02_ses-b_part-phase_dwi.nii.gz
sub-02/ses-b/dwi/sub-02_ses-b_part-phase_dwi.json
sub-03/anat/sub-03_T1w.nii.gz derivatives/sub-01/dwi/sub-01_desc-x_dwi.nii.gz
"""


@pytest.fixture
def root(tmp_path):
    for name in FILES.split():
        path = tmp_path / "bids" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"From": path.name, path.name: 1}))
    return tmp_path / "bids"


def stems(root, **filters):
    return [one.stem for one in find_series(root, filters)[0]]


def test_each_magnitude_is_one_series_with_its_nearest_files(root):
    series, without = find_series(root, {})
    found = [one.files(phase=True) for one in series]
    assert without == ["sub-03"]
    assert [(x["in_bval"][0].name, x["in_bvec"][0].name) for x in found] == [
        ("dwi.bval", "dwi.bvec"),
        ("acq-fast_dwi.bval", "sub-02_dwi.bvec"),
        ("sub-02_ses-a_run-02_dwi.bval", "sub-02_dwi.bvec"),
        ("sub-02_ses-b_dwi.bval", "sub-02_dwi.bvec"),
    ]
    assert ["phase_file" in x for x in found] == [False, False, False, True]
    assert "phase_file" not in series[3].files(phase=False)


@pytest.mark.filterwarnings("ignore")
def test_series_and_inherited_metadata_agree_with_pybids(root, tmp_path):
    layout = pytest.importorskip("bids").BIDSLayout(root, validate=False)
    ours = {}
    for one in find_series(root, {})[0]:
        files = one.files(phase=True)
        for port in {"in_file", "phase_file"} & set(files):
            link = link_with_sidecar(files[port][0], files[f"{port}.json"], tmp_path / "links")
            ours[str(files[port][0])] = read_sidecar(link)
    images = layout.get(suffix="dwi", extension=[".nii", ".nii.gz"], return_type="file")
    assert ours == {x: dict(layout.get_metadata(x)) for x in images if "derivatives" not in x}


def test_filters(root, tmp_path):
    assert stems(root, sub=["01"]) == ["sub-01"]
    assert stems(root, ses=["b"]) == ["sub-02_ses-b_part-mag"]
    assert find_series(root, {"ses": ["b"]})[1] == ["sub-03"]
    assert find_series(root, {"ses": ["b"], "sub": ["01", "02"]})[1] == ["sub-01"]
    query = {"dwi": {"suffix": "dwi", "run": [1, 2], "acquisition": None, "session": "*"}}
    (tmp_path / "filter.json").write_text(json.dumps(query))
    assert stems(root, **read_filters(tmp_path / "filter.json")) == ["sub-02_ses-a_run-02"]
    for filters, cause in (({"sub": ["1"]}, "no sub-1"), ({"ses": ["c"]}, "No series")):
        with pytest.raises(InputError, match=cause):
            find_series(root, filters)


@pytest.mark.parametrize(
    ("name", "stem", "cause"),
    [
        ("sub-01/dwi/sub-01_dwi.nii", "sub-01", "one name"),
        ("sub-01/dwi/sub-01_run-2_part-real_dwi.nii", "sub-01_run-2_part-real", "no magnitude"),
        ("run-01_dwi.bval", "sub-02_ses-a_acq-fast_run-01", "Both .* apply"),
    ],
)
def test_an_ambiguous_series_is_refused_alone(root, name, stem, cause):
    (root / name).touch()
    series = {one.stem: one for one in find_series(root, {})[0]}
    with pytest.raises(InputError, match=cause):
        series.pop(stem).files(phase=True)
    assert all(one.files(phase=True) for one in series.values())


def test_faulty_json_is_refused_with_its_line(tmp_path):
    (tmp_path / "filter.json").write_text('{\n"dwi": {run: 1}\n}')
    with pytest.raises(InputError, match="line 2, column 9"):
        read_filters(tmp_path / "filter.json")


def test_only_our_own_dataset_is_written_into(root, tmp_path):
    (tmp_path / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "other"}]}')
    for out in (root, tmp_path):
        with pytest.raises(InputError, match="did not make"):
            start_derivative(root, out)


def test_text_stays_text_in_a_table(tmp_path):
    cells = ["=1+1", " @a", "-b", "+c", "a\tb\r\nc\u2028d", '"é', "", None, -0.5]
    write_tsv(tmp_path / "a.tsv", list("abcdefghi"), [cells])
    _, row = csv.reader((tmp_path / "a.tsv").read_text("utf-8").splitlines(), delimiter="\t")
    assert row == ["'=1+1", "'@a", "'-b", "'+c", "a b c d", '"é', "n/a", "n/a", "-0.5"]
