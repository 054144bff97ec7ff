import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from nccflow import DataWarning, InputError
from nccflow.io import read_kspace
from nccflow.io.kspace import open_kspace, peek_kspace
from nccflow.io.kspace._ghosts import navigator_product
from nccflow.kernels._threads import map_items
from nccflow.metrics import snr
from nccflow.recon import reconstruct_series
from tests.support import epi_scans
from tests.support.epi_scans import CALIBRATION, NAVIGATOR, REVERSE, Scanner, write_rows
from tests.support.kspace_files import diffusion_header
from tests.support.small_epi import FULL, PLAIN, TRUTH, magnitudes, scanner


@pytest.fixture
def path(tmp_path):
    return tmp_path / "epi.h5"


@pytest.mark.slow
@pytest.mark.parametrize("navigators", [True, False])
@pytest.mark.parametrize(
    "changes",
    [
        FULL,
        {},
        {"acceleration": 3},
        {"calibration": "epi"},
        {"calibration": "segmented", "acceleration": 3},
        {"calibration": "embedded"},
        {"ramps": False, "descending": True},
        {"delay": -3.0, "eddy_phase": -0.8},
    ],
    ids=str,
)
def test_the_image_has_no_ghost(path, changes, navigators):
    kspace = read_kspace(scanner(navigators=navigators, **changes).write(path))
    assert snr(TRUTH, magnitudes(kspace)) > 35  # The noise alone gives 38 to 47 dB.


def resized(xml, space, matrix, fov):
    sizes = "<matrixSize><x>{}</x><y>{}</y><z>1</z></matrixSize>".format(*matrix)
    sizes += "<fieldOfView_mm><x>{}</x><y>{}</y><z>2</z></fieldOfView_mm>".format(*fov)
    return re.sub(f"(?<=<{space}>).*(?=</{space}>)", sizes, xml)


@pytest.mark.parametrize("calibration", ["gre", "segmented"])
def test_the_converter_s_default_header_gives_the_same_image(path, calibration):
    """It calls EPI Cartesian, includes the oversampling, and may not name the calibration."""
    made = scanner(siemens=True, calibration=calibration)
    rows, xml = made.rows(), resized(made.header(), "encodedSpace", (64, 36), (128, 72))
    usual = read_kspace(write_rows(path, made.header(), [rows]))
    xml = xml.replace(">epi<", ">cartesian<").replace(">separate<", ">other<")
    other = read_kspace(write_rows(path, xml, [rows]))
    assert snr(magnitudes(usual), magnitudes(other)) > 60
    assert other.acquisition == usual.acquisition


def test_phase_oversampling_is_cut_off_but_counts_in_the_readout_time(path):
    made = scanner()
    kspace = read_kspace(
        write_rows(path, resized(made.header(), "reconSpace", (32, 30), (64, 60)), [made.rows()])
    )
    assert snr(TRUTH[:, 3:33], magnitudes(kspace)) > 35
    assert kspace.acquisition["TotalReadoutTime"] == pytest.approx(36 * 300e-6, rel=0.04)


def test_a_header_that_asks_for_interpolation_gives_the_measured_resolution(path):
    made = scanner()
    xml = resized(made.header(), "reconSpace", (64, 72), (64, 72))
    kspace = read_kspace(write_rows(path, xml, [made.rows()]))
    assert snr(TRUTH, magnitudes(kspace)) > 35
    np.testing.assert_allclose(nib.affines.voxel_sizes(kspace.affine), 2)
    assert kspace.acquisition["TotalReadoutTime"] == pytest.approx(35 * 300e-6)


def test_a_ghost_that_drifts_is_followed_from_shot_to_shot(path):
    assert snr(TRUTH, magnitudes(read_kspace(scanner(drift=1.0).write(path)))) > 35


@pytest.mark.parametrize("method", ["sense", "nltv"])
def test_partial_fourier_only_blurs(path, method):
    kspace = read_kspace(scanner(partial_fourier=0.75).write(path))
    assert kspace.acquisition["PartialFourier"] == pytest.approx(0.75, abs=0.03)
    assert kspace.acquisition["ParallelReductionFactorInPlane"] == 2
    assert snr(TRUTH, magnitudes(kspace, method)) > 26


