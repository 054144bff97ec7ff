"""The public function, on a simulated head whose motion, eddy currents and field are known."""

from functools import cache

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation

import nccflow
from nccflow import DataWarning, InputError, NoiseModel, TensorModel
from nccflow.core import recorded_notes
from nccflow.io import ExactTable
from tests.support.heads import acquire, make_field, make_head, pose, random_poses
from tests.support.real_runs import difference, fa_of

HEAD = make_head()


def correct(scan, head=HEAD, **options):
    options = {"affine": head.affine, "phase_encoding": "j", "num_threads": 1, **options}
    return nccflow.correct(scan.data, scan.gtab, **options)


def errors(fixed, scan, head=HEAD):
    """Return how far the motion of each volume is off, in voxels and in degrees."""
    centre = head.affine[:3, :3] @ np.argwhere(fixed.mask).mean(axis=0) + head.affine[:3, 3]
    shifts = scan.poses[:, :3, :3] @ centre + scan.poses[:, :3, 3] - centre
    turns = Rotation.from_rotvec(fixed.motion[:, 3:]).inv() * Rotation.from_matrix(
        scan.poses[:, :3, :3]
    )
    voxels = np.linalg.norm((fixed.motion[:, :3] - shifts) / head.voxel_size, axis=1)
    return voxels, np.degrees(turns.magnitude())


def fa_error(data, gtab, head=HEAD):
    truth = TensorModel(head.gtab).fit(head.signal, mask=head.mask)
    return difference(fa_of(data, gtab, head.mask), truth.fa, head.mask & (truth.md < 1.2e-3))


@cache
def moving():
    scan = acquire(HEAD, random_poses(HEAD, 3), eddy=0.01, losses=[(5, 12, 0.5)])
    return scan, correct(scan)


@pytest.mark.slow
def test_motion_and_lost_slices_are_found_at_high_b_and_low_snr():
    head, rng = make_head((56, 66, 46), ((3000, 18),), 1), np.random.default_rng(0)
    lost = np.zeros((19, 46), bool)
    lost[rng.integers(1, 19, 20), rng.integers(9, 37, 20)] = True
    losses = [(*where, rng.uniform(0.3, 0.5)) for where in np.argwhere(lost)]
    scan = acquire(head, random_poses(head, 3), snr=4, eddy=0.01, losses=losses)
    fixed = correct(scan, head)
    voxels, degrees = errors(fixed, scan, head)
    assert voxels.max() < 0.2 and degrees.max() < 0.3
    assert fixed.outliers[lost].mean() >= 0.95 and fixed.outliers[~lost].mean() < 0.005


def test_the_result_is_the_head_at_rest():
    scan, fixed = moving()
    assert fixed.data.shape == scan.data.shape and fixed.data.dtype == np.float32
    np.testing.assert_allclose(fixed.data[..., 0], scan.data[..., 0], rtol=1e-3, atol=0.1)
    np.testing.assert_allclose(fixed.gtab.bvecs, HEAD.gtab.bvecs, atol=0.01)
    np.testing.assert_array_equal(fixed.gtab.bvals, scan.gtab.bvals)
    assert np.abs(scan.gtab.bvecs - HEAD.gtab.bvecs).max() > 0.04
    assert fa_error(fixed.data, fixed.gtab) < 0.5 * fa_error(scan.data, scan.gtab)
    assert fixed.steps == ("motion", "eddy", "slices", "gain") and fixed.field is None


def test_a_lost_slice_is_replaced():
    _, fixed = moving()
    assert np.argwhere(fixed.outliers).tolist() == [[5, 12]]
    means = [np.sum(x[..., 5] * HEAD.mask, axis=(0, 1))[6:22] for x in (fixed.data, HEAD.signal)]
    np.testing.assert_allclose(*means, rtol=0.04)


