import nibabel as nib
import numpy as np
import pytest
from nipype import IdentityInterface, MapNode, Merge, Node, Workflow

from nccflow.interfaces import BASE_GB, BrainMask, FitSH, MemoryEstimator, pipeline_gb
from nccflow.io import read_kspace
from nccflow.io.kspace._size import peek_kspace
from nccflow.workflows import init_dwi_wf, init_kspace_dwi_wf, run_workflow
from tests.support.kspace_files import lines_of, noise, write_cfl, write_ismrmrd
from tests.support.study import write_study


def test_every_node_that_is_submitted_declares_its_memory():
    for workflow in (init_dwi_wf(csd=True, kurtosis=True), init_kspace_dwi_wf()):
        for node in map(workflow.get_node, workflow.list_node_names()):
            is_light = isinstance(node.interface, IdentityInterface | Merge) or node.name == "check"
            if not is_light:
                assert node.ram_estimator is not None and hasattr(node.inputs, "num_threads")


def test_the_estimate_comes_from_the_header_alone(tmp_path):
    header, path = nib.Nifti1Header(), tmp_path / "large.nii"
    header.set_data_shape((145, 174, 145, 288))
    header.set_data_dtype("u1")
    header.set_data_offset(352)
    with path.open("wb") as file:
        file.write(header.binaryblock)
        file.truncate(352 + 145 * 174 * 145 * 288)  # Sparse, so it takes no space.
    node = init_dwi_wf(num_threads=2).get_node("denoise_wf.denoise")
    node.inputs.in_file = path
    series_gb = 4 * 145 * 174 * 145 * 288 / 2**30
    assert 4 * series_gb < node.mem_gb_runtime < pipeline_gb({"in_file": path}, 2) < 22


def test_a_lab_s_own_node_gets_an_estimate_unless_it_has_one(tmp_path):
    workflow, dwi = Workflow("lab", base_dir=str(tmp_path)), write_study(tmp_path).dwi
    workflow.add_nodes([
        Node(BrainMask(in_file=dwi), "plain"),
        Node(BrainMask(in_file=dwi), "declared", mem_gb=0.3),
    ])  # fmt: skip
    memory = {node.name: node.mem_gb for node in run_workflow(workflow, plugin="MultiProc")}
    assert memory["declared"] == 0.3 and memory["plain"] > BASE_GB


def test_a_map_node_needs_the_memory_of_its_largest_part(tmp_path):
    small, large = (write_study(tmp_path, str(n), shape=(n, 12, 4)).dwi for n in (12, 24))
    node = MapNode(FitSH(), ["in_file", "sh_order_max"], "each")
    node.inputs.trait_set(in_file=[small, large], sh_order_max=[2, 6])
    alone, estimate = FitSH(in_file=large, sh_order_max=6).inputs, MemoryEstimator(node)
    assert estimate(node.inputs) == estimate(alone) > estimate(FitSH(in_file=small).inputs)


@pytest.mark.parametrize("kind", ["npy", "npz", "cfl", "nii", "h5"])
def test_k_space_is_sized_as_it_is_read(tmp_path, kind):
    kspace, path = noise((4, 12, 10, 3, 1)).astype("c8"), tmp_path / f"a.{kind}"
    if kind == "npy":
        np.save(path, kspace)
    elif kind == "npz":
        np.savez_compressed(path, affine=np.eye(4), kspace=kspace)
    elif kind == "cfl":
        write_cfl(tmp_path / "a", np.moveaxis(kspace, 0, 2).reshape(12, 10, 1, 4, *[1] * 9, 3))
    elif kind == "nii":
        nib.Nifti1Image(np.moveaxis(kspace, 0, -1), np.eye(4)).to_filename(path)
    else:
        readouts = [x for n in range(3) for x in lines_of(kspace[..., n, 0], repetition=n)]
        write_ismrmrd(path, readouts, ((12, 10, 1), (120, 100, 5)))
    coils, x, y, slices, volumes = read_kspace(path).data.shape
    assert peek_kspace(str(path), None, None)[:3] == (coils, x * y, slices * volumes) == (4, 120, 3)
