"""Each option of each step is changed in turn, and the guard must notice what that alters."""

import shutil

import numpy as np
import pytest
from nipype import IdentityInterface, Node

from nccflow import InputError
from nccflow.runner import init_kspace_file_wf, init_series_wf
from nccflow.simulate import add_noise, radial_trajectory
from nccflow.steps import (
    ALIGN,
    CORRECT,
    FITS,
    JOIN,
    KSPACE_STEPS,
    KURTOSIS,
    REGIONS,
    SERIES_STEPS,
    options_of,
)
from nccflow.workflows import run_workflow
from tests.support.field_maps import write_field_map
from tests.support.heads import make_field, make_head
from tests.support.kspace_files import diffusion_kspace, noise
from tests.support.moving import distorted, write_run
from tests.support.study import SIGMA, load, save, sidecar, write_study
from tests.support.workflows import swapping_node

pytestmark = pytest.mark.filterwarnings("ignore::nccflow.DataWarning")


def tables(folder, bvals, bvecs):
    """Return other tables for the three ports that take one."""
    np.savetxt(folder / "other.bval", 1.1 * bvals[None])
    np.savetxt(folder / "other.bvec", bvecs.T[[1, 0, 2]])
    np.savetxt(folder / "other.b", np.c_[bvecs[:, ::-1], bvals])
    return {
        f"in_{x}": folder / f"other.{y}" for x, y in (("bval",) * 2, ("bvec",) * 2, ("grad", "b"))
    }


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """The first options, another value for each option, and the folder of their results."""
    folder = tmp_path_factory.mktemp("series")
    study, twin = (
        write_study(folder / name, shape=(12, 12, 4), shells=((100, 2), (1000, 12), (2000, 16)))
        for name in "ab"
    )
    np.savetxt(study.bvec, 1.01 * study.phantom.gtab.bvecs.T)  # For bvec_norm to act on.
    data, gtab = load(study.dwi), study.phantom.gtab
    data[..., 9] = 0  # For the inspection to leave out.
    save(study.dwi, data)
    (folder / "response.txt").write_text("1000 -400 100\n")
    others = {
        **tables(folder, gtab.bvals, gtab.bvecs),
        "in_file": save(twin.dwi, data[::-1]),
        "b0_thres": 150,
        "bvec_norm": "scale",
        "allow_corrected": True,
        "inspect": False,
        "leave_out": [5],
        "mask_file": study.mask,
        "sigma": 2 * SIGMA,
        "n_coils": 2,
        "noise_file": save(folder / "noise.nii", add_noise(0 * data, 2 * SIGMA)),
        "phase_file": save(
            folder / "phase.nii", np.random.default_rng(0).uniform(-3.14, 3.14, data.shape)
        ),
        "prior": "tv",
        "weight": 2,
        "patch_size": 2,
        "preproc": swapping_node(),
        "denoise": False,
        "likelihood": False,
        "shells": [1000],
        "fit_method": "LLS",
        "max_b": 1500,
        "sh_order_max": 4,
        "sh_basis": "mrtrix",
        "smooth": 1,
        "multi_tissue": True,
        "fa_threshold": 0.4,
        "response_files": [folder / "response.txt"],
        "labels_file": save(folder / "labels.nii", 2 * load(study.mask)),
        "names_file": folder / "names.tsv",
        "anat_file": save(folder / "t1.nii", data[..., 0]),
    }
    (folder / "names.tsv").write_text("index\tname\n1\tbrain\n")
    options = {"in_file": study.dwi, "csd": True, "labels_file": study.mask}
    images(init_series_wf, options, folder / "out", folder / "work")
    return options, others, folder


def images(builder, options, out, work):
    workflow = builder(options, out)
    workflow.base_dir = str(work)
    run_workflow(workflow)
    return contents(out)


def contents(out):
    """The table of regions is guarded by way of their image, and so counts as a part of it."""
    found = {path.name: path.read_bytes() for path in out.glob("*.nii.gz")}
    for path in out.glob("*regions_stats.tsv"):
        found[path.name.replace("stats.tsv", "dseg.nii.gz")] += path.read_bytes()
    return found


def is_refused(builder, options, out):
    try:
        builder(options, out)
    except InputError as error:
        assert "add --force" in str(error)
        return True
    return False


@pytest.fixture(scope="module")
def corrected(tmp_path_factory):
    """The same for the options that join and correct, which need a head."""
    folder, head = tmp_path_factory.mktemp("corrected"), make_head((14, 16, 12), ((1000, 6),), 1)
    runs = [
        write_run(folder / f"{name}_dwi.nii.gz", distorted(head, way, seed), head.affine, way)
        for seed, (name, way) in enumerate([("sub-01", "j"), ("pa", "j-"), ("sub-01_b", "j-")])
    ]
    maps = write_field_map(folder / "map", "Hz", head, make_field(head, 25))
    others = {
        **maps,
        "correct": False,
        "reverse_file": runs[2],
        "phase_encoding": "j-",
        "readout_time": 0.02,
        "unring": True,
        "join": [runs[2]],
    }
    options = {"in_file": runs[0], "correct": True, "reverse_file": runs[1], "sh": False}
    images(init_series_wf, options, folder / "out", folder / "work")
    return options, others, folder


@pytest.fixture(scope="module")
def multishell(tmp_path_factory):
    """The same for the options of the kurtosis fit, which needs more directions."""
    folder = tmp_path_factory.mktemp("multishell")
    study = write_study(folder, shape=(12, 12, 4), shells=((1000, 8), (2000, 20), (3000, 6)))
    others = {"kurtosis_method": "WLS", "kurtosis_max_b": 2000, "tensor_format": "mrtrix"}
    options = {"in_file": study.dwi, "kurtosis": True, "sh": False}
    images(init_series_wf, options, folder / "out", folder / "work")
    return options, others, folder


