"""Each script in workflows/ runs, and its result is compared with the truth."""

import runpy
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from nccflow import TensorModel
from tests.support.cluster import requests, require_slurm
from tests.support.kspace_files import diffusion_kspace
from tests.support.study import AFFINE, load, save, write_study

RECIPES = Path(__file__).parents[2] / "workflows"


def recipe(name, function="main"):
    return runpy.run_path(str(RECIPES / f"{name}.py"))[function]


def truth(phantom):
    return TensorModel(phantom.gtab).fit(phantom.signal, mask=phantom.mask)


def fa_error(folder, phantom):
    (path,) = folder.glob("*param-fa_dwimap.nii.gz")
    return np.median(np.abs(load(path) - truth(phantom).fa)[phantom.mask])


def test_streamlines_follow_the_true_fibres(tmp_path):
    study, out = write_study(tmp_path), tmp_path / "tracts.trk"
    recipe("dipy_tractography")(*map(str, (study.dwi, study.bval, study.bvec, study.mask, out)))
    lines, fit = nib.streamlines.load(out).streamlines, truth(study.phantom)
    assert len(lines) > 50
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    points = nib.affines.apply_affine(np.linalg.inv(AFFINE), np.vstack([x[1:] for x in lines]))
    voxels = tuple(np.clip(points.round().astype(int), 0, np.array(fit.fa.shape) - 1).T)
    fibres = fit.evecs[voxels][..., 0] @ (AFFINE[:3, :3] / nib.affines.voxel_sizes(AFFINE)).T
    cosines = np.abs(np.sum(steps * fibres, axis=1)) / np.linalg.norm(steps, axis=1)
    assert np.median(cosines[fit.fa[voxels] > 0.6]) > np.cos(np.radians(10))


def test_our_nodes_work_in_a_plain_workflow(tmp_path):
    study = write_study(tmp_path / "s1", "dwi")
    recipe("existing_workflow")(str(tmp_path), str(tmp_path / "out"), "s1")
    assert fa_error(tmp_path / "out/maps/_subject_s1", study.phantom) < 0.03


def test_the_correction_turns_the_gradient_back_with_the_head(tmp_path, monkeypatch):
    study = write_study(tmp_path, shape=(48, 40, 16), shells=((1000, 1),), n_b0=1)
    texture = np.random.default_rng(0).random(study.phantom.mask.shape) > 0.5
    head = ndimage.gaussian_filter(texture - 0.5, 3) * study.phantom.mask + 0.1 * study.phantom.mask
    turned = ndimage.rotate(head, 8, reshape=False, order=1, mode="nearest")
    monkeypatch.chdir(tmp_path)
    realign = recipe("preprocessing_slot", "realign")
    _, bvec = realign(save(study.dwi, np.stack([head, turned], axis=-1)), study.bvec)
    expected = nib.eulerangles.euler2mat(np.radians(-8)) @ study.phantom.gtab.bvecs[1]
    assert np.loadtxt(bvec)[:, 1] @ expected > np.cos(np.radians(1))


def test_the_fit_takes_the_gradients_of_the_correction(tmp_path):
    study = write_study(tmp_path, shells=((1000, 8),), n_b0=1)
    recipe("preprocessing_slot")(str(study.dwi), str(tmp_path / "out"))
    used = np.loadtxt(tmp_path / "out/results/sub-01_desc-preproc_dwi.bvec")
    np.testing.assert_allclose(used, np.loadtxt(next(tmp_path.rglob("realigned.bvec"))), atol=1e-5)
    assert fa_error(tmp_path / "out/results", study.phantom) < 0.15


@pytest.mark.parametrize("plugin", ["Linear", "SLURM"])
def test_a_study_goes_on_past_a_bad_subject(tmp_path, plugin, capsys):
    if plugin == "SLURM":
        require_slurm()
    bad, good = (write_study(tmp_path / name, "dwi") for name in ("bad", "good"))
    bad.bval.write_text("0 1000")
    out = tmp_path / "out"
    assert recipe("slurm_study")(str(out), bad.folder, good.folder, plugin=plugin) == 1
    assert f"series0.check: {bad.bval}" in capsys.readouterr().err
    assert fa_error(out / "good", good.phantom) < 0.03
    if plugin == "SLURM":
        jobs = {name: (cpus, megabytes) for name, cpus, megabytes, _ in requests(tmp_path)}
        assert (jobs["mask"][0], jobs["denoise"][0]) == (1, 2)
        assert 400 < jobs["mask"][1] < jobs["denoise"][1] < 1000


def test_k_space_becomes_tensors(tmp_path):
    phantom, kspace = diffusion_kspace((32, 32, 2), 8, 5, calibration=8, fraction=0.5)
    np.save(tmp_path / "a.npy", kspace)
    np.savetxt(tmp_path / "a.bval", phantom.gtab.bvals[None])
    np.savetxt(tmp_path / "a.bvec", phantom.gtab.bvecs.T)
    recipe("kspace_to_tensors")(str(tmp_path / "a.npy"), str(tmp_path / "out"))
    assert fa_error(tmp_path / "out/results", phantom) < 0.05
