from pathlib import Path

import numpy as np
import pytest
from nipype import IdentityInterface, Node, Workflow

from nccflow import InputError, NoiseModel, denoise
from nccflow.workflows import (
    init_denoise_wf,
    init_dti_wf,
    init_dwi_wf,
    init_hardi_wf,
)
from tests.support.study import SIGMA, load, sidecar, write_study
from tests.support.workflows import nest, run, swapping_node, values

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


def method(path):
    return sidecar(path)["Model"]["Parameters"]["FitMethod"]


@pytest.fixture(scope="module")
def linear(study, tmp_path_factory):
    workflow = nest(init_dwi_wf(), tmp_path_factory.mktemp("w"), ["out_files"], in_file=study.dwi)
    return workflow, values(workflow.run("Linear"))[0]


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "forkserver", "spawn"])
def test_plain_multiproc_equals_linear_after_a_kernel_has_run(study, linear, tmp_path, context):
    denoise(load(study.dwi), NoiseModel(SIGMA), num_threads=2)
    workflow = nest(init_dwi_wf(), tmp_path, ["out_files"], in_file=study.dwi)
    (files,) = values(workflow.run("MultiProc", {"n_procs": 1, "mp_context": context}))
    assert len(files) > 20
    for ours, theirs in zip(files, linear[1], strict=True):
        assert Path(ours).read_bytes() == Path(theirs).read_bytes(), ours


def test_a_second_run_recomputes_nothing(linear):
    workflow, files = linear
    stamps = [Path(path).stat().st_mtime_ns for path in files]
    assert values(workflow.run("Linear"))[0] == files
    assert [Path(path).stat().st_mtime_ns for path in files] == stamps


@pytest.mark.parametrize(
    ("options", "methods", "n_denoised"),
    [
        ({}, ("CNLS", "gaussian"), 1),
        ({"denoise": False}, ("PML", "ML"), 0),
        ({"denoise": False, "likelihood": False}, ("CNLS", "gaussian"), 0),
    ],
)
def test_the_floor_is_removed_in_one_place(study, tmp_path, options, methods, n_denoised):
    ports = ["fa_file", "coeff_files", "out_files"]
    fa, coefficients, files = run(init_dwi_wf(**options), tmp_path, ports, in_file=study.dwi)
    assert (method(fa), method(coefficients[0])) == methods
    assert Path(fa).name == "sub-01_model-tensor_param-fa_dwimap.nii.gz"
    assert sum(path.endswith("denoised_dwi.nii.gz") for path in files) == n_denoised


@pytest.mark.parametrize("masked", [False, True])
def test_only_a_given_mask_limits_the_denoiser(study, tmp_path, masked):
    mask = {"mask_file": study.mask} if masked else {}
    (path,) = run(init_denoise_wf(), tmp_path, ["out_file"], in_file=study.dwi, **mask)
    assert load(path)[~study.phantom.mask].any() != masked


def test_the_fits_stand_alone_and_find_their_mask(study, tmp_path):
    inputs = {"in_file": study.dwi, "sigma": SIGMA}
    fa, mask = run(init_dti_wf(), tmp_path / "a", ["fa_file", "mask_file"], **inputs)
    assert method(fa) == "PML"
    np.testing.assert_array_equal(load(fa) > 0, load(mask) > 0)
    assert 0.9 < study.phantom.mask.sum() / load(mask).sum() < 1.1


@pytest.mark.filterwarnings("ignore::nccflow.DataWarning")
def test_the_hardi_workflow_can_end_in_fibre_odfs(study, tmp_path):
    workflow = init_hardi_wf(csd=True, sh_order_max=4)
    fods, responses = run(workflow, tmp_path, ["fod_files", "response_files"], in_file=study.dwi)
    assert load(fods[0]).shape[3] == 15
    assert np.loadtxt(responses[0]).ravel()[0] > 0


@pytest.mark.parametrize("as_workflow", [False, True])
def test_the_slot_takes_back_rotated_gradients(study, linear, tmp_path, as_workflow):
    step = swapping_node()
    if as_workflow:
        first = Node(IdentityInterface(["in_file", "in_bvec", "mask_file"]), "inputnode")
        last = Node(IdentityInterface(["out_file", "out_bvec", "mask_file"]), "outputnode")
        node, step = step, Workflow("correction")
        step.connect([
            (first, node, [("in_file", "in_file"), ("in_bvec", "in_bvec")]),
            (first, last, [("mask_file", "mask_file")]),
            (node, last, [("out_file", "out_file"), ("out_bvec", "out_bvec")]),
        ])  # fmt: skip
    ports = ["v1_file", "fa_file", "out_file"]
    v1, fa, series = run(init_dwi_wf(preproc=step, sh=False), tmp_path, ports, in_file=study.dwi)
    plain = load(next(path for path in linear[1] if "param-v1" in path))
    cosines = np.abs(np.sum(load(v1)[..., [1, 0, 2]] * plain, axis=-1))
    assert np.median(cosines[load(fa) > 0.3]) > 0.9999
    assert (method(fa), sidecar(series)["NoiseFloor"]) == ("CNLS", "removed")


def test_impossible_pipelines_are_refused_when_built():
    for name in ("ML", "PML"):
        with pytest.raises(InputError, match="twice"):
            init_dwi_wf(fit_method=name)
    with pytest.raises(InputError, match="after resampling"):
        init_dwi_wf(denoise=False, preproc=Workflow("eddy"))
    with pytest.raises(InputError, match="must take in_file and return out_file and out_bvec"):
        init_dwi_wf(preproc=Workflow("eddy"))


def test_threads_reach_the_scheduler():
    assert init_dwi_wf(num_threads=3).get_node("denoise_wf.denoise").n_procs == 3
