"""Headers, masks, tables and formats that could be misread without a sign."""

import shlex
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy import ndimage

from nccflow import DataWarning, InputError, SphHarmModel, TensorModel, read_gradients
from nccflow.io import load_mask, open_image, open_series, read_sidecar, save_image
from nccflow.io._text import read_table
from nccflow.kernels._voxels import as_mask
from nccflow.models import estimate_response
from nccflow.simulate import make_phantom
from tests.support.commands import refuse, succeed
from tests.support.notes import noted
from tests.support.study import AFFINE, save, write_study

BALL = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7


def with_unit(path, affine, unit):
    image = nib.Nifti1Image(np.float32(BALL), affine)
    image.header.set_xyzt_units(unit)
    image.to_filename(path)
    return path


@pytest.mark.parametrize(("unit", "factor"), [("micron", 1000), ("meter", 0.001)])
def test_lengths_are_read_as_millimetres_and_written_as_they_came(tmp_path, unit, factor):
    affine = np.diag([factor, factor, factor, 1]) @ AFFINE
    grid = open_image(with_unit(tmp_path / "a.nii", affine, unit)).grid
    assert grid.voxel_size == pytest.approx((2, 2, 2.5))
    save_image(tmp_path / "b.nii", BALL, grid)
    saved = nib.load(tmp_path / "b.nii")
    np.testing.assert_allclose(saved.affine, affine, rtol=1e-6)
    assert saved.header.get_xyzt_units()[0] == unit
    for own, named in ((AFFINE, "mm"), (affine, unit), (affine, "unknown")):
        assert np.array_equal(load_mask(with_unit(tmp_path / "m.nii", own, named), grid), BALL)


def test_a_unit_that_no_scanner_could_mean_is_taken_for_millimetres(tmp_path):
    with noted("2 metres"):
        grid = open_image(with_unit(tmp_path / "a.nii", AFFINE, "meter")).grid
    assert grid.voxel_size == pytest.approx((2, 2, 2.5))


@pytest.mark.parametrize("axis", [0, 2])
def test_mirrored_forms_put_left_and_right_in_doubt(tmp_path, axis):
    image = nib.Nifti1Image(np.float32(BALL), AFFINE)
    image.set_qform(AFFINE * np.where(np.arange(4) == axis, -1, 1), 1)
    image.set_sform(AFFINE, 1)
    image.to_filename(tmp_path / "a.nii")
    with pytest.warns(DataWarning, match="left and right are in doubt"):
        open_image(tmp_path / "a.nii")


@pytest.mark.parametrize("height", [1, 255, 0.5])
@pytest.mark.parametrize("kind", ["spline", "smoothed"])
def test_a_soft_mask_is_cut_at_half_its_height(tmp_path, kind, height):
    ball = height * BALL.astype(float)
    soft = ndimage.shift(ball, 0.3) if kind == "spline" else ndimage.gaussian_filter(ball, 0.8)
    path = save(tmp_path / "m.nii", soft)
    with noted("fractional values"):
        mask = load_mask(path, open_image(path).grid)
    assert mask.sum() == pytest.approx(BALL.sum(), rel=0.06)


def test_labels_and_a_masked_image_are_kept_whole():
    rng = np.random.default_rng(0)
    for values in (rng.choice([1.0, 2, 1000], BALL.shape), rng.gamma(2, 300, BALL.shape)):
        assert np.array_equal(as_mask(values * BALL, BALL.shape), BALL)


@pytest.mark.parametrize(
    ("name", "given", "command"),
    [
        ("my dwi.mif.gz", "", r"mrconvert '.*my dwi.mif.gz' '.*my dwi.nii.gz' -export_grad_fsl"),
        ("a.nhdr", "", r"DWIConvert --conversionMode NrrdToFSL .*a.nhdr .*a.bval .*a.bvec`"),
        ("scan/IM_0001", "", r"dcm2niix .*scan`"),
        ("scan/IM_0001", "scan", r"dcm2niix .*scan`"),
    ],
)
def test_another_format_is_refused_with_its_converter(tmp_path, name, given, command):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(bytes(128) + b"DICM")
    refuse(command, "run", tmp_path / (given or name), tmp_path / "out")


