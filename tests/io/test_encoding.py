from pathlib import Path

import pytest

from nccflow import DataWarning, InputError
from nccflow.io import read_encoding, settle_encodings
from tests.support.study import STORAGES


def read(name="dwi.nii", storage="LAS", **sidecar):
    return read_encoding(Path(name), sidecar, STORAGES[storage])


def along(direction, **others):
    return read(PhaseEncodingDirection=direction, **others)


@pytest.mark.parametrize(
    ("name", "sidecar", "direction"),
    [
        ("dwi.nii", {}, None),
        ("dwi.nii", {"PhaseEncodingDirection": "j-", "PhaseEncodingAxis": "j"}, "j-"),
        ("dwi.nii", {"PhaseEncodingDirection": "y-"}, "j-"),
        ("dwi.nii", {"PhaseEncodingAxis": "i"}, "i?"),
        ("sub-1_dir-AP_dwi.nii", {"PhaseEncodingAxis": "j"}, "j-"),
        ("sub-1_dir-lr_dwi.nii", {}, "i-"),
        ("sub-1_dir-AP_dwi.nii", {"PhaseEncodingAxis": "i"}, "i?"),
        ("sub-1_dir-AP_dwi.nii", {"PhaseEncodingDirection": "j"}, "j"),
        ("sub-1_dir-APex_dwi.nii", {}, None),
    ],
)
def test_the_direction_comes_from_the_sidecar_and_then_from_the_name(name, sidecar, direction):
    assert read(name, **sidecar).direction == direction


@pytest.mark.parametrize("storage", STORAGES)
def test_letters_mean_the_same_in_any_storage(storage):
    found = read(storage=storage).named("AP")
    assert found.vector @ [0, -1, 0] > 0.85
    assert found.opposes(along("j")) and not found.opposes(along("j-"))


def test_the_readout_time_has_two_fallbacks():
    assert read(EffectiveEchoSpacing=0.0005, ReconMatrixPE=101).readout_time == pytest.approx(0.05)
    assert read(EstimatedTotalReadoutTime=0.04).readout_time == 0.04
    assert read(TotalReadoutTime=0.03, EstimatedTotalReadoutTime=0.04).readout_time == 0.03


@pytest.mark.parametrize(
    "entry",
    [
        {"PhaseEncodingDirection": "AP"},
        {"PhaseEncodingDirection": ["j"]},
        {"TotalReadoutTime": 47.5},
        {"TotalReadoutTime": "0.05"},
    ],
)
def test_a_faulty_entry_is_named(entry):
    with pytest.raises(InputError, match=rf"sidecar of dwi\.nii .*{next(iter(entry))}"):
        read(**entry)


@pytest.mark.parametrize(
    ("run", "reverse", "expected"),
    [
        (along("j-"), [read(storage="PSL")], ["j-", "i-"]),
        (read(), [along("j")], ["j-", "j"]),
        (read(PhaseEncodingAxis="j"), [read(PhaseEncodingAxis="j")], ["j", "j-"]),
        (read(PhaseEncodingAxis="j"), [along("j"), along("j-")], ["j?", "j", "j-"]),
        (along("j"), [read(PhaseEncodingAxis="i")], ["j", "i?"]),
        (read(), [read()], [None, None]),
    ],
)
def test_reversed_images_are_opposite_unless_something_says_otherwise(run, reverse, expected):
    assert [x.direction for x in settle_encodings([run], reverse)] == expected


def test_another_readout_time_keeps_the_ratio_to_that_of_the_reversed_image():
    run, reverse = along("j", TotalReadoutTime=0.04), along("j-", TotalReadoutTime=0.02)
    with pytest.warns(DataWarning, match="0.04 s, but 0.08 s was given"):
        found = settle_encodings([run], [reverse], None, [0.08])
    assert [x.readout_time for x in found] == pytest.approx([0.08, 0.04])


def test_flags_overrule_sidecars_aloud():
    runs = [along("j", TotalReadoutTime=0.05), read()]
    with pytest.warns(DataWarning, match="along j, but j- was given"):
        found = settle_encodings(runs, [along("j")], ["AP", "j"], [0.05])
    assert [x.direction for x in found] == ["j-", "j", "j"]
    assert [x.readout_time for x in found] == [0.05] * 3
    with pytest.raises(InputError, match=r"3 directions .* for 2 series"):
        settle_encodings(runs, [], ["j"] * 3)
