"""Motion between the slices of one volume."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from nccflow.core import recorded_notes
from nccflow.correction import Alignment, Run, apply_alignment, estimate_alignment
from nccflow.correction._alignment import Volumes
from nccflow.correction.slicewise import Columns, Stack
from nccflow.simulate import add_noise
from tests.support.gliding import acquired, glides, slice_times
from tests.support.heads import make_head
from tests.support.real_runs import difference, fa_of, load_run

pytestmark = pytest.mark.filterwarnings("ignore:The subject moved")
HEAD = make_head((36, 42, 30), ((1000, 12),), 3)
MOVED, WITHIN = [6, 12], "within_volume_displacement"


def noisy(run):
    return replace(run, data=add_noise(run.data, 10, seed=1))


@cache
def scans(bands=1, interleaved=True):
    """Return a head at rest, the same as it glides during two volumes, and the steps."""
    times = slice_times(30, bands, interleaved=interleaved)
    still = Run(HEAD.signal, HEAD.gtab, HEAD.affine, phase_encoding="j", slice_times=times)
    steps = glides(still, 5, every=6)
    return noisy(still), noisy(acquired(still, steps)), steps


def corrected(run, threads=1):
    alignment = estimate_alignment([run], mask=HEAD.mask, num_threads=threads)
    return apply_alignment([run], alignment, num_threads=threads)


def error(fixed, volumes=MOVED):
    return difference(fixed.data[..., volumes], HEAD.signal[..., volumes], HEAD.mask)


def as_a_whole(run):
    return corrected(replace(run, slice_times=None))


@pytest.mark.slow
@pytest.mark.parametrize(("bands", "interleaved"), [(1, True), (3, True), (1, False)])
def test_only_the_volumes_that_moved_are_put_back_slice_by_slice(bands, interleaved):
    _, run, steps = scans(bands, interleaved)
    fixed = corrected(run)
    assert np.flatnonzero(fixed.confounds[WITHIN]).tolist() == MOVED and "within" in fixed.steps
    assert error(fixed) < 0.7 * error(as_a_whole(run))
    voxels = np.argwhere(HEAD.mask)
    offsets = (voxels - (np.array(run.shape) - 1) / 2) * run.voxel_size
    for v in MOVED:
        own = steps[v, voxels[:, 2]] - steps[v, voxels[:, 2]].mean(axis=0)
        moves = own[:, :3] + np.cross(np.radians(own[:, 3:]), offsets)
        true = np.sqrt(np.mean(np.sum(moves**2, axis=1)))
        assert fixed.confounds[WITHIN][v] == pytest.approx(true, rel=0.25)


def test_a_still_head_keeps_its_result_and_missing_times_are_noted():
    with recorded_notes() as notes:
        fixed = corrected(scans()[0])
        assert not any("SliceTiming" in x for x in notes)
        plain = as_a_whole(scans()[0])
        assert sum("SliceTiming" in x for x in notes) == 1
    np.testing.assert_array_equal(fixed.data, plain.data)
    assert not fixed.confounds[WITHIN].any() and np.isnan(plain.confounds[WITHIN]).all()


def test_times_in_the_wrong_order_do_no_harm():
    run = replace(scans()[1], slice_times=slice_times(30, interleaved=False))
    assert error(corrected(run)) < 1.01 * error(as_a_whole(run))


def test_a_damaged_volume_is_left_as_a_whole():
    run = scans()[0]
    data = run.data.copy()
    data[..., 8] = add_noise(data[..., 8], 100, seed=2)
    assert not corrected(replace(run, data=data)).confounds[WITHIN].any()


def test_lost_slices_and_missing_values_of_a_moving_volume_are_predicted():
    run = scans()[1]
    data = run.data.copy()
    data[:, :, 14, 6] *= 0.2
    data[15:20, 18:24, 10, 12] = np.nan
    fixed = corrected(replace(run, data=data))
    assert np.argwhere(fixed.outliers).tolist() == [[6, 14]]
    assert error(fixed) < 1.15 * error(corrected(run))


@pytest.mark.slow
def test_the_slice_axis_and_the_threads_do_not_matter():
    run = scans()[1]
    table = type(run.gtab)(run.gtab.gradients[:, [2, 0, 1]])
    data, affine = run.data.transpose(2, 0, 1, 3), run.affine[:, [2, 0, 1, 3]]
    other = replace(run, data=data, gtab=table, affine=affine, phase_encoding="k", slice_axis=0)
    alignment = estimate_alignment([other], mask=HEAD.mask.transpose(2, 0, 1), num_threads=2)
    stored = Alignment.from_arrays(alignment.to_arrays())
    found = apply_alignment([other], stored, num_threads=2).data.transpose(1, 2, 0, 3)
    fixed = corrected(run)
    assert difference(found[..., MOVED], fixed.data[..., MOVED], HEAD.mask) < 0.2 * error(fixed)


def test_a_gap_takes_the_prediction_and_the_rest_the_slices():
    run = scans()[0]
    alignment = Alignment.still([run], HEAD.mask, None)
    alignment.paths = np.zeros((len(run), 30, 6))
    alignment.paths[0, 15:, 2] = -3 * run.voxel_size[2]  # These slices saw tissue further up.
    columns = Columns(HEAD.mask, 2, np.ones(3, int))
    predicted = np.full((columns.feet.shape[1], 30), 50.0)
    stack = Stack(Volumes([run], alignment), 0)
    values, seen = stack.resample(lambda at: 100 + at[2], columns, predicted)
    assert np.flatnonzero(~seen[0]).tolist() == [15, 16, 17]
    measured = 100 + np.r_[0:15, 15:27]
    np.testing.assert_allclose(values[0, 15:18], 50, atol=0.5)
    np.testing.assert_allclose(values[0, seen[0]], measured, rtol=0.035)


@pytest.mark.slow
def test_a_real_brain_is_left_alone_until_it_moves(real_data):
    run = load_run(real_data, "brain_ap_pa/pa")
    mask, moving = run.brain(None), acquired(run, glides(run, every=7))
    fixed = [apply_alignment([x], estimate_alignment([x], mask=mask)) for x in (run, moving)]
    # Slow eddy currents shift its slices by up to a millimetre, which is not motion.
    assert "within" not in fixed[0].steps
    before, after = ([fa_of(x.data, x.gtab, mask) for x in y] for y in ((run, moving), fixed))
    assert difference(*after, mask) < 0.26 * difference(*before, mask)
