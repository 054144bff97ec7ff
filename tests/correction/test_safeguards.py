"""What the images do not determine is not applied, and what matches poorly is tried again."""

import numpy as np
import pytest

import nccflow
from nccflow import DataWarning
from nccflow.core import recorded_notes
from nccflow.correction import Run, apply_alignment, estimate_alignment
from nccflow.correction._alignment import Volumes
from tests.support.cords import scan_cord
from tests.support.heads import acquire, make_head, pose, pose_errors
from tests.support.real_runs import difference, fa_of

HEAD = make_head(shells=((1000, 12),), n_b0=1)


def align(scan, head=HEAD):
    run = Run(scan.data, scan.gtab, head.affine, phase_encoding="j")
    return run, estimate_alignment([run], num_threads=1)


def corrected(run):
    return apply_alignment([run], estimate_alignment([run], num_threads=1), num_threads=1)


@pytest.mark.parametrize("shells", [((800, 20),), ((700, 10), (2000, 16))])
def test_a_still_cord_stays_as_it_is(shells):
    run, cord, _ = scan_cord(shells, n_b0=1, slices=10, discs=0, seed=1)
    with recorded_notes() as notes:
        fixed = corrected(run)
    assert "as in a spinal cord" in notes[0]
    shifts = np.linalg.norm(fixed.motion[:, :3], axis=1)
    assert np.median(shifts) < 0.15 and shifts.max() < run.voxel_size.min()
    assert np.abs(fixed.motion[:, 3:]).max() < 1e-4 and fixed.covered[cord].all()
    assert np.all(fixed.confounds["gain"] == 1) and not fixed.outliers.any()
    before, after = (fa_of(x.data, x.gtab, cord)[cord].mean() for x in (run, fixed))
    assert after == pytest.approx(before, abs=0.01)


def test_a_cord_that_moved_in_the_plane_gains():
    rest, (run, cord, shifts) = (scan_cord(((800, 20),), slices=10, motion=x) for x in (0, 1.5))
    fixed = corrected(run)
    assert np.median(np.linalg.norm(fixed.motion[:, :3] - shifts, axis=1)) < 0.2
    truth, before, after = (fa_of(x.data, x.gtab, cord) for x in (rest.run, run, fixed))
    assert difference(after, truth, cord) < 0.6 * difference(before, truth, cord)


@pytest.mark.parametrize("moved", [slice(5, 6), slice(1, None)], ids=["one volume", "the shell"])
def test_what_moved_far_is_found_from_another_start(moved):
    poses = np.tile(np.eye(4), (13, 1, 1))
    poses[moved] = pose(HEAD, [14, -12, 6], [8, -5, 40])
    voxels, degrees = pose_errors(HEAD, align(acquire(HEAD, poses))[1].poses, poses)
    assert voxels.max() < 0.2 and degrees.max() < 1


def test_a_volume_that_matches_from_no_start_is_left_in_place():
    scan = acquire(HEAD)
    scan.data[..., 7] = make_head(seed=1).signal[::-1, ::-1, :, 7]
    with pytest.warns(DataWarning, match=r"Volume 7 \(counted from 0\)"):
        poses = align(scan)[1].poses
    np.testing.assert_array_equal(poses[7], poses[6])


def test_a_shell_of_noise_is_left_in_place():
    head = make_head(shells=((1000, 8), (3000, 8)), n_b0=1)
    scan, high = acquire(head), head.gtab.bvals > 2000
    scan.data[..., high] = np.random.default_rng(0).rayleigh(scan.sigma, (*head.mask.shape, 8))
    with pytest.warns(DataWarning, match="b = 3000"):
        alignment = align(scan, head)[1]
    assert pose_errors(head, alignment.poses, scan.poses)[0].max() < 0.1


@pytest.mark.parametrize("small", [(200, 3), (300, 1), (4000, 2)])
def test_a_small_shell_is_registered_as_itself(small):
    head = make_head((45, 52, 35), tuple(sorted([small, (2000, 12)])), n_b0=1)
    poses = np.tile(np.eye(4), (len(head.gtab.bvals), 1, 1))
    poses[np.argmax(head.gtab.bvals == small[0])] = pose(head, [2, 0, -2], [0, 2, 0])
    alignment = align(acquire(head, poses), head)[1]
    voxels, degrees = pose_errors(head, alignment.poses, poses)
    assert voxels.max() < 0.2 and degrees.max() < 1  # The voxels are 4 mm wide.
    assert np.all(alignment.gains == 1) and not alignment.lost.any()


def test_a_small_shell_gets_the_eddy_currents_of_the_large_one():
    head = make_head(shells=((500, 3), (2000, 12)), n_b0=1)
    run, alignment = align(acquire(head, eddy=0.03), head)
    design, low = Volumes([run], alignment).eddy_design(np.arange(16)), run.bvals == 500
    # `acquire` draws the shear by each gradient first, in voxels per voxel of this axis.
    shears = 0.03 * np.random.default_rng(0).standard_normal((3, 6))[:, :3]
    true = design @ run.axes @ shears * alignment.radius
    assert np.abs(alignment.eddy[low, :3] - true[low]).max() < 0.3 * np.abs(true[low]).max()


@pytest.mark.parametrize("volume", [0, 4])
def test_one_huge_voxel_harms_only_its_neighbours(volume):
    scan, options = acquire(HEAD), {"affine": HEAD.affine, "mask": HEAD.mask, "num_threads": 1}
    clean = nccflow.correct(scan.data, scan.gtab, **options)
    scan.data[18, 20, 14, volume] = 1e7
    found, far = nccflow.correct(scan.data, scan.gtab, **options), HEAD.mask.copy()
    far[16:21, 18:23, 12:17] = False
    assert np.abs(found.data - clean.data)[far].max() < scan.sigma
    assert found.data.max() < 1.1 * clean.data.max()
