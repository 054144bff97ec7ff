import subprocess

import numpy as np
import pytest

from nccflow import DataWarning, InputError
from nccflow.io import read_kspace
from nccflow.io.kspace._arrays import read_cfl
from nccflow.metrics import snr
from nccflow.recon import reconstruct_series
from nccflow.simulate import make_coil_maps, radial_trajectory
from tests.support.kspace_files import blobs, fourier, noise, write_cfl
from tests.support.study import AFFINE, save

DATA = noise((3, 8, 6, 2, 5)).astype(np.complex64)


def as_bart(data):
    coils, x, y, slices, volumes = data.shape
    shape = (x, y, 1, coils, *[1] * 6, volumes, 1, 1, slices)
    return data.transpose(1, 2, 0, 4, 3).reshape(shape)


def as_numpy(path, array):
    np.save(path, array)
    return path


def test_every_format_gives_the_same_series(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=DATA, affine=AFFINE)
    files = {
        as_numpy(tmp_path / "a.npy", DATA): None,
        as_numpy(tmp_path / "b.npy", DATA.T): "vsyxc",
        tmp_path / "a.npz": None,
        write_cfl(tmp_path / "a", as_bart(DATA)): None,
        tmp_path / "a.hdr": None,
        save(tmp_path / "a.nii.gz", np.moveaxis(DATA, 0, -1)): None,
    }
    for path, axes in files.items():
        kspace = read_kspace(path, axes=axes)
        np.testing.assert_array_equal(kspace.data, DATA)
        assert kspace.oriented == (path.suffix in (".npz", ".gz"))
        if kspace.oriented:
            np.testing.assert_allclose(kspace.affine, AFFINE, atol=1e-5)


def test_side_files_are_arranged_like_the_k_space(tmp_path):
    mask, maps = DATA[:1].real > 0, DATA[..., :1]
    bart = read_kspace(
        write_cfl(tmp_path / "k", as_bart(DATA)),
        sampling=write_cfl(tmp_path / "mask", as_bart(mask)),
        coil_maps=write_cfl(tmp_path / "maps", as_bart(maps)),
    )
    numpy = read_kspace(
        as_numpy(tmp_path / "k.npy", DATA.T),
        axes="vsyxc",
        sampling=as_numpy(tmp_path / "mask.npy", mask[0].T),
        coil_maps=save(tmp_path / "maps.nii", np.moveaxis(maps[..., 0], 0, -1)),
    )
    for kspace in (bart, numpy):
        np.testing.assert_array_equal(kspace.arguments["sampling"], mask[0])
        np.testing.assert_array_equal(kspace.arguments["coil_maps"], maps[..., 0])


@pytest.mark.parametrize("axes", ["cyx", "xyc"])
def test_numpy_coil_maps_follow_the_axes(tmp_path, axes):
    maps, order = noise((3, 8, 8)), ["cxy".index(letter) for letter in axes]
    stored = maps.transpose(order)
    np.savez(tmp_path / "both.npz", kspace=stored, coil_maps=stored)
    path = as_numpy(tmp_path / "a.npy", stored)
    for kspace in (
        read_kspace(path, axes=axes, coil_maps=path),
        read_kspace(tmp_path / "both.npz", axes=axes),
    ):
        np.testing.assert_array_equal(kspace.arguments["coil_maps"].squeeze(), maps)


def test_only_a_trajectory_in_barts_units_implies_a_shape(tmp_path):
    points = np.pad(radial_trajectory(16, 8), [(0, 0), (0, 0), (0, 1)])
    samples = noise((2, *points.shape[:2]))
    cycles, halves = (
        write_cfl(tmp_path / f"t{n}", np.moveaxis(points / n, -1, 0)) for n in (1, 16)
    )
    radians = as_numpy(tmp_path / "t.npy", points * np.pi / 8)
    bart = write_cfl(tmp_path / "k", np.moveaxis(samples, 0, -1)[None])
    for path in (bart, as_numpy(tmp_path / "k.npy", samples)):
        assert read_kspace(path, trajectory=cycles).arguments["shape"] == (16, 16)
        assert "shape" not in read_kspace(path, trajectory=radians).arguments
        with pytest.raises(InputError, match=r"t16\.cfl .*--shape"):
            read_kspace(path, trajectory=halves)


def test_coils_on_the_last_axis_are_not_taken_for_lines(tmp_path):
    coils = fourier(make_coil_maps((32, 32), 4) * blobs((32, 32)))
    path = as_numpy(tmp_path / "a.npy", np.moveaxis(coils, 0, -1))
    with pytest.raises(InputError, match=r"32 coils.*--axes"):
        read_kspace(path)
    np.testing.assert_array_equal(read_kspace(path, axes="xyc").data[..., 0, 0], coils)


