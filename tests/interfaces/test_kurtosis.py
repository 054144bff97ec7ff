import subprocess

import nibabel as nib
import numpy as np
import pytest

from nccflow import InputError, KurtosisModel, NoiseModel
from nccflow.core import beside
from nccflow.interfaces import FitKurtosis, FitTensor
from nccflow.workflows import init_dti_wf, init_dwi_wf, init_kspace_dwi_wf, run_workflow
from tests.support.commands import refuse, succeed
from tests.support.dataset import LINEAR, add_series, bids, table
from tests.support.kurtosis import SHELLS
from tests.support.study import SIGMA, load, save, sidecar, write_study

OBLIQUE = nib.eulerangles.euler2mat(*np.radians([20, -10, 35]))


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), shape=(14, 14, 4), shells=SHELLS)


def tables(study):
    return {"in_bval": study.bval, "in_bvec": study.bvec}


def test_the_maps_are_those_of_the_model(study):
    out = FitKurtosis(in_file=study.dwi, mask_file=study.mask, sigma=SIGMA).run().outputs
    model = KurtosisModel(study.phantom.gtab)
    fit = model.fit(load(study.dwi), study.phantom.mask, noise=NoiseModel(SIGMA))
    expected = {x: getattr(fit, x)() for x in ("mk", "ak", "rk", "mkt")}
    expected |= {x: getattr(fit, x) for x in ("kfa", "fa", "md", "ad", "rd", "flags")}
    expected |= {"out": fit.kt, "tensor": fit.lower_triangular()[..., None, :], "s0": fit.S0_hat}
    for name, values in expected.items():
        found = load(getattr(out, f"{name}_file"))
        np.testing.assert_allclose(found, values, atol=1e-3 * np.abs(values).max(), err_msg=name)
    assert sidecar(out.mk_file)["Model"]["Parameters"]["FitMethod"] == "ML"


def test_the_floor_is_removed_only_once(study):
    path = save("clean.nii", load(study.dwi))
    beside(path, ".json").write_text('{"NoiseFloor": "removed"}')
    inputs = {"in_file": path, "mask_file": study.mask, **tables(study)}
    plain = load(FitKurtosis(**inputs).run().outputs.mk_file)
    np.testing.assert_array_equal(
        load(FitKurtosis(**inputs, sigma=SIGMA).run().outputs.mk_file), plain
    )
    with pytest.raises(InputError, match="already denoised"):
        FitKurtosis(**inputs, sigma=SIGMA, kurtosis_method="ML").run()
    with pytest.raises(InputError, match="needs the noise"):
        FitKurtosis(in_file=study.dwi, kurtosis_method="ML").run()
    with pytest.raises(InputError, match="floor twice"):
        init_dwi_wf(kurtosis=True, kurtosis_method="ML")


@pytest.mark.needs("dwi2tensor")
@pytest.mark.parametrize("handedness", [1, -1])
def test_both_tensors_are_those_of_mrtrix3_on_an_oblique_image(study, handedness):
    gtab, mask = study.phantom.gtab, study.phantom.mask
    signal = KurtosisModel(gtab, "WLS").fit(study.phantom.signal, mask).predict(gtab)[4:10, 4:10]
    affine = nib.affines.from_matvec(OBLIQUE * [2 * handedness, 2.5, 3])
    path = save("dwi.nii", signal.astype("f4"), affine)
    inputs = {"tensor_format": "mrtrix", "kurtosis_method": "WLS", "inspect": False}
    out = FitKurtosis(in_file=path, **tables(study), **inputs).run().outputs
    command = ["dwi2tensor", path, "dt.mif", "-dkt", "dkt.mif", "-fslgrad", study.bvec, study.bval]
    subprocess.run([*command, "-quiet"], check=True)
    for name, ours in (("dt", out.tensor_file), ("dkt", out.out_file)):
        command = ["mrconvert", f"{name}.mif", f"{name}.nii", "-strides", ours, "-quiet"]
        subprocess.run(command, check=True)
        theirs = load(f"{name}.nii")
        np.testing.assert_allclose(load(ours), theirs, atol=1e-3 * np.abs(theirs).max())


def test_the_tensor_fit_says_what_high_shells_do_to_md(study, tmp_path):
    def fit(study=study, **inputs):
        path = FitTensor(in_file=study.dwi, mask_file=study.mask, **inputs).run().outputs.md_file
        return load(path)[study.phantom.mask], sidecar(path)["Notes"]

    (whole, (note,)), (usual, silence) = fit(), fit(max_b=1500)
    assert f"MD is {1 - np.median(whole / usual):.0%} lower" in note
    assert "--max-b 1500" in note and "--kurtosis" in note
    assert silence == fit(shells=[1000, 2000])[1] == []
    for shells in (((2000, 20),), ((1000, 4), (2000, 20)), ((100, 6), (2000, 20))):
        assert fit(write_study(tmp_path, shape=(14, 14, 4), shells=shells))[1] == []
    (note,) = fit(write_study(tmp_path, shape=(14, 14, 4), shells=((1000, 12), (2000, 12))))[1]
    assert "--kurtosis" not in note


def test_a_builder_offers_the_maps(study, tmp_path):
    workflow = init_dti_wf(tensor=False, kurtosis=True, kurtosis_method="WLS")
    workflow.base_dir, workflow.inputs.inputnode.in_file = str(tmp_path), study.dwi
    nodes = {node.name: node for node in run_workflow(workflow)}
    assert "tensor" not in nodes
    used = sidecar(nodes["kurtosis"].result.outputs.mk_file)["Model"]["Parameters"]
    assert (used["FitMethod"], used["RefitImplausible"]) == ("WLS", False)
    for method in ("sense", "nltv"):
        names = init_kspace_dwi_wf(method=method, kurtosis=True).list_node_names()
        assert any(name.endswith("dti_wf.kurtosis") for name in names)


def test_the_command_fits_kurtosis_alone_or_refuses(study, tmp_path):
    succeed("kurtosis", study.dwi, "out", "--no-denoise", "--sigma", SIGMA, "--n-coils", 1)
    (path,) = tmp_path.glob("out/*model-kurtosis_param-mk_dwimap.nii.gz")
    assert sidecar(path)["Model"]["Parameters"]["FitMethod"] == "ML"
    assert not list(tmp_path.glob("out/*model-tensor*"))
    refuse("needs b=0 and two shells", "run", write_study("one").dwi, "other", "--kurtosis")
    refuse("raise max_b", "kurtosis", study.dwi, "other", "--kurtosis-max-b", 1500)


def test_a_study_reports_kurtosis_and_its_notes(tmp_path):
    shells = ((1000, 15), (2000, 20), (4000, 6))
    add_series(tmp_path / "raw", "sub-01", shape=(16, 16, 4), shells=shells, n_b0=2)
    bids("raw", "out", *LINEAR, "--kurtosis")
    bids("raw", "out", "group")
    row = table(tmp_path / "out")["sub-01"]
    assert 0.5 < float(row["mk"]) < 0.9 and 0 <= float(row["refitted_percent"]) < 20
    (page,) = (x.read_text("utf-8") for x in tmp_path.glob("out/**/sub-01_report.html"))
    assert 'id="kurtosis"' in page and "Jensen JH" in page
    assert page.count("--max-b 1500") == page.count("leaves out b = 4000") == 1