def test_a_volume_that_lost_every_other_slice_keeps_its_level():
    scan, fixed = moving()
    data = scan.data.copy()
    data[:, :, ::2, 7] *= 0.3
    data[18, 20, 14, 3] = np.nan
    found = correct(scan._replace(data=data))
    np.testing.assert_allclose(found.confounds["gain"], 1, atol=0.02)
    means = [x.data[..., 7][HEAD.mask].mean() for x in (found, fixed)]
    assert means[0] == pytest.approx(means[1], rel=0.03)
    assert np.abs(found.data - fixed.data)[HEAD.mask][:, 3].max() < 0.4 * means[1]


def test_eddy_currents_need_the_axis_but_not_the_direction():
    scan = acquire(HEAD, eddy=0.03)
    with recorded_notes() as notes:
        rigid = correct(scan, phase_encoding=None)
    assert "not its eddy currents" in notes[0]
    fixed = correct(scan, phase_encoding="j?")
    assert "eddy" not in rigid.steps
    assert fa_error(fixed.data, fixed.gtab) < 0.7 * fa_error(rigid.data, rigid.gtab)


def test_a_shift_by_eddy_currents_is_not_reported_as_motion():
    poses = np.array([pose(HEAD, [0, g @ [2, -1, 1], 0], [0, 0, 0]) for g in HEAD.gtab.bvecs])
    columns = correct(acquire(HEAD, poses)).confounds
    assert np.abs(columns["trans_y"]).max() < 0.2
    assert np.isnan(columns["framewise_displacement"][0])
    np.testing.assert_allclose(columns["eddy_displacement"], np.abs(poses[:, 1, 3]), atol=0.25)


def test_framewise_displacement_shows_a_jerk():
    poses = np.array(
        [pose(HEAD, [2.0 * (v >= 9), 0, 0], [0, 0, 2.0 * (v >= 9)]) for v in range(18)]
    )
    found = correct(acquire(HEAD, poses, snr=100)).confounds["framewise_displacement"]
    assert found[9] == pytest.approx(2 + 50 * np.radians(2), abs=0.4)
    assert np.nanmax(np.delete(found, 9)) < 0.6


@pytest.mark.parametrize("snr", [4, 20])
def test_a_still_series_is_not_harmed(snr):
    scan = acquire(HEAD, snr=snr)
    noise = NoiseModel(scan.sigma)
    fixed, plain = correct(scan, noise=noise), nccflow.denoise(scan.data, noise, num_threads=1)
    assert fa_error(fixed.data, fixed.gtab) < 1.05 * fa_error(plain, scan.gtab)
    assert not fixed.outliers.any() and np.all(fixed.confounds["gain"] == 1)
    np.testing.assert_allclose(fixed.sigma, scan.sigma, rtol=0.01)


@pytest.mark.slow
def test_a_raw_series_is_denoised_and_loses_its_floor():
    scan = acquire(HEAD, random_poses(HEAD, 5), snr=5)
    raw, clean = correct(scan), correct(scan, noise=NoiseModel(scan.sigma))
    assert fa_error(clean.data, clean.gtab) < 0.9 * fa_error(raw.data, raw.gtab)
    means = [x[HEAD.mask][:, 2:].mean() for x in (clean.data, HEAD.signal)]
    assert means[0] == pytest.approx(means[1], rel=0.01)  # The noise floor is 3% of it.


def test_drift_and_a_step_in_gain_are_removed():
    head = make_head(shells=((1000, 28),))
    gains = np.linspace(1, 0.94, 30) * np.where(np.arange(30) >= 17, 1.15, 1)
    with pytest.warns(DataWarning, match="steps by 1[456]%, and no later b=0"):
        fixed = correct(acquire(head, gains=gains), head)
    np.testing.assert_allclose(fixed.confounds["gain"], gains, rtol=0.015)
    means = [x[head.mask].mean(axis=0) for x in (fixed.data, head.signal)]
    np.testing.assert_allclose(*means, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shells",
    [((700, 8), (2000, 12)), tuple((b, 1) for b in range(300, 2700, 100))],
    ids=["two shells", "no shells"],
)
def test_other_tables(shells):
    head = make_head(shells=shells)
    scan = acquire(head, random_poses(head, 3), eddy=0.01)
    fixed = correct(scan, head)
    voxels, degrees = errors(fixed, scan, head)
    assert voxels.max() < 0.2 and np.median(degrees) < 0.6  # The voxels are 5 mm wide.
    assert fixed.outliers.mean() < 0.005
    np.testing.assert_allclose(fixed.confounds["gain"], 1, atol=0.02)


