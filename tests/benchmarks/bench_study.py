"""Whole studies: the memory that nodes declare, and what many subjects cost beside their work."""

import logging
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from nccflow.runner import init_series_wf
from nccflow.workflows import init_recon_wf
from tests.benchmarks.harness import THREADS, Skip, real_data, run, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.dataset import add_series
from tests.support.kspace_files import blobs, fourier, noise
from tests.support.memory import measure
from tests.support.study import write_study

SUBJECTS = 200


@condensed()
def bench_memory():
    """Memory against its estimate

    Each node runs in a new process, as on a cluster, on a real brain, a phantom and 3-D k-space
    (development data). Its peak memory is {Ratio} of the estimate that the scheduler gets.
    """
    if sys.platform != "linux":
        raise Skip("peak memory is read from Linux's /proc")
    brain = real_data() / "brain_prisma/ap.nii.gz"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shells = ((1000, 30), (3000, 60))
        phantom = write_study(folder, shape=(96, 96, 40), shells=shells, n_b0=1).dwi
        grid = (96, 96, 48)
        ramp = np.linspace(-1, 1, grid[0])[:, None, None]
        coils = [fourier(blobs(grid) * np.exp(1j * n * ramp), 3) for n in range(4)]
        np.save(folder / "kspace.npy", (coils + noise((4, *grid), 0.01)).astype(np.complex64))

        workflows = {
            label: init_series_wf({"in_file": dwi, fit: True}, folder / label)
            for label, dwi, fit in (("Brain", brain, "csd"), ("Phantom", phantom, "kurtosis"))
        }
        for method in ("nltv", "nls", "geman-yang"):
            workflows[method] = init_recon_wf(method=method, options={"iterations": 2})
            workflows[method].inputs.inputnode.in_file = str(folder / "kspace.npy")
        logging.disable(logging.INFO)
        rows = [
            (label, node, peak, estimate, peak / estimate)
            for label, workflow in workflows.items()
            for node, peak, estimate in measure(workflow, folder / "work" / label)
        ]
        logging.disable(logging.NOTSET)

    table(["Input", "Node", "Peak, GB", "Estimate, GB", "Ratio"], rows)
    most = max(ratio for *_, ratio in rows)
    least = min(ratio for *_, estimate, ratio in rows if estimate > 0.5)
    target(f"every peak is under its estimate (at most {most:.2f} of it)", most < 1)
    target(f"above 0.5 GB, every peak is over a third of it (at least {least:.2f})", least > 1 / 3)


@condensed()
def bench_large_study():
    """A study of 200 subjects

    With one phantom's results copied to 200 subjects, `nccflow bids` takes {seconds|Rerun of all} s
    to find nothing to recompute, and {seconds|Group level} s for the group level, start-up
    included.
    """
    with tempfile.TemporaryDirectory() as name:
        raw, out = Path(name, "raw"), Path(name, "out")

        def bids(*arguments):
            return run(sys.executable, "-m", "nccflow", "bids", raw, out, *arguments)

        add_series(raw, "sub-000")
        bids("participant", "--nprocs", THREADS)
        files = [path for path in Path(name).rglob("sub-000*") if path.is_file()]
        for subject in (f"sub-{number:03}" for number in range(1, SUBJECTS)):
            for path in files:
                copy = Path(name, str(path.relative_to(name)).replace("sub-000", subject))
                copy.parent.mkdir(parents=True, exist_ok=True)
                if path.parent.name == "logs":
                    copy.write_text(path.read_text().replace("sub-000", subject))
                else:
                    shutil.copy2(path, copy)
        alone, _ = timed(lambda: bids("participant", "--participant-label", "000"), repeats=1)
        rerun, summary = timed(lambda: bids("participant"), repeats=1)
        group, _ = timed(lambda: bids("group"), repeats=1)

    rows = [("Rerun of one subject", alone), ("Rerun of all", rerun), ("Group level", group)]
    table(["Command", "seconds"], rows)
    target("the rerun recomputes nothing", f"{SUBJECTS} unchanged" in summary)
