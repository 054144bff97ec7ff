import errno
import os
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from nccflow.cli import main
from nccflow.interfaces import FitTensor, NCCDenoise, _publish
from nccflow.io import TENSOR_FORMATS
from nccflow.simulate import add_noise, spiral_directions
from tests.support.commands import (
    KILL_AT,
    contents,
    drop_an_entry,
    python,
    refuse,
    succeed,
    tensor_map,
)
from tests.support.study import SIGMA, STORAGES, load, save, sidecar, write_study


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "in")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "new" / "out"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "é [1] <script>"
    study = write_study(folder, "a b.1 é<script>_dwi")
    return study, folder / "out", succeed("run", study.dwi, folder / "out")


def test_run_follows_the_naming_scheme_and_leaves_nothing_else(finished):
    _, out, result = finished
    names = {path.name.removeprefix("a b.1 é<script>_") for path in out.iterdir()}
    images = {
        "desc-brain_mask",
        "desc-denoised_dwi",
        *(f"model-noise_param-{name}_dwimap" for name in ("sigma", "ncoils")),
        *(f"model-tensor_param-{x}_dwimap" for x in ("diffusivity", "s0", "fa", "md", "v1")),
        *(f"model-sh_param-{name}_desc-b1500_dwimap" for name in ("signal", "gfa")),
    }
    assert {image + ending for image in images for ending in (".nii.gz", ".json")} <= names
    assert {"desc-denoised_dwi.bval", "desc-denoised_dwi.bvec"} <= names
    assert all(name.startswith(("desc-", "model-", "report")) for name in names)
    assert result.stderr == ""
    assert "\x1b" not in result.stdout and len(result.stdout.splitlines()) < 12


def test_a_repeat_changes_nothing_and_other_options_need_force(study, out):
    succeed("tensor", study.dwi, out)
    first = contents(out)
    assert succeed("tensor", study.dwi, out, "--quiet", "--nprocs", 1).output == ""
    refuse("--force", "tensor", study.dwi, out, "--tensor-format", "mrtrix")
    assert contents(out) == first
    succeed("sh", study.dwi, out, "--sh-basis", "mrtrix")
    assert succeed("tensor", study.dwi, out, "--tensor-format", "mrtrix", "--force").stderr == ""
    name = tensor_map(out, "diffusivity").name
    assert contents(out)[name] != first[name]
    said = succeed("tensor", study.dwi, out, "--leave-out", 5, "--force").stderr
    assert "model-sh_" in said and "came from an earlier run" in " ".join(said.split())


def test_the_steps_one_by_one_give_what_run_gives(finished, out):
    study, whole, _ = finished
    succeed("noise", study.dwi, out)
    sigma, n_coils = (next(out.glob(f"*param-{x}*.nii.gz")) for x in ("sigma", "ncoils"))
    stamp = sigma.stat().st_mtime_ns
    succeed("denoise", study.dwi, out, "--sigma", sigma, "--n-coils", n_coils)
    assert sigma.stat().st_mtime_ns == stamp
    denoised, mask = (next(out.glob(f"*{x}.nii.gz")) for x in ("denoised_dwi", "brain_mask"))
    assert succeed("tensor", denoised, out, "--mask", mask).stderr == ""
    assert succeed("run", denoised, out / "run").stderr == ""
    assert "fitted as it is" in sidecar(tensor_map(out / "run", "fa"))["Notes"][0]
    for name in ("fa", "fastd", "flags"):
        np.testing.assert_array_equal(load(tensor_map(out, name)), load(tensor_map(whole, name)))
    refuse(r"nii\.gz is already denoised", "denoise", denoised, out / "again")
    refuse("twice", "tensor", denoised, out / "again", "--no-denoise", "--fit-method", "ML")
    assert not (out / "again").exists()


def test_a_series_that_lost_its_mark_can_be_declared_denoised(study, out):
    save(study.dwi, study.phantom.signal - 1)
    assert succeed("tensor", study.dwi, out, "--already-denoised").stderr == ""
    assert sidecar(tensor_map(out, "fa"))["Model"]["Parameters"]["FitMethod"] == "CNLS"
    assert not list(out.glob("*noise*"))


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_relative_links_into_an_annex_keep_their_names(study, out, monkeypatch):
    study.dwi.rename(study.folder.parent / "MD5E-1234.nii.gz")
    study.dwi.symlink_to("../MD5E-1234.nii.gz")
    study.dwi.with_name("sub-01_dwi.json").write_text('{"EchoTime": 0.07}')
    monkeypatch.chdir(study.folder)
    succeed("denoise", study.dwi.name, out, "--mask", study.mask.name, "--work-dir", "work")
    assert sidecar(out / "sub-01_desc-denoised_dwi.nii.gz")["EchoTime"] == 0.07
    assert (out / "sub-01_desc-denoised_dwi.bval").exists()


