"""`--correct` and `--join`, from the command line to the files."""

import json
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nccflow import DataWarning, TensorModel
from nccflow.core import beside
from nccflow.core.shells import subtable
from nccflow.correction import Run
from nccflow.io import Results, open_acquired, open_series
from nccflow.simulate import add_noise
from tests.support.cluster import requests, require_slurm
from tests.support.commands import refuse, succeed, tensor_map
from tests.support.dataset import LINEAR, bids, results, table
from tests.support.gliding import acquired, glides, slice_times
from tests.support.heads import acquire, make_field, make_head, pose, random_poses
from tests.support.moving import distorted, restore, write_run
from tests.support.study import load, save, sidecar

LOST = (7, 8, 0.8)


@pytest.fixture(scope="module")
def head(request):
    return make_head(getattr(request, "param", (28, 32, 22)), ((1000, 12),), 1)


@pytest.fixture(scope="module")
def tiny():
    return make_head((14, 16, 12), ((1000, 12),), 1)


@pytest.fixture(scope="module")
def scans(head):
    ap = distorted(head, "j-", poses=random_poses(head, 3), losses=[LOST], snr=30)
    return ap, distorted(head, "j", seed=5, snr=15, gains=1.3)


@pytest.fixture
def pair(head, scans, tmp_path):
    runs = zip(("ap", "pa"), scans, ("j-", "j"), strict=True)
    return [write_run(tmp_path / f"{name}.nii.gz", x, head.affine, way) for name, x, way in runs]


def warned(result):
    """Return the warnings, less the one for the motion that these heads are given."""
    return re.sub(".*The subject moved by.*\n", "", result.stderr)


def read(out, stem):
    return Results([x for x in out.iterdir() if x.suffix != ".json"], stem)


def fa_error(head, out):
    truth, deep = TensorModel(head.gtab).fit(head.signal, mask=head.mask).fa, head.mask
    return np.sqrt(
        np.mean((load(tensor_map(out, "fa")) - truth)[ndimage.binary_erosion(deep)] ** 2)
    )