@pytest.mark.parametrize("siemens", [False, True])
@pytest.mark.parametrize("descending", [False, True])
def test_the_sidecar_predicts_how_far_off_resonance_moves_the_object(path, siemens, descending):
    def edges(hertz):
        changes = {"siemens": siemens, "descending": descending, "off_resonance": hertz}
        kspace = read_kspace(scanner(TRUTH[..., :1, :1], **changes).write(path))
        return np.diff(magnitudes(kspace), axis=1), kspace.acquisition

    (still, _), (moved, fields) = edges(0), edges(190)
    shift = max(range(-5, 6), key=lambda n: np.sum(np.roll(still, n, axis=1) * moved))
    sign = {"j": 1, "j-": -1}[fields["PhaseEncodingDirection"]]
    assert shift == pytest.approx(sign * 190 * fields["TotalReadoutTime"], abs=0.1)
    assert fields["TotalReadoutTime"] == pytest.approx(35 * 600e-6 / 2)


def test_an_off_centre_siemens_scan_lies_where_the_object_does(path):
    kspace = read_kspace(scanner(siemens=True, centre=(12, -8, 30)).write(path))
    places = (np.indices(TRUTH.shape[:3]).reshape(3, -1).T - [16, 18, 0]) * 2 + [12, -8, 30]
    voxels = nib.affines.apply_affine(np.linalg.inv(kspace.affine), places * [-1, -1, 1])
    found = magnitudes(kspace)[tuple((np.rint(voxels).astype(int) % TRUTH.shape[:3]).T)]
    assert snr(TRUTH, found.reshape(TRUTH.shape)) > 35


def test_averages_with_phases_of_their_own_stay_apart(path):
    made = scanner()
    rows = made.rows()
    counters = rows["head"]["idx"]
    counters["average"], counters["repetition"] = counters["repetition"], 0
    kspace = read_kspace(write_rows(path, made.header(), [rows]))
    assert snr(TRUTH, magnitudes(kspace)) > 35
    assert peek_kspace(str(path), None, None) == (8, 32 * 36, 6, 2)


def test_slices_read_one_at_a_time_give_the_same_series(path):
    scanner().write(path)
    np.testing.assert_array_equal(magnitudes(open_kspace(path)), magnitudes(read_kspace(path)))


def test_threads_may_read_slices_of_one_file_at_once(path):
    kspace = open_kspace(scanner().write(path))
    slices = map_items(kspace.slice_at, [0, 1] * 30, 4)
    np.testing.assert_array_equal(slices, [kspace.slice_at(0), kspace.slice_at(1)] * 30)


def test_a_stored_trajectory_stands_in_for_the_timing(path):
    made = scanner()
    rows, k = made.rows(), epi_scans.sample_positions(64, 0).astype("f4")
    xml = made.header().replace("rampUpTime", "other")
    with pytest.warns(DataWarning, match="no timing"):
        assert snr(TRUTH, magnitudes(read_kspace(write_rows(path, xml, [rows])))) < 20
    for row in rows:
        if row["head"]["number_of_samples"] == len(k):
            row["traj"] = -k if row["head"]["flags"] & REVERSE else k
    assert snr(TRUTH, magnitudes(read_kspace(write_rows(path, xml, [rows])))) > 35


def test_a_shot_that_was_broken_off_is_left_out(path):
    made = scanner()
    with pytest.warns(DataWarning) as caught:
        image = magnitudes(read_kspace(write_rows(path, made.header(), [made.rows()[:-11]])))
    assert "within an echo train" in str(caught[0].message)
    assert "1 of the 6 images" in str(caught[1].message)
    assert not image[..., 1, 2].any()


def test_opposite_phase_encoding_in_one_file_names_no_direction(path):
    up, down = (scanner(descending=x, **FULL) for x in (False, True))
    later = down.rows()
    later["head"]["idx"]["repetition"] += 3
    with pytest.warns(DataWarning, match="opposite directions"):
        kspace = read_kspace(write_rows(path, up.header(), [up.rows(), later]))
    assert "PhaseEncodingDirection" not in kspace.acquisition


