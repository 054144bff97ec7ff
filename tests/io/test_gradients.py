import subprocess

import nibabel as nib
import numpy as np
import pytest

from nccflow import DataWarning, InputError, read_gradients
from nccflow.core.shells import shells, usable_volumes
from nccflow.io import frame_matrix
from nccflow.io._gradients import find_gradients, write_gradients
from nccflow.simulate import spiral_directions
from tests.support.study import STORAGES, save

BVALS = np.array([0.0] + [1000] * 7)
BVECS = np.vstack([np.zeros(3), spiral_directions(7)])


@pytest.fixture
def read(tmp_path):
    def write_and_read(*tables, **options):
        paths = [tmp_path / f"table{i}" for i in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            np.savetxt(path, np.atleast_2d(table))
        return read_gradients(*paths, **options)

    return write_and_read


def changed(values, row, value):
    copy = values.copy()
    copy[row] = value
    return copy


@pytest.mark.parametrize(
    "tables",
    [
        (BVALS, BVECS.T),
        (BVALS[:, None], BVECS),
        (np.c_[BVECS, BVALS],),
        (np.c_[BVALS, BVECS],),
        (np.c_[BVECS, BVALS].T,),
        (BVALS, np.c_[BVECS, BVALS]),
        (BVALS, np.c_[BVALS, BVECS]),
        (BVALS, changed(BVECS, 0, np.nan)),
        (BVALS, changed(BVECS, 0, [1, 0, 0])),
        (BVALS, 0.998 * BVECS),
    ],
)
def test_layouts_give_one_table(read, tables):
    gtab = read(*tables)
    np.testing.assert_array_equal(gtab.bvals, BVALS)
    np.testing.assert_allclose(gtab.bvecs, BVECS, atol=1e-12)
    np.testing.assert_array_equal(gtab.b0s_mask, BVALS == 0)


@pytest.mark.parametrize("count", [3, 4])
def test_square_tables_are_read_the_way_that_gives_unit_vectors(read, count):
    bvals, bvecs = BVALS[:count], BVECS[:count]
    for tables in [(bvals, bvecs), (bvals, bvecs.T), (np.c_[bvecs, bvals],)]:
        np.testing.assert_allclose(read(*tables).bvecs, bvecs)


def test_a_header_names_the_columns(tmp_path):
    np.savetxt(tmp_path / "g", np.c_[BVECS[:, ::-1], BVALS], header="z y x b", comments="")
    np.testing.assert_allclose(read_gradients(tmp_path / "g").bvecs, BVECS)


@pytest.mark.parametrize("lowest", [5, 15])
@pytest.mark.parametrize("vector", [0, np.nan, 3**-0.5, 0.3])
def test_a_low_b_is_a_b0(read, lowest, vector):
    gtab = read(changed(BVALS, 0, lowest), changed(BVECS, 0, vector))
    assert {b: len(volumes) for b, volumes in shells(gtab).items()} == {0: 1, 1000: 7}


def test_the_threshold_decides_what_is_a_b0(read):
    bvals = changed(BVALS, 1, 100)
    assert [read(bvals, BVECS, b0_threshold=b).b0s_mask.sum() for b in (50, 100)] == [1, 2]


@pytest.mark.parametrize("norm", [0.7, 1.41])
def test_long_and_short_vectors_need_a_choice(read, norm):
    bvecs = changed(BVECS, 2, norm * BVECS[2])
    with pytest.raises(InputError, match=f"Entry 3 of .*table1 has a vector of length {norm}"):
        read(BVALS, bvecs)
    for rule, b in (("normalise", 1000), ("scale", 1000 * norm**2)):
        gtab = read(BVALS, bvecs, bvec_norm=rule)
        np.testing.assert_allclose(gtab.bvals, changed(BVALS, 2, b))
        np.testing.assert_allclose(gtab.bvecs, BVECS)


@pytest.mark.parametrize(
    ("index", "kept"),
    [
        (7, [7]),
        (slice(4, None), [4, 5, 6, 7]),
        ([0, 2, 7], [2, 7]),
        (BVALS > 0, range(1, 8)),
        ([0, 3], [3]),
    ],
)
def test_a_table_with_a_trace_image_can_be_sliced(read, index, kept):
    with pytest.warns(DataWarning, match="trace images"):
        gtab = read(BVALS, changed(BVECS, 7, 0))
    part, kept = gtab[index], list(kept)
    np.testing.assert_array_equal(part.bvals, BVALS[kept])
    np.testing.assert_allclose(part.bvecs, changed(BVECS, 7, 0)[kept])
    assert usable_volumes(part).tolist() == [volume != 7 for volume in kept]
    assert gtab.b0_threshold == 50 and not part.b0s_mask.any()


def test_a_trace_image_is_never_a_b0(read):
    with pytest.warns(DataWarning, match=r"volume 7 \(counted from 0\), as for trace images"):
        gtab = read(BVALS, changed(BVECS, 7, 0), affine=np.eye(4))
    assert (gtab.bvals[7], gtab.b0s_mask[7], usable_volumes(gtab)[7]) == (1000, False, False)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (([0, 1, 2], BVECS[:3]), "ms/µm²"),
        ((BVALS / 100, BVECS), "ms/µm²"),
        ((np.c_[BVECS, BVALS / 1000],), "ms/µm²"),
        ((BVALS * 1e6, BVECS), "s/m²"),
        ((changed(BVALS, 1, -5), BVECS), "Entry 2 .* has b=-5"),
        ((changed(BVALS, 1, np.nan), BVECS), "Entry 2 .* has b=nan"),
        ((BVALS, changed(BVECS, 4, np.nan)), "Entry 5 .* has NaN for a direction"),
        ((BVALS[:-1], BVECS), "7 b-values but .* has 8 directions"),
        ((BVECS, BVALS), "give a bval file"),
        ((BVALS,), "four columns"),
        ((np.c_[np.arange(8), BVECS],), "row numbers"),
    ],
)
def test_refusals(read, tables, cause):
    with pytest.raises(InputError, match=cause):
        read(*tables)