# Voxels of 5 mm. With coarser ones, the angle between the shell and b=0 is known only to a degree.
@pytest.mark.slow
@pytest.mark.parametrize("head", [(36, 42, 28)], indirect=True)
def test_one_command_goes_from_raw_images_to_corrected_maps(head, scans, pair, tmp_path):
    out, plain = tmp_path / "out", tmp_path / "plain"
    assert not warned(succeed("run", pair[0], out, "--correct", "--reverse-pe", pair[1]))
    assert "--correct" in succeed("tensor", pair[0], plain).stderr
    assert fa_error(head, out) < 0.6 * fa_error(head, plain)
    assert not list(plain.glob("*preproc*"))

    found = read(out, "ap")
    field, truth = found.volume("desc-preproc_fieldmap")[head.mask], make_field(head, 25)[head.mask]
    assert np.std(field - truth) < 0.4 * np.std(truth)
    columns = found.columns("desc-confounds_timeseries")
    turns = np.transpose([columns[f"rot_{axis}"] for axis in "xyz"])
    errors = turns - Rotation.from_matrix(scans[0].poses[:, :3, :3]).as_rotvec()
    assert np.degrees(np.abs(errors)).mean() < 0.5
    replaced = found.sidecars["desc-preproc_dwi"]["Correction"]["ReplacedSlices"]
    assert list(LOST[:2]) in replaced and columns["replaced_slices"].sum() == len(replaced)
    assert columns.keys() <= found.sidecars["desc-confounds_timeseries"].keys()
    assert found.sidecars["desc-preproc_dwi"]["NoiseFloor"] == "removed"
    sigma = found.median("model-noise_param-sigma_desc-preproc_dwimap", head.mask)
    assert sigma == pytest.approx(found.sidecars["desc-denoised_dwi"]["MedianSigma"], rel=0.1)
    assert "model-tensor_param-fastd_dwimap" in found
    assert not any("npz" in name for name in found.sidecars["desc-preproc_dwi"]["Sources"])
    unaligned = read(plain, "ap").median("model-noise_param-sigma_dwimap", head.mask)
    assert abs(sigma - scans[0].sigma) < 0.7 * abs(unaligned - scans[0].sigma)
    page = (out / "ap_report.html").read_text("utf-8")
    for part in (
        "Rotation of the head",
        "most slices replaced",
        "It comes from pa.nii.gz",
        "Skare S",
    ):
        assert part in page
    assert "Kellner" not in page and "your own" not in page

    again = ("run", out / "ap_desc-preproc_dwi.nii.gz", tmp_path / "again", "--correct")
    refuse("is already corrected", *again)
    beside(pair[1], ".json").write_text('{"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03}')
    refuse(r"\(readout_time\)", "run", pair[0], out, "--correct", "--reverse-pe", pair[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entries", "flags", "ran", "note"),
    [
        ({}, [], "motion slices gain", "[Ee]ddy currents"),
        ({"PhaseEncodingAxis": "j"}, [], "motion eddy slices gain", "Susceptibility distortion"),
        (
            {"PartialFourier": 0.75},
            ["--pe-dir", "AP", "--unring"],
            "motion eddy slices gain unring",
            "partial Fourier",
        ),
        ({"ScanOptions": "EPI_GEMS\\PFF"}, ["--unring"], "motion slices gain unring", "Fourier"),
    ],
)
def test_what_cannot_be_corrected_is_named(tiny, tmp_path, entries, flags, ran, note):
    path = write_run(tmp_path / "ap.nii.gz", acquire(tiny, eddy=0.02), tiny.affine, **entries)
    result = succeed("denoise", path, tmp_path / "out", "--correct", *flags)
    assert "eddy currents" not in result.stderr
    assert "Susceptibility" not in result.stderr
    assert ("Fourier" in result.stderr) == ("--unring" in flags)
    record = sidecar(tmp_path / "out/ap_desc-preproc_dwi.nii.gz")
    assert record["Correction"]["Steps"] == ran.split()
    assert re.search(note, " ".join(record["Warnings"] + record["Notes"]))
    assert not list(tmp_path.glob("out/*fieldmap*"))


@pytest.mark.slow
def test_without_denoising_no_likelihood_is_used_and_the_mask_is_kept(head, pair, tmp_path):
    small = ndimage.binary_erosion(head.mask, iterations=5)
    mask, out = save(tmp_path / "mask.nii", small.astype("u1"), head.affine), tmp_path / "out"
    for ending in (".json", ".bval", ".bvec"):  # A bare series: only its b=0 image may be used.
        beside(pair[1], ending).unlink()
    flags = ("--correct", "--no-denoise", "--mask", mask, "--reverse-pe", pair[1])
    said = succeed("tensor", pair[0], out, *flags).stderr
    assert "noise floor stays in" in said
    found = read(out, "ap")
    assert "taken to be opposite" in " ".join(found.sidecars["desc-preproc_dwi"]["Notes"])
    assert found.sidecars["desc-preproc_dwi"]["NoiseFloor"] == "altered"
    assert found.parameters("model-tensor_param-fa_dwimap")["FitMethod"] == "CNLS"
    np.testing.assert_array_equal(load(tensor_map(out, "fa")) > 0, small)
    assert (
        np.corrcoef(found.volume("desc-preproc_fieldmap")[head.mask], make_field(head)[head.mask])[
            0, 1
        ]
        > 0.9
    )


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("in the same direction", "AP OUT --correct --reverse-pe AP"),
        (r"uses reverse_file \(--reverse-pe\); set correct", "AP OUT --reverse-pe PA"),
        ("uses unring", "AP OUT --unring"),
        ("in seconds", "AP OUT --correct --readout-time 50"),
        ("does not hold after resampling", "AP OUT --correct --no-denoise --fit-method ML"),
        ("2 series were given; add --join", "AP PA OUT --correct"),
        ("give the output folder after", "AP OUT --join PA"),
        ("given twice", "AP AP OUT --join"),
        ("differ in phase encoding", "AP PA OUT --join"),
        ("belong to a single series", "AP PA OUT --join --correct --bval AP"),
        ("no volume 26", "AP PA OUT --join --correct --leave-out 26"),
        ("Missing argument 'OUT_DIR'", "AP"),
    ],
)
def test_impossible_input_is_refused_before_any_work(pair, tmp_path, cause, words):
    paths = {"AP": pair[0], "PA": pair[1], "OUT": tmp_path / "out"}
    refuse(cause, "run", *(paths.get(word, word) for word in words.split()))
    assert not paths["OUT"].exists()


