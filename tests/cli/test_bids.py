import json
import os
import re
import shutil
import signal
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

import nccflow
from nccflow.interfaces import FitTensor, NCCDenoise, PrepareSeries
from tests.support.cluster import requests, require_slurm
from tests.support.commands import KILL_AT, drop_an_entry, python
from tests.support.dataset import LINEAR, add_series, bids, results, table
from tests.support.study import SIGMA, load, save, sidecar

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")

ODD = "sub-é <b>'$(x)_ses-1_run-2"


def stamps(out):
    return {name: (out / name).stat().st_mtime_ns for name in results(out)}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Two good series and a truncated one, which have been processed in turn."""
    root = tmp_path_factory.mktemp("bids") / "raw"
    add_series(root, "sub-01")
    odd = add_series(root, ODD, shells=((2000, 20),))
    odd.bval.rename(root / "run-2_dwi.bval")
    (root / "dwi.json").write_text('{"EchoTime": 0.07}')
    bad = add_series(root, "sub-bad")
    bad.dwi.write_bytes(bad.dwi.read_bytes()[:50_000])
    bids(root, root.parent / "out", *LINEAR, status=1)
    return root, root.parent / "out"


def test_real_scans_finish_beside_two_bad_subjects(real_data, tmp_path, monkeypatch):
    root, out = tmp_path / "raw", tmp_path / "out"
    scans = {
        "sub-01_ses-1_dir-ap": "brain_prisma/ap",
        "sub-01_ses-2_dir-hf": "brain_prisma/hf",
        "sub-02_run-1": "brain_philips/dwi",
        "sub-02_run-2": "brain_quantised/dwi",
        "sub-count": "brain_prisma/ap",
        "sub-cut": "brain_prisma/ap",
    }
    for stem, name in scans.items():
        study, image = add_series(root, stem), nib.load(real_data / f"{name}.nii.gz")
        x, y, z = (n // 2 for n in image.shape[:3])
        image.slicer[x - 20 : x + 20, y - 20 : y + 20, z - 2 : z + 2].to_filename(study.dwi)
        for ending in (".bval", ".bvec", ".json"):
            shutil.copyfile(real_data / f"{name}{ending}", study.bval.with_suffix(ending))
        if stem == "sub-count":
            drop_an_entry(study)
    study.dwi.write_bytes(study.dwi.read_bytes()[:50_000])

    first = bids(root, out, "participant", status=1)
    assert "6 series: 4 done, 2 failed" in first.stdout
    errors = re.findall("^Error: .*", first.stderr, re.M)
    assert re.match("Error: sub-count: .*20 entries but the image has 21 volumes", errors[0])
    assert re.match(f"Error: sub-cut: {re.escape(str(study.dwi))} .*truncated", errors[1])
    assert len(list(out.glob("sub-*/**/dwi/*param-fa_dwimap.nii.gz"))) == 4
    names = {".bidsignore", "dataset_description.json", "logs", "sub-01", "sub-02"}
    assert {path.name for path in out.iterdir()} == names
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"

    before = stamps(out)
    monkeypatch.delattr(NCCDenoise, "_run")
    assert "2 failed, 4 unchanged" in bids(root, out, *LINEAR, status=1).stdout
    assert stamps(out) == before
    bids(root, out, "group")
    assert [row["status"] for row in table(out).values()] == 4 * ["done"] + 2 * ["failed"]


@pytest.mark.slow
def test_a_series_inherits_its_sidecar_and_has_its_measures(finished):
    root, out = finished
    (denoised,) = out.glob("sub-é*/ses-1/dwi/*_run-2_desc-denoised_dwi.nii.gz")
    assert sidecar(denoised)["EchoTime"] == 0.07
    bids(root, out, "group")
    rows = table(out)
    assert str(root / "sub-bad/dwi/sub-bad_dwi.nii.gz") in rows["sub-bad"]["cause"]
    assert float(rows[ODD]["sigma"]) == pytest.approx(SIGMA, rel=0.1)
    assert 0.6 < float(rows[ODD]["residual_rms"]) < 1
    assert 0.4 < float(rows["sub-01"]["neighbour_correlation"]) < 1
    page = (out / "group_dwi.html").read_text("utf-8")
    assert "é &lt;b&gt;" in page and "é <b>" not in page


@pytest.mark.slow
def test_multiproc_gives_the_same_files(finished, tmp_path):
    root, out = finished
    bids(root, tmp_path, "participant", "--nprocs", 2, status=1)
    assert results(tmp_path) == results(out)


def test_slurm_gives_the_same_files_and_is_told_the_resources(finished, tmp_path):
    require_slurm()
    root, expected = finished
    out = tmp_path / "a 'b' $(c) 5%j [1]"
    slurm = ("participant", "--plugin", "SLURM", "--omp-nthreads")
    result = bids(root, out, *slurm, 2, "--sbatch-args", "--time=10", status=1)
    assert re.fullmatch("Error: sub-bad: .* truncated.*\n", result.stderr)
    assert results(out) == results(expected)
    assert not (out / ".nccflow-work").exists()
    jobs = requests(tmp_path)
    assert len(jobs) == 3
    for _, cpus, megabytes, limit in jobs:
        assert (cpus, limit) == (2, "00:10:00") and 400 < megabytes < 1000


@pytest.mark.slow
def test_only_what_changed_or_went_missing_runs_again(finished, tmp_path, monkeypatch):
    root, out = (shutil.copytree(path, tmp_path / path.name) for path in finished)
    expected, one = results(out), (*LINEAR, "--participant-label", "01")
    os.utime(root / "sub-01/dwi/sub-01_dwi.nii.gz")
    assert "1 unchanged" in bids(root, out, *one).stdout
    assert "--force" in bids(root, out, *one, "--tensor-format", "dipy", status=1).stderr
    next(out.glob("sub-01/dwi/*param-fa_dwimap.nii.gz")).unlink()
    add_series(root, "sub-bad")
    assert "2 done, 1 unchanged" in bids(root, out, *LINEAR).stdout
    assert results(out).items() > expected.items()
    assert not list(out.glob("logs/*failure*"))
    monkeypatch.setattr(nccflow, "__version__", "99")
    assert "1 done" in bids(root, out, *one).stdout


@pytest.mark.parametrize(("turn", "units"), [(4096, "arbitrary"), (2, "arbitrary"), (360, "rad")])
def test_part_phase_is_used_in_any_units(tmp_path, turn, units):
    study = add_series(tmp_path / "raw", "sub-01_part-mag")
    truth, rng = study.phantom.signal, np.random.default_rng(0)
    data = truth * np.exp(0.3j * np.arange(20))[:, None, None]
    data += SIGMA * (rng.standard_normal(truth.shape) + 1j * rng.standard_normal(truth.shape))
    phase = turn * (np.angle(data) / (2 * np.pi) % 1)
    save(study.dwi, np.abs(data))
    save(study.folder / "sub-01_part-phase_dwi.nii", phase.round() if turn > 2 else phase)
    (tmp_path / "raw/part-phase_dwi.json").write_text(json.dumps({"Units": units}))
    for path in (study.bval, study.bvec):
        path.rename(path.with_name(f"sub-01_dwi{path.suffix}"))
    bids(tmp_path / "raw", tmp_path / "out", *LINEAR)
    (denoised,) = tmp_path.glob("out/sub-01/dwi/*denoised_dwi.nii.gz")
    assert sidecar(denoised)["Model"]["Parameters"]["PhaseRemoved"]
    error = (load(denoised) - truth)[study.phantom.mask]
    assert np.sqrt(np.mean(error**2)) < 0.9 * SIGMA


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or sys.version_info >= (3, 14), reason="needs fork")
def test_a_killed_worker_and_a_bug_each_fail_one_series(tmp_path, monkeypatch):
    prepare = PrepareSeries._run

    def break_down(self):
        if "sub-1" in self.inputs.in_file:
            os.kill(os.getpid(), signal.SIGKILL)
        if "sub-2" in self.inputs.in_file:
            raise ZeroDivisionError("oops")
        prepare(self)

    monkeypatch.setattr(PrepareSeries, "_run", break_down)
    for number in (1, 2, 3):
        add_series(tmp_path / "raw", f"sub-{number}")
    result = bids(tmp_path / "raw", tmp_path / "out", "participant", "--nprocs", 2, status=1)
    assert "1 done, 2 failed" in result.stdout
    assert re.search("sub-1: A worker .* killed.*\n.*sub-2: .*Error: oops", result.stderr)
    assert "Traceback" in (tmp_path / "out/logs/sub-2_failure.txt").read_text()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_study_that_is_killed_again_and_again_resumes(finished, tmp_path, monkeypatch):
    root, expected = finished[0], results(finished[1])
    arguments = (root, tmp_path, *LINEAR, "--participant-label", "01")
    for point in ("result_denoise.pklz", "param-md_dwimap.nii.gz", "logs/sub-01.json"):
        assert python(KILL_AT, point, "bids", *arguments).returncode == -9
        for name, content in results(tmp_path).items():
            assert "/.nccflow-" in name or content == expected[name]
    for cls in (NCCDenoise, FitTensor):
        monkeypatch.delattr(cls, "_run")
    bids(*arguments)
    assert results(tmp_path) == {x: y for x, y in expected.items() if x.startswith("sub-01")}
    assert not (tmp_path / ".nccflow-work").exists()


@pytest.fixture
def small_disk(tmp_path):
    """A function that sets the size of a file system of its own, and returns its folder."""
    folder = tmp_path / "disk"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder]
    possible = sys.platform == "linux" and shutil.which("mount")
    if not possible or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small tmpfs is not permitted")

    def resize(kilobytes):
        subprocess.run(["mount", "-o", f"remount,size={kilobytes}k", folder], check=True)
        return folder

    yield resize
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize("full", ["work", "out"])
def test_a_full_disk_is_named_and_the_next_run_finishes(finished, small_disk, tmp_path, full):
    def run(kilobytes, status):
        folders = {"work": tmp_path / "w", "out": tmp_path / "o", full: small_disk(kilobytes)}
        flags = ("--participant-label", "01", "-w", folders["work"])
        return bids(finished[0], folders["out"], *LINEAR, *flags, status=status), folders["out"]

    for kilobytes in (12, 40, 220, 500):
        result, out = run(kilobytes, 1)
        assert re.fullmatch(r"Error: sub-01: The disk .*is full.*\.\n", result.stderr)
        assert not results(out)
    assert results(run(20_000, 0)[1]).items() < results(finished[1]).items()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["participant", "--participant_label", "01", "sub-07", "08"], "no sub-07, sub-08"),
        (["participant", "--fit-method", "ML"], "twice"),
        (["participant", "--sbatch-args=--time=1"], "--plugin SLURM"),
        (["participant", "--use-plugin", __file__], "names no plugin"),
        (["group"], "participant level first"),
        (["participant", "01"], r"extra argument \(01\); see "),
    ],
)
def test_a_mistake_in_the_command_is_refused_before_any_output(finished, tmp_path, flags, cause):
    result = bids(finished[0], tmp_path / "out", *flags, status=2)
    assert re.fullmatch(rf"Error: .*{cause}.*\.\n", result.stderr)
    assert not (tmp_path / "out").exists()


def test_quoted_numbers_of_a_plugin_are_refused(finished, tmp_path):
    (plugin := tmp_path / "a.yml").write_text("plugin: MultiProc\nplugin_args: {memory_gb: '4'}")
    result = bids(finished[0], tmp_path / "out", "participant", "--use-plugin", plugin, status=2)
    assert "a.yml has memory_gb '4'" in result.stderr


def test_only_a_session_that_no_one_has_gives_a_warning(finished):
    result = bids(*finished, *LINEAR, "--session-label", "1", "2")
    assert result.stderr == "Warning: No diffusion series was found for ses-2.\n"


def test_content_that_datalad_has_not_fetched_is_named(tmp_path):
    image = add_series(tmp_path / "raw", "sub-1").dwi
    image.unlink()
    image.symlink_to("../../.git/annex/objects/a.nii.gz")
    assert "datalad get" in bids(tmp_path / "raw", tmp_path / "out", *LINEAR, status=1).stderr


def test_the_first_crash_can_end_the_run(tmp_path):
    drop_an_entry(add_series(tmp_path / "raw", "sub-1"))
    add_series(tmp_path / "raw", "sub-2")
    result = bids(tmp_path / "raw", tmp_path / "out", *LINEAR, "--stop-on-first-crash", status=1)
    assert "1 failed, 1 not run" in result.stdout


def test_large_motion_is_listed_in_a_study_of_two(finished, tmp_path):
    record = json.loads((finished[1] / "logs/sub-01.json").read_text())
    (tmp_path / "out/logs").mkdir(parents=True)
    for name, step in (("sub-1", 0.5), ("sub-2", 4.7)):
        (tmp_path / f"raw/{name}/dwi").mkdir(parents=True)
        (tmp_path / f"raw/{name}/dwi/{name}_dwi.nii").touch()
        entries = {"Outputs": [], "Quality": {"mean_fd": step / 10, "max_fd": step}}
        (tmp_path / f"out/logs/{name}.json").write_text(json.dumps(record | entries))
    bids(tmp_path / "raw", tmp_path / "out", "group")
    assert [row["outliers"] for row in table(tmp_path / "out").values()] == ["n/a", "max_fd"]
    assert "(above 3" in (tmp_path / "out/group_dwi.html").read_text("utf-8")


def test_outliers_are_judged_within_a_protocol(finished, tmp_path):
    record = json.loads((finished[1] / "logs/sub-01.json").read_text())
    (tmp_path / "out/logs").mkdir(parents=True)
    factors = np.linspace(0.9, 1.1, 9)  # Random ones would hold an outlier now and then.
    for number in range(200):
        image = tmp_path / f"raw/sub-{number}/dwi/sub-{number}_dwi.nii"
        image.parent.mkdir(parents=True)
        image.touch()
        quality = {name: x * factors[number % 9] for name, x in record["Quality"].items()}
        quality["snr_highest_b"] *= 0.5 if number == 7 or number > 190 else 1
        entries = {"Outputs": [], "Quality": quality, "Protocol": f"b = {number > 190}"}
        (tmp_path / f"out/logs/sub-{number}.json").write_text(json.dumps(record | entries))
    bids(tmp_path / "raw", tmp_path / "out", "group")
    marked = {name: row["outliers"] for name, row in table(tmp_path / "out").items()}
    assert {name: x for name, x in marked.items() if x != "n/a"} == {"sub-7": "snr_highest_b"}
    assert (tmp_path / "out/group_dwi.html").read_text("utf-8").count('class="outlier"') == 1
