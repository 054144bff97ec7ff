import contextlib
import gzip
import itertools
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nccflow import DataWarning, InputError
from nccflow.core import beside, stem_of
from nccflow.io._files import atomic_write, explain_write_errors
from nccflow.io._images import Grid, load_mask, open_image, save_image
from nccflow.io._series import load_phase, open_series
from nccflow.io._sidecars import describe_floor, read_sidecar, write_sidecar
from tests.support.study import AFFINE, save

GRID = Grid((4, 5, 6), AFFINE)
VALUES = np.random.default_rng(0).uniform(1, 100, (4, 5, 6, 3)).astype(np.float32)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "u1", ">f4", "f8", "c8"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_reading_agrees_with_nibabel(tmp_path, name, dtype, kind):
    header = kind.header_class(endianness=">" if dtype[0] == ">" else "<")
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the data"))
    kind(VALUES.astype(dtype), AFFINE, header, dtype=dtype).to_filename(tmp_path / name)
    np.testing.assert_array_equal(open_image(tmp_path / name).read(), VALUES.astype(dtype))


@pytest.mark.parametrize(("stored", "slope", "value"), [(3000, 45, 135000), (30000, 1, 30000)])
def test_integers_are_scaled_and_do_not_wrap(tmp_path, stored, slope, value):
    image = nib.Nifti1Image(np.full((2, 2, 2), stored, np.int16), AFFINE)
    image.header.set_slope_inter(slope, 0)
    image.to_filename(tmp_path / "a.nii.gz")
    np.testing.assert_allclose(open_image(tmp_path / "a.nii.gz").read() ** 2, value**2, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((4, 5), (4, 5, 1, 1)), ((4, 5, 6), (4, 5, 6, 1)), ((4, 5, 6, 1, 3), (4, 5, 6, 3))],
)
def test_every_image_is_read_as_a_series(tmp_path, shape, expected):
    assert open_image(save(tmp_path / "a.nii", np.ones(shape))).read().shape == expected


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (VALUES.astype(float), "f4"),
        (np.asfortranarray(VALUES), "f4"),
        (VALUES[..., 0] > 50, "u1"),
        (np.tile(VALUES, 13), "f4"),
        (VALUES.astype(int), "i4"),
        (np.stack([VALUES, -VALUES], axis=-1), "f4"),
        (1j * VALUES.astype(complex), "c8"),
    ],
)
def test_nibabel_and_gzip_read_what_is_saved(tmp_path, values, dtype):
    for name, threads in (("a.nii", 1), ("a.nii.gz", 1), ("b.nii.gz", 3)):
        save_image(tmp_path / name, values, GRID, num_threads=threads)
        image = nib.load(tmp_path / name)
        assert image.get_data_dtype() == dtype
        np.testing.assert_array_equal(image.dataobj, values)
        np.testing.assert_allclose(image.affine, AFFINE, atol=1e-6)
    compressed = (tmp_path / "a.nii.gz").read_bytes()
    assert compressed == (tmp_path / "b.nii.gz").read_bytes()
    assert gzip.decompress(compressed) == (tmp_path / "a.nii").read_bytes()


def test_disagreeing_forms_name_the_one_used(tmp_path):
    image = nib.Nifti1Image(VALUES, AFFINE)
    image.set_qform(np.eye(4), 1)
    image.set_sform(AFFINE, 1)
    image.to_filename(tmp_path / "a.nii")
    with pytest.warns(DataWarning, match="the sform is used"):
        np.testing.assert_allclose(open_image(tmp_path / "a.nii").grid.affine, AFFINE, atol=1e-6)


def test_a_sheared_grid_is_saved_without_a_false_qform(tmp_path):
    affine = nib.affines.from_matvec([[2, 1, 0], [0, 2, 0], [0, 0, 2.0]])
    save_image(tmp_path / "a.nii", VALUES, Grid(GRID.shape, affine))
    np.testing.assert_array_equal(open_image(tmp_path / "a.nii").grid.affine, affine)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flips", [(1, 1, 1), (-1, 1, -1)])
def test_a_mask_in_another_axis_order_is_reoriented(tmp_path, order, flips):
    mask = VALUES[..., 0] > 50
    image = nib.Nifti1Image(mask.astype("u1"), AFFINE).as_reoriented(np.c_[order, flips])
    image.to_filename(tmp_path / "mask.nii")
    np.testing.assert_array_equal(load_mask(tmp_path / "mask.nii", GRID), mask)