def test_missing_values_are_not_fitted_as_zeros(head, tmp_path):
    scan = acquire(head)
    scan.data[12:15, 14:17, 10, 5] = np.nan
    succeed(
        "tensor", write_run(tmp_path / "x.nii", scan, head.affine), tmp_path / "out", "--correct"
    )
    s0 = load(tensor_map(tmp_path / "out", "s0"))[9:18, 11:20, 8:13]
    assert not s0[3:6, 3:6, 2].any() and (s0 > 0).mean() > 0.7
    assert (s0 / head.signal[9:18, 11:20, 8:13, 0])[s0 > 0].min() > 0.8


def test_another_shim_is_named(pair, tmp_path):
    for shim, path in enumerate(pair):
        beside(path, ".json").write_text(json.dumps({**sidecar(path), "ShimSetting": [shim]}))
    with pytest.warns(DataWarning, match="shimmed again"):
        open_acquired([open_series(pair[0])], reverse_files=pair[1:])


def test_runs_are_joined_as_they_lie_without_the_correction(tiny, tmp_path):
    runs = [
        write_run(tmp_path / name / "dwi.nii.gz", acquire(tiny, seed=seed), tiny.affine)
        for seed, name in enumerate("ab")
    ]
    out = tmp_path / "out"
    refuse("its own noise", "run", *runs, out, "--join", "--no-denoise")
    succeed("denoise", *runs, out, "--join", "--leave-out", "3,17")
    assert "joined as they lie" in sidecar(out / "dwi_desc-preproc_dwi.nii.gz")["Notes"][0]
    parts = [out / f"dwi_run-{n}_desc-denoised_dwi.nii.gz" for n in (1, 2)]
    assert [sidecar(x)["Inspection"]["LeftOut"] for x in parts] == [[3], [4]]
    joined = load(out / "dwi_desc-preproc_dwi.nii.gz")
    np.testing.assert_array_equal(joined, np.concatenate(list(map(load, parts)), axis=3))
    refuse("add --force", "denoise", *runs[::-1], out, "--join", "--leave-out", "3,17")


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--correct",)])
def test_opposite_runs_with_one_label_are_not_joined(head, tmp_path, flags):
    paths = [
        write_run(tmp_path / f"run{n}.nii", distorted(head, way, n, 60), head.affine, "j")
        for n, way in enumerate(("j", "j-"))
    ]
    refuse("opposite phase encoding", "denoise", *paths, tmp_path / "out", "--join", *flags)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--correct",)])
def test_a_joined_run_with_a_flipped_table_is_named(head, tmp_path, flags):
    paths = [
        write_run(tmp_path / f"run{n}.nii", acquire(head, seed=n), head.affine, "j") for n in (1, 2)
    ]
    table = beside(paths[1], ".bvec")
    np.savetxt(table, np.loadtxt(table) * [[1], [1], [-1]])
    said = succeed("tensor", *paths, tmp_path / "out", "--join", *flags).stderr
    assert "Run 2 fits only after flipping z" in " ".join(said.split())


def test_what_the_correction_leaves_is_said_with_the_volume_s_number(head, tmp_path):
    scan = acquire(head, losses=[(0, 11, 0.7)])
    order = [3, 0, *range(1, 13)]  # The volume to leave out comes first, and then the lone b=0.
    scan = scan._replace(data=scan.data[..., order], gtab=subtable(scan.gtab, order))
    path = write_run(tmp_path / "x.nii", scan, head.affine)
    said = succeed("denoise", path, tmp_path / "out", "--correct", "--leave-out", 0).stderr
    assert re.search(r"lost.* slice 11 of volume 1 \(counted.* No other b=0 image", said)
    assert said.count("Signal is lost") == 1 and "--correct" not in said
    columns = read(tmp_path / "out", "x").columns("desc-confounds_timeseries")
    assert columns["input_volume"].tolist() == list(range(1, 14))


def test_a_replaced_slice_is_counted_in_its_own_run(head, tmp_path):
    scans = acquire(head), acquire(head, losses=[(5, 11, 0.7)], seed=2)
    runs = [
        write_run(tmp_path / f"{n}.nii", x, head.affine, "j")
        for n, x in zip("ab", scans, strict=True)
    ]
    flags = ("--join", "--correct", "--already-denoised", "--leave-out", 15)
    assert "Signal is lost" not in succeed("tensor", *runs, tmp_path / "out", *flags).stderr
    found = Results((tmp_path / "out").iterdir(), "joined", ["a", "b"])
    assert [run.faults("lost-slice") for run in found.runs] == [[], [(5, 11)]]
    assert "slice 11 of volume 18" in " ".join(found.sidecars["desc-preproc_dwi"]["Notes"])


