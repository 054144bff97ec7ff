import subprocess

import h5py
import nibabel as nib
import numpy as np
import pytest

from nccflow import DataWarning, InputError
from nccflow.io import frame_matrix, read_kspace
from nccflow.metrics import snr
from nccflow.recon import reconstruct_series
from nccflow.recon._operators import NonCartesian
from nccflow.simulate import make_coil_maps, radial_trajectory
from tests.support.kspace_files import (
    blobs,
    diffusion_header,
    fourier,
    lines_of,
    noise,
    write_ismrmrd,
)

TRUTH = blobs((24, 20))
KSPACE = fourier(TRUTH)[None]
SPACE = ((24, 20, 1), (48, 60, 5))
LINES = lines_of(KSPACE)
PARALLEL = (
    "<parallelImaging><accelerationFactor><kspace_encoding_step_1>2</kspace_encoding_step_1>"
    "<kspace_encoding_step_2>1</kspace_encoding_step_2></accelerationFactor>{}</parallelImaging>"
)
MULTIBAND = PARALLEL.format(
    "<multiband><spacing><dZ>20</dZ></spacing><deltaKz>0.5</deltaKz>"
    "<multiband_factor>2</multiband_factor><calibration>separable2D</calibration>"
    "<calibration_encoding>0</calibration_encoding></multiband>"
)
B0 = diffusion_header([0], [(0, 0, 0)])


def volumes(kspace, method="zero-filled"):
    result = reconstruct_series(kspace.data, **kspace.arguments, method=method)
    return kspace.to_volumes(result.image)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


@pytest.mark.needs("ismrmrd_generate_cartesian_shepp_logan")
@pytest.mark.parametrize(("acceleration", "method"), [(1, "zero-filled"), (2, "nltv")])
def test_the_reference_generator_with_noise_readout_and_oversampling(path, acceleration, method):
    flags = f"-m 48 -c 4 -n 0.01 -C -a {acceleration} -w 16 -o".split()
    subprocess.run(["ismrmrd_generate_cartesian_shepp_logan", *flags, path], check=True)
    with pytest.warns(DataWarning, match="does not orient"):
        kspace = read_kspace(path)
    assert kspace.arguments["noise_scan"].shape == (4, 96)
    np.testing.assert_allclose(nib.affines.voxel_sizes(kspace.affine), [6.25, 6.25, 6])
    image = volumes(kspace, method)
    assert image.shape == (48, 48, 1, acceleration)
    with h5py.File(path) as file:
        phantom, maps = (file["dataset"][x][0].view(np.complex64) for x in ("phantom", "csm"))
    truth = np.linalg.norm(maps * phantom, axis=0).T
    assert snr(truth, image[:, :, 0, -1], mask=truth > 0.01) > 25


def test_noise_and_auxiliary_readouts_stay_out_of_the_image(path):
    kinds = ("NOISE_MEASUREMENT", "NAVIGATION_DATA", "PHASECORR_DATA", "DUMMYSCAN_DATA")
    extra = [{"data": noise((1, 24), 50), "flags": [f"IS_{kind}"]} for kind in kinds]
    kspace = read_kspace(write_ismrmrd(path, extra + LINES[::-1] + extra, SPACE))
    np.testing.assert_allclose(volumes(kspace)[:, :, 0, 0], TRUTH, atol=1e-5)
    assert kspace.arguments["noise_scan"].shape == (1, 48)


def test_partial_echoes_shifted_counters_and_discarded_samples_find_their_place(path):
    wide = fourier(np.pad(TRUTH, [(12, 12), (0, 0)]))[None]
    padded = np.pad(wide[:, 8:, 3:], [(0, 0), (2, 1), (0, 0)], constant_values=99)
    lines = lines_of(padded, center_sample=18, discard_pre=2, discard_post=1)
    centre = "<minimum>0</minimum><maximum>16</maximum><center>7</center>"
    limits = f"<kspace_encoding_step_1>{centre}</kspace_encoding_step_1>"
    write_ismrmrd(path, lines, ((48, 20, 1), (96, 60, 5)), recon=SPACE, limits=limits)
    kspace = read_kspace(path)
    wide[:, :8] = wide[:, :, :3] = 0
    np.testing.assert_allclose(kspace.data[..., 0, 0], wide, atol=1e-5)
    assert snr(TRUTH, volumes(kspace, "nltv")[:, :, 0, 0]) > 25