@pytest.mark.parametrize("n_volumes", [1, 3])
@pytest.mark.parametrize("reference", [False, True])
def test_a_conversion_that_lost_its_multiband_factor_is_still_refused(path, n_volumes, reference):
    made = scanner(TRUTH[..., :n_volumes], siemens=True, **FULL)
    limits = "<slice><minimum>0</minimum><maximum>1</maximum><center>0</center></slice>"
    xml = made.header().replace("</encodingLimits>", limits + "</encodingLimits>")
    rows = made.rows()
    assert read_kspace(write_rows(path, xml, [rows])).data.shape[-2] == 2
    counters = rows["head"]["idx"]
    # The single-band reference shares the counters of the first volume.
    blocks = [rows[counters["repetition"] == 0]] * reference + [rows[counters["slice"] == 0]]
    named = "a line twice" if reference and n_volumes == 1 else "multiband"
    with pytest.raises(InputError, match=named):
        read_kspace(write_rows(path, xml, blocks))


def test_what_cannot_be_corrected_is_refused_by_name(path):
    def refuse(cause, xml, rows):
        with pytest.raises(InputError, match=cause):
            read_kspace(write_rows(path, xml, [rows]))

    made = scanner(**FULL)
    weighted = made.header(diffusion_header([0, 1000, 1000], np.eye(3), "repetition"))
    rows = made.rows()
    counters = rows["head"]["idx"]
    counters["segment"] = counters["kspace_encode_step_1"] % 4 // 2
    refuse("multi-shot diffusion", weighted, rows)
    counters["segment"] = 0
    refuse("does not fit its gradient", made.header().replace(">320<", ">20<"), rows)
    # A reference volume with every slice, then one shot for each pair of slices.
    refuse("multiband", weighted, rows[(counters["slice"] == 0) | (counters["repetition"] == 0)])
    made = scanner(calibration=None)
    rows = made.rows()
    refuse("neither navigators nor", made.header(), rows[rows["head"]["flags"] & NAVIGATOR == 0])


@pytest.mark.parametrize("calibration", ["gre", "epi"])
def test_a_calibration_scan_is_matched_to_the_slices_by_its_geometry(path, calibration):
    made = Scanner(TRUTH, 0.001, replace(PLAIN, calibration=calibration), (2, 2, 20))
    rows = made.rows()
    heads, own = rows["head"], rows["head"]["flags"] & CALIBRATION > 0
    usual = magnitudes(read_kspace(write_rows(path, made.header(), [rows])))
    heads["idx"]["slice"][own] = 1 - heads["idx"]["slice"][own]
    assert snr(usual, magnitudes(read_kspace(write_rows(path, made.header(), [rows])))) > 60
    heads["position"][own, 2] += 20
    with pytest.raises(InputError, match="places of 1 of its 2 slices"):
        read_kspace(write_rows(path, made.header(), [rows]))
    heads["read_dir"][own] *= -1
    with pytest.raises(InputError, match="other axes"):
        read_kspace(write_rows(path, made.header(), [rows]))


@pytest.mark.parametrize("changes", [FULL, {"calibration": "epi"}], ids=str)
def test_a_large_phase_without_navigators_does_not_wrap_the_head(path, changes):
    made = scanner(TRUTH[..., :1, :], navigators=False, eddy_phase=2.0, **changes)
    assert snr(made.signal, magnitudes(read_kspace(made.write(path)))) > 35


@pytest.mark.parametrize("count", [3, 4, 40])
def test_off_resonance_cancels_in_any_train_of_navigators(count):
    backwards = np.arange(count) % 2 == 1
    profiles = np.exp(1j * (0.4 * backwards + 0.2 * np.arange(count)))[:, None, None]
    assert np.angle(navigator_product(profiles, backwards)) == pytest.approx(0.4)


