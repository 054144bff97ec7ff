import numpy as np
import pytest
from scipy import ndimage

from nccflow import InputError
from nccflow.io._images import load_mask
from nccflow.io._series import open_series
from nccflow.masking._brain import brain_mask
from nccflow.simulate import add_noise, make_phantom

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
