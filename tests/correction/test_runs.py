"""Several runs: their pair for the field, and their alignment to each other."""

from dataclasses import replace

import numpy as np
import pytest

from nccflow import DataWarning, InputError
from nccflow.correction import (
    Alignment,
    Run,
    apply_alignment,
    choose_pair,
    estimate_alignment,
    estimate_field,
)
from tests.support.heads import acquire, make_field, make_head, pose, pose_errors, random_poses
from tests.support.real_runs import difference

HEAD = make_head(shells=((1000, 12),), n_b0=1)


def as_run(scan, direction="j"):
    return Run(scan.data, scan.gtab, HEAD.affine, phase_encoding=direction, readout_time=0.05)


def test_a_turned_run_on_another_grid_with_another_gain():
    turn = pose(HEAD, [4, -6, 3], [5, -4, 20])
    scans = acquire(HEAD), acquire(HEAD, turn @ random_poses(HEAD, 1), gains=1.5, seed=3)
    cropped = HEAD.affine @ np.array([[1, 0, 0, 1], [0, 1, 0, 2], [0, 0, 1, 0], [0, 0, 0, 1]])
    runs = [as_run(scans[0]), replace(as_run(scans[1]), data=scans[1].data[1:, 2:], affine=cropped)]
    alignment = estimate_alignment(runs)
    voxels, degrees = pose_errors(HEAD, alignment.poses[13:], scans[1].poses)
    assert voxels.max() < 0.2 and np.median(degrees) < 0.3
    fixed = apply_alignment(runs, Alignment.from_arrays(alignment.to_arrays()), sigmas=[2, 3])
    np.testing.assert_allclose(fixed.gtab.bvecs[13:], HEAD.gtab.bvecs, atol=0.01)
    np.testing.assert_allclose(fixed.confounds["gain"][13:], 1.5, rtol=0.02)
    np.testing.assert_allclose(fixed.sigma[fixed.mask], 2, rtol=0.02)
    masked = apply_alignment(runs, alignment, masked=True)
    np.testing.assert_allclose(masked.data, fixed.data * fixed.mask[..., None], atol=2)
    with pytest.raises(InputError, match="other runs"):
        apply_alignment(runs[:1], alignment)


@pytest.mark.slow
def test_of_opposite_runs_the_compressed_one_counts_for_less():
    field = make_field(HEAD, 70)
    runs = [
        as_run(acquire(HEAD, shift=sign * 0.05 * field, snr=50, seed=2 + sign), direction)
        for sign, direction in ((1, "j"), (-1, "j-"))
    ]
    found = estimate_field(runs)
    assert difference(found, field, HEAD.mask) < 0.2 * field[HEAD.mask].std()
    joined = apply_alignment(runs, estimate_alignment(runs, field=field)).data
    apart = [apply_alignment([x], estimate_alignment([x], field=field)).data for x in runs]
    steep = HEAD.mask & (np.abs(np.gradient(0.05 * field, axis=1)) > 0.25)
    weighed, even = (
        difference((a + b)[..., 1:] / 2, HEAD.signal[..., 1:], steep)
        for a, b in (np.split(joined, 2, axis=3), apart)
    )
    assert weighed < 0.95 * even
    with pytest.warns(DataWarning, match="there is no field"):
        estimate_alignment(runs)


def test_a_first_run_without_b0_is_matched_by_its_shell():
    runs = [as_run(acquire(HEAD)).part(np.arange(1, 13)), as_run(acquire(HEAD, gains=1.5, seed=3))]
    np.testing.assert_allclose(estimate_alignment(runs).gains[12:], 1.5, rtol=0.02)


@pytest.mark.parametrize("gain", [1, 1.6])
def test_the_decay_between_near_shells_is_not_taken_for_gain(gain):
    head = make_head(shells=((1000, 8), (1200, 8)), n_b0=1)
    whole = as_run(acquire(head, gains=np.where(head.gtab.bvals > 1100, gain, 1)))
    runs = [whole.part(np.flatnonzero(x)) for x in (whole.bvals < 1100, whole.bvals > 1100)]
    with pytest.warns(DataWarning, match="gain cannot be told from decay"):
        gains = estimate_alignment(runs).gains
    np.testing.assert_allclose(gains[9:], gain, rtol=0.03 * (gain > 1))


@pytest.mark.slow
def test_a_pair_of_field_images_is_registered_to_the_series():
    field, away = make_field(HEAD, 40), np.tile(pose(HEAD, [3, 2, -2], [2, 0, 3]), (13, 1, 1))
    series = as_run(acquire(HEAD, shift=0.05 * field))
    pair = [
        replace(as_run(scan, direction), data=scan.data[..., 0], gtab=None)
        for sign, direction in ((1, "j"), (-1, "j-"))
        for scan in [acquire(HEAD, away, shift=sign * 0.05 * field, seed=5 + sign)]
    ]
    found = estimate_field([series], pair)
    assert difference(found, field, HEAD.mask) < 0.3 * field[HEAD.mask].std()
    with pytest.raises(InputError, match="double its distortion"):
        estimate_field([replace(series, phase_encoding="j-")], pair)
    stranger = as_run(acquire(make_head(shells=((1000, 12),), n_b0=1, seed=1)))
    with pytest.raises(InputError, match="one head"):
        estimate_field([stranger], pair)
    with pytest.raises(InputError, match="Run 2 does not match"):
        estimate_alignment([series, stranger])


@pytest.mark.parametrize(
    ("series", "reverse", "message"),
    [("j", "j", "same direction"), ("j", "i", "across"), ("j?", "j-", "with its sign")],
)
def test_a_pair_must_be_opposite(series, reverse, message):
    first, second = (
        Run(HEAD.signal, HEAD.gtab, HEAD.affine, phase_encoding=x) for x in (series, reverse)
    )
    assert choose_pair([first, second], []) is None
    with pytest.raises(InputError, match=message):
        choose_pair([first], [second])


def test_opposite_is_meant_in_the_scanner_and_not_in_the_array():
    run = Run(HEAD.signal, HEAD.gtab, HEAD.affine, phase_encoding="j")
    flipped = replace(run, affine=HEAD.affine @ np.diag([1, -1, 1, 1]))
    assert choose_pair([run], [flipped]) == (run, flipped)
