import shutil
import sys

import h5py
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from nccflow import DataWarning, InputError
from nccflow.io import frame_matrix, read_kspace
from nccflow.io.kspace import peek_kspace
from nccflow.metrics import snr
from tests.support.commands import succeed
from tests.support.epi_scans import REVERSE, write_rows
from tests.support.kspace_files import inverse_fourier
from tests.support.siemens_files import b_matrices, write_siemens
from tests.support.small_epi import FULL, magnitudes, scanner
from tests.support.study import sidecar

LPS = np.array([[0, 0, 0], [0.6, -0.8, 0], [-0.48, 0.6, -0.64]])


@pytest.fixture(scope="module")
def made():
    result = scanner(siemens=True, calibration="epi", partial_fourier=0.75, centre=(6, 0, 0))
    return result, result.rows()


@pytest.mark.parametrize("modern", [True, False])
def test_a_file_gives_the_image_noise_and_table_of_its_conversion(made, modern, tmp_path):
    simulated, rows = made[0], made[1].copy()
    parameters = b_matrices([0, 1000, 2000], LPS)
    rows["head"]["user_int"] = parameters[rows["head"]["idx"]["repetition"]]
    paths = (
        write_siemens(tmp_path / "a.dat", simulated, rows, modern=modern, parameters=parameters),
        write_rows(tmp_path / "a.h5", simulated.header(), [rows]),
    )
    with pytest.warns(DataWarning, match="b-matrices"):
        own, converted = map(read_kspace, paths)
    images = [nib.Nifti1Image(magnitudes(x), x.affine) for x in (own, converted)]
    first, second = map(nib.as_closest_canonical, images)
    assert snr(first.get_fdata(), second.get_fdata()) > 60
    np.testing.assert_allclose(first.affine, second.affine, atol=1e-4)
    np.testing.assert_array_equal(own.arguments["noise_scan"], converted.arguments["noise_scan"])
    assert own.acquisition == converted.acquisition
    for kspace in (own, converted):
        np.testing.assert_array_equal(kspace.gtab.bvals, [0, 1000, 2000])
        world = kspace.gtab.bvecs @ frame_matrix(kspace.affine, "voxel", "world").T
        np.testing.assert_allclose(world, LPS * [-1, -1, 1], atol=2e-3)