@cache
def pair(direction="j"):
    """Return the field, a distorted series, and b=0 images with the opposite distortion."""
    field, sign = make_field(HEAD, 40), -1 if "-" in direction else 1
    axis, b0 = (
        "ijk".index(direction[0]),
        HEAD._replace(signal=HEAD.signal[..., :1], gtab=gradient_table([0], bvecs=[[0, 0, 0]])),
    )
    scan = acquire(HEAD, random_poses(HEAD, 1), shift=sign * 0.05 * field, axis=axis)
    moved = pose(HEAD, [0, 0, 2], [1, 2, -2])[None]
    return field, scan, acquire(b0, moved, shift=-sign * 0.05 * field, axis=axis, snr=40).data


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["j", "i-"])
def test_the_field_is_found_although_the_head_moved_between_the_images(direction):
    field, scan, reverse = pair(direction)
    options = {"phase_encoding": direction, "readout_time": 0.05}
    fixed, known = (
        correct(scan, reverse=1.3 * reverse, **options),
        correct(scan, field=field, **options),
    )
    assert difference(fixed.field, field, HEAD.mask) < 0.3 * field[HEAD.mask].std()
    found, best, before = (
        fa_error(x.data, x.gtab) for x in (fixed, known, correct(scan, **options))
    )
    assert found < 1.15 * best and found < 0.75 * before


@pytest.mark.slow
def test_an_unknown_readout_time_changes_only_the_scale_of_the_field():
    _, scan, reverse = pair()
    with recorded_notes() as notes:
        guessed = correct(scan, reverse=reverse)
    assert any("readout time is not known" in x for x in notes)
    known = correct(scan, reverse=reverse, readout_time=0.025)
    np.testing.assert_allclose(known.field, 2 * guessed.field, atol=0.1)
    np.testing.assert_allclose(known.data, guessed.data, atol=2)


def test_reversed_images_that_are_not_reversed_are_noted():
    _, scan, _ = pair()
    with pytest.warns(DataWarning, match="nearly the same distortion"):
        correct(scan, reverse=scan.data[..., 1], readout_time=0.05)


def test_another_head_is_refused():
    other = acquire(make_head(seed=1)).data[..., 0]
    with pytest.raises(InputError, match="one head"):
        correct(pair()[1], reverse=other, readout_time=0.05)


