from functools import cache

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy import ndimage

from nccflow import InputError
from nccflow.io._images import load_mask
from nccflow.io._series import open_series
from nccflow.masking._brain import brain_mask
from nccflow.masking._morphology import depth_in_hull, distance_to
from nccflow.simulate import add_noise, make_phantom
from tests.support.scans import load_scan

PHANTOM = make_phantom((40, 40, 10), shells=((1000, 12), (3000, 12)), n_b0=1)


def find(data, gtab=PHANTOM.gtab):
    return brain_mask(data, gtab, voxel_size=(2, 2, 2))


def dice(a, b):
    return 2 * np.sum(a & b) / (a.sum() + b.sum())


@pytest.mark.parametrize(("sigma", "n_coils"), [(1, 1), (50, 1), (100, 4), (100, 12)])
@pytest.mark.parametrize("gtab", [PHANTOM.gtab, None])
def test_the_phantom_is_found(sigma, n_coils, gtab):
    mask = find(add_noise(PHANTOM.signal, sigma, n_coils), gtab)
    assert mask[PHANTOM.mask].mean() > 0.99
    assert dice(mask, PHANTOM.mask) > 0.97


def test_scale_and_bad_voxels_change_nothing():
    data = add_noise(PHANTOM.signal, 50)
    expected = find(data)
    data[20, 20, 5], data[15, 20, 5, 3], data[25, 20, 5] = np.nan, np.inf, 0
    for factor in (1e-6, 1e6):
        np.testing.assert_array_equal(find(factor * data), expected)


def test_zeroed_air_gives_the_object():
    data = add_noise(PHANTOM.signal, 50) * PHANTOM.mask[..., None]
    np.testing.assert_array_equal(find(data), PHANTOM.mask)


@pytest.mark.parametrize(
    "crop", [np.s_[10:30, 10:30], np.s_[18:21, 18:21, :1], np.s_[20:21, 20:21, :1]]
)
def test_an_image_without_air_is_kept_whole(crop):
    assert find(add_noise(PHANTOM.signal, 50)[crop]).all()


def test_a_scalp_joined_by_bridges_is_cut_off():
    radius = np.linalg.norm(np.indices((64, 64, 64)) - 31.5, axis=0)
    head = (radius < 22) | (np.abs(radius - 27) < 1)
    head[31, 31, 5:32] = True
    mask = find(add_noise(1000.0 * head[..., None], 30), None)
    assert mask[radius < 21].all()
    assert not mask[radius > 25].any()


def test_a_blank_image_is_refused():
    with pytest.raises(InputError, match="no signal"):
        find(np.zeros((4, 4, 4, 25)))


@pytest.mark.filterwarnings("ignore:.*negative values")
def test_it_agrees_with_a_published_mask(real_data):
    series = open_series(real_data / "brain_multishell/dwi.nii.gz")
    published = load_mask(real_data / "brain_multishell/mask.nii.gz", series.grid)
    assert dice(find(series.data, series.gtab), published) > 0.93


@pytest.mark.parametrize("name", ["brain_prisma/ap", "brain_prisma/hf", "brain_quantised/dwi"])
def test_a_whole_brain_is_one_piece_of_plausible_volume(real_data, name):
    series = open_series(real_data / f"{name}.nii.gz")
    mask = brain_mask(series.data, series.gtab, voxel_size=series.grid.voxel_size)
    assert ndimage.label(mask)[1] == 1
    assert 1.2e6 < mask.sum() * np.prod(series.grid.voxel_size) < 1.8e6


TWO = gradient_table([0, 1000], bvecs=[[0, 0, 0], [1, 0, 0]])


def test_distances_are_euclidean_up_to_their_limit():
    mask, spacing = np.random.default_rng(0).random((20, 16, 9)) < 0.005, np.array([1, 1.5, 4])
    true, found = ndimage.distance_transform_edt(~mask, spacing), distance_to(mask, spacing, 6)
    np.testing.assert_allclose(found[true <= 6], true[true <= 6], rtol=1e-6)
    assert found[true > 6].min() > 6


