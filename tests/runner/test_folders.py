"""Folders that two runs share, that a failure leaves, or that lie on a disk without links."""

import errno
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from nccflow.interfaces import FitTensor, NCCDenoise
from nccflow.runner._folders import locked
from tests.support.commands import refuse, succeed, tensor_map
from tests.support.dataset import LINEAR, add_series, bids
from tests.support.study import load, save, sidecar, write_study

SMALL = {"shape": (16, 16, 6), "shells": ((1000, 12),)}


def replace_keeping_size_and_time(path, data):
    before = path.stat()
    save(path, data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


def uncompressed(study):
    data = load(study.dwi)
    study.dwi.unlink()
    return save(study.dwi.with_suffix(""), data), data


@pytest.mark.parametrize("changed", ["series", "mask"])
def test_an_edit_that_keeps_size_and_time_gives_fresh_results(tmp_path, changed):
    study = write_study(tmp_path, **SMALL)
    (dwi, data), inside = uncompressed(study), study.phantom.mask.astype("u1")
    mask = save(tmp_path / "mask.nii", inside)
    flags = ("--mask", mask, "--no-denoise", "--sigma", 40, "--n-coils", 1)
    succeed("tensor", dwi, tmp_path / "old", *flags, "-w", tmp_path / "work")
    if changed == "series":
        replace_keeping_size_and_time(dwi, data * np.where(np.arange(14) < 2, 1, 0.7).astype("f4"))
    else:
        replace_keeping_size_and_time(mask, inside * (np.arange(6) < 4).astype("u1"))
    succeed("tensor", dwi, tmp_path / "new", *flags, "-w", tmp_path / "work")
    succeed("tensor", dwi, tmp_path / "fresh", *flags)
    old, new, fresh = (load(tensor_map(tmp_path / x, "md")) for x in ("old", "new", "fresh"))
    assert np.array_equal(new, fresh) and not np.array_equal(new, old)


def test_a_study_notices_such_an_edit(tmp_path):
    dwi, data = uncompressed(add_series(tmp_path / "raw", "sub-1", **SMALL))
    bids(tmp_path / "raw", tmp_path / "out", *LINEAR)
    replace_keeping_size_and_time(dwi, 2 * data)
    assert "(in_file)" in bids(tmp_path / "raw", tmp_path / "out", *LINEAR, status=1).stderr


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "does not fit in memory"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "does not fit in memory"),
        (OSError(errno.ENOSPC, "No space left on device"), "is full"),
    ],
)
@pytest.mark.parametrize("is_study", [False, True])
def test_a_lack_of_resources_keeps_the_finished_steps(
    tmp_path, monkeypatch, error, cause, is_study
):
    study, out = add_series(tmp_path / "raw", "sub-1", **SMALL), tmp_path / "out"

    def fail(self):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(FitTensor, "_run", fail)
        if is_study:
            assert cause in bids(tmp_path / "raw", out, *LINEAR, status=1).stderr
        else:
            refuse(cause, "tensor", study.dwi, out)
            refuse("does not exist", "tensor", study.dwi, out, "--mask", "typo.nii")
    monkeypatch.setattr(NCCDenoise, "_run", fail)
    bids(tmp_path / "raw", out, *LINEAR) if is_study else succeed("tensor", study.dwi, out)
    assert list(out.glob("**/*param-fa_dwimap.nii.gz")) and not list(out.glob("**/.nccflow*"))


def test_a_study_runs_on_a_disk_without_links(tmp_path, monkeypatch):
    def refuse_link(*arguments, **options):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    add_series(tmp_path / "raw", "sub-1", **SMALL)
    (tmp_path / "raw/dwi.json").write_text('{"EchoTime": 0.07}')
    monkeypatch.setattr(os, "symlink", refuse_link)
    monkeypatch.setattr(os, "link", refuse_link)
    bids(tmp_path / "raw", tmp_path / "out", *LINEAR)
    entries = sidecar(tmp_path / "out/sub-1/dwi/sub-1_desc-denoised_dwi.nii.gz")
    assert entries["EchoTime"] == 0.07
    assert "bids:raw:sub-1/dwi/sub-1_dwi.nii.gz" in entries["Sources"]


def test_a_lock_admits_one_at_a_time_and_leaves_nothing(tmp_path):
    inside, most, waits = [], [], []

    def work():
        for _ in range(50):
            with locked(tmp_path / "new", "a", waits.append):
                inside.append(1)
                os.sched_yield()
                most.append(len(inside))
                inside.pop()

    threads = [threading.Thread(target=work) for _ in range(4)]
    with locked(tmp_path / "new", "b"):  # Another name does not wait.
        [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert most == [1] * 200 and waits
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("shared", ["output", "work", "study"])
def test_two_commands_at_once_each_get_their_own_results(tmp_path, shared):
    study = add_series(tmp_path / "raw", "sub-1", **SMALL)
    words = ["bids", "raw", "a", *LINEAR] if shared == "study" else ["tensor", study.dwi, "a"]
    pair = [words, words]
    if shared == "work":
        pair = [[*words, "-w", "w"], [*words[:2], "b", "-w", "w", "--leave-out", 3]]
    jobs = [
        subprocess.Popen([sys.executable, "-m", "nccflow", *map(str, own), "-q"], cwd=tmp_path)
        for own in pair
    ]
    assert [job.wait() for job in jobs] == [0, 0]
    succeed("tensor", study.dwi, tmp_path / "alone")
    (path,) = tmp_path.glob("a/**/*param-fa_dwimap.nii.gz")
    np.testing.assert_array_equal(load(path), load(tensor_map(tmp_path / "alone", "fa")))
    assert not list(tmp_path.glob("**/.nccflow*"))
    if shared == "work":
        assert sidecar(tensor_map(tmp_path / "b", "fa"))["Model"]["Parameters"]["Volumes"] == 12
