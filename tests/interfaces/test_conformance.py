"""What every interface promises. A new class is covered as soon as it is in `__all__`.

An interface that reads a series runs on the study's files. Any other, and one that needs more
inputs, gets an entry in `EXAMPLES`: a function from the study to all of its inputs.
"""

import os
import pickle
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import IdentityInterface, JoinNode, MapNode, Node, Workflow
from nipype.interfaces.base import SimpleInterface
from threadpoolctl import threadpool_info

import nccflow
from nccflow import interfaces
from nccflow.core import beside
from nccflow.io._sidecars import read_sidecar
from nccflow.kernels import _threads
from nccflow.workflows import run_workflow
from tests.support.field_maps import write_field_map
from tests.support.heads import acquire, make_field, make_head, random_poses
from tests.support.kspace_files import diffusion_kspace
from tests.support.moving import distorted, write_run
from tests.support.study import AFFINE, SIGMA, save, write_study

pytestmark = pytest.mark.filterwarnings("ignore::nccflow.DataWarning")


def series(study):
    return {"in_file": study.dwi, "in_bval": study.bval, "in_bvec": study.bvec}


def fit(study):
    return {**series(study), "mask_file": study.mask, "sigma": SIGMA, "n_coils": 1}


def two_shells(study):
    return fit(write_study(study.folder, shape=(16, 16, 4), shells=((1000, 15), (2000, 20))))


def kspace(study):
    path = study.folder / "kspace.npy"
    np.save(path, diffusion_kspace((20, 20, 2), 3, SIGMA, calibration=8, fraction=0.6)[1])
    return {"in_file": path, "iterations": 6}


def moving(study):
    head = make_head((14, 16, 12), ((1000, 6),), 1)
    write_run(study.dwi, acquire(head, random_poses(head, 2)), AFFINE)
    return {**series(study), "phase_encoding": ["j"], "sigma": 9.0}


def opposed(study):
    head = make_head((14, 16, 12), ((1000, 6),), 1)
    write_run(study.dwi, distorted(head, "j"), AFFINE, "j")
    reverse = write_run(study.folder / "reverse.nii.gz", distorted(head, "j-"), AFFINE, "j-")
    return {
        **series(study),
        "reverse_file": reverse,
        "phase_encoding": ["j"],
        "readout_time": [0.05],
    }


def labelled(study):
    path = study.folder / "sub-01_model-tensor_param-s0_dwimap.nii.gz"
    return {"in_file": save(path, study.phantom.signal[..., 0]), "labels_file": study.mask}


def mapped(study):
    head = make_head((14, 16, 12), ((1000, 6),), 1)._replace(affine=AFFINE)
    write_run(study.dwi, distorted(head, "j"), AFFINE, "j")
    files = write_field_map(study.folder / "map", "signed", head, make_field(head, 25))
    return {**series(study), **files, "phase_encoding": ["j"], "readout_time": [0.05]}


EXAMPLES = {
    "AlignFieldMap": mapped,
    "CorrectSeries": moving,
    "EstimateField": opposed,
    "GemanYangRecon": kspace,
    "NLTVBregmanRecon": kspace,
    "NonLocalShrinkageRecon": kspace,
    "FitKurtosis": two_shells,
    "FitSH": fit,
    "FitTensor": fit,
    "RegionStatistics": labelled,
}


@pytest.fixture(scope="module", params=interfaces.__all__)
def cls(request):
    return getattr(interfaces, request.param)


@pytest.fixture(scope="module")
def inputs(cls, tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("in") / "é <script> 1", shape=(20, 20, 6))
    return EXAMPLES.get(cls.__name__, series)(study)


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*")}


def files(outputs):
    values = outputs.get_traitsfree().values()
    listed = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return sorted({Path(item) for item in listed if isinstance(item, str) and os.sep in item})