def test_the_depth_of_a_bore_in_a_ball():
    x, y, z = np.indices((41, 41, 41)) - 20
    ball = x**2 + y**2 + z**2 <= 18**2
    depth = depth_in_hull(ball & ((x**2 + y**2 > 4) | (z < 0)), np.full(3, 2.0))
    np.testing.assert_allclose(depth[20, 20, 20:38], 2 * (18 - np.arange(18)), atol=2)
    assert depth[~ball].max() < 1


@cache
def head(folder, name):
    """Return a scan's two means in voxels of about 3 mm, their mask, and mm from its centre."""
    data, gtab, size = load_scan(folder, name)
    means = np.stack([data[..., x].mean(axis=3) for x in (gtab.b0s_mask, ~gtab.b0s_mask)], -1)
    if size[0] < 2:
        means, size = (means[::2, ::2] + means[1::2, 1::2]) / 2, np.multiply(size, [2, 2, 1])
    mask = brain_mask(means, TWO, voxel_size=size)
    offsets = (np.moveaxis(np.indices(mask.shape), 0, -1) - np.argwhere(mask).mean(axis=0)) * size
    return means, size, mask, offsets


@pytest.mark.parametrize("name", ["ap", "pa", "prisma ap", "straight", "32dir"])
def test_a_real_mask_is_smooth_and_holds_the_brain_but_no_scalp(real_data, name):
    means, size, mask, offsets = head(real_data, name)
    assert np.sum((ndimage.gaussian_filter(1.0 * mask, 1) > 0.5) != mask) < 0.015 * mask.sum()
    bright = ndimage.binary_opening(means[..., 1] > 0.7 * np.median(means[mask, 1]))
    labels, _ = ndimage.label(bright)
    assert mask[labels == np.bincount(labels[bright]).argmax()].mean() > 0.99
    if name in ("ap", "pa"):  # Beyond the bright CSF of the upper half lie the skull and the scalp.
        within = ndimage.binary_opening(means[..., 0] > 0.6 * np.median(means[mask, 0]))
        beyond = ndimage.distance_transform_edt(~within, size) > 6
        assert np.sum(mask & beyond & (offsets[..., 2] > 20)) < 0.001 * mask.sum()


@pytest.mark.parametrize("name", ["pa", "32dir"])
@pytest.mark.parametrize("change", ["dark centre", "bright face", "ventricles"])
def test_the_inside_of_a_brain_does_not_move_its_outline(real_data, name, change):
    means, size, mask, offsets = head(real_data, name)
    if change == "ventricles":
        means = means.copy()
        means[ndimage.distance_transform_edt(mask, size) > 12] = 3 * np.median(means[mask, 0]), 0
    elif change == "dark centre":
        means = means * (1 - 0.75 * np.exp(-np.sum(offsets**2, 3, keepdims=True) / 4000))
    else:
        means = means * np.exp(offsets[..., 1:2] / 90)
    assert np.sum(brain_mask(means, TWO, voxel_size=size) != mask) < 0.05 * mask.sum()


@pytest.mark.parametrize("name", ["prisma ap", "straight"])
@pytest.mark.parametrize(("radius", "signal"), [(12, 0.0), (22, 0.2)])
def test_a_dark_lesion_at_the_surface_is_kept(real_data, name, radius, signal):
    means, size, mask, offsets = head(real_data, name)
    deep = offsets[ndimage.distance_transform_edt(mask, size) > 8]
    upwards = [0.3, 1, 0.3] if name == "prisma ap" else [0.6, 0, 0.6]
    lesion = mask & (np.linalg.norm(offsets - deep[np.argmax(deep @ upwards)], axis=3) < radius)
    dark = means * np.where(lesion, max(signal, 0.01), 1)[..., None]
    found = brain_mask(dark, TWO, voxel_size=size)
    assert found[lesion].mean() > 0.85 and np.sum(found & ~mask) < 0.01 * mask.sum()