@pytest.mark.slow
@pytest.mark.parametrize("name", options_of(SERIES_STEPS))
def test_whatever_an_option_alters_is_guarded_step_by_step(request, tmp_path, name):
    is_correction = name in options_of([JOIN, ALIGN, CORRECT])
    case = "multishell" if name in options_of([KURTOSIS]) else "series"
    options, others, folder = request.getfixturevalue("corrected" if is_correction else case)
    if name in ("correct", "phase_encoding"):  # The reversed images would be refused.
        options = {**options, "reverse_file": None}
    changed = {**options, name: others[name]}
    if name.startswith("fieldmap"):  # The reversed images would win.
        changed |= {"reverse_file": None, "fieldmap_file": others["fieldmap_file"]}
    new = images(init_series_wf, changed, tmp_path / "new", folder / "work")
    old = contents(folder / "out")
    altered = {file for file in new.keys() & old.keys() if new[file] != old[file]}
    assert bool(altered) == (name != "allow_corrected")  # It only lifts a refusal.
    assert is_refused(init_series_wf, changed, folder / "out") == (name != "allow_corrected")

    for step in (step for step in SERIES_STEPS if step.outputs):
        starts, alone = tuple(f"sub-01_{x}" for x in step.outputs), tmp_path / step.name
        alone.mkdir()
        for path in (folder / "out").iterdir():
            if path.name.startswith(starts):
                shutil.copy(path, alone)
        if any(file.startswith(starts) for file in altered):
            assert is_refused(init_series_wf, changed, alone), step.name
        elif name in options_of([*FITS, REGIONS]) and name not in options_of([step]):
            if step is REGIONS:  # It depends on every fit.
                continue
            assert not is_refused(init_series_wf, changed, alone), step.name


def test_the_lab_s_step_is_known_by_its_code_and_its_inputs(series, tmp_path):
    options = {**series[0], "csd": False, "sh": False}
    images(init_series_wf, {**options, "preproc": swapping_node()}, tmp_path, series[2] / "work")
    assert not is_refused(init_series_wf, {**options, "preproc": swapping_node()}, tmp_path)
    edited = swapping_node()
    edited.inputs.function_str = edited.inputs.function_str.replace("1e-3", "1e-2")
    other = Node(IdentityInterface(["in_file", "out_file", "out_bvec"]), "eddy")
    for step in (edited, other, None):
        assert is_refused(init_series_wf, {**options, "preproc": step}, tmp_path)


def test_an_option_that_no_step_describes_is_not_ignored(series, tmp_path):
    with pytest.raises(KeyError, match="debias"):
        init_series_wf({**series[0], "debias": True}, tmp_path)


@pytest.fixture(scope="module")
def kspace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kspace")
    phantom, values = diffusion_kspace((20, 20, 2), 6, 5, calibration=8, fraction=0.6)
    gtab = phantom.gtab

    def stored(name, array):
        (folder / name).parent.mkdir(exist_ok=True)
        np.save(folder / name, array)
        np.savetxt((folder / name).with_suffix(".bval"), gtab.bvals[None])
        np.savetxt((folder / name).with_suffix(".bvec"), gtab.bvecs.T)
        return folder / name

    others = {
        **tables(folder, gtab.bvals, gtab.bvecs),
        "in_file": stored("b/k.npy", 2 * values),
        "method": "tv",
        "weight": 2,
        "iterations": 3,
        "penalty": "l1",
        "form": "exact",
        "smooth_phase": False,
        "joint": False,
        "sigma": 9,
        "coil_maps_file": stored("maps.npy", noise((3, 20, 20))),
        "noise_file": stored("noise.npy", noise((3, 100))),
        "sampling_file": stored("sampling.npy", np.ones((20, 20))),
        "trajectory_file": stored("trajectory.npy", radial_trajectory(20, 20)),
        "trajectory_units": "radians",
        "shape": [20, 20],
        "axes": "cyxsv",
        "voxel_size": [1, 2, 3],
        "b0_thres": 5,
        "bvec_norm": "scale",
        "mask_file": save(folder / "mask.nii", phantom.mask.astype("u1")),
        "shells": [1000],
        "fit_method": "LLS",
        "max_b": 1500,
        "tensor_format": "mrtrix",
    }
    options = {"in_file": stored("a/k.npy", values), "tensor": True, "iterations": 2}
    firsts = {
        "nls": {**options, "method": "nls"},
        "geman-yang": {**options, "method": "geman-yang"},
    }
    for method, first in firsts.items():
        images(init_kspace_file_wf, first, folder / method, folder / "work")
    return firsts, others, folder


@pytest.mark.parametrize("name", options_of(KSPACE_STEPS))
def test_each_option_of_a_reconstruction_is_guarded(kspace, name):
    firsts, others, folder = kspace
    method = "geman-yang" if name == "form" else "nls"
    assert not is_refused(init_kspace_file_wf, firsts[method], folder / method)
    assert is_refused(init_kspace_file_wf, {**firsts[method], name: others[name]}, folder / method)


def test_a_reconstruction_may_go_on_to_tensors_without_force(kspace, tmp_path):
    options, work = kspace[0]["nls"], kspace[2] / "work"
    images(init_kspace_file_wf, {**options, "tensor": False}, tmp_path, work)
    images(init_kspace_file_wf, {**options, "max_b": 1500}, tmp_path, work)
    assert sidecar(tmp_path / "k_model-tensor_param-fa_dwimap.nii.gz")["Settings"]["max_b"] == 1500