def test_storage_units_and_threads_do_not_matter():
    scan, fixed = moving()
    np.testing.assert_array_equal(correct(scan, num_threads=3).data, fixed.data)
    data = np.asfortranarray(1e-6 * scan.data.transpose(2, 0, 1, 3)[:, ::-1]).astype(">f8")
    data.flags.writeable = False
    storage = np.array([[0, -1, 0, 35], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    gtab = gradient_table(scan.gtab.bvals, bvecs=scan.gtab.bvecs @ storage[:3, :3])
    other = nccflow.correct(
        data, gtab, affine=HEAD.affine @ storage, phase_encoding="k", slice_axis=0
    )
    np.testing.assert_allclose(other.motion[:, :3], fixed.motion[:, :3], atol=0.1)
    np.testing.assert_allclose(other.gtab.bvecs, fixed.gtab.bvecs @ storage[:3, :3], atol=0.003)
    np.testing.assert_array_equal(other.outliers, fixed.outliers)


def test_a_small_animal_is_corrected_alike():
    scan, fixed = moving()
    small = correct(scan, affine=np.diag([0.1, 0.1, 0.1, 1]) @ HEAD.affine)
    np.testing.assert_allclose(small.motion * np.repeat([10, 1], 3), fixed.motion, atol=0.02)


def test_missing_values_an_empty_volume_and_a_trace_image():
    scan, fixed = moving()
    data = np.concatenate([scan.data, scan.data[..., 2:].mean(axis=3, keepdims=True)], axis=3)
    data[18, 20, 14, 3], data[:2], data[..., 8] = np.inf, np.nan, 0
    gtab = ExactTable(np.r_[scan.gtab.bvals, 1000], np.r_[scan.gtab.bvecs, [[0, 0, 0]]], 50)
    found = correct(scan._replace(data=data, gtab=gtab), noise=NoiseModel(scan.sigma))
    assert np.isfinite(found.data).all() and found.outliers[8].all()
    assert found.mask[16:21, 18:23, 12:17].sum() in range(115, 125)
    assert not found.gtab.bvecs[-1].any() and found.gtab.bvals[-1] == 1000
    means = [x[..., 8][HEAD.mask].mean() for x in (found.data, fixed.data)]
    assert means[0] == pytest.approx(means[1], rel=0.05)


@pytest.mark.parametrize(
    ("volumes", "message"),
    [([0, 2], "too few"), ([0, 2, 3, 4], "too few"), (range(2, 18), "no b=0")],
)
def test_a_short_table_gets_a_stated_fallback(volumes, message):
    scan, volumes = moving()[0], list(volumes)
    gtab = gradient_table(scan.gtab.bvals[volumes], bvecs=scan.gtab.bvecs[volumes])
    poses = scan.poses[volumes] @ np.linalg.inv(scan.poses[volumes[0]])
    part = scan._replace(data=scan.data[..., volumes], gtab=gtab, poses=poses)
    with recorded_notes() as notes:
        fixed = correct(part)
    assert message in notes[0]
    assert errors(fixed, part)[0].max() < 0.3


def test_unringing_is_that_of_dipy():
    from dipy.denoise.gibbs import gibbs_removal

    image = HEAD.signal[:, :, 9:19, :1]
    b0 = gradient_table([0], bvecs=[[0, 0, 0]])
    fixed = nccflow.correct(image, b0, affine=HEAD.affine, unring=True)
    expected = gibbs_removal(image[..., 0].copy())
    assert difference(expected, image[..., 0], fixed.mask) > 10
    assert difference(expected, fixed.data[..., 0], fixed.mask) < 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": HEAD.signal[..., 0]}, "4-D series"),
        ({"data": HEAD.signal[..., 1:]}, "18 entries"),
        ({"data": HEAD.signal[:, :, :3]}, "fewer than 5 slices"),
        ({"data": HEAD.signal * 1j}, "magnitude"),
        ({"data": 0 * HEAD.signal}, "no signal"),
        ({"data": 0 * HEAD.signal, "mask": HEAD.mask}, "no signal"),
        ({"gtab": HEAD.gtab.bvecs}, "GradientTable"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
        ({"mask": HEAD.mask[1:]}, "mask has shape"),
        ({"mask": np.arange(HEAD.mask.size).reshape(HEAD.mask.shape) < 9}, "only 9 voxels"),
        ({"phase_encoding": "AP"}, "phase_encoding must be"),
        ({"readout_time": 50}, "in seconds"),
        ({"slice_times": [0, 1]}, "slice times"),
        ({"noise": 10}, "NoiseModel"),
        ({"reverse": HEAD.signal[..., 0], "phase_encoding": "j?"}, "direction"),
        ({"reverse": HEAD.signal[1:, ..., 0]}, "same grid"),
        ({"reverse": 0 * HEAD.signal[..., 0], "readout_time": 0.05}, "empty"),
        ({"field": HEAD.signal[..., 0]}, "needs readout_time"),
        ({"field": np.nan * HEAD.mask, "readout_time": 0.05}, "finite numbers"),
        ({"field": 1e4 * make_field(HEAD), "readout_time": 0.05}, "in Hz"),
    ],
)
def test_impossible_input_is_refused(change, message):
    arguments = {"data": HEAD.signal, "gtab": HEAD.gtab, "affine": HEAD.affine}
    with pytest.raises(InputError, match=message):
        nccflow.correct(**{**arguments, "phase_encoding": "j", **change})
