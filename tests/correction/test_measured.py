"""Measured field maps: each kind is read, unwrapped, aligned to the series and checked."""

import json
from dataclasses import replace

import numpy as np
import pytest

from nccflow import DataWarning, InputError
from nccflow.core import beside
from nccflow.correction import Run, align_field_map
from nccflow.io import open_field_map
from tests.support.field_maps import write_field_map
from tests.support.heads import make_field, make_head, pose
from tests.support.moving import READOUT, distorted

HEAD = make_head(shells=((1000, 6),), n_b0=1)
HERTZ = make_field(HEAD, 60)


@pytest.fixture(scope="module")
def run():
    scan = distorted(HEAD, "j-", hertz=60)
    return Run(scan.data, scan.gtab, HEAD.affine, phase_encoding="j-", readout_time=READOUT)


def measured(folder, kind="Hz", hertz=HERTZ, moved=None):
    return open_field_map(*write_field_map(folder / "x", kind, HEAD, hertz, moved).values()).read()


def error(found, run, truth=HERTZ):
    """Return the RMS error in the brain, over the field's own SD."""
    field = align_field_map(found, run, num_threads=1)
    return np.sqrt(np.mean((field - truth)[HEAD.mask] ** 2)) / HERTZ[HEAD.mask].std()


@pytest.mark.parametrize(
    "kind", ["radians", "signed", "unsigned", "phases", "Hz", "rad/s", "T", "wrapped Hz"]
)
def test_each_kind_gives_the_field_although_the_head_moved(tmp_path, run, kind):
    assert error(measured(tmp_path, kind, moved=pose(HEAD, [4, -7, 5], [4, -3, 5])), run) < 0.12


def test_a_map_without_magnitude_stays_where_it_lies(tmp_path, run):
    found = replace(measured(tmp_path, "radians"), magnitude=None)
    with pytest.warns(DataWarning, match="no magnitude image"):
        assert error(found, run) < 0.2


def test_a_small_offset_is_kept_and_a_large_one_dropped(tmp_path, run):
    scan = distorted(
        HEAD, "j-", hertz=60, poses=np.tile(pose(HEAD, [0, -4.76, 0], [0] * 3), (7, 1, 1))
    )
    assert (
        error(measured(tmp_path, hertz=HERTZ + 20), replace(run, data=scan.data), HERTZ + 20) < 0.12
    )
    centred = HERTZ - np.median(HERTZ[HEAD.mask])
    assert error(measured(tmp_path, hertz=HERTZ + 200), run, centred) < 0.12


@pytest.mark.parametrize(
    ("factor", "cause"), [(-1, "opposite sign; check PhaseEnc"), (2 * np.pi, "sixth of its size")]
)
def test_a_field_that_does_harm_is_refused_with_its_cause(tmp_path, run, factor, cause):
    with pytest.raises(InputError, match=cause):
        error(measured(tmp_path, hertz=factor * HERTZ), run)


def test_a_field_that_is_too_weak_is_warned_of(tmp_path, run):
    with pytest.warns(DataWarning, match="better with six times its size"):
        error(measured(tmp_path, hertz=HERTZ / (2 * np.pi)), run)


@pytest.mark.slow
def test_a_map_of_another_head_or_place_is_not_used_in_silence(tmp_path, run):
    other = make_head(shells=((1000, 6),), n_b0=1, seed=5)
    found = open_field_map(*write_field_map(tmp_path / "x", "Hz", other, HERTZ).values()).read()
    with pytest.warns(DataWarning, match="does not match the series"):
        error(found, run)
    with pytest.raises(InputError, match="outside most of the brain"):
        error(replace(found, affine=pose(HEAD, [0, 0, 150], [0] * 3) @ found.affine), run)
    found = measured(tmp_path)
    slab = replace(found, hertz=found.hertz[..., :19], magnitude=found.magnitude[..., :19])
    with pytest.warns(DataWarning, match="covers only [78]"):
        error(slab, run)


@pytest.mark.parametrize(
    ("kind", "sidecar", "cause"),
    [
        ("signed", {"EchoTime1": 0.005}, "no EchoTime2"),
        ("signed", {"EchoTime1": 4.92, "EchoTime2": 7.38}, "EchoTime1 4.92; give it in seconds"),
        ("signed", {"EchoTime1": 0.005, "EchoTime2": 0.005}, "Both echo times"),
        ("phases", {}, "phase1.nii.gz has no EchoTime;"),
        ("Hz", {}, "no known Units"),
    ],
)
def test_a_missing_key_is_named(tmp_path, kind, sidecar, cause):
    maps, magnitude = write_field_map(tmp_path / "x", kind, HEAD, HERTZ).values()
    beside(maps[0], ".json").write_text(json.dumps(sidecar))
    with pytest.raises(InputError, match=cause):
        open_field_map(maps, magnitude)


def test_two_phases_are_needed_in_either_order(tmp_path, run):
    maps, magnitude = write_field_map(tmp_path / "x", "phases", HEAD, HERTZ).values()
    assert error(open_field_map(maps[::-1], magnitude).read(), run) < 0.12
    with pytest.raises(InputError, match="phase of one echo"):
        open_field_map(maps[:1], magnitude)