@pytest.mark.slow
def test_a_mask_loses_what_moved_out_of_view_and_unsigned_runs_are_doubted(head, tmp_path):
    poses = np.tile(pose(head, [0, 0, 13], [0, 0, 0]), (13, 1, 1))
    scans = acquire(head), acquire(head, poses, seed=2)
    runs = [write_run(tmp_path / f"{n}.nii", x, head.affine) for n, x in enumerate(scans)]
    np.savetxt(beside(runs[1], ".bval"), 1.5 * head.gtab.bvals[None])  # A shell of its own.
    mask = save(tmp_path / "mask.nii", np.ones(head.mask.shape, "u1"), head.affine)
    flags = ("--join", "--correct", "--mask", mask, "--already-denoised", "--no-inspect")
    succeed("tensor", *runs, tmp_path / "out", *flags)
    said = " ".join(sidecar(tensor_map(tmp_path / "out", "fa"))["Notes"])
    assert "moved out of the field of view" in said and "as if they shared" in said
    kept = load(tmp_path / "out/joined_desc-preproc_mask.nii.gz")
    assert not kept[8:-8, 8:-8, -1].any() and kept[8:-8, 8:-8, 2:-6].all()


@pytest.mark.parametrize("axes", ["LAS", "RAS", "PSL"])
def test_the_halves_of_a_really_turned_head_agree(real_data, tmp_path, axes):
    runs = []
    for name in ("straight", "turned"):  # Averaged to 6 mm within the slices, for speed.
        source, coarse = real_data / f"brain_turned/{name}.nii.gz", tmp_path / "coarse.nii"
        image = nib.load(source)
        data = image.get_fdata(dtype="f4").reshape(40, 2, 40, 2, 40, -1).mean(axis=(1, 3))
        save(coarse, data, image.slicer[::2, ::2].affine)
        for ending in (".bval", ".bvec"):
            shutil.copyfile(beside(source, ending), beside(coarse, ending))
        runs.append(restore(coarse, tmp_path / f"{name}.nii", axes))
    succeed("tensor", *runs, tmp_path / "out", "--join", "--correct", "--already-denoised")
    found = read(tmp_path / "out", "joined")
    columns, mask = found.columns("desc-confounds_timeseries"), found.mask("desc-preproc_mask")
    turns = np.transpose([columns[f"rot_{axis}"] for axis in "xyz"])
    turn = np.mean(turns[14:] - turns[1:13], axis=0)
    # A plain rigid registration of the two mean weighted images gives these degrees.
    assert np.degrees(turn) == pytest.approx([1.0, 1.6, -12.1], abs=2)

    series = open_series(tmp_path / "out/joined_desc-preproc_dwi.nii.gz")
    first = TensorModel(subtable(series.gtab, np.arange(13))).fit(series.data[..., :13], mask=mask)
    white = ndimage.binary_erosion(mask, iterations=2) & (first.fa > 0.35)

    def angle(gtab):
        second = TensorModel(gtab).fit(series.data[..., 13:], mask=white)
        cosines = np.abs(np.sum(first.evecs[..., 0] * second.evecs[..., 0], axis=-1))
        return np.degrees(np.arccos(np.median(cosines[white])))

    rotated, recorded = (
        angle(subtable(series.gtab, np.arange(13, 26))),
        angle(open_series(runs[1]).gtab),
    )
    assert rotated < 0.6 * recorded


@pytest.fixture(scope="module")
def study(head, scans, tmp_path_factory):
    """Opposite runs with a MultipartID, a run with images in fmap/, and one with a stray map."""
    root = tmp_path_factory.mktemp("study") / "raw"

    def add(name, scan, direction, **entries):
        kind = "dwi" if name.endswith("dwi") else "fmap"
        path = root / name.split("_")[0] / kind / f"{name}.nii.gz"
        return write_run(path, scan, head.affine, direction, b0_only=kind == "fmap", **entries)

    add("sub-1_dir-AP_dwi", scans[0], "j-", MultipartID="both")
    add("sub-1_dir-PA_dwi", scans[1], "j", MultipartID="both")
    add("sub-2_dwi", scans[0], "j-", B0FieldSource="pair")
    add("sub-2_dir-a_epi", distorted(head, "j-", seed=9), "j-")
    add("sub-2_dir-b_epi", scans[1], "j")
    (root / "epi.json").write_text('{"B0FieldIdentifier": "pair"}')
    add("sub-3_dwi", scans[1], "j")
    add("sub-3_phasediff", scans[1], None)
    said = warned(bids(root, root.parent / "out", *LINEAR, "--correct"))
    return root, root.parent / "out", said


