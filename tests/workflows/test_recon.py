import numpy as np
import pytest
from nipype import Node

from nccflow import InputError, TensorModel
from nccflow.interfaces import FitTensor, GemanYangRecon, NCCDenoise, NonLocalShrinkageRecon
from nccflow.recon import reconstruct
from nccflow.workflows import init_kspace_dwi_wf, init_recon_wf, run_workflow
from tests.support.kspace_files import blobs, diffusion_kspace, fourier, noise, write_cfl
from tests.support.study import load, sidecar

KSPACE = fourier(blobs((24, 20))) + noise((24, 20), 0.02)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kspace")
    phantom, kspace = diffusion_kspace((48, 48, 2), 8, 5, calibration=6)
    np.save(folder / "sub-01_dwi.npy", kspace)
    np.savetxt(folder / "sub-01_dwi.bval", phantom.gtab.bvals[None])
    np.savetxt(folder / "sub-01_dwi.bvec", phantom.gtab.bvecs.T)
    return phantom, folder / "sub-01_dwi.npy"


def run(workflow, in_file, folder, **arguments):
    workflow.base_dir = folder
    workflow.inputs.inputnode.in_file = str(in_file)
    return {node.name: node.result.outputs for node in run_workflow(workflow, **arguments)}


def test_undersampled_k_space_gives_tensors_with_half_the_error_of_zero_filling(scan, tmp_path):
    phantom, path = scan
    truth = TensorModel(phantom.gtab).fit(phantom.signal, mask=phantom.mask).fa
    errors = {}
    for method in ("zero-filled", "nltv"):
        outputs = run(init_kspace_dwi_wf(method=method), path, tmp_path / method)
        errors[method] = np.abs(load(outputs["tensor"].fa_file) - truth)[phantom.mask].mean()
    assert errors["nltv"] < 0.5 * errors["zero-filled"]
    assert outputs["tensor"].fa_file.endswith("sub-01_model-tensor_param-fa_dwimap.nii.gz")

    magnitude = outputs["recon"].out_file
    assert sidecar(magnitude)["NoiseFloor"] == "altered"
    for step in (
        NCCDenoise(in_file=magnitude),
        FitTensor(in_file=magnitude, fit_method="ML", sigma=5),
        FitTensor(in_file=magnitude, fit_method="PML", sigma=5),
    ):
        with pytest.raises(InputError, match="regularised"):
            step.run(cwd=str(tmp_path))


def test_tensors_are_refused_early_without_a_table_or_with_the_likelihood(tmp_path):
    for name in ("ML", "PML"):
        with pytest.raises(InputError, match=f"The {name} fit"):
            init_kspace_dwi_wf(fit_method=name)
    with pytest.raises(InputError, match="no gradient table"):
        run(init_kspace_dwi_wf(), write_cfl(tmp_path / "a", KSPACE), tmp_path)


@pytest.mark.parametrize(
    ("interface", "method", "options"),
    [
        (NonLocalShrinkageRecon, "nls", {"penalty": "lp", "p": 0.7, "smooth_phase": False}),
        (GemanYangRecon, "geman-yang", {"form": "exact", "weight": 3.0, "sigma": 0.05}),
    ],
)
def test_an_interface_passes_on_its_options(interface, method, options, tmp_path):
    path = write_cfl(tmp_path / "a", KSPACE)
    outputs = interface(in_file=path, **options).run(cwd=str(tmp_path)).outputs
    image = load(outputs.out_file) * np.exp(1j * load(outputs.phase_file))
    expected = reconstruct(KSPACE, method=method, **options)
    np.testing.assert_allclose(image[..., 0], expected, atol=1e-4)


def test_a_changed_bart_header_reruns_the_node(tmp_path):
    node = Node(GemanYangRecon(in_file=write_cfl(tmp_path / "a", KSPACE)), "recon")
    before = node.inputs.get_hashval()[1]
    (tmp_path / "a.hdr").write_text("# Dimensions\n20 24\n")
    assert node.inputs.get_hashval()[1] != before


def test_a_forked_worker_reconstructs_after_its_parent_has(tmp_path):
    points = np.indices(KSPACE.shape).transpose(1, 2, 0) - [12, 10]
    expected = reconstruct(KSPACE, trajectory=points, shape=KSPACE.shape, num_threads=2)
    np.savez(tmp_path / "a.npz", kspace=KSPACE, trajectory=points, shape=KSPACE.shape)
    fork = {"plugin": "MultiProc", "plugin_args": {"mp_context": "fork", "n_procs": 2}}
    outputs = run(init_recon_wf(), tmp_path / "a.npz", tmp_path, **fork)
    np.testing.assert_allclose(load(outputs["recon"].out_file)[..., 0], np.abs(expected), atol=1e-5)
