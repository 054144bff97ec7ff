"""Which runs are joined, and which images give their field."""

import json

import numpy as np
import pytest

from nccflow.core import beside
from nccflow.io.bids import find_field_images, find_series, join_series
from tests.support.study import save

AP, PA = ({"PhaseEncodingDirection": direction} for direction in ("j-", "j"))
DWI = "sub-1_ses-a_dir-x_dwi"
TARGET = f"ses-a/dwi/{DWI}.nii.gz"


def dataset(root, images):
    for name, sidecar in images.items():
        name = name if name.startswith("sub-") else f"sub-1_ses-a_{name}"
        folder = root.joinpath(
            *name.split("_")[:2], "dwi" if name.endswith(("dwi", "sbref")) else "fmap"
        )
        folder.mkdir(parents=True, exist_ok=True)
        path = save(folder / f"{name}.nii.gz", np.zeros((2, 2, 2), "u1"))
        beside(path, ".json").write_text(json.dumps(sidecar))
    return find_series(root, {})[0]


def found(series):
    ports, warnings, notes = find_field_images(series)
    return [path.name[12:-7] for images in ports.values() for path in images], " ".join(
        warnings + notes
    )


@pytest.mark.parametrize(
    ("own", "others", "expected", "note"),
    [
        (
            {"B0FieldSource": "f"},
            {
                "dir-a_epi": {**AP, "B0FieldIdentifier": "f"},
                "dir-b_epi": {**PA, "B0FieldIdentifier": ["e", "f"]},
                "dir-c_epi": {**PA, "IntendedFor": TARGET},
                "sub-1_ses-0_dir-d_epi": {**PA, "B0FieldIdentifier": "f"},
            },
            ["dir-a_epi", "dir-b_epi"],
            "",
        ),
        (
            {"B0FieldSource": "f", "B0FieldIdentifier": "f"},
            {"dir-y_dwi": PA, "dir-z_dwi": {**PA, "B0FieldIdentifier": "f"}},
            ["dir-z_dwi"],
            "",
        ),
        ({}, {"dir-b_epi": {**PA, "IntendedFor": TARGET}, "dir-y_dwi": PA}, ["dir-b_epi"], ""),
        ({}, {"dir-b_epi": {**PA, "IntendedFor": [f"bids::sub-1/{TARGET}"]}}, ["dir-b_epi"], ""),
        ({}, {"sub-1_ses-b_dir-b_epi": {**PA, "IntendedFor": TARGET}}, ["dir-b_epi"], ""),
        ({}, {"dir-b_epi": {"PhaseEncodingAxis": "j", "IntendedFor": TARGET}}, ["dir-b_epi"], ""),
        ({}, {"acq-b_dir-y_dwi": PA, "dir-y_dwi": PA, "dir-x_run-2_dwi": AP}, ["dir-y_dwi"], ""),
        ({}, {"dir-y_sbref": PA}, ["dir-y_sbref"], ""),
        ({}, {"sub-1_ses-b_dir-y_dwi": PA}, [], ""),
        (
            {},
            {"phasediff": {"IntendedFor": TARGET}, "magnitude1": {}, "dir-y_dwi": PA},
            ["dir-y_dwi"],
            "phasediff.nii.gz was not used, because the images with opposite",
        ),
        (
            {},
            {"phasediff": {"IntendedFor": TARGET}, "magnitude1": {}, "magnitude2": {}},
            ["phasediff", "magnitude1"],
            "",
        ),
        (
            {"B0FieldSource": "f"},
            {
                "acq-a_fieldmap": {"IntendedFor": TARGET},
                "acq-b_phase1": {"B0FieldIdentifier": "f"},
                "acq-b_phase2": {},
                "acq-b_magnitude2": {},
            },
            ["acq-b_phase1", "acq-b_phase2", "acq-b_magnitude2"],
            "",
        ),
        ({}, {"fieldmap": {}, "magnitude": {"IntendedFor": TARGET}}, ["fieldmap", "magnitude"], ""),
        ({}, {"dir-a_epi": {**AP, "IntendedFor": TARGET}}, [], "dir-a_epi.nii.gz cannot give"),
        (
            {},
            {"dir-v_dwi": {"PhaseEncodingDirection": "up"}, "dir-y_dwi": PA},
            ["dir-y_dwi"],
            "dir-v_dwi.nii.gz was passed over for the field, because it or its sidecar is faulty",
        ),
        ({"ShimSetting": [1]}, {"dir-y_dwi": {**PA, "ShimSetting": [2]}}, ["dir-y_dwi"], ""),
        (
            {"ShimSetting": [1]},
            {
                "dir-y_dwi": {**PA, "ShimSetting": [2]},
                "acq-b_dir-y_dwi": {**PA, "ShimSetting": [1]},
            },
            ["acq-b_dir-y_dwi"],
            "",
        ),
        (
            {},
            {"dir-a_epi": {"TotalReadoutTime": 0, **AP, "IntendedFor": TARGET}},
            ["dir-a_epi"],
            "",
        ),
        (
            {"B0FieldSource": "f"},
            {"sub-1_ses-b_dir-b_epi": {**PA, "B0FieldIdentifier": "f"}},
            ["dir-b_epi"],
            "comes from another session",
        ),
        (
            {"B0FieldSource": "f"},
            {f"sub-1_ses-{x}_dir-b_epi": {**PA, "B0FieldIdentifier": "f"} for x in "bc"},
            [],
            "in several other sessions",
        ),
        ({}, {"dir-y_dwi": AP}, [], "gives it the phase-encoding direction of the series"),
        ({}, {"dir-b_epi": PA}, [], "dir-b_epi.nii.gz in fmap/ went unused"),
        ({"B0FieldSource": "typo"}, {}, [], "No image has the B0FieldIdentifier typo"),
    ],
)
def test_the_field_follows_the_first_link_that_works(tmp_path, own, others, expected, note):
    series = dataset(tmp_path, {DWI: {**AP, **own}, **others})
    images, notes = found(next(x for x in series if f"{x.stem}_dwi" == DWI))
    assert images == expected
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(("others", "is_warning"), [({}, True), ({"dir-y_dwi": PA}, False)])
def test_a_broken_link_is_a_warning_only_if_it_costs_the_field(tmp_path, others, is_warning):
    series = dataset(tmp_path, {DWI: {**AP, "B0FieldSource": "typo"}, **others})
    _, warnings, notes = find_field_images(series[0])
    assert (len(warnings), len(notes)) == (is_warning, not is_warning)


