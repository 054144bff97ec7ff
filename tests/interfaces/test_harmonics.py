"""FitSH, EstimateResponse and FitCSD, on their own and as MRtrix3 reads their files."""

import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from nccflow import DataWarning, InputError, NoiseModel, SphHarmModel, read_gradients
from nccflow.interfaces import EstimateResponse, FitCSD, FitSH
from nccflow.io import convert_sh, read_response
from nccflow.models import find_peaks
from nccflow.simulate import add_noise
from tests.support.fibres import degrees_between, fibre, random_axes, scheme, unit
from tests.support.study import SIGMA, STORAGES, load, save, sidecar, write_study

WORLD = scheme((3000, 60), n_b0=2)
AXES = random_axes(4, 3, 2)
AXES[0, 0, 0] = np.sqrt([0.5, 0.5, 0])


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mrtrix(*command):
    subprocess.run([*map(str, command), "-quiet", "-force", "-nthreads", "1"], check=True)


def load_as(path, affine):
    """Load an image that MRtrix3 may have stored in another order of axes."""
    image = nib.load(path)
    turn = nib.orientations.ornt_transform(*map(nib.io_orientation, (image.affine, affine)))
    return image.as_reoriented(turn).get_fdata()


def store(data, gtab, affine):
    """Save a series whose `gtab` is in world axes with FSL's files; return the voxel axes."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    flip = [-np.sign(np.linalg.det(axes)), 1, 1]
    np.savetxt("dwi.bval", gtab.bvals[None])
    np.savetxt("dwi.bvec", (gtab.bvecs @ axes * flip).T)
    save("dwi.nii", np.float32(data), affine)
    return axes


@pytest.mark.parametrize("storage", STORAGES)
def test_peaks_lie_along_the_fibre_in_each_frame(storage):
    axes = store(1000 * fibre(WORLD, AXES), WORLD, STORAGES[storage])
    for basis, expected, frame in (("descoteaux", AXES @ axes, "ijk"), ("mrtrix", AXES, "xyz")):
        for path in (
            FitSH(in_file="dwi.nii", sh_basis=basis).run().outputs.peaks_files[0],
            FitCSD(in_file="dwi.nii", sh_basis=basis).run().outputs.peaks_file,
        ):
            assert degrees_between(load(path)[..., :3], expected).max() < 1
            assert sidecar(path)["OrientationEncoding"]["Reference"] == frame


@pytest.mark.needs("sh2amp", "sh2peaks")
@pytest.mark.parametrize("storage", STORAGES)
def test_mrtrix_reads_the_coefficients(storage):
    affine = STORAGES[storage]
    store(add_noise(1000 * fibre(WORLD, AXES), 20.0), WORLD, affine)
    outputs = FitSH(in_file="dwi.nii", sigma=20.0, sh_basis="mrtrix").run().outputs
    np.savetxt("directions.txt", WORLD.bvecs[2:])
    mrtrix("sh2amp", outputs.coeff_files[0], "directions.txt", "amplitudes.nii")
    fitted = load(outputs.fitted_files[0])[..., 2:]
    np.testing.assert_allclose(load_as("amplitudes.nii", affine), fitted, atol=0.01)
    mrtrix("sh2peaks", outputs.odf_files[0], "peaks.nii", "-num", 1)
    theirs, ours = load_as("peaks.nii", affine), load(outputs.peaks_files[0])[..., :3]
    assert degrees_between(theirs, ours).max() < 0.05
    assert degrees_between(theirs, AXES).max() < 4
    np.testing.assert_allclose(*np.linalg.norm([theirs, ours], axis=-1), rtol=1e-4)


@pytest.mark.needs("dwi2fod")
@pytest.mark.parametrize("storage", STORAGES)
def test_dwi2fod_takes_the_response_and_agrees(storage):
    affine = STORAGES[storage]
    axes = store(add_noise(1000 * fibre(WORLD, AXES), 5.0), WORLD, affine)
    response = EstimateResponse(in_file="dwi.nii").run().outputs.out_file
    outputs = FitCSD(in_file="dwi.nii", response_files=response, sh_basis="mrtrix").run().outputs
    mrtrix("dwi2fod", "csd", "dwi.nii", response, "fod.nii", "-fslgrad", "dwi.bvec", "dwi.bval")
    theirs, ours = load_as("fod.nii", affine), load(outputs.out_file)
    np.testing.assert_allclose(theirs[..., 0] * np.sqrt(4 * np.pi), 1, atol=0.05)
    # The two regularise differently, so the sharpest orders differ in size but not in direction.
    np.testing.assert_allclose(ours[..., :6], theirs[..., :6], atol=0.03)
    assert np.vecdot(unit(ours), unit(theirs)).min() > 0.99
    directions, _ = find_peaks(convert_sh(theirs, affine, "mrtrix", "descoteaux"))
    assert degrees_between(directions[..., 0, :], AXES @ axes).max() < 1


@pytest.mark.needs("dwi2fod")
@pytest.mark.parametrize("shells", [((1000, 30), (3000, 45)), ((3000, 45),)])
def test_dwi2fod_takes_several_tissues_and_agrees(shells):
    study = write_study("in", shells=shells)
    files = EstimateResponse(in_file=study.dwi, mask_file=study.mask, multi_tissue=True).run()
    files = files.outputs.response_files[:: 1 if len(shells) > 1 else 2]
    mask = np.zeros(study.phantom.mask.shape, np.uint8)
    mask[6:18, 12, 4] = 1
    inputs = {"in_file": study.dwi, "mask_file": save("few.nii", mask), "sh_basis": "mrtrix"}
    ours = FitCSD(response_files=files, **inputs).run().outputs.fod_files
    pairs = [name for i, file in enumerate(files) for name in (file, f"{i}.nii")]
    options = "-mask", "few.nii", "-fslgrad", study.bvec, study.bval
    mrtrix("dwi2fod", "msmt_csd", study.dwi, *pairs, *options)
    assert len(ours) == len(files)
    for i, path in enumerate(ours):
        theirs = load_as(f"{i}.nii", nib.load(path).affine)
        np.testing.assert_allclose(load(path).reshape(theirs.shape), theirs, atol=0.02)


@pytest.mark.needs("amp2response")
def test_the_response_is_that_of_amp2response():
    store(add_noise(1000 * fibre(WORLD, AXES), 5.0), WORLD, np.eye(4))
    outputs = EstimateResponse(in_file="dwi.nii").run().outputs
    save("axes.nii", AXES, np.eye(4))
    mrtrix("mrconvert", "dwi.nii", "dwi.mif", "-fslgrad", "dwi.bvec", "dwi.bval")
    mrtrix("amp2response", "dwi.mif", outputs.voxels_file, "axes.nii", "r.txt", "-shells", "0,3000")
    ours, theirs = read_response(outputs.out_file), read_response("r.txt")
    np.testing.assert_allclose(ours.wm, theirs.wm[:, :5], atol=8)
    assert pytest.approx(theirs.S0, rel=0.005) == ours.S0


def test_each_shell_gets_the_fit_of_the_model():
    study = write_study("in", shape=(10, 10, 4), shells=((200, 3), (1000, 20), (2500, 30)))
    outputs = FitSH(in_file=study.dwi, mask_file=study.mask, sigma=SIGMA).run().outputs
    assert outputs.shells == [1000, 2500]
    assert "harmonics at b=200" in sidecar(outputs.out_file)["Notes"][0]
    assert outputs.out_file == outputs.coeff_files[1]
    assert Path(outputs.out_file).name == "sub-01_model-sh_param-signal_desc-b2500_dwimap.nii.gz"
    for i, shell in enumerate(outputs.shells):
        model = SphHarmModel(study.phantom.gtab, shell=shell)
        fit = model.fit(load(study.dwi), study.phantom.mask, noise=NoiseModel(SIGMA))
        np.testing.assert_allclose(load(outputs.coeff_files[i]), fit.shm_coeff, atol=0.01)
        np.testing.assert_allclose(load(outputs.gfa_files[i]), fit.gfa, atol=1e-5)
        np.testing.assert_allclose(load(outputs.md_files[i]), fit.md, atol=1e-7)
        parameters = sidecar(outputs.coeff_files[i])["Model"]["Parameters"]
        assert parameters["Smooth"] == pytest.approx(fit.smooth)
        assert (parameters["FitMethod"], parameters["SphericalHarmonicDegree"]) == ("ML", 4 + 2 * i)
        stem = outputs.fitted_files[i].removesuffix(".nii.gz")
        written = read_gradients(f"{stem}.bval", f"{stem}.bvec")
        np.testing.assert_allclose(written.gradients, model.fitted_gtab.gradients, atol=1e-3)


@pytest.mark.parametrize("interface", [FitSH, EstimateResponse, FitCSD])
def test_the_floor_is_not_removed_twice(interface):
    store(add_noise(1000 * fibre(WORLD, AXES), 20.0), WORLD, np.eye(4))
    corrected = FitSH(in_file="dwi.nii", sigma=20.0).run().outputs.fitted_files[0]
    with pytest.raises(InputError, match="noise floor twice"):
        interface(in_file=corrected, sigma=20.0).run()
    assert Path(interface(in_file=corrected).run().outputs.out_file).is_file()


def test_a_trace_image_changes_nothing():
    data = add_noise(1000 * fibre(WORLD, AXES), 20.0)
    store(data, WORLD, np.eye(4))
    interfaces = [kind(in_file="dwi.nii", sigma=20.0) for kind in (FitSH, FitCSD)]
    expected = [load(interface.run().outputs.out_file) for interface in interfaces]
    gtab = gradient_table(np.append(WORLD.bvals, 3000), bvecs=np.vstack([WORLD.bvecs, [1, 0, 0]]))
    gtab.bvecs[-1] = 0
    store(np.append(data, data.mean(axis=-1, keepdims=True), axis=-1), gtab, np.eye(4))
    for interface, image in zip(interfaces, expected, strict=True):
        with pytest.warns(DataWarning, match="trace"):
            np.testing.assert_allclose(load(interface.run().outputs.out_file), image, atol=1e-4)


def test_a_real_brain_gives_the_responses_of_its_tissues(real_data):
    folder = real_data / "brain_multishell"
    inputs = {"in_file": folder / "dwi.nii.gz", "mask_file": folder / "mask.nii.gz"}
    with pytest.warns(DataWarning, match="negative values"):
        outputs = EstimateResponse(multi_tissue=True, **inputs).run().outputs
    response = read_response(*outputs.response_files)
    axial, radial, _ = response.to_tuple(1000)[0]
    assert 1.3e-3 < axial < 2e-3
    assert 0.2e-3 < radial < 0.5e-3
    assert 0.65e-3 < np.log(response.gm[0] / response.gm[1]) / 1000 < 0.95e-3
    assert 2.6e-3 < np.log(response.csf[0] / response.csf[1]) / 1000 < 3.5e-3