@pytest.mark.parametrize(
    ("values", "affine", "cause"),
    [
        (np.ones((4, 5, 7)), AFFINE, r"\(4, 5, 7\) but the series has shape \(4, 5, 6\)"),
        (
            np.ones((4, 5, 6)),
            AFFINE @ nib.affines.from_matvec(np.eye(3), [0.5, 0, 0]),
            "0.5 voxels",
        ),
        (np.ones((4, 5, 6)), AFFINE @ np.diag([1, 1, 1.1, 1]), "off the grid"),
        (np.zeros((4, 5, 6)), AFFINE, "is empty"),
        (np.full((4, 5, 6), np.nan), AFFINE, "is empty"),
        (VALUES, AFFINE, "3 float32 volumes"),
    ],
)
def test_unusable_masks_are_refused(tmp_path, values, affine, cause):
    with pytest.raises(InputError, match=cause):
        load_mask(save(tmp_path / "mask.nii", values, affine), GRID)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kept", [0, 20, 800, -4])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    path = save(tmp_path / name, VALUES)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated"):
        open_image(path).read()


def test_a_wrong_checksum_is_refused(tmp_path):
    path = save(tmp_path / "a.nii.gz", np.tile(VALUES, 500))
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        open_image(path).read()


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((1000, 1000, 1000, 250), "too large"), ((145, 174, 145, 288), "truncated")],
)
def test_a_false_header_is_refused_unread_and_real_sizes_are_allowed(tmp_path, shape, cause):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    with pytest.raises(InputError, match=cause):
        open_image(tmp_path / "a.nii.gz")


@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
@settings(max_examples=150)
@given(st.dictionaries(st.integers(0, 351), st.sampled_from([0, 1, 7, 127, 128, 255]), max_size=25))
def test_a_damaged_header_is_read_or_refused(tmp_path_factory, damage):
    content = bytearray(nib.Nifti1Image(VALUES, AFFINE).to_bytes())
    for position, value in damage.items():
        content[position] = value
    path = tmp_path_factory.getbasetemp() / "damaged.nii"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        image = open_image(path)
        assert image.read().shape == (*image.grid.shape, image.n_volumes)


def test_negative_magnitudes_are_kept_with_a_warning(tmp_path):
    with pytest.warns(DataWarning, match="negative values.*not non-central chi"):
        assert open_series(save(tmp_path / "a.nii", VALUES - 5)).data.min() < 0


@pytest.mark.parametrize("turn", [2 * np.pi, 360, 8192])
def test_phase_is_read_in_radians(tmp_path, turn):
    series = open_series(save(tmp_path / "a.nii", VALUES))
    fraction = np.linspace(-0.5, 0.5, VALUES.size).reshape(VALUES.shape)
    phase = load_phase(save(tmp_path / "phase.nii", turn * fraction), series)
    np.testing.assert_allclose(phase, 2 * np.pi * fraction, atol=1e-5)


def test_the_floor_is_known_from_the_sidecar_or_else_the_header(tmp_path):
    path = tmp_path / "a.nii"
    assert open_series(save(path, VALUES)).is_raw
    save_image(path, VALUES, GRID, description=describe_floor("removed"))
    assert open_series(path).floor == "removed"
    write_sidecar(path, {"NoiseFloor": "present"})
    assert open_series(path).is_raw


def test_sidecars_are_strict_json_with_a_version(tmp_path):
    path = tmp_path / "a.nii.gz"
    write_sidecar(path, {"A": np.float32("nan"), "B": {np.int64(5): np.arange(2)}})
    content = json.loads((tmp_path / "a.json").read_text())
    assert (content["A"], content["B"], content["SidecarVersion"]) == (None, {"5": [0, 1]}, 1)
    (tmp_path / "a.json").write_text('{"SidecarVersion": 2}', "utf-16")
    with pytest.raises(InputError, match="upgrade nccflow"):
        read_sidecar(path)
    (tmp_path / "a.json").write_text("{")
    with pytest.warns(DataWarning, match="ignored"):
        assert read_sidecar(path) == {}


def test_names():
    names = ["d/sub-01_dwi.nii.gz", "dwi.nii", "b1.5 é_dwi_2.NII.GZ", "k.cfl"]
    assert list(map(stem_of, names)) == ["sub-01", "dwi", "b1.5 é_dwi_2", "k"]
    assert beside("d/a.b_dwi.nii.gz", ".json") == Path("d/a.b_dwi.json")


def test_an_unfinished_write_never_has_the_final_name(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_text() == "old"
        raise KeyboardInterrupt
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs the device that is always full")
def test_a_full_disk_is_named():
    with pytest.raises(InputError, match="disk is full"), explain_write_errors("out.nii"):
        Path("/dev/full").write_bytes(b"x")