def test_a_reduced_phase_resolution_is_reconstructed_on_the_wanted_matrix(path):
    lines = lines_of(KSPACE[:, :, 3:17])
    kspace = read_kspace(write_ismrmrd(path, lines, ((24, 14, 1), SPACE[1]), recon=SPACE))
    np.testing.assert_allclose(nib.affines.voxel_sizes(kspace.affine), [2, 3, 5])
    assert snr(TRUTH, volumes(kspace)[:, :, 0, 0]) > 20


def test_averages_are_merged_and_a_3d_scan_is_one_volume(path):
    truth = blobs((12, 10, 6))
    lines = [
        line
        for average, factor in enumerate((0.5, 1.5))
        for z, plane in enumerate(np.moveaxis(fourier(truth, 3), 2, 0))
        for line in lines_of(factor * plane[None], kspace_encode_step_2=z, average=average)
    ]
    kspace = read_kspace(write_ismrmrd(path, lines, ((12, 10, 6), (24, 20, 18))))
    np.testing.assert_allclose(volumes(kspace)[..., 0], truth, atol=1e-5)
    np.testing.assert_allclose(kspace.affine @ [6, 5, 3, 1], [0, 0, 0, 1])


def test_interleaved_oblique_slices_and_gradients_keep_their_place_in_the_world(path):
    frame = nib.eulerangles.euler2mat(0.4, -0.3, 0.2)[:, [1, 0, 2]]
    origin, lps = np.array([10.0, -20, 30]), np.array([[0, 0, 0], [0.6, 0.8, 0]])
    axes = dict(zip(("read_dir", "phase_dir", "slice_dir"), frame.T, strict=True))
    lines = [
        line
        for average, entry, counter in np.ndindex(2, 2, 3)
        for place in [(0, 2, 1)[counter]]
        for line in lines_of(
            KSPACE * (1 + place + 10 * entry),
            slice=counter,
            set=entry,
            average=average,
            position=origin + 6 * place * frame[:, 2],
            **axes,
        )
    ]
    kspace = read_kspace(
        write_ismrmrd(path, lines, SPACE, sequence=diffusion_header([0, 1000], lps))
    )
    expected = np.add.outer([1, 2, 3], [0, 10, 0, 10])
    np.testing.assert_allclose(volumes(kspace)[12, 10] / TRUTH[12, 10], expected, atol=1e-4)
    point = nib.affines.apply_affine(kspace.affine, [13, 12, 2])
    np.testing.assert_allclose(point * [-1, -1, 1], origin + frame @ [2, 6, 12], atol=1e-4)
    np.testing.assert_array_equal(kspace.gtab.bvals, [0, 1000, 0, 1000])
    world = frame_matrix(kspace.affine, "voxel", "world") @ kspace.gtab.bvecs[3]
    np.testing.assert_allclose(world, [-0.6, -0.8, 0], atol=1e-5)


def test_a_diffusion_table_without_its_counter_is_not_guessed(path):
    write_ismrmrd(path, LINES, SPACE, sequence=diffusion_header([0], [(0, 0, 0)], None))
    with pytest.warns(DataWarning, match="no diffusionDimension"):
        assert read_kspace(path).gtab is None


def test_a_table_beside_the_file_also_keeps_shots_and_averages_apart(tmp_path):
    def with_table(name, lines, **header):
        np.savetxt(tmp_path / f"{name}.b", [[1, 0, 0, 1000]] * 2)
        return write_ismrmrd(tmp_path / f"{name}.h5", lines, SPACE, **header)

    opposite = LINES + lines_of(-KSPACE, average=1)
    image = volumes(read_kspace(with_table("a", opposite)))
    np.testing.assert_allclose(image[:, :, 0], TRUTH[..., None] * [1, -1], atol=1e-5)
    with pytest.raises(InputError, match="multi-shot"):
        read_kspace(with_table("b", changed(LINES, segment=1)))
    too_short = with_table("c", LINES + lines_of(KSPACE, set=1), sequence=B0)
    np.testing.assert_array_equal(read_kspace(too_short).gtab.bvals, [1000, 1000])


