from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy import ndimage

from nccflow import InputError, TensorModel
from nccflow.correction import apply_alignment, estimate_alignment, estimate_field
from nccflow.correction._alignment import Volumes
from nccflow.correction._confounds import confounds
from tests.support.real_runs import (
    difference,
    displacements,
    fa_of,
    load_run,
    moved,
    restless_poses,
    sharpness,
)

STORAGES = {  # From the new voxels to those of the file, and the phase-encoding and slice axes.
    "LAS": (np.eye(3, dtype=int), "j?", 2),
    "RAS": (np.diag([-1, 1, 1]), "j?", 2),
    "sagittal": (np.array([[0, 0, 1], [-1, 0, 0], [0, 1, 0]]), "i?", 1),
}


def corrected(runs, reverse=()):
    mask = runs[0].brain(None)
    field = estimate_field(runs, reverse, mask=mask)
    return apply_alignment(runs, estimate_alignment(runs, mask=mask, field=field), masked=True)


def stored_as(run, matrix, direction, slice_axis):
    order, change = np.abs(matrix).argmax(axis=0), np.eye(4)
    flipped = np.flatnonzero(matrix.sum(axis=1) < 0)
    change[:3, :3], change[flipped, 3] = matrix, np.array(run.shape)[flipped] - 1
    return replace(
        run,
        data=np.flip(run.data, tuple(flipped)).transpose(*order, 3),
        gtab=gradient_table(run.gtab.bvals, bvecs=run.bvecs @ matrix),
        affine=run.affine @ change,
        phase_encoding=direction,
        slice_axis=slice_axis,
    )


def test_scans_with_opposite_phase_encoding_come_to_agree(real_data):
    runs = [load_run(real_data, f"brain_ap_pa/{name}") for name in ("ap", "pa")]
    fixed = corrected(runs[:1], runs[1:]), corrected(runs[1:], runs[:1])
    mask = fixed[0].mask & fixed[1].mask
    before, after = ([fa_of(x.data, x.gtab, mask) for x in pair] for pair in (runs, fixed))
    assert difference(*after, mask) < 0.45 * difference(*before, mask)
    assert sharpness(after[0], before[0], mask) > 0.97
    assert np.nanmean(fixed[0].confounds["framewise_displacement"]) < 0.2  # The head lay still.


def test_a_real_dropout_is_found(real_data):
    outliers = corrected([load_run(real_data, "brain_prisma/dropout")]).outliers
    assert outliers[8, 15] and outliers.mean() < 0.005


@pytest.mark.parametrize("storage", STORAGES)
def test_the_directions_turn_with_the_head(real_data, storage):
    names = ("straight", "turned")
    runs = [stored_as(load_run(real_data, f"brain_turned/{x}"), *STORAGES[storage]) for x in names]
    fixed, deep = corrected(runs), ndimage.binary_erosion(runs[0].brain(None), iterations=3)
    assert np.degrees(fixed.motion[13, 3:]) == pytest.approx([0.9, 1.0, -12.4], abs=0.5)
    bvals, values = runs[0].gtab.bvals, fixed.data[deep & fixed.mask]
    first = TensorModel(gradient_table(bvals, bvecs=fixed.gtab.bvecs[:13])).fit(values[:, :13])
    white = first.fa > 0.5

    def angle(bvecs):
        second = TensorModel(gradient_table(bvals, bvecs=bvecs)).fit(values[white, 13:])
        cosines = np.abs(np.sum(first.evecs[white, :, 0] * second.evecs[..., 0], axis=1))
        return np.degrees(np.arccos(np.median(cosines)))

    assert angle(fixed.gtab.bvecs[13:]) < 5 < 8 < angle(runs[1].bvecs)


def test_opposite_runs_without_their_signs_are_noted(real_data):
    runs = [load_run(real_data, f"brain_ap_pa/{x}") for x in ("ap", "pa")]
    with pytest.warns(match="--pe-dir AP,PA"):
        estimate_alignment([replace(x.part(np.arange(1)), phase_encoding="j?") for x in runs])


def test_the_field_images_of_another_head_are_refused(real_data):
    series, other = (load_run(real_data, x) for x in ("brain_ap_pa/ap", "brain_ge_b0/pa"))
    with pytest.raises(InputError, match="one head"):
        estimate_field([series], [other])


@pytest.mark.slow
def test_the_shell_of_a_restless_head_ends_on_b0(real_data):
    run = load_run(real_data, "brain_ap_pa/ap")
    poses = restless_poses(run, 9, seed=2, first=1)
    still, found = (estimate_alignment([x], num_threads=1) for x in (run, moved(run, poses)))
    assert displacements(found, found.poses, poses @ still.poses).max() < 0.7


def test_no_volume_escapes_from_a_thin_slab(real_data):
    run = load_run(real_data, "brain_turned/straight")
    motion = estimate_alignment(
        [replace(run, data=run.data[:, :, 18:23], slice_times=None)]
    ).motion()
    assert np.abs(motion[:, 2]).max() < 1 and np.degrees(np.abs(motion[:, 3:])).max() < 1.5


def test_shifts_that_are_not_linear_in_the_gradient_are_not_motion(real_data):
    run = load_run(real_data, "brain_prisma/ap")
    alignment = estimate_alignment([run], num_threads=1)
    assert np.abs(np.diff(alignment.motion()[:, 1])).max() > 2
    assert np.nanmax(confounds(Volumes([run], alignment))["framewise_displacement"]) < 0.7


def test_a_bottle_of_water_is_left_in_place(real_data):
    fixed = corrected([load_run(real_data, "water/part1")])
    assert np.abs(fixed.motion[:, :3]).max() < 1.5 and np.abs(fixed.motion[:, 3:]).max() < 0.01