def test_a_ghost_that_cannot_be_measured_is_not_left_in_the_image(path):
    with pytest.raises(InputError, match="2 coils cannot tell"):
        read_kspace(scanner(coils=2, navigators=False).write(path))
    made = scanner(calibration=None)
    rows = made.rows()
    lost = (rows["head"]["flags"] & NAVIGATOR > 0) & (rows["head"]["idx"]["slice"] == 1)
    with pytest.raises(InputError, match="neither navigators nor"):
        read_kspace(write_rows(path, made.header(), [rows[~lost]]))


def test_lines_that_run_against_their_flags_are_named(path):
    made = scanner(TRUTH[..., :1, :1], ramps=False, **FULL)
    rows = made.rows()
    unflagged = rows.copy()
    unflagged["head"]["flags"] &= ~np.uint64(REVERSE)
    with pytest.warns(DataWarning, match="against its flag"):
        open_kspace(write_rows(path, made.header().replace(">epi<", ">cartesian<"), [unflagged]))
    for row in rows[rows["head"]["flags"] & REVERSE > 0]:
        samples = row["data"].view(np.complex64).reshape(PLAIN.coils, -1)
        samples[:] = samples[:, ::-1].copy()
    with pytest.warns(DataWarning, match="against its flag"):
        open_kspace(write_rows(path, made.header(), [rows]))


def test_shots_without_a_counter_and_lost_lines_are_told_apart(path):
    made = scanner(navigators=False, noise_scan=False, **FULL)
    rows = made.rows()
    trains = rows.reshape(-1, made.height)
    interleaved = np.hstack([trains[:, start::3] for start in range(3)]).ravel()
    with pytest.raises(InputError, match="multi-shot"):
        open_kspace(write_rows(path, made.header(), [interleaved]))
    with pytest.raises(InputError, match="missing or out of order in 1 of its 6"):
        open_kspace(write_rows(path, made.header(), [np.delete(rows, 50)]))
    by_direction = np.hstack([trains[:, ::2], trains[:, 1::2]]).ravel()
    assert open_kspace(write_rows(path, made.header(), [by_direction])).data.shape[-1] == 3


@pytest.mark.parametrize("acceleration", [2, 3])
def test_a_ghost_in_the_calibration_scan_does_not_amplify_the_noise(path, acceleration):
    head = np.pad(TRUTH[..., :1, :1], [(0, 0), (6, 6), (0, 0), (0, 0)])

    def noise_in_head(radians):
        made = scanner(head, coils=12, calibration="segmented", acceleration=acceleration)
        rows = made.rows()
        heads = rows["head"]
        first_shot = heads["idx"]["kspace_encode_step_1"] % acceleration == 0
        for row in rows[first_shot & (heads["flags"] & (CALIBRATION | NAVIGATOR) == CALIBRATION)]:
            row["data"].view(np.complex64)[:] *= np.exp(1j * radians)
        kspace = read_kspace(write_rows(path, made.header(), [rows]))
        result = reconstruct_series(kspace.data, **kspace.arguments, method="sense")
        assert result.image[head > 0.1].all()
        return np.percentile(result.sigma[head[..., 0] > 0.1], 90)

    assert noise_in_head(0.3) < 2 * noise_in_head(0)


@pytest.mark.parametrize(
    ("navigators", "flag"), [(True, NAVIGATOR), (False, REVERSE), (False, CALIBRATION)]
)
def test_lines_that_measure_the_ghost_must_be_finite(path, navigators, flag):
    made = scanner(TRUTH[..., :1, :1], navigators=navigators)
    rows = made.rows()
    rows["data"][np.flatnonzero(rows["head"]["flags"] & flag)[-1]][5] = np.nan
    with pytest.raises(InputError, match="NaN or infinity"):
        read_kspace(write_rows(path, made.header(), [rows]))


def test_zero_filling_says_that_it_does_not_unfold(path):
    signal = TRUTH[..., :1, :1]
    magnitudes(read_kspace(scanner(signal, acceleration=1).write(path)), "zero-filled")
    with pytest.warns(DataWarning, match="does not unfold"):
        magnitudes(read_kspace(scanner(signal).write(path)), "zero-filled")