def test_a_count_mismatch_gives_both_counts(read):
    with pytest.raises(InputError, match="8 entries but the image has 9 volumes"):
        read(BVALS, BVECS, n_volumes=9)


def test_a_series_of_b0_images_is_no_unit_error(read):
    assert read([5, 5, 10, 0], BVECS[:4]).b0s_mask.all()


def test_fsl_negates_x_only_for_a_positive_determinant(read):
    for storage, sign in (("LAS", 1), ("RAS", -1)):
        gtab = read(BVALS, BVECS, affine=STORAGES[storage])
        np.testing.assert_allclose(gtab.bvecs, BVECS * [sign, 1, 1])


def test_shear_leaves_frames_orthogonal():
    affine = nib.affines.from_matvec([[2, 0.4, 0], [0, 2, 0.3], [0, 0, 5]])
    matrix = frame_matrix(affine, "fsl", "world")
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(3), atol=1e-12)


@pytest.mark.needs("mrinfo")
@pytest.mark.parametrize("storage", STORAGES)
def test_frames_agree_with_mrtrix(tmp_path, read, storage):
    affine = STORAGES[storage]
    image = save(tmp_path / "dwi.nii", np.ones((2, 3, 4, 8), "f4"), affine)
    gtab = read(BVALS, BVECS.T, affine=affine)
    bval, bvec, grad = (tmp_path / name for name in ("bval", "bvec", "grad.b"))
    write_gradients(bval, bvec, gtab, affine)
    np.testing.assert_allclose(np.loadtxt(bvec), BVECS.T, atol=1e-9)
    command = ["mrinfo", image, "-quiet", "-fslgrad", bvec, bval, "-export_grad_mrtrix", grad]
    subprocess.run(command, check=True)
    world = read_gradients(bval, bvec, affine=affine, frame="world")
    np.testing.assert_allclose(world.bvecs, np.loadtxt(grad)[:, :3], atol=1e-5)
    np.testing.assert_allclose(read_gradients(grad, affine=affine).bvecs, gtab.bvecs, atol=1e-5)


@pytest.mark.parametrize(
    "names",
    [("a.1.bval", "a.1.bvec"), ("a.1.bvals", "a.1.bvecs"), ("bvals", "bvecs"), ("a.1.b",), ()],
)
def test_tables_are_found_beside_the_image(tmp_path, names):
    for name in names:
        (tmp_path / name).touch()
    assert find_gradients(tmp_path / "a.1.nii.gz") == tuple(tmp_path / name for name in names)


def test_half_a_pair_is_completed_or_refused(tmp_path):
    (tmp_path / "a.bval").touch()
    assert find_gradients(tmp_path / "a.nii", bvec="/x")[0] == tmp_path / "a.bval"
    with pytest.raises(InputError, match=r"no .*a\.bvec"):
        find_gradients(tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("name", "n_volumes", "n_b0"),
    [
        ("column_bval", 105, 12),
        ("crlf", 65, 1),
        ("low_b0_dsi", 104, 9),
        ("nan_nx3", 65, 1),
        ("no_exact_b0", 102, 1),
        ("nx3_sct", 7, 1),
        ("nonunit", 16, 1),
    ],
)
def test_tables_as_people_store_them(real_data, name, n_volumes, n_b0):
    files = [real_data / "gradients" / f"{name}.{kind}" for kind in ("bval", "bvec")]
    if name == "nonunit":
        with pytest.raises(InputError, match=r"Entry 4 .* length 1\.41"):
            read_gradients(*files)
    gtab = read_gradients(*files, bvec_norm="normalise" if name == "nonunit" else "check")
    assert (len(gtab.bvals), gtab.b0s_mask.sum()) == (n_volumes, n_b0)
    np.testing.assert_array_equal(gtab.bvals, np.loadtxt(files[0]))
    stored = np.loadtxt(files[1])
    stored = (stored.T if len(stored) == 3 else stored)[~gtab.b0s_mask]
    units = stored / np.linalg.norm(stored, axis=1, keepdims=True)
    np.testing.assert_allclose(gtab.bvecs[~gtab.b0s_mask], units)