@pytest.fixture(scope="module")
def first_run(cls, inputs, tmp_path_factory):
    """One run in a node with one thread, and what could be seen of it from outside."""
    source, elsewhere = Path(inputs["in_file"]).parent, tmp_path_factory.mktemp("cwd")
    node = Node(cls(**inputs), "node", n_procs=1, base_dir=tmp_path_factory.mktemp("work"))
    seen = {"before": snapshot(source), "pools": [], "threads": set()}
    run = cls._run

    def observed(self):
        seen["threads"] = {library["num_threads"] for library in threadpool_info()}
        run(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(elsewhere)
        patch.setattr(cls, "_run", observed)
        patch.setattr(_threads, "ThreadPoolExecutor", lambda *a, **k: seen["pools"].append(a))
        outputs = node.run().outputs
    seen.update(after=snapshot(source), elsewhere=snapshot(elsewhere))
    return node, files(outputs), seen


def test_it_is_a_documented_simple_interface(cls):
    assert issubclass(cls, SimpleInterface)
    assert cls.__doc__
    for spec in (cls.input_spec(), cls.output_spec()):
        assert [name for name, trait in spec.items() if not trait.desc] == []


def test_a_bad_thread_count_is_refused(cls):
    with pytest.raises(Exception, match="num_threads"):
        cls(num_threads=0)


def test_it_pickles_before_and_after_a_run(cls, inputs, first_run):
    for interface in (cls(**inputs), first_run[0].interface):
        copy = pickle.loads(pickle.dumps(interface))
        assert copy.inputs.get_hashval() == interface.inputs.get_hashval()


def test_it_writes_only_in_its_working_directory(first_run):
    node, outputs, seen = first_run
    assert outputs
    assert all(path.is_file() and path.parent == Path(node.output_dir()) for path in outputs)
    assert seen["after"] == seen["before"]
    assert not seen["elsewhere"]


def test_one_process_means_one_thread(first_run):
    seen = first_run[2]
    assert seen["threads"] <= {1}
    assert not seen["pools"]


def test_images_are_finite_unscaled_and_keep_the_affine(inputs, first_run):
    for path in first_run[1]:
        if path.name.endswith(".nii.gz"):
            image = nib.load(path)
            assert image.get_data_dtype() != np.float64
            assert (image.dataobj.slope, image.dataobj.inter) == (1, 0)
            assert np.isfinite(image.dataobj).all()
            if str(inputs["in_file"]).endswith(".nii.gz"):
                np.testing.assert_allclose(image.affine, AFFINE, atol=1e-5)
                np.testing.assert_allclose(image.get_qform(), AFFINE, atol=1e-4)


def test_threads_change_no_byte_and_every_image_has_a_sidecar(cls, inputs, first_run, tmp_path):
    outputs = files(cls(**inputs, num_threads=3).run(cwd=str(tmp_path)).outputs)
    assert [path.name for path in outputs] == [path.name for path in first_run[1]]
    for path, first in zip(outputs, first_run[1], strict=True):
        assert path.read_bytes() == first.read_bytes(), path.name
        if path.name.endswith(".nii.gz"):
            sidecar = read_sidecar(path)
            assert sidecar["GeneratedBy"] == [{"Name": "nccflow", "Version": nccflow.__version__}]
            assert sidecar["Description"]
            assert Path(inputs["in_file"]).name in sidecar["Sources"]


def test_a_new_version_reruns_and_a_new_thread_count_does_not(cls, inputs, first_run, monkeypatch):
    def is_up_to_date(n_procs):
        node = Node(cls(**inputs), "node", n_procs=n_procs, base_dir=first_run[0].base_dir)
        node.config = first_run[0].config
        return node.is_cached()[1]

    assert is_up_to_date(n_procs=2)
    monkeypatch.setattr(nccflow, "__version__", "99.0")
    assert not is_up_to_date(n_procs=1)


def test_a_changed_sidecar_changes_the_hash(cls, inputs, tmp_path):
    source = Path(inputs["in_file"])
    copy = shutil.copytree(source.parent, tmp_path / "copy") / source.name
    spec = cls(**{**inputs, "in_file": copy}).inputs
    before = spec.get_hashval()[1]
    beside(copy, ".json").write_text('{"NoiseFloor": "removed"}')
    assert spec.get_hashval()[1] != before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize("runner", [Workflow.run, run_workflow])
@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_it_maps_iterates_and_joins(cls, inputs, first_run, tmp_path, plugin, runner):
    source = Path(inputs["in_file"])
    paths = [str(shutil.copy(source, tmp_path / f"{stem}_{source.name}")) for stem in "ab"]
    for path in paths:  # The nodes must find these themselves.
        for port in {"in_bval", "in_bvec"} & inputs.keys():
            shutil.copy(inputs[port], beside(path, inputs[port].suffix))
    shared = {port: x for port, x in inputs.items() if not port.startswith("in_")}
    mapped, iterated = MapNode(cls(**shared), ["in_file"], "map"), Node(cls(**shared), "each")
    mapped.inputs.in_file, iterated.iterables = paths, ("in_file", paths)
    joined = JoinNode(IdentityInterface(["files"]), "join", "each", ["files"])
    port = "out_file" if "out_file" in cls.output_spec.class_trait_names() else "sigma_file"
    workflow = Workflow("lab", base_dir=str(tmp_path))
    workflow.config["execution"].update(poll_sleep_duration=0.01, crashdump_dir=str(tmp_path))
    workflow.add_nodes([mapped])
    workflow.connect(iterated, port, joined, "files")

    done = {node.name: node.result.outputs for node in runner(workflow, plugin=plugin)}
    expected = Path(getattr(first_run[0].result.outputs, port))
    for outputs in (getattr(done["map"], port), done["join"].files):
        assert [Path(path).name for path in outputs] == [f"{x}_{expected.name}" for x in "ab"]
        assert all(Path(path).read_bytes() == expected.read_bytes() for path in outputs)