@pytest.mark.skipif(not shutil.which("mrconvert"), reason="MRtrix3 is not installed")
def test_the_command_for_an_mrtrix_image_keeps_its_table(tmp_path):
    study, path = write_study(tmp_path, shape=(8, 8, 4)), tmp_path / "it's.mif"
    subprocess.run(["mrconvert", study.dwi, path, "-fslgrad", study.bvec, study.bval], check=True)
    with pytest.raises(InputError) as refusal:
        open_image(path)
    subprocess.run(shlex.split(str(refusal.value).split("`")[1]), check=True)
    ours, theirs = (
        open_series(x).gradients("world") for x in (study.dwi, tmp_path / "it's.nii.gz")
    )
    np.testing.assert_allclose(ours.gradients, theirs.gradients, atol=0.1)


def test_a_faulty_sidecar_is_named_with_its_line(tmp_path):
    (tmp_path / "a.json").write_text('{\n"A": 1,\n"B": 2\n"C": 3}')
    with pytest.warns(DataWarning, match="line 4"):
        assert read_sidecar(tmp_path / "a.nii") == {}


@pytest.mark.parametrize(
    "text", ["0\t500\t1.000\t2.000", "5\n995\n1.005\n", "0,6 0,8 0 1.000\n0 1 0 2.000"]
)
def test_a_point_that_may_group_thousands_is_refused(tmp_path, text):
    (tmp_path / "b").write_text(text)
    with pytest.raises(InputError, match="decimals or thousands"):
        read_table(tmp_path / "b")


@pytest.mark.parametrize("text", ["5.000 995.000", "0 500 1000.000", "1.000 0 0", "0 0.004 1000"])
def test_a_point_that_can_only_mark_decimals_is_read(tmp_path, text):
    (tmp_path / "b").write_text(text)
    assert read_table(tmp_path / "b").values[0].tolist() == list(map(float, text.split()))


@pytest.mark.parametrize("lowest", [68, 120.5])
def test_weighted_reference_images_lead_to_the_threshold(tmp_path, lowest):
    study = write_study(tmp_path, shape=(8, 8, 4))
    np.savetxt(study.bval, [np.maximum(study.phantom.gtab.bvals, lowest)])
    remedy = rf"--b0-thres\) to {int(lowest) + 1} "
    with pytest.warns(DataWarning, match=remedy):
        gtab = read_gradients(study.bval, study.bvec)
    with pytest.raises(InputError, match=rf"lowest b-value is {lowest}, .*{remedy}"):
        TensorModel(gtab)
    assert read_gradients(study.bval, study.bvec, b0_threshold=int(lowest) + 1).b0s_mask.sum() == 2


@pytest.mark.parametrize("shape", ["PTE", "STE"])
def test_only_linear_encoding_gives_harmonics(shape):
    truth = make_phantom((8, 8, 4), shells=[(1000, 15)])
    bvals, bvecs = truth.gtab.bvals, truth.gtab.bvecs
    SphHarmModel(gradient_table(bvals, bvecs=bvecs, btens="LTE"))
    gtab = gradient_table(bvals, bvecs=bvecs, btens=shape)
    for use in (SphHarmModel, lambda table: estimate_response(truth.signal, table)):
        with pytest.raises(InputError, match="planar or spherical"):
            use(gtab)


def test_the_refusal_of_a_response_names_a_flag_that_works(tmp_path):
    study = write_study(tmp_path, shape=(12, 12, 4), shells=((1000, 15),))
    gtab = study.phantom.gtab
    signal = 1000 * np.exp(-gtab.bvals * (0.8e-3 + 0.3e-3 * gtab.bvecs[:, 0] ** 2))
    save(study.dwi, np.tile(np.float32(signal), (12, 12, 4, 1)))
    command = ("csd", study.dwi, tmp_path / "out", "--already-denoised", "--no-inspect")
    refuse(r"Only 0 of \d+ voxels .*--fa-threshold", *command)
    succeed(*command, "--fa-threshold", 0.15)