def test_a_scan_that_was_stopped_early_names_its_empty_images(path):
    lines = LINES + lines_of(KSPACE, slice=1) + lines_of(KSPACE, repetition=1)
    with pytest.warns(DataWarning, match="1 of the 4 images"):
        read_kspace(write_ismrmrd(path, lines, SPACE))


def test_a_separate_calibration_scan_gives_maps_but_no_contrast(path):
    maps = make_coil_maps(TRUTH.shape, 6)
    lines = lines_of(fourier(maps * TRUTH), range(0, 20, 2))
    reference = fourier(7 * maps * (TRUTH > 0.1))
    lines += lines_of(reference, range(3, 17), flags=["IS_PARALLEL_CALIBRATION"])
    mode = PARALLEL.format("<calibrationMode>separate</calibrationMode>")
    kspace = read_kspace(write_ismrmrd(path, lines, SPACE, more=mode))
    assert snr(TRUTH, volumes(kspace, "nltv")[:, :, 0, 0]) > 25


@pytest.mark.parametrize("matrix", [24, 48])
def test_a_radial_scan_uses_its_stored_trajectory_and_keeps_its_size(path, matrix):
    truth, spokes = blobs((24, 24)), radial_trajectory(24, 30) / 24
    data = NonCartesian(2 * np.pi * spokes.reshape(-1, 2), truth.shape).forward(truth[None])
    lines = [
        {"data": samples[None], "traj": points, "kspace_encode_step_1": n}
        for n, (samples, points) in enumerate(zip(data.reshape(30, -1), spokes, strict=True))
    ]
    encoded, recon = (((n, n, 1), (48, 48, 5)) for n in (24, matrix))
    kspace = read_kspace(write_ismrmrd(path, lines, encoded, recon=recon, trajectory="radial"))
    step = matrix // 24
    np.testing.assert_allclose(nib.affines.voxel_sizes(kspace.affine)[:2], 2 / step)
    assert snr(truth, step * volumes(kspace, "nltv")[::step, ::step, 0, 0]) > 25


def test_the_header_may_leave_out_the_oversampling_of_the_readout(tmp_path):
    lines = lines_of(fourier(np.pad(TRUTH, [(12, 12), (0, 0)]))[None])
    for name, encoded in (("with", ((48, 20, 1), (96, 60, 5))), ("without", SPACE)):
        kspace = read_kspace(write_ismrmrd(tmp_path / f"{name}.h5", lines, encoded, recon=SPACE))
        np.testing.assert_allclose(volumes(kspace)[:, :, 0, 0], TRUTH, atol=1e-5)
        np.testing.assert_allclose(nib.affines.voxel_sizes(kspace.affine), [2, 3, 5])


def test_the_centre_line_of_a_siemens_readout_outranks_the_header(path):
    lines = lines_of(KSPACE[:, :, 5:], user=(0, 0, 0, 0, 0, 5, 0, 0))
    centre = "<minimum>0</minimum><maximum>14</maximum><center>10</center>"
    limits = f"<kspace_encoding_step_1>{centre}</kspace_encoding_step_1>"
    kspace = read_kspace(write_ismrmrd(path, lines, SPACE, limits=limits, vendor="SIEMENS"))
    np.testing.assert_allclose(kspace.data[..., 0, 0], KSPACE * (np.arange(20) >= 5), atol=1e-5)


@pytest.mark.parametrize("first", [0, 3])
def test_a_calibration_scan_may_have_its_own_line_numbers_and_matrix(path, first):
    coils = fourier(make_coil_maps(TRUTH.shape, 6) * TRUTH)
    block = lines_of(coils[:, 4:20, 4:16], flags=["IS_PARALLEL_CALIBRATION"])
    block = [{**line, "kspace_encode_step_1": first + n} for n, line in enumerate(block)]
    mode = PARALLEL.format("<calibrationMode>separate</calibrationMode>")
    write_ismrmrd(path, block + lines_of(coils, range(0, 20, 2)), SPACE, more=mode)
    assert snr(TRUTH, volumes(read_kspace(path), "sense")[:, :, 0, 0]) > 25


