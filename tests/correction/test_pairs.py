"""Pairs and joined runs, judged by their images and not by their labels."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy import ndimage

import nccflow
from nccflow import DataWarning, InputError
from nccflow.core import recorded_notes
from nccflow.correction import Run, check_directions, check_tables, estimate_field
from nccflow.correction.susceptibility._directions import one_direction
from tests.support.heads import acquire, make_field, make_head, pose
from tests.support.real_runs import difference, load_run

HEAD = make_head(shells=((1000, 6),), n_b0=1)
FIELD = make_field(HEAD, 60)


@cache
def b0(sign, seed=0, degrees=0):
    head = HEAD._replace(signal=HEAD.signal[..., :1], gtab=gradient_table([0], bvecs=[[0, 0, 0]]))
    poses = pose(HEAD, [degrees / 3, 0, 0], [0, 0, degrees])[None]
    return acquire(head, poses, shift=sign * 0.05 * FIELD, snr=40, seed=seed + sign + 1).data


def labelled(direction, *images):
    data = np.concatenate(images, axis=3)
    return Run(data, None, HEAD.affine, phase_encoding=direction, readout_time=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(1, -1), (-1, 1, -1, 1), (1, 1, 1, 1, 1, -1)])
def test_a_reversed_file_with_both_directions_gives_the_whole_field(signs):
    both = labelled("j-", *(b0(sign, 10 * (n + 1)) for n, sign in enumerate(signs)))
    with recorded_notes() as notes:
        found = estimate_field([labelled("j", b0(1))], [both])
    assert difference(found, FIELD, HEAD.mask) < 0.25 * FIELD[HEAD.mask].std()
    assert f"{signs.count(-1)} of its b=0 images" in notes[0]


@pytest.mark.parametrize("direction", ["j", "j?", None])
@pytest.mark.parametrize("degrees", [0, 8])
def test_opposite_runs_that_are_labelled_alike_are_refused(direction, degrees):
    first, same, opposite = (
        labelled(direction, x) for x in (b0(1), b0(1, 10, degrees), b0(-1, 10, degrees))
    )
    check_directions([first, same])
    with pytest.raises(InputError, match=r"Runs 1 and 3 .* opposite phase encoding"):
        check_directions([first, same, opposite])


def test_opposite_runs_pass_with_their_labels_and_are_found_in_any_axis_order():
    first, second = labelled("j", b0(1)), labelled("j-", b0(-1))
    check_directions([first, second])
    swap = [1, 0, 2, 3]
    stored = replace(
        second, data=second.data.transpose(swap), affine=HEAD.affine[:, swap], phase_encoding="i"
    )
    with pytest.raises(InputError, match=r"set correct \(--correct\) and give"):
        check_directions([first, stored], corrected=False)


def test_a_series_with_both_directions_is_refused():
    data = np.concatenate([acquire(HEAD, shift=0.05 * FIELD).data, b0(-1)], axis=3)
    gtab = gradient_table(np.r_[HEAD.gtab.bvals, 0], bvecs=np.r_[HEAD.gtab.bvecs, [[0, 0, 0]]])
    with pytest.raises(InputError, match="split it"):
        nccflow.correct(data, gtab, affine=HEAD.affine, phase_encoding="j")


def test_real_runs_are_told_apart(real_data):
    def runs(*names):
        return [replace(load_run(real_data, x), phase_encoding=None) for x in names]

    check_directions(runs("brain_turned/straight", "brain_turned/turned"))
    with pytest.raises(InputError, match="opposite phase encoding"):
        check_directions(runs("brain_ap_pa/ap", "brain_ap_pa/pa"))


@pytest.mark.slow
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_real_file_with_both_directions_is_told_apart(real_data, order):
    series, opposite = (load_run(real_data, f"brain_ge_b0/{name}") for name in ("ap", "pa"))
    images = np.stack([series.data[..., 2], opposite.data[..., 0]], axis=3)
    kept = one_direction(replace(opposite, data=images[..., order]), series, series.brain(None), 1)
    np.testing.assert_array_equal(kept.data, images[..., 1:])


@cache
def real_pair(folder):
    runs = [load_run(folder, f"brain_ap_pa/{name}") for name in ("ap", "pa")]
    masks, pair = [x.brain(None) for x in runs], [x.part(np.arange(1)) for x in runs]
    with recorded_notes() as notes:
        field = estimate_field(pair[:1], pair[1:], mask=masks[0])
    assert not notes
    return pair, masks, field


def field_error(folder, which, factor):
    """Return how much the field changes, over its SD, if one image is multiplied by `factor`."""
    pair, masks, field = real_pair(folder)
    pair = [
        replace(x, data=x.data * factor[..., None]) if k == which else x for k, x in enumerate(pair)
    ]
    found, brain = estimate_field(pair[:1], pair[1:], mask=masks[0]), masks[0] & masks[1]
    return difference(found, field, brain) / field[brain].std()


@pytest.mark.parametrize(
    ("which", "slices", "left"), [(1, [4, 17, 30, 6, 19, 32], 0.4), (0, [21, 22, 23], 0)]
)
def test_lost_slices_hardly_change_the_field(real_data, which, slices, left):
    factor = np.ones((1, 1, 39), np.float32)
    factor[..., slices] = left
    with recorded_notes() as notes:
        assert field_error(real_data, which, factor) < 0.15
    (said,) = notes
    assert ("reversed" in said) == which and str(max(slices)) in said


@pytest.mark.parametrize(("which", "name"), [(0, "The series"), (1, "The reversed series")])
def test_a_masked_image_is_named_and_still_gives_the_field(real_data, which, name):
    mask = ndimage.binary_dilation(real_pair(real_data)[1][which])
    with pytest.warns(DataWarning, match=f"{name} is masked"):
        assert field_error(real_data, which, mask) < 0.3


@cache
def halves(folder):
    run = load_run(folder, "brain_prisma/ap")
    return run.part(np.arange(13)), run.part(np.r_[0, 13:21]), run.brain(None)


@pytest.mark.parametrize("wrong", [0, 1])
@pytest.mark.parametrize(
    ("change", "cure"),
    [(np.diag([1, -1, 1]), "flipping y"), (np.eye(3)[[0, 2, 1]], "swapping y and z")],
)
def test_the_run_with_a_wrong_table_is_named(real_data, wrong, change, cure):
    *runs, mask = halves(real_data)
    data, affines = np.concatenate([x.data for x in runs], axis=3), [x.affine for x in runs]
    tables = [x.gtab for x in runs]
    assert check_tables(data, mask, tables, affines)
    tables[wrong] = gradient_table(tables[wrong].bvals, bvecs=tables[wrong].bvecs @ change)
    with pytest.warns(
        DataWarning, match=f"Run {wrong + 1} fits only after {cure} in its bvec file;"
    ):
        assert not check_tables(data, mask, tables, affines)


def test_tables_are_compared_as_the_head_lay():
    head = make_head(shells=((1000, 12), (2500, 3)), n_b0=1)
    turn = pose(head, [0, 0, 0], [0, 0, 90])
    seen = head.gtab.bvecs @ np.diag([-1, 1, 1]) @ turn[:3, :3].T @ np.diag([-1, 1, 1])
    tables = [
        gradient_table(head.gtab.bvals[:13], bvecs=head.gtab.bvecs[:13]),
        gradient_table(head.gtab.bvals[13:], bvecs=seen[13:]),
    ]
    poses = np.array([np.eye(4)] * 13 + [turn] * 3)
    assert check_tables(head.signal, head.mask, tables, [head.affine] * 2, poses)
    with pytest.warns(DataWarning, match="tables of the runs disagree"):
        check_tables(head.signal, head.mask, tables, [head.affine] * 2)
