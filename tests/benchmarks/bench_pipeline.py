"""The whole job, from file to files, beside MRtrix3's chain."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

from tests.benchmarks.harness import THREADS, real_data, require, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.memory import run_measured
from tests.support.study import load, save, write_study

SHAPE = (96, 96, 60)
SERIES = {"shells": ((1000, 30), (3000, 30)), "n_b0": 4}
NCCFLOW = """
import sys
from nccflow.cli import main
main(sys.argv[1:], standalone_mode=False)
"""
CHAIN = ("dwi2mask", "dwidenoise", "dwi2tensor", "tensor2metric", "amp2sh")


def nccflow_run(dwi, *flags):
    """Run the command into a new folder; return its seconds, its peak in GB and its steps."""
    with tempfile.TemporaryDirectory() as out:
        seconds, (words, peak) = timed(lambda: run_measured(NCCFLOW, "run", dwi, out, *flags), 1)
    lines = b" ".join(words).decode().split(" s ")
    steps = [line.split(": ") for line in lines if ": " in line]
    return seconds, peak / 1e9, [[label, float(value)] for label, value in steps]


def mrtrix_chain(dwi, shell, *, masked):
    """Return the seconds and the peak in GB of each command of the chain."""
    stem = str(dwi).removesuffix(".nii.gz")
    gradients, results = ("-fslgrad", f"{stem}.bvec", f"{stem}.bval"), {}
    with tempfile.TemporaryDirectory() as folder:
        clean, mask, tensor, fa, md, v1, sh = (
            Path(folder, f"{name}.nii.gz") for name in ("dwi", "mask", "dt", "fa", "md", "v1", "sh")
        )
        arguments = (
            (dwi, mask, *gradients),
            (dwi, clean, *(("-mask", mask) if masked else ())),
            (clean, tensor, "-mask", mask, *gradients),
            (tensor, "-fa", fa, "-adc", md, "-vector", v1, "-mask", mask),
            (clean, sh, "-shells", shell, *gradients),
        )
        for program, words in zip(CHAIN, arguments, strict=True):
            results[program] = _measure(program, *words, "-quiet", "-nthreads", THREADS)
    return results


def _measure(*command):
    """Watch the peak in /proc, since getrusage would include this process's own."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(list(map(str, command))) as process:
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
            peak = int(status.split()[0]) * 1024 if status else peak
            time.sleep(0.01)
    assert process.returncode == 0, command
    return time.perf_counter() - start, peak / 1e9


def compare(dwi, flags, shell, *, masked):
    """Print both tools' steps, and return how many times as fast nccflow is."""
    ours, peak, steps = min(nccflow_run(dwi, *flags) for _ in range(2))
    chain = mrtrix_chain(dwi, shell, masked=masked)
    rest = ours - sum(seconds for _, seconds in steps)
    theirs = sum(seconds for seconds, _ in chain.values())
    table(["nccflow", "seconds"], [*steps, ["Start-up and Nipype", rest]])
    table(["MRtrix3", "seconds"], [[name, seconds] for name, (seconds, _) in chain.items()])
    their_peak = max(peak for _, peak in chain.values())
    table(
        ["In all", "seconds", "peak GB"], [["nccflow", ours, peak], ["MRtrix3", theirs, their_peak]]
    )
    table(["times as fast"], [[theirs / ours]])
    return theirs / ours


def write_phantom(folder):
    study = write_study(folder, shape=SHAPE, **SERIES)
    save(study.dwi, load(study.dwi).round().astype(np.int16))
    return study.dwi


@condensed()
def bench_whole_job():
    """The whole job on a phantom

    `nccflow run` takes {seconds|nccflow} s and {peak GB|nccflow} GB on a 96x96x60x64 int16 phantom,
    from `.nii.gz` to `.nii.gz`, with start-up (the better of two runs). MRtrix3's dwi2mask,
    dwidenoise, dwi2tensor, tensor2metric and amp2sh take {times as fast} times as long, in
    {peak GB|MRtrix3} GB. They denoise only inside the mask, fit harmonics to one shell of two, and
    write far fewer maps.
    """
    require(*CHAIN)
    with tempfile.TemporaryDirectory() as folder:
        speed = compare(write_phantom(Path(folder)), (), 3000, masked=True)
    target(f"nccflow is at least 3.5 times as fast as the masked chain: {speed:.2f}", speed >= 3.5)


@condensed()
def bench_real_scan():
    """The whole job on a real scan, with correction

    `nccflow run --correct` takes {seconds|nccflow} s and {peak GB|nccflow} GB on `brain_32dir`.
    That chain, which corrects nothing, takes {times as fast} times as long with an unmasked
    dwidenoise, in {peak GB|MRtrix3} GB.
    """
    require(*CHAIN)
    speed = compare(real_data() / "brain_32dir/dwi.nii.gz", ["--correct"], 1000, masked=False)
    target(f"nccflow is at least 1.5 times as fast as the chain: {speed:.2f}", speed >= 1.5)


@condensed()
def bench_first_run():
    """The first run

    An empty cache of compiled kernels adds {seconds of compiling|nccflow run} s to a run, or
    {seconds of compiling|nccflow run --correct} s with `--correct`.
    """
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        dwi = write_study(Path(folder), shape=(32, 32, 16), **SERIES).dwi
        for flags in ((), ("--correct",)):
            with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)):
                first, again = (nccflow_run(dwi, *flags)[0] for _ in range(2))
            rows.append([" ".join(("nccflow run", *flags)), first - again])
    table(["command", "seconds of compiling"], rows)


@condensed()
def bench_ten_times():
    """The whole job at ten times the size

    Tiled ten times ({GB as float32|96x96x600x64} GB as float32), the phantom takes
    {seconds|96x96x600x64} s and {peak GB|96x96x600x64} GB of resident memory.
    """
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        dwi = write_phantom(Path(folder))
        series = load(dwi).astype(np.int16)
        nccflow_run(dwi)
        for tiles in (1, 10):
            data = np.tile(series, (1, 1, tiles, 1))
            save(dwi, data)
            rows.append(
                ["x".join(map(str, data.shape)), 4 * data.size / 1e9, *nccflow_run(dwi)[:2]]
            )
    table(["series", "GB as float32", "seconds", "peak GB"], rows)
    target("ten times the size takes at most 12 times as long", rows[1][2] <= 12 * rows[0][2])
