import shutil
import subprocess
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.reconst.dti import from_lower_triangular
from nipype import Node, Workflow
from nipype.algorithms.misc import Gunzip
from nipype.interfaces.base import isdefined

from nccflow import InputError, TensorModel
from nccflow.core import beside
from nccflow.interfaces import FitTensor
from nccflow.models import TensorFlag
from nccflow.simulate import add_noise
from tests.support.study import SIGMA, load, save, sidecar, write_study
from tests.support.tensors import angle, signal_of, table

FIBRE = np.array([1.0, 1.0, 0.0]) / np.sqrt(2)
OBLIQUE = nib.eulerangles.euler2mat(*np.radians([20, -10, 15]))
AXES = {
    "LAS": np.diag([-1.0, 1, 1]),
    "RAS": np.eye(3),
    "PSL": np.array([[0.0, 0, -1], [-1, 0, 0], [0, 1, 0]]),
    "oblique RAS": OBLIQUE,
    "oblique LAS": OBLIQUE * [-1, 1, 1],
}


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), shape=(14, 14, 4), shells=((1000, 30),))


def fit(**inputs):
    return FitTensor(**inputs).run().outputs


def write_fibre(axes, gtab=None):
    """Write one fibre along the scanner's `FIBRE`; return the file and the axes of its bvecs."""
    gtab = gtab or table((1000, 30))
    signal = signal_of(0.3e-3 * np.eye(3) + 1.4e-3 * np.outer(FIBRE, FIBRE), gtab)
    bvec_axes = axes * [-np.sign(np.linalg.det(axes)), 1, 1]
    np.savetxt("fibre.bval", gtab.bvals[None])
    np.savetxt("fibre.bvec", (gtab.bvecs @ bvec_axes).T)
    data = add_noise(np.tile(signal, (4, 5, 6, 1)), 3.0)
    return save("fibre.nii", data, nib.affines.from_matvec(axes * [2, 2.5, 3])), bvec_axes


@pytest.mark.parametrize("stored", AXES)
@pytest.mark.parametrize("name", ["fsl", "mrtrix", "dipy", "ants"])
def test_every_format_holds_the_same_fibre(stored, name):
    path, bvec_axes = write_fibre(AXES[stored])
    out = fit(in_file=path, tensor_format=name)
    to_world = {"mrtrix": np.eye(3), "ants": AXES[stored]}.get(name, bvec_axes)
    lower = {"fsl": [0, 1, 3, 2, 4, 5], "mrtrix": [0, 3, 1, 4, 5, 2]}.get(name, range(6))
    image = nib.load(out.out_file)
    is_symmatrix = name in ("dipy", "ants")
    assert image.shape[3:] == ((1, 6) if is_symmatrix else (6,))
    assert image.header["intent_code"] == (1005 if is_symmatrix else 0)
    axis = np.linalg.eigh(from_lower_triangular(image.get_fdata()[..., lower]))[1][..., 2]
    assert angle(axis @ to_world.T, FIBRE).max() < 1
    assert angle(load(out.v1_file) @ to_world.T, FIBRE).max() < 1
    assert np.abs(load(out.color_fa_file) - load(out.fa_file)[..., None] * FIBRE).max() < 0.02


@pytest.mark.needs("dwi2tensor", "tensor2metric", "mrconvert")
@pytest.mark.parametrize("stored", AXES)
def test_mrtrix_agrees(stored):
    path, _ = write_fibre(AXES[stored])
    out = fit(in_file=path, tensor_format="mrtrix")

    def mrtrix(command, *arguments):
        subprocess.run([*command.split(), *arguments, "-quiet"], check=True)

    def theirs(name):
        """Read a map whichever way MRtrix3 ordered its axes."""
        mrtrix(f"mrconvert {name}.mif {name}.nii -strides", out.out_file)
        np.testing.assert_allclose(nib.load(f"{name}.nii").affine, nib.load(path).affine, atol=1e-4)
        return load(f"{name}.nii")

    mrtrix("dwi2tensor fibre.nii dt.mif -fslgrad fibre.bvec fibre.bval")
    np.testing.assert_allclose(load(out.out_file), theirs("dt"), atol=1e-6)
    metrics = "-fa fa.mif -adc md.mif -ad ad.mif -rd rd.mif -vector v1.mif -modulate none"
    mrtrix(f"tensor2metric {metrics}", out.out_file)
    for name in ("fa", "md", "ad", "rd"):
        np.testing.assert_allclose(load(getattr(out, f"{name}_file")), theirs(name), rtol=1e-4)
    assert angle(load(out.v1_file), theirs("v1")).max() < 0.01


