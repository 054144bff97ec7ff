import nibabel as nib
import numpy as np
import pytest

from nccflow.cli import main
from nccflow.metrics import snr
from nccflow.recon._methods import METHODS, SENSE
from nccflow.simulate import spiral_directions
from tests.support.commands import refuse, succeed
from tests.support.kspace_files import (
    blobs,
    diffusion_header,
    fourier,
    lines_of,
    noise,
    write_cfl,
    write_ismrmrd,
)
from tests.support.study import load, sidecar

TRUTH = blobs((24, 20))
KSPACE = fourier(TRUTH) + noise(TRUTH.shape, 0.01)
SPACE = ((24, 20, 1), (48, 40, 2))


def test_the_methods_are_those_of_the_library():
    (flag,) = (p for p in main.commands["recon"].params if p.name == "method")
    assert set(flag.type.choices) == {*METHODS, SENSE}


@pytest.mark.parametrize("method", METHODS)
def test_each_method_writes_magnitude_and_phase(method, tmp_path):
    write_cfl(tmp_path / "é 1", KSPACE)
    succeed("recon", tmp_path / "é 1", tmp_path / "out", "--method", method, "--voxel-size=1,2,3")
    names = {
        f"é 1_part-{x}_desc-recon_dwi.{y}" for x in ("mag", "phase") for y in ("json", "nii.gz")
    }
    names |= {"é 1_report.html", "é 1_report.json"}
    assert {path.name for path in (tmp_path / "out").iterdir()} == names
    path = tmp_path / "out" / "é 1_part-mag_desc-recon_dwi.nii.gz"
    assert snr(TRUTH, load(path)[..., 0]) > 25
    assert nib.load(path).header.get_zooms() == (1, 2, 3)
    assert sidecar(path)["Reconstruction"]["Method"] == method
    assert not sidecar(path)["OrientationKnown"]
    assert "no geometry" in sidecar(path)["Warnings"][0]
    assert sidecar(path)["NoiseFloor"] == ("present" if method == "zero-filled" else "altered")


def test_a_fibre_keeps_its_direction_from_ismrmrd_to_the_tensor(tmp_path):
    directions = np.vstack([np.zeros(3), spiral_directions(6)])
    bvals, fibre = np.array([0, *[1000] * 6]), np.array([0.6, 0.64, 0.48])
    decay = np.exp(-bvals * (0.3e-3 + 1.4e-3 * (directions @ fibre) ** 2))
    frame = nib.eulerangles.euler2mat(0.5, 0.2, -0.3)
    axes = dict(zip(("read_dir", "phase_dir", "slice_dir"), frame.T, strict=True))
    lines = [
        line for n, x in enumerate(decay) for line in lines_of(x * KSPACE[None], set=n, **axes)
    ]
    path = write_ismrmrd(
        tmp_path / "a.h5", lines, SPACE, sequence=diffusion_header(bvals, directions)
    )
    succeed("recon", path, tmp_path / "first", "--tensor", "--method", "tv")
    assert load(tmp_path / "first" / "a_model-tensor_param-fa_dwimap.nii.gz")[12, 10, 0] > 0.75
    flags = ("--method", "tv", "--tensor-format", "mrtrix", "--max-b", 1500, "--b0-thres", 20)
    refuse("add --tensor", "recon", path, tmp_path / "direct", *flags)
    succeed("recon", path, tmp_path / "direct", "--tensor", *flags)
    magnitude = tmp_path / "first" / "a_part-mag_desc-recon_dwi.nii.gz"
    succeed("tensor", magnitude, tmp_path / "second", "--tensor-format", "mrtrix")
    assert not list((tmp_path / "second").glob("*denoised*"))
    for folder, threshold in (("second", 50), ("direct", 20)):
        (v1,) = (tmp_path / folder).glob("*param-v1*.nii.gz")
        assert abs(load(v1)[12, 10, 0] @ (fibre * [-1, -1, 1])) > np.cos(np.radians(1))
        assert sidecar(v1)["B0Threshold"] == threshold


def test_a_series_is_refined_jointly_unless_that_is_turned_off(tmp_path):
    np.save(tmp_path / "a.npy", KSPACE[None, :, :, None, None] * np.linspace(1, 0.5, 5))
    for flags, expected in (((), True), (("--no-joint",), False), (("--no-smooth-phase",), False)):
        succeed("recon", tmp_path / "a.npy", tmp_path / "out", "--force", *flags)
        used = sidecar(tmp_path / "out" / "a_part-mag_desc-recon_dwi.nii.gz")["Reconstruction"]
        assert used["Joint"] is expected


def test_links_give_their_own_names_and_neighbours(tmp_path):
    np.save(tmp_path / "a.npy", KSPACE[None, :, :, None, None] * [1, 0.5])
    (tmp_path / "a.b").write_text("0 0 0 0\n1 0 0 1000\n")
    (tmp_path / "objects").mkdir()
    for link in (tmp_path / "a.npy", write_cfl(tmp_path / "b", KSPACE)):
        link.symlink_to(link.rename(tmp_path / "objects" / f"key{link.suffix}"))
        succeed("recon", link, tmp_path / "out", "--method", "zero-filled")
    assert (tmp_path / "out" / "a_part-mag_desc-recon_dwi.bval").exists()
    assert (tmp_path / "out" / "b_part-mag_desc-recon_dwi.nii.gz").exists()


def test_other_results_are_replaced_only_with_force(tmp_path):
    command = ("recon", write_cfl(tmp_path / "a", KSPACE), tmp_path / "out")
    succeed(*command)
    succeed(*command, "--nprocs", 1)
    refuse("--force", *command, "--weight", 2)
    succeed(*command, "--weight", 2, "--force")


def test_a_refusal_is_one_sentence_and_leaves_nothing(tmp_path):
    out, path = tmp_path / "out", write_cfl(tmp_path / "a", KSPACE)
    refuse("does not exist", "recon", tmp_path / "b.npy", out)
    refuse("no option form", "recon", path, out, "--form", "exact")
    refuse("3 sizes", "recon", path, out, "--voxel-size", "2")
    shifted = write_cfl(tmp_path / "b", np.fft.ifftshift(KSPACE))
    refuse("b.cfl .*not centred", "recon", shifted, out)
    epi = write_ismrmrd(tmp_path / "epi.h5", lines_of(KSPACE[None]), SPACE, trajectory="epi")
    refuse("epi.h5 holds raw EPI", "recon", epi, out)
    assert not out.exists()