@pytest.mark.slow
def test_a_study_finds_its_runs_and_its_fields(head, scans, study):
    root, out, said = study
    assert said == ""
    notes = sidecar(out / "sub-3/dwi/sub-3_desc-preproc_dwi.nii.gz")["Notes"]
    assert "sub-3_phasediff.nii.gz in fmap/ went unused" in notes[0] and "--" not in " ".join(notes)
    assert max(fa_error(head, out / f"sub-{n}/dwi") for n in (1, 2)) < 0.045
    joined = sidecar(out / "sub-1/dwi/sub-1_desc-preproc_dwi.nii.gz")
    sigmas = [run["MedianSigma"] for run in joined["Runs"]]
    assert sigmas[1] == pytest.approx(scans[1].sigma, rel=0.15) and sigmas[0] < 0.75 * sigmas[1]
    page = (out / "sub-1/dwi/sub-1_report.html").read_text("utf-8")
    targets = re.findall(r' id="(.*?)"', page)
    assert len(set(targets)) == len(targets) and set(re.findall('href="#(.*?)"', page)) <= {
        *targets
    }
    still = (out / "sub-3/dwi/sub-3_report.html").read_text("utf-8")
    assert "sub-3_phasediff.nii.gz in fmap/ went unused" in still
    assert "none was found" in still and "Vos SB" not in still and "Vos SB" in page
    assert "Run 2: sub-1_dir-PA" in page and "Run 2: Noise was modelled" in page

    bids(root, out, "group")
    rows = table(out)
    assert {x: (row["status"], row["volumes"]) for x, row in rows.items()} == {
        "sub-1": ("done", "26"),
        "sub-2": ("done", "13"),
        "sub-3": ("done", "13"),
    }
    assert float(rows["sub-2"]["mean_fd"]) > 5 * float(rows["sub-3"]["mean_fd"])
    replaced = read(out / "sub-2/dwi", "sub-2").columns("desc-confounds_timeseries")[
        "replaced_slices"
    ]
    assert (
        0
        < float(rows["sub-2"]["replaced_percent"])
        == pytest.approx(100 * replaced.mean() / 22, 1e-4)
    )
    assert rows["sub-3"]["distortion_mm"] == "n/a" and float(rows["sub-1"]["distortion_mm"]) > 1


def test_a_study_notices_other_images_for_the_field(head, study, tmp_path):
    root, out = (shutil.copytree(path, tmp_path / path.name) for path in study[:2])
    assert "3 unchanged" in bids(root, out, *LINEAR, "--correct").stdout
    other = distorted(head, "j", seed=3)
    write_run(root / "sub-2/fmap/sub-2_dir-b_epi.nii.gz", other, head.affine, "j", b0_only=True)
    result = bids(root, out, *LINEAR, "--correct", status=1)
    assert "1 failed, 2 unchanged" in result.stdout and "(reverse_file)" in result.stderr


def test_slurm_corrects_a_study_alike(study, tmp_path):
    require_slurm()
    root, expected, _ = study
    bids(root, tmp_path / "out", "participant", "--correct", "--plugin", "SLURM")
    assert results(tmp_path / "out") == results(expected)
    assert len(requests(tmp_path)) == 3


@pytest.mark.slow
def test_slice_timing_brings_the_motion_within_a_volume_to_the_table_and_the_report(head, tmp_path):
    times = slice_times(22, 2)
    scan = Run(head.signal, head.gtab, head.affine, slice_times=times)
    scan = acquired(scan, glides(scan, 6, every=7))
    scan = replace(scan, data=add_noise(scan.data, 10))
    path = write_run(tmp_path / "ap.nii.gz", scan, head.affine, "j", SliceTiming=times.tolist())
    succeed("run", path, tmp_path / "out", "--correct")
    columns = read(tmp_path / "out", "ap").columns("desc-confounds_timeseries")
    assert np.flatnonzero(columns["within_volume_displacement"] > 0).tolist() == [7]
    page = (tmp_path / "out" / "ap_report.html").read_text("utf-8")
    assert "Volume 7, during which the head moved most" in page and "Drobnjak" in page