def test_multiband_and_damaged_files_are_refused(made, tmp_path):
    path = tmp_path / "a.dat"
    write_siemens(path, *made, protocol={"sSliceAcceleration.lMultiBandFactor": 2})
    with pytest.raises(InputError, match="simultaneous multi-slice"):
        read_kspace(path)
    content = write_siemens(path, *made).read_bytes()
    assert read_kspace(path).gtab is None
    for damaged in (content[: len(content) // 2], b"", b"1 2 3\n" * 100, bytes(20000)):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="truncated, damaged"):
            read_kspace(path)


@pytest.mark.parametrize(("mode", "n_volumes"), [("0x1", 1), ("1", 1), ("0x100", 3), ("256", 3)])
def test_the_diffusion_mode_may_be_in_hexadecimal(tmp_path, mode, n_volumes):
    """Software VB writes it so. Averages of a scan that is not diffusion-weighted are merged."""
    simulated = scanner(siemens=True, ramps=False, navigators=False, **FULL)
    rows = simulated.rows()
    heads, counters = rows["head"], rows["head"]["idx"]
    for row in rows[heads["flags"] & REVERSE > 0]:
        samples = row["data"].view(np.complex64).reshape(simulated.sequence.coils, -1)
        samples[:] = samples[:, ::-1].copy()
    heads["flags"] &= ~np.uint64(REVERSE)
    counters["average"], counters["repetition"], counters["segment"] = counters["repetition"], 0, 0
    protocol = {"sDiffusion.ulMode": mode}
    path = write_siemens(tmp_path / "a.dat", simulated, rows, modern=False, protocol=protocol)
    assert read_kspace(path).data.shape[-1] == n_volumes


def test_a_user_s_protocol_name_does_not_make_a_scan_an_adjustment(made, tmp_path):
    path = write_siemens(tmp_path / "a.dat", *made, protocol={"tProtocolName": '"Adjusted_DTI"'})
    assert peek_kspace(str(path), None, None).images == 6
    write_siemens(path, *made, protocol={"tProtocolName": '"AdjCoilSens"'})
    with pytest.raises(InputError, match="no imaging readouts"):
        read_kspace(path)


def test_a_missing_extra_gives_the_line_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(InputError, match=r'pip install "nccflow\[siemens\]"'):
        read_kspace(tmp_path / "a.dat")


def root_sum_of_squares(kspace):
    return np.linalg.norm(inverse_fourier(kspace[..., 0, 0]), axis=0)


def water(image):
    return ndimage.binary_fill_holes(image > 0.35 * np.percentile(image, 95))


@pytest.fixture(scope="module")
def real(real_data):
    return {x: read_kspace(real_data / "kspace_siemens" / f"{x}.h5") for x in ("epi", "gre")}


@pytest.mark.parametrize("name", ["epi", "gre"])
def test_a_real_file_and_its_conversion_agree_and_have_the_air_on_top(real, real_data, name):
    pytest.importorskip("twixtools")
    own, converted = read_kspace(real_data / "kspace_siemens" / f"{name}.dat"), real[name]
    assert snr(magnitudes(converted), magnitudes(own)) > 80
    np.testing.assert_allclose(own.affine, converted.affine, atol=1e-3)
    assert own.oriented
    image = nib.as_closest_canonical(nib.Nifti1Image(magnitudes(own)[..., 0], own.affine))
    widths = water(ndimage.gaussian_filter(image.get_fdata()[..., 0], 1)).sum(axis=0)
    widths = widths[widths > 0]
    depth = len(widths) // 16
    assert widths[-1 - depth] > 1.3 * widths[depth]  # Air flattens the front of the round phantom.


def test_real_epi_has_a_faint_ghost_and_the_shape_of_the_gradient_echo(real):
    epi = root_sum_of_squares(real["epi"].data)
    gre = root_sum_of_squares(real["gre"].data[:, 40:120, 40:120])
    inside = water(epi)
    ghost = np.roll(inside, 40, axis=1) & ~ndimage.binary_dilation(inside, iterations=2)
    assert epi[ghost].mean() < 0.105 * epi[inside].mean()
    sizes = [np.ptp(np.argwhere(water(x)), axis=0) for x in (epi, gre)]
    np.testing.assert_allclose(*sizes, atol=1.5)
    np.testing.assert_allclose(real["epi"].affine, real["gre"].affine * [2, 2, 1, 1], atol=1e-3)
    others = (gre, gre[::-1], gre[:, ::-1], gre[::-1, ::-1], gre.T)
    assert np.argmax([np.corrcoef(epi.ravel(), x.ravel())[0, 1] for x in others]) == 0


def test_the_receiver_s_offset_confirms_the_direction_of_the_readout(real, real_data, tmp_path):
    """On the ramps, an off-centre image gains a phase whose sign tells left from right."""
    mirrored = shutil.copyfile(real_data / "kspace_siemens" / "epi.h5", tmp_path / "epi.h5")
    with h5py.File(mirrored, "r+") as file:
        rows = file["dataset/data"][:]
        rows["head"]["read_dir"] *= -1
        file["dataset/data"][:] = rows

    def fine_detail(kspace):
        spectrum = np.fft.rfft(root_sum_of_squares(kspace), axis=0)[24:]
        return spectrum / np.linalg.norm(spectrum)

    gre = fine_detail(real["gre"].data[:, 40:120, 40:120])
    right, wrong = (
        np.vdot(gre, fine_detail(x.data)).real for x in (real["epi"], read_kspace(mirrored))
    )
    assert right > wrong + 0.01


def test_the_command_writes_what_a_correction_needs(real_data, tmp_path):
    succeed("recon", real_data / "kspace_siemens" / "epi.h5", tmp_path, "--method", "zero-filled")
    found = sidecar(tmp_path / "epi_part-mag_desc-recon_dwi.nii.gz")
    # The scanner's default, from front to back, on an axis that points to the front.
    assert found["PhaseEncodingDirection"] == "j-"
    assert found["TotalReadoutTime"] == pytest.approx(79 * 0.56e-3)
    assert found["OrientationKnown"]
    assert not found["Warnings"]
