"""The SLURM cluster of the tests, which use one only when NCCFLOW_TEST_SLURM is set."""

import os
import re
import shutil
import subprocess

import pytest


def require_slurm():
    if not os.environ.get("NCCFLOW_TEST_SLURM"):
        pytest.skip("NCCFLOW_TEST_SLURM is not set, so no job is sent to a cluster")
    if not shutil.which("scontrol") or _scontrol("ping").returncode:
        pytest.skip("no SLURM controller answers")


def requests(folder):
    """Return the name, CPUs, megabytes and time limit that SLURM holds of each job in `folder`."""
    pattern = r"JobName=([^.]+).* TimeLimit=(\S+).* CPUs/Task=(\d+).* MinMemoryNode=(\d+)M"
    lines = _scontrol("--oneliner", "show", "jobs").stdout.splitlines()
    found = (re.search(pattern, line).groups() for line in lines if str(folder) in line)
    return [(name, int(cpus), int(memory), limit) for name, limit, cpus, memory in found]


def _scontrol(*arguments):
    return subprocess.run(["scontrol", *arguments], capture_output=True, text=True, check=False)