def test_noise_comes_from_another_group_or_another_file(path, tmp_path):
    samples = noise((1, 32))
    readouts = [{"data": samples, "flags": ["IS_NOISE_MEASUREMENT"]}]
    other = write_ismrmrd(tmp_path / "noise.h5", readouts, SPACE)
    write_ismrmrd(path, LINES, SPACE, group="dataset_2")
    with pytest.raises(InputError, match="no noise readouts"):
        read_kspace(path, noise_scan=path)
    from_file = read_kspace(path, noise_scan=other)
    from_group = read_kspace(write_ismrmrd(path, readouts, SPACE, group="dataset_1"))
    for kspace in (from_file, from_group):
        np.testing.assert_allclose(kspace.arguments["noise_scan"], samples, atol=1e-6)
    with pytest.raises(InputError, match="2 scans"):
        read_kspace(write_ismrmrd(path, LINES, SPACE, group="dataset_3"))


def test_the_orientation_of_an_unknown_vendor_is_said_to_be_in_doubt(path):
    with pytest.warns(DataWarning, match="mirrored or turned"):
        assert not read_kspace(write_ismrmrd(path, LINES, SPACE, vendor="Philips")).oriented


def changed(lines, every=2, **fields):
    return [{**line, **fields} if n % every else line for n, line in enumerate(lines)]


@pytest.mark.parametrize(
    ("lines", "header", "cause"),
    [
        (LINES, {"trajectory": "epi"}, "raw EPI"),
        (LINES, {"more": MULTIBAND}, "multiband"),
        (changed(LINES, segment=1), {"sequence": B0}, "multi-shot"),
        (lines_of(KSPACE, set=1), {"sequence": B0}, "diffusion encodings"),
        (LINES, {"trajectory": "spiral"}, "without 2 coordinates"),
        (LINES + LINES[:1], {}, "line twice"),
        (lines_of(KSPACE, center_sample=20), {}, "do not fit"),
        (changed(LINES, encoding_space_ref=1), {}, "several encoding spaces"),
        (changed(LINES, data=np.ones((2, 24))), {}, "numbers of channels"),
        (changed(LINES, slice=1, read_dir=(0, 1, 0), phase_dir=(1, 0, 0)), {}, "not parallel"),
        (
            [{**line, "slice": n, "position": (0, 0, n**2)} for n, line in enumerate(LINES)],
            {},
            "unevenly spaced",
        ),
        (lines_of(KSPACE, flags=["IS_NOISE_MEASUREMENT"]), {}, "no imaging readouts"),
    ],
)
def test_what_would_give_a_wrong_image_is_refused_by_name(path, lines, header, cause):
    write_ismrmrd(path, lines, SPACE, **header)
    with pytest.raises(InputError, match=f"scan.h5 .*{cause}"):
        read_kspace(path)


def test_a_damaged_file_or_header_is_refused(path):
    content = write_ismrmrd(path, LINES, SPACE).read_bytes()
    with h5py.File(path, "r+") as file:
        file["dataset/xml"][0] = b"<ismrmrdHeader><encoding/></ismrmrdHeader>"
    with pytest.raises(InputError, match="header of"):
        read_kspace(path)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="truncated"):
        read_kspace(path)


@pytest.mark.parametrize("first", [0, 4])
def test_calibration_that_repeats_the_image_s_lines_is_a_scan_of_its_own(path, first):
    coils = fourier(make_coil_maps(TRUTH.shape, 6) * TRUTH)
    block = lines_of(3j * coils[:, :, 4:16], flags=["IS_PARALLEL_CALIBRATION"])
    block = [{**line, "kspace_encode_step_1": first + n} for n, line in enumerate(block)]
    write_ismrmrd(path, block + lines_of(coils, range(0, 20, 2)), SPACE)
    assert snr(TRUTH, volumes(read_kspace(path), "sense")[:, :, 0, 0]) > 25


def test_slices_that_change_their_places_or_axes_between_volumes_are_named(path):
    def stack(heights, **fields):
        slices = (
            lines_of(KSPACE, slice=n, position=(0, 0, z), **fields) for n, z in enumerate(heights)
        )
        return [line for lines in slices for line in lines]

    with pytest.warns(DataWarning, match="5 mm apart"):
        read_kspace(write_ismrmrd(path, stack([0, 5]) + stack([5, 0], repetition=1), SPACE))
    turned = stack([0], repetition=1, read_dir=(-1, 0, 0), phase_dir=(0, -1, 0))
    with pytest.raises(InputError, match="phase encoding changes"):
        read_kspace(write_ismrmrd(path.with_name("turned.h5"), stack([0]) + turned, SPACE))
