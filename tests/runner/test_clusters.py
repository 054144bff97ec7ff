"""A job that SLURM sends to another cluster is followed, and cancelled, there."""

import os

import pytest
from nipype import IdentityInterface, Node

from nccflow.runner.plugins._slurm import Cluster


@pytest.mark.parametrize("cluster", ["", "serial"])
def test_the_job_is_sought_where_it_went(tmp_path, monkeypatch, cluster):
    where = f"--clusters={cluster} " if cluster else ""
    scripts = {
        "sbatch": f"echo '77{';' * bool(cluster)}{cluster}'",
        "squeue": f'case "$*" in "{where}--noheader"*) echo 77;; esac',
        "scancel": f'echo "$*" > "{tmp_path}/cancelled"',
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    node = Node(IdentityInterface(["x"]), "job", base_dir=str(tmp_path))
    node.config = {"execution": {"job_finished_timeout": 0}}
    jobs = Cluster({"sbatch_args": where})
    assert jobs.outcome(jobs.submit(node, False)) is None
    jobs.close()
    assert (tmp_path / "cancelled").read_text() == f"{where}77\n"