def test_a_work_directory_is_reused(study, out, tmp_path, monkeypatch):
    succeed("denoise", study.dwi, out, "--work-dir", tmp_path / "work")
    next(out.glob("*denoised_dwi.nii.gz")).unlink()
    monkeypatch.delattr(NCCDenoise, "_run")
    succeed("tensor", study.dwi, out, "--work-dir", tmp_path / "work")
    assert list(out.glob("*denoised_dwi.nii.gz"))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--no-denoise"]])
def test_csd(study, out, flags):
    succeed("csd", study.dwi, out, "--sh-order", 4, *flags)
    assert load(out / "sub-01_model-csd_param-wm_dwimap.nii.gz").shape[3] == 15
    assert (out / "sub-01_model-csd_param-wm_response.txt").exists()


@pytest.mark.parametrize(
    ("texts", "flags", "message"),
    [
        (["# Shells: 7000\n900 -400 100"], [], "no shell at b=7000"),
        (["900 -400\n" * 7, "900\n" + "1\n" * 6], [], "has 7 rows"),
        (["900 -400 100"] * 4, [], "4 response files"),
        ([], ["--sh-order", 2], "from 4 up"),
    ],
)
def test_a_deconvolution_that_cannot_run_is_refused_first(
    study, out, tmp_path, monkeypatch, texts, flags, message
):
    for i, text in enumerate(texts):
        (tmp_path / f"{i}.txt").write_text(text)
        flags = [*flags, "--response", tmp_path / f"{i}.txt"]
    monkeypatch.delattr(NCCDenoise, "_run")
    refuse(message, "csd", study.dwi, out, *flags)


def cut(path, length):
    path.write_bytes(path.read_bytes()[:length])


@pytest.mark.parametrize(
    ("damage", "flags", "cause"),
    [
        (lambda s: s.dwi.unlink(), [], "sub-01_dwi.nii.gz does not exist"),
        (lambda s: cut(s.dwi, 100_000), [], "sub-01_dwi.nii.gz .* truncated"),
        (lambda s: s.dwi.write_text("text"), [], "not a NIfTI image"),
        (drop_an_entry, [], "31 entries but the image has 32 volumes"),
        (lambda s: s.bvec.unlink(), [], r"no .*sub-01_dwi\.bvec"),
        (lambda s: (s.bvec.unlink(), s.bval.unlink()), [], "no gradient table"),
        (lambda s: save(s.dwi, 0 * load(s.dwi)), [], "no signal"),
        (None, ["--mask", "none.nii"], "none.nii does not exist"),
        (None, ["--sigma", "none.nii"], "none.nii does not exist"),
        (None, ["--sigma", "0"], "--sigma.* above 0"),
        (None, ["--n-coils", "nan"], "--n-coils"),
        (None, ["--shells", "700"], "no shell at b=700"),
        (None, ["--max-b", "700"], "No diffusion-weighted volume"),
        (None, ["--fit-method", "ML"], "twice"),
        (None, ["--fit-method", "pml"], "twice"),
        (None, ["--multi-tissue"], "--csd"),
        (None, ["--csd", "--response", "none.txt"], "none.txt does not exist"),
        (lambda s: save(s.dwi, 1j * load(s.dwi)), ["--no-denoise"], "is complex"),
        (None, ["--sigam"], "--sigma"),
    ],
)
def test_a_mistake_gives_one_sentence_and_no_output(study, out, damage, flags, cause):
    if damage:
        damage(study)
    refuse(cause, "run", study.dwi, out, *flags)
    assert not out.parent.exists()


def test_an_output_folder_that_is_a_file_is_refused(study):
    refuse("cannot be written", "noise", study.dwi, study.bval)


def test_a_disk_that_fills_up_leaves_no_result(study, out, monkeypatch):
    write_blocks = _publish.write_blocks

    def fill_up(path, blocks, **options):
        if "ncoils" in path.name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_blocks(path, blocks, **options)

    monkeypatch.setattr(_publish, "write_blocks", fill_up)
    refuse("disk is full", "noise", study.dwi, out)
    assert [path.is_dir() and path.name[0] for path in out.iterdir()] == ["."]  # It can resume.