def test_a_complex_image_is_not_taken_for_k_space_in_silence(tmp_path):
    image = (1j * blobs((32, 32))).astype(np.complex64)
    read_kspace(save(tmp_path / "k.nii", fourier(image)))
    read_kspace(save(tmp_path / "point.nii", 1 + noise(image.shape, 0.01)))
    with pytest.warns(DataWarning, match=r"a\.nii looks like an image"):
        read_kspace(save(tmp_path / "a.nii", image))


def test_a_gradient_table_is_found_beside_the_file_and_counted(tmp_path):
    path = as_numpy(tmp_path / "a.npy", DATA)
    np.savetxt(tmp_path / "a.bval", [[0, 1000, 1000, 1000, 1000]])
    np.savetxt(tmp_path / "a.bvec", np.eye(3)[[0, 0, 1, 2, 0]].T)
    kspace = read_kspace(path, voxel_size=(2, 2, 3))
    np.testing.assert_array_equal(kspace.gtab.bvecs[1], [1, 0, 0])
    np.testing.assert_array_equal(np.abs(kspace.affine.diagonal()), [2, 2, 3, 1])
    with pytest.raises(InputError, match="5 entries but the image has 4"):
        read_kspace(as_numpy(path, DATA[..., :4]))


@pytest.mark.needs("bart")
def test_a_radial_scan_from_bart_gives_the_image_of_its_cartesian_scan(tmp_path):
    for command in (
        "traj -r -x 96 -y 41 wide",
        "scale 0.5 wide traj",
        "phantom -k -s 4 -t traj radial",
        "phantom -k -s 4 -x 48 grid",
        "fft -u -i 3 grid coils",
        "rss 8 coils image",
    ):
        subprocess.run(["bart", *command.split()], check=True, cwd=tmp_path)
    reference = np.abs(read_cfl(tmp_path / "image.cfl")).squeeze()
    for name, trajectory, method, least in (
        ("grid.cfl", None, "zero-filled", 30),
        ("radial.cfl", tmp_path / "traj.cfl", "nltv", 15),
    ):
        kspace = read_kspace(tmp_path / name, trajectory=trajectory)
        image = reconstruct_series(kspace.data, **kspace.arguments, method=method).image
        assert snr(reference, image.squeeze(), mask=reference > 0.05 * reference.max()) > least


@pytest.mark.parametrize("header", ["", "# Dimensions\n", "# Dimensions\n8 x", "# Dimensions\n0 4"])
def test_a_bad_bart_header_is_refused(tmp_path, header):
    path = write_cfl(tmp_path / "a", DATA)
    (tmp_path / "a.hdr").write_text(header)
    with pytest.raises(InputError, match=r"a\.hdr"):
        read_kspace(path)


def test_truncated_files_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=DATA)
    for path in (
        as_numpy(tmp_path / "a.npy", DATA),
        tmp_path / "a.npz",
        write_cfl(tmp_path / "a", DATA),
        save(tmp_path / "a.nii", DATA),
        save(tmp_path / "a.nii.gz", DATA),
    ):
        path.write_bytes(path.read_bytes()[:-1000])
        with pytest.raises(InputError, match=path.name):
            read_kspace(path)


@pytest.mark.parametrize(
    ("array", "arguments", "cause"),
    [
        (DATA.real, {}, "not k-space"),
        (np.array([{}]), {}, "pickled"),
        (DATA, {"axes": "cxy"}, "do not describe"),
        (DATA, {"axes": "cxxsv"}, "do not describe"),
        (noise((200, 200, 2)), {}, "200 coils"),
    ],
)
def test_an_array_that_is_not_k_space_is_refused(tmp_path, array, arguments, cause):
    with pytest.raises(InputError, match=f"a.npy .*{cause}"):
        read_kspace(as_numpy(tmp_path / "a.npy", array), **arguments)


def test_what_is_ambiguous_is_not_guessed(tmp_path):
    path = save(tmp_path / "a.nii", fourier(1 + noise((8, 8, 8), 0.1), 3))
    with pytest.raises(InputError, match="third axis"):
        read_kspace(path)
    assert read_kspace(path, axes="xyz").data.shape == (1, 8, 8, 8, 1, 1)
    with pytest.raises(InputError, match=r"dimensions \[4\]"):
        read_kspace(write_cfl(tmp_path / "a", DATA))
    np.savez(tmp_path / "a.npz", kspace=DATA, smaps=DATA)
    with pytest.warns(DataWarning, match="smaps"):
        read_kspace(tmp_path / "a.npz")
    with pytest.raises(InputError, match="convert a vendor's"):
        read_kspace(tmp_path / "meas.raw")
