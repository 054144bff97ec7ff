import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from nccflow.correction import Run
from nccflow.correction._groups import make_groups
from nccflow.correction._prediction import fill_missing
from nccflow.correction._splines import QuadraticSpline, interpolate_quintic, linear
from nccflow.correction._warps import Field, Warp, grid_points, rigid
from nccflow.correction.outliers._gains import gains_over_time
from nccflow.correction.outliers._slices import judge
from nccflow.simulate import add_noise
from tests.support.valid_series import head

SEEDS = st.integers(0, 2**16)


@given(st.tuples(*[st.integers(2, 24)] * 3), SEEDS)
def test_the_splines_are_those_of_scipy(shape, seed):
    rng = np.random.default_rng(seed)
    volume = np.asfortranarray(rng.standard_normal(shape))
    at = rng.uniform(0, 1, (3, 5)) * (np.array(shape)[:, None] - 1)
    for found, order, prefilter in (
        (linear(volume, at), 1, False),
        (QuadraticSpline(volume)(at), 2, False),
        (interpolate_quintic(volume, at), 5, True),
    ):
        padded = np.pad(volume, 12, "edge")
        expected = ndimage.map_coordinates(padded, at + 12, order=order, prefilter=prefilter)
        np.testing.assert_allclose(found, expected, atol=0.01 if prefilter else 1e-4)


@given(st.integers(0, 2), SEEDS)
def test_a_warp_has_its_inverse_and_its_jacobian(axis, seed):
    rng, shape = np.random.default_rng(seed), (16, 16, 16)
    field = Field(np.tensordot(rng.uniform(-2, 2, 3), np.indices(shape), 1))
    matrix = rigid(rng.uniform(-0.1, 0.1, 6), np.full(3, 8.0))
    frame = np.array([[8, 8, 8], [0.1, 0.1, 0.1]])
    warp = Warp(matrix, shape, axis, rng.uniform(-0.2, 0.2, 9), frame, 0.05)
    points = grid_points((3, 3, 3)) * 3 + 5
    at, jacobian = warp.locate(points, field(points))
    np.testing.assert_allclose(warp.trace_back(at, field)[0], points, atol=0.01)
    steps = [points + 0.1 * step[:, None].astype(np.float32) for step in np.eye(3)]
    matrices = np.array([warp.locate(x, field(x))[0] - at for x in steps]).T / 0.1
    np.testing.assert_allclose(np.linalg.det(matrices), jacobian, atol=0.01)


@given(SEEDS)
def test_missing_values_get_their_conditional_mean(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((10, 3))
    covariance = root @ root.T + np.eye(10) + 1e6
    values, known = rng.standard_normal((10, 1)).astype("f4") + 50, rng.permutation(10) > 2
    expected = covariance[~known][:, known] @ np.linalg.solve(
        covariance[known][:, known], values[known]
    )
    fill_missing(values, known[:, None].copy(), np.linalg.inv(covariance).astype("f4"))
    np.testing.assert_allclose(values[~known], expected, atol=0.02)


@given(st.lists(st.sampled_from([0, 100, 700, 1000, 1010, 3000]), min_size=1, max_size=200))
def test_each_volume_is_in_one_group_and_b0_stays_apart(bvals):
    bvals = np.array(bvals, float)
    groups = make_groups(np.arange(len(bvals)), bvals)
    assert sorted(np.concatenate(groups)) == list(range(len(bvals)))
    assert all(bvals[group].all() or not bvals[group].any() for group in groups)


@pytest.mark.parametrize(
    ("bvals", "sizes"),
    [
        ([300] * 4 + [2500] * 20, [4, 20]),
        ([1000] * 20 + [1200] * 3, [23]),
        ([1000] * 20 + [3000], [20, 1]),
        (range(300, 1500, 100), [12]),
    ],
)
def test_a_small_shell_joins_only_one_of_like_contrast(bvals, sizes):
    assert [len(x) for x in make_groups(np.arange(len(bvals)), np.array(bvals))] == sizes


def gains_of(bvals, directions, gains):
    gtab = gradient_table(bvals, bvecs=directions * (bvals > 0)[:, None])
    signal = head(gtab, np.random.default_rng(0), (32, 36, 20)) * gains
    run = Run(add_noise(signal, 10), gtab, np.eye(4))
    return gains_over_time(run, signal.mean(axis=(0, 1, 2)), np.arange(len(bvals)))


@pytest.mark.parametrize("count", [7, 13, 31, 90])
def test_the_anisotropy_of_the_whole_brain_is_not_taken_for_gain(count):
    rng = np.random.default_rng(count)
    directions = rng.standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    directions = directions[np.argsort(directions[:, 2] ** 2)]  # It then looks like drift.
    bvals = np.r_[0, np.full(count - 1, 1000)]
    assert np.all(gains_of(bvals, directions, 1)[0] == 1)


@pytest.mark.parametrize(
    ("dark", "b0", "is_ambiguous"),
    [
        ([1], [0], True),
        ([1, 2, 3, 4], [0], True),
        (range(14, 24), [0], True),
        (range(3, 24), [0, 12], False),
    ],
)
def test_a_step_without_a_later_b0_is_put_down_to_the_few(dark, b0, is_ambiguous):
    directions = np.random.default_rng(0).standard_normal((24, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    bvals, gains = np.full(24, 1000), np.ones(24)
    bvals[b0], gains[list(dark)] = 0, 0.8
    found, ambiguous = gains_of(bvals, directions, gains)
    np.testing.assert_allclose(found, gains, rtol=0.01)
    assert bool(ambiguous) == is_ambiguous or len(dark) == 1


def test_slices_that_were_excited_together_are_lost_together():
    ratios = 1 + 0.01 * np.random.default_rng(0).standard_normal((12, 9))
    ratios[4, [1, 4, 7]] = 0.6, 0.6, np.nan  # The third holds too little brain to judge.
    counts = np.full(ratios.shape, 500)
    assert np.argwhere(judge(ratios, counts, None)).tolist() == [[4, 1], [4, 4]]
    assert np.argwhere(judge(ratios, counts, np.arange(9) % 3)).tolist() == [[4, 1], [4, 4], [4, 7]]