def test_it_replaces_nipypes_dti_node(study, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from nipype.interfaces.dipy import DTI

    def run(interface):
        node = Node(interface(in_bval=study.bval, in_bvec=study.bvec, b0_thres=50), "dti")
        node.inputs.mask_file = study.mask
        unzip = Node(Gunzip(in_file=study.dwi), "unzip")
        workflow = Workflow(interface.__name__, base_dir=tmp_path)
        workflow.connect(unzip, "out_file", node, "in_file")
        workflow.config["execution"]["remove_unnecessary_outputs"] = False
        with warnings.catch_warnings():
            warnings.simplefilter("error" if interface is FitTensor else "ignore")
            return next(n for n in workflow.run().nodes if n.name == "dti").result.outputs

    assert set(DTI.input_spec().get()) <= set(FitTensor.input_spec().get())
    theirs, ours = run(DTI), run(FitTensor)
    for port, path in theirs.get().items():
        expected, found = load(path), load(getattr(ours, port))
        assert found.shape == expected.shape
        if port != "color_fa_file":  # Ours has the scanner's axes, and this image is oblique.
            assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected)


def test_the_maps_are_those_of_the_model(study):
    out = fit(in_file=study.dwi, mask_file=study.mask, fit_method="WLS", max_b=1200)
    model = TensorModel(study.phantom.gtab, "WLLS").fit(load(study.dwi), study.phantom.mask)
    names = [
        "fa",
        "md",
        "ad",
        "rd",
        "mode",
        "evals",
        "flags",
        "residual_variance",
        "fa_std",
        "md_std",
    ]
    expected = {name: getattr(model, name) for name in names}
    expected.update(s0=model.S0_hat, cone=model.cone_of_uncertainty())
    for name, values in expected.items():
        found = load(getattr(out, f"{name}_file"))
        np.testing.assert_allclose(found, values, atol=1e-5 * np.abs(values).max())
    assert sidecar(out.fa_file)["Model"]["Parameters"]["Shells"] == [0, 1000]
    assert not isdefined(out.chi_square_file)


def denoised(study, entries=""):
    for source in (study.dwi, study.bval, study.bvec):
        shutil.copy(source, ".")
    path = Path(study.dwi.name)
    beside(path, ".json").write_text(f'{{{entries}"NoiseFloor": "removed"}}')
    return path


def test_the_noise_floor_is_removed_exactly_once(study):
    def method(**inputs):
        return sidecar(fit(**inputs, mask_file=study.mask).out_file)["Model"]["Parameters"][
            "FitMethod"
        ]

    assert method(in_file=study.dwi) == "CNLS"
    assert method(in_file=study.dwi, sigma=SIGMA) == "PML"
    assert method(in_file=denoised(study), sigma=SIGMA) == "CNLS"
    for name in ("ML", "PML"):
        assert method(in_file=study.dwi, sigma=SIGMA, fit_method=name) == name
        with pytest.raises(InputError, match="already denoised"):
            method(in_file=denoised(study), sigma=SIGMA, fit_method=name)
        with pytest.raises(InputError, match=f"The {name} fit.*give sigma"):
            method(in_file=study.dwi, fit_method=name)


def test_the_errors_of_denoised_data_never_come_from_its_residuals(study):
    assert not isdefined(fit(in_file=denoised(study)).cone_file)
    given = load(fit(in_file=denoised(study), sigma=SIGMA).md_std_file)
    out = fit(in_file=denoised(study, f'"MedianSigma": {2 * SIGMA}, '))
    np.testing.assert_allclose(load(out.md_std_file), 2 * given, rtol=1e-5)
    assert not isdefined(out.chi_square_file)


def test_seven_volumes_and_bad_voxels_do_not_stop_it():
    path, _ = write_fibre(AXES["LAS"], table((1000, 6)))
    data = load(path).copy()
    data[0, 0, 0, 3], data[1, 0, 0] = np.nan, 0
    out = fit(in_file=save(path, data))
    assert all(np.isfinite(load(name)).all() for name in out.out_files if ".nii" in name)
    assert np.count_nonzero(load(out.flags_file) == TensorFlag.NOT_FITTED) == 2
    assert sidecar(out.flags_file)["FlaggedVoxels"]["NOT_FITTED"] == 2
    assert not isdefined(out.fa_std_file)
