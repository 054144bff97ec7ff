"""Jobs on a SLURM cluster, each of which requests its node's CPUs and memory.

Nipype's own submission pastes paths unquoted into a shell command and into Python source. Here a
path is only ever an argument.
"""

import getpass
import math
import os
import pickle
import shlex
import shutil
import subprocess
import sys
import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from traceback import format_exc
from typing import Any, NamedTuple

from nipype import Node

from nccflow.core import InputError
from nccflow.io import atomic_write, explain_write_errors, write_text

_JOB = f"import sys; from {__name__} import run_job; sys.exit(run_job(sys.argv[1]))"
_NODE, _OUTCOME, _LOG = "node.pickle", "outcome.txt", "slurm.log"
_NIPYPE_DEFAULTS = {
    "template": "#!/bin/bash",
    "sbatch_args": "",
    "max_tries": 2,
    "retry_timeout": 2,
}


class _Job(NamedTuple):
    number: str
    where: tuple[str, ...]
    """The arguments that lead SLURM's commands to its cluster; none for the local one."""
    folder: Path
    patience: float
    """How long its result may take to appear after it has left the queue, in seconds."""


class Cluster:
    """Takes Nipype's `sbatch_args`, `template`, `max_tries` and `retry_timeout`."""

    def __init__(self, plugin_args: Mapping[str, Any]) -> None:
        if not (shutil.which("sbatch") and shutil.which("squeue")):
            raise InputError("SLURM's sbatch is not installed here; run on a cluster's login node.")
        self._arguments = {**_NIPYPE_DEFAULTS, **plugin_args}
        with suppress(OSError):  # It is the text itself, and not a file's name.
            self._arguments["template"] = Path(self._arguments["template"]).read_text()
        self._pending: dict[int, _Job] = {}
        self._taskids = count(1)  # Two clusters may give one number.
        self._refused: dict[int, str] = {}
        self._queued: dict[tuple[str, ...], set[str]] = {}
        self._left_at: dict[int, float] = {}
        self._listed_at = -math.inf

    def close(self) -> None:
        jobs = self._pending.values()
        for where in {job.where for job in jobs}:
            _call("scancel", *where, *(job.number for job in jobs if job.where == where))

    def submit(self, node: Node, updatehash: bool) -> int:
        name = f"{node.name[:100]}.{zlib.crc32(os.fsencode(node.output_dir())):08x}"
        # A part of a MapNode is in no workflow, and its own folder is emptied when it starts.
        folder = Path(node.base_dir, *node.fullname.split(".")[:-1][:1], "batch", name)
        requests = self._requests(node, name, folder)
        with explain_write_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / _OUTCOME).unlink(missing_ok=True)
        with atomic_write(folder / _NODE) as file:
            pickle.dump((node, updatehash), file)
        command = shlex.join([sys.executable, "-c", _JOB, str(folder)])
        script = f"{self._arguments['template'].rstrip()}\n{command}\n"
        for attempt in range(self._arguments["max_tries"] + 1):
            time.sleep(self._arguments["retry_timeout"] if attempt else 0)
            answer = _call("sbatch", "--parsable", *requests, script=script)
            if answer.returncode == 0:
                number, _, cluster = answer.stdout.split()[-1].partition(";")
                where = (f"--clusters={cluster}",) if cluster else ()
                patience = float(node.config["execution"]["job_finished_timeout"])
                self._pending[taskid := next(self._taskids)] = _Job(number, where, folder, patience)
                self._queued.setdefault(where, set()).add(number)
                return taskid
        reasons = "; ".join(x.rpartition("error: ")[2] for x in answer.stderr.splitlines())
        taskid = -1 - len(self._refused)
        self._refused[taskid] = (
            f"InputError: SLURM refused a job of {node.n_procs} CPUs and {node.mem_gb:.1f} GB "
            f"({reasons}); change the sbatch arguments or the number of threads."
        )
        return taskid

    def _requests(self, node: Node, name: str, folder: Path) -> list[str]:
        """Return the arguments of sbatch; the user's come last, and so prevail."""
        shared = "" if node.plugin_args.get("overwrite") else self._arguments["sbatch_args"] or ""
        try:
            given = shlex.split(f"{shared} {node.plugin_args.get('sbatch_args', '')}")
        except ValueError:
            raise InputError("The sbatch arguments have an open quote; close it.") from None
        megabytes = math.ceil(1024 * node.mem_gb_runtime)
        has_memory = any(word.startswith(("--mem=", "--mem-per-")) for word in given)
        return [
            f"--job-name={name}",
            "--dependency=singleton",  # Wait for the job that a killed run left on this node.
            f"--chdir={folder}",
            f"--output={str(folder / _LOG).replace('%', '%%')}",
            f"--cpus-per-task={node.n_procs}",
            *([] if has_memory else [f"--mem={megabytes}M"]),
            *given,
        ]

    def _is_pending(self, taskid: int) -> bool:
        """Ask once for all jobs; a controller that does not answer is asked again later."""
        if time.monotonic() - self._listed_at > 1:
            user = f"--user={getpass.getuser()}"
            for where in self._queued:
                answer = _call("squeue", *where, "--noheader", "--all", "-o%A", user)
                if answer.returncode == 0:
                    self._queued[where] = set(answer.stdout.split())
            self._listed_at = time.monotonic()
        job = self._pending[taskid]
        return job.number in self._queued[job.where]

    def outcome(self, job: int) -> str | None:
        """Return None while the job runs, and then its traceback, which is empty on success."""
        if job in self._refused or self._is_pending(job):
            return self._refused.get(job)
        number, _, folder, patience = self._pending[job]
        with suppress(OSError):
            if _OUTCOME in (path.name for path in folder.iterdir()):  # Listing refreshes NFS.
                traceback = (folder / _OUTCOME).read_text("utf-8")
                shutil.rmtree(folder, ignore_errors=True)
                del self._pending[job]
                return traceback
        if time.monotonic() - self._left_at.setdefault(job, time.monotonic()) < patience:
            return None
        del self._pending[job]
        return (
            f"WorkerKilledError: SLURM job {number} ended without a result, most often at its "
            f"time or memory limit; read {folder / _LOG}, and run again to resume."
        )


def run_job(folder: str) -> int:
    """Run the node in `folder`, leave its traceback or an empty file, and return an exit status."""
    outcome, traceback = Path(folder, _OUTCOME), ""
    outcome.unlink(missing_ok=True)
    try:
        node, updatehash = pickle.loads(Path(folder, _NODE).read_bytes())
        node.run(updatehash=updatehash)
    except Exception:
        traceback = format_exc()
        print(traceback, file=sys.stderr)
    write_text(outcome, traceback)
    return int(bool(traceback))


def _call(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, input=script, capture_output=True, text=True, errors="surrogateescape", check=False
    )
