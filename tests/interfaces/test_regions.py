import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import nccflow
from nccflow import DataWarning
from nccflow.interfaces import RegionStatistics
from nccflow.io import read_tsv
from tests.support.heads import acquire, make_head, pose
from tests.support.moving import write_run
from tests.support.study import load, save


@pytest.fixture(autouse=True)
def empty_cwd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def column(outputs, name="fa_mean"):
    return [row[name] for row in read_tsv(outputs.out_file, ["name"])]


def test_each_fit_has_its_own_columns_without_the_voxels_that_it_skipped():
    ones, flags = np.ones((4, 4, 4), "f4"), np.zeros((4, 4, 4), "u1")
    flags[0], flags[1] = 1, 2
    maps = {
        **{"tensor_param-md": ones * (flags != 1), "tensor_param-flags": flags},
        **{"tensor_param-v1": np.ones((4, 4, 4, 3)), "other_param-md": 2 * ones + flags},
        "sh_param-md_desc-b1000": 3 * ones,
    }
    files = [save(f"a_model-{name}_dwimap.nii", x) for name, x in maps.items()]
    labels = save("labels.nii", np.full((4, 4, 4), 1234567, "i4"))
    outputs = RegionStatistics(in_file=files, labels_file=labels).run().outputs
    assert outputs.out_file.endswith("/a_desc-regions_stats.tsv")
    (row,) = read_tsv(outputs.out_file, ["name"])
    means = {key: x for key, x in row.items() if key.endswith("mean")}
    assert means == {"md_mean": 1, "other_md_mean": 2.75, "sh_b1000_md_mean": 3}
    assert (row["index"], row["flagged_percent"]) == (1234567, 50)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """A head's inputs, labels on its grid, and an image of it whose fluid is dark."""
    folder, head = tmp_path_factory.mktemp("head"), make_head()
    fa = nccflow.TensorModel(head.gtab).fit(head.signal, mask=head.mask).fa
    inputs = {
        "in_file": save(folder / "fa.nii", fa, head.affine),
        "mask_file": save(folder / "mask.nii", head.mask.astype("u1"), head.affine),
        "dwi_file": write_run(folder / "dwi.nii", acquire(head), head.affine),
    }
    labels = (head.mask * (1 + np.digitize(fa, [0.2, 0.5]))).astype("u1")
    return head, inputs, labels, t1_of(head)


def t1_of(head):
    return (head.mask * np.exp(-head.signal[..., 0] / 1500)).astype("f4")


def aligned(scan, t1=None):
    head, inputs, labels, own = scan
    moved = pose(head, np.array([40, -9, 5]), [8, -5, 9]) @ head.affine
    files = save("labels.nii", labels, moved), save("t1.nii", own if t1 is None else t1, moved)
    return RegionStatistics(labels_file=files[0], anat_file=files[1], **inputs).run().outputs


def test_labels_follow_their_t1(scan):
    _, inputs, labels, _ = scan
    outputs, fa = aligned(scan), load(inputs["in_file"])
    assert column(outputs) == pytest.approx([fa[labels == x].mean() for x in (1, 2, 3)], rel=0.02)
    assert np.array_equal(load(outputs.dseg_file), labels)


@pytest.mark.needs("transformconvert", "mrtransform")
def test_another_tool_moves_the_labels_alike_with_the_transform(scan):
    for words in (
        ["transformconvert", aligned(scan).transform_file, "itk_import", "x.txt"],
        ["mrtransform", "labels.nii", "-linear", "x.txt", "-interp", "nearest", "moved.nii"],
    ):
        extra = ["-template", scan[1]["in_file"]] * (words[0] == "mrtransform")
        subprocess.run([*words, *extra], check=True, capture_output=True)
    moved, truth = (
        nib.as_closest_canonical(x)
        for x in (nib.load("moved.nii"), nib.Nifti1Image(scan[2], scan[0].affine))
    )
    assert np.array_equal(moved.dataobj, truth.dataobj)


def test_another_head_gives_a_warning_and_no_values(scan):
    with pytest.warns(DataWarning, match="could not be aligned"):
        assert column(aligned(scan, t1_of(make_head(seed=1)))) == [None] * 3


@pytest.mark.parametrize(
    ("cause", "name", "shift"),
    [("lie inside the mask", "a.nii", 50), ("template's space", "a_space-MNI152Lin_dseg.nii", 1)],
)
def test_labels_out_of_place_are_not_tabulated_in_silence(scan, cause, name, shift):
    head, inputs, labels, _ = scan
    path = save(name, labels, pose(head, np.array([shift, 0, 0]), [0, 0, 0]) @ head.affine)
    with pytest.warns(DataWarning, match=cause):
        RegionStatistics(labels_file=path, **inputs).run()


def test_a_real_t1_may_move_by_13_mm_and_13_degrees(real_data):
    dwi, t1 = real_data / "brain_ap_pa/pa.nii.gz", nib.load(real_data / "brain_ap_pa/t1.nii.gz")
    data, affine, anatomy = load(dwi), nib.load(dwi).affine, t1.get_fdata()
    gtab = nccflow.read_gradients(
        *(dwi.with_name(f"pa.{x}") for x in ("bval", "bvec")), affine=affine
    )
    mask = nccflow.brain_mask(data, gtab)
    inputs = {
        "in_file": save("fa.nii", nccflow.TensorModel(gtab).fit(data, mask=mask).fa, affine),
        "dwi_file": dwi,
    }
    deep = ndimage.binary_erosion(mask, iterations=3)
    deep = ndimage.affine_transform(deep, np.linalg.solve(affine, t1.affine), 0, t1.shape, order=0)
    cubes = np.ravel_multi_index(np.indices(t1.shape) // 10, (13, 13, 13)) * deep
    labels = np.where(np.bincount(cubes.ravel())[cubes] > 500, cubes, 0).astype("i2")
    turn = nib.quaternions.angle_axis2mat(np.radians(13), [2, -1, 1])
    found = []
    for move in (np.eye(4), nib.affines.from_matvec(turn, [3, 4, -12])):
        moved = ndimage.affine_transform(anatomy, np.linalg.solve(t1.affine, move @ t1.affine))
        files = {
            "anat_file": save("t1.nii", moved, t1.affine),
            "labels_file": save("labels.nii", labels, np.linalg.solve(move, t1.affine)),
        }
        found.append(column(RegionStatistics(**inputs, **files).run().outputs))
    assert len(found[0]) > 50 and found[1] == pytest.approx(found[0], rel=0.02)