@pytest.mark.parametrize(
    ("table", "cause", "has_sh"),
    [
        ({"shells": ((1000, 5),)}, "6 distinct directions", False),
        ({"n_b0": 0}, "without a b=0", True),
    ],
)
def test_run_skips_a_fit_that_tensor_refuses(tmp_path, out, table, cause, has_sh):
    study = write_study(tmp_path, **table)
    refuse(cause, "tensor", study.dwi, out)
    assert re.search(f"tensor fit was skipped.*{cause}", succeed("run", study.dwi, out).stderr)
    assert cause in str(sidecar(out / "sub-01_desc-denoised_dwi.nii.gz")["Warnings"])
    assert not list(out.glob("*tensor*"))
    assert bool(list(out.glob("*model-sh*"))) == has_sh


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["3-D", "one slice", "7 volumes", "300 volumes", "thick slices"])
def test_run_gains_on_any_shape(tmp_path, out, kind):
    count = {"7 volumes": 6, "300 volumes": 299}.get(kind, 30)
    shape = (32, 32, 1) if kind == "one slice" else (20, 20, 6)
    study = write_study(tmp_path, shape=shape, shells=((1000, count),), n_b0=1)
    truth, dwi = study.phantom.signal, study.dwi
    if kind == "3-D":
        truth, dwi = truth[..., 1], save(tmp_path / "b.nii", load(dwi)[..., 1])
    if kind == "thick slices":
        save(dwi, load(dwi), np.diag([-1.0, 1, 6, 1]))
    succeed("run", dwi, out)
    error = (load(next(out.glob("*denoised_dwi.nii.gz"))) - truth)[study.phantom.mask]
    assert np.sqrt(np.mean(error**2)) < 0.97 * SIGMA
    assert bool(list(out.glob("*param-fa_*"))) == (kind != "3-D")


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--no-denoise"]])
def test_bad_voxels_stay_local(study, tmp_path, out, flags):
    succeed("tensor", study.dwi, tmp_path / "clean", *flags)
    data, bad = load(study.dwi), np.zeros(study.phantom.mask.shape, bool)
    data[8, 8, 4], data[8, 15, 4, 5], data[15, 8, 4] = np.nan, np.inf, 0
    bad[8, 8, 4] = bad[8, 15, 4] = bad[15, 8, 4] = True
    succeed("run", save(study.dwi, data), out, *flags)
    assert all(np.isfinite(load(path)).all() for path in out.glob("*.nii.gz"))
    assert load(tensor_map(out, "flags"))[bad].all()
    change = load(tensor_map(out, "fa")) - load(tensor_map(tmp_path / "clean", "fa"))
    assert np.abs(change[study.phantom.mask & ~bad]).max() < 0.05


@pytest.mark.parametrize(("volumes", "value"), [(slice(None), 32767), (slice(2), 0)])
def test_a_saturated_voxel_and_a_zero_b0_are_flagged(study, out, volumes, value):
    data = load(study.dwi).astype(np.int16)
    data[12, 12, 4, volumes] = value
    succeed("tensor", save(study.dwi, data), out)
    flags = load(tensor_map(out, "flags"))
    assert flags[12, 12, 4]
    assert np.count_nonzero(flags[10:15, 10:15, 2:7]) < 10


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_scale_of_the_data_does_not_matter(study, finished, out, factor):
    succeed("tensor", save(study.dwi, factor * load(study.dwi)), out)
    for name, scale in (("fa", 1), ("s0", factor)):
        ours, expected = (load(tensor_map(folder, name)) for folder in (out, finished[1]))
        np.testing.assert_allclose(ours / scale, expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("form", ["complex", "phase"])
def test_complex_data_and_a_phase_file_are_denoised(study, out, form):
    truth, rng = study.phantom.signal, np.random.default_rng(0)
    data = truth * np.exp(0.1j * np.arange(24))[:, None, None]
    data += SIGMA * (rng.standard_normal(truth.shape) + 1j * rng.standard_normal(truth.shape))
    phase = save(study.folder / "phase.nii", (np.angle(data) * 4096 / np.pi).astype(np.int16))
    save(study.dwi, data.astype(np.complex64) if form == "complex" else np.abs(data))
    succeed("tensor", study.dwi, out, *(["--phase", phase] if form == "phase" else []))
    error = (load(out / "sub-01_desc-denoised_dwi.nii.gz") - truth)[study.phantom.mask]
    assert np.sqrt(np.mean(error**2)) < 0.75 * SIGMA


def test_gaps_in_a_sigma_map_are_filled(study, out):
    sigma = np.full(study.phantom.mask.shape, SIGMA)
    sigma[12, 12, 4], sigma[0] = np.nan, 0
    result = succeed("noise", study.dwi, out, "--sigma", save(study.folder / "s.nii", sigma))
    assert result.stderr.count("nearest valid voxel") == 1
    assert np.all(load(out / "sub-01_model-noise_param-sigma_dwimap.nii.gz") == SIGMA)


def test_a_trace_image_changes_no_fit(study, finished, out):
    data = load(study.dwi)
    save(study.dwi, np.concatenate([data, data[..., 2:].mean(axis=-1, keepdims=True)], axis=-1))
    np.savetxt(study.bval, np.r_[np.loadtxt(study.bval), 1500])
    np.savetxt(study.bvec, np.c_[np.loadtxt(study.bvec), np.zeros(3)])
    assert succeed("run", study.dwi, out).stderr.count("trace images") == 1
    fa, expected = (load(tensor_map(folder, "fa")) for folder in (out, finished[1]))
    np.testing.assert_allclose(fa, expected, atol=1e-4)


def test_negative_magnitudes_give_one_warning(study, out):
    result = succeed("run", save(study.dwi, load(study.dwi) - 20), out)
    assert result.stderr.count("negative") == 1


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("table", ["fsl", "mrtrix"])
def test_a_fibre_keeps_its_world_direction(tmp_path, out, storage, table):
    affine, fibre = STORAGES[storage], np.array([1, 1, 0]) / np.sqrt(2)
    world, bvals = np.vstack([np.zeros(3), spiral_directions(60)]), np.r_[0, np.full(60, 2000)]
    signal = 1000 * np.exp(-bvals * (0.3e-3 + 1.4e-3 * (world @ fibre) ** 2))
    dwi = save(tmp_path / "a.nii", add_noise(np.tile(signal, (3, 3, 3, 1)), 1), affine)
    stored = world @ (affine[:3, :3] / nib.affines.voxel_sizes(affine))
    stored[:, 0] *= -np.sign(np.linalg.det(affine))
    if table == "fsl":
        np.savetxt(tmp_path / "a.bval", bvals[None])
        np.savetxt(tmp_path / "a.bvec", stored.T)
    else:
        np.savetxt(tmp_path / "a.b", np.c_[world, bvals])
    formats = ["--tensor-format", "mrtrix", "--sh-basis", "mrtrix"]
    succeed("run", dwi, out, "--no-denoise", "--sigma", 1, "--n-coils", 1, *formats)
    xx, yy, zz, xy, xz, yz = load(tensor_map(out, "diffusivity"))[1, 1, 1]
    peak = load(out / "a_model-sh_param-peaks_desc-b2000_dwimap.nii.gz")[1, 1, 1, :3]
    for direction in (
        np.linalg.eigh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])[1][:, 2],
        load(tensor_map(out, "v1"))[1, 1, 1],
        peak / np.linalg.norm(peak),
    ):
        assert abs(direction @ fibre) > np.cos(np.radians(1))