def test_the_scanner_s_own_maps_are_no_candidates(tmp_path):
    (series,) = dataset(tmp_path, {DWI: AP})
    series.images[0].with_name("sub-1_ses-a_colFA.nii.gz").write_text("not a scalar image")
    assert found(series) == ([], "")


def test_each_run_takes_the_image_whose_name_is_most_like_its_own(tmp_path):
    targets = [f"sub-1_ses-a_run-{n}_dwi.nii.gz" for n in (1, 2)]
    images = {f"run-{n}_dwi": AP for n in (1, 2)}
    images |= {f"dir-b_run-{n}_epi": {**PA, "IntendedFor": targets} for n in (1, 2)}
    chosen = [found(series)[0] for series in dataset(tmp_path, images)]
    assert chosen == [["dir-b_run-1_epi"], ["dir-b_run-2_epi"]]


def test_links_and_directions_may_be_inherited(tmp_path):
    (series,) = dataset(tmp_path, {DWI: {}, "dir-b_epi": {}})
    (tmp_path / "dwi.json").write_text(json.dumps({**AP, "B0FieldSource": "f"}))
    (tmp_path / "dir-b_epi.json").write_text(json.dumps({**PA, "B0FieldIdentifier": "f"}))
    assert found(series) == (["dir-b_epi"], "")


def groups(series, all_runs):
    joined = join_series(series, all_runs=all_runs)
    return {x.stem.removeprefix("sub-1_"): len(x.members) for x in joined}


def test_runs_are_joined_by_their_id_or_on_request_but_never_across_sessions(tmp_path):
    one = {"MultipartID": "one"}
    images = {"acq-m_dir-a_dwi": one, "acq-m_dir-b_dwi": one, "run-1_dwi": {}, "run-2_dwi": {}}
    series = dataset(tmp_path, {**images, "rec-x_run-2_dwi": {}, "sub-1_ses-b_dwi": one})
    always = {"ses-a_acq-m": 2, "ses-a_rec-x_run-2": 1, "ses-b": 1}
    assert groups(series, all_runs=False) == {**always, "ses-a_run-1": 1, "ses-a_run-2": 1}
    assert groups(series, all_runs=True) == {**always, "ses-a": 2}


def test_two_joined_series_never_share_a_name(tmp_path):
    series = dataset(tmp_path, {f"run-{n}_dwi": {"MultipartID": str(n // 2)} for n in range(4)})
    assert groups(series, all_runs=False) == {"ses-a_run-0": 2, "ses-a_run-2": 2}