def test_the_demo_prints_smaller_errors_after_than_before(out):
    rows = re.findall(r"^(.+?) +(-?\d+\.\d{3}) +(-?\d+\.\d{3})$", succeed("demo", out).stdout, re.M)
    assert len(rows) == 5
    assert all(abs(float(after)) < 0.7 * abs(float(before)) for _, before, after in rows), rows


def test_the_tensor_formats_are_those_of_the_library():
    (flag,) = (p for p in main.commands["run"].params if p.name == "tensor_format")
    assert set(flag.type.choices) == set(TENSOR_FORMATS)


def test_help_loads_nothing_heavy():
    result = python(
        "import sys; from nccflow.cli import main\n"
        "for name in ([], *([name] for name in main.commands)):\n"
        "    main([*name, '--help'], standalone_mode=False)\n"
        "sys.exit(' '.join({'nipype', 'numba', 'numpy', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_run_that_is_killed_again_and_again_resumes(finished, out, monkeypatch):
    study, whole, _ = finished
    expected = contents(whole)
    for point in ("desc-residual_dwi.nii", "param-fa_dwimap.nii.gz.part", "param-md_dwimap.nii.gz"):
        assert python(KILL_AT, point, "run", study.dwi, out).returncode == -9
        for path in out.iterdir():
            assert path.name.startswith(".") or path.read_bytes() == expected[path.name]
    for cls in (NCCDenoise, FitTensor):
        monkeypatch.delattr(cls, "_run")
    succeed("run", study.dwi, out)
    assert contents(out) == expected


@pytest.mark.slow
def test_it_runs_where_no_kernel_can_be_cached(study, out):
    script = (  # numba tests each cache folder in this way.
        "from numba.core import caching\n"
        "def deny(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = deny\n"
        "from nccflow.cli import main; main()"
    )
    result = python(script, "noise", study.dwi, out, "--sigma", SIGMA, "--n-coils", 1)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar(study, out):
    leader, follower = os.openpty()
    command = [sys.executable, "-m", "nccflow", "noise", study.dwi, out]
    with subprocess.Popen(command, stdout=follower, env={**os.environ, "TERM": "xterm"}) as process:
        os.close(follower)
        shown = b""
        while b"Wrote" not in shown:
            shown += os.read(leader, 4096)
    os.close(leader)
    assert process.returncode == 0
    assert b"Estimating the noise" in shown and b"2/4" in shown
