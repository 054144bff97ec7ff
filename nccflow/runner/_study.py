"""Schedule a BIDS study: one node for each series, which runs that series' whole workflow.

A series thus fails alone, is one job on a cluster, and holds its intermediate files only while
it runs.
"""

import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.utils.profiler import get_system_total_memory_gb

from nccflow.core import InputError
from nccflow.interfaces import pipeline_gb
from nccflow.io.bids import BIDSSeries, Logbook
from nccflow.kernels import resolve_threads
from nccflow.runner._folders import label_for, locked
from nccflow.runner._job import Job, Study
from nccflow.runner._process_series import ProcessSeries
from nccflow.runner.plugins import WorkerKilledError, run_workflow
from nccflow.steps import open_runs

_MAX_JOBS = 100  # Clusters limit how many jobs a user may queue.


def run_study(
    study: Study,
    series: Sequence[BIDSSeries],
    on_series: Callable[[str, str, list[str]], None],
    *,
    plugin: str,
    plugin_args: Mapping[str, Any],
    num_threads: int | None = None,
    on_wait: Callable[[Path], None] | None = None,
) -> None:
    """Process each series that is not done; faults in headers and tables are reported first.

    `on_series` receives each stem once, with "unchanged", with "done" and the warnings, or with
    "failed" and the cause. `num_threads` is the share of one series. `on_wait` is called if
    another run has the same series, and this one waits for it.
    """
    name = label_for("study", Path(study.out_dir, *(one.stem for one in series)))
    jobs: dict[str, Job] = {}

    def fail(stem: str, error: Exception, job: Job | None) -> None:
        logbook, cause, details = Logbook(study.out_dir, stem), str(error), ""
        if not isinstance(error, InputError | WorkerKilledError):
            details, last = cause, cause.strip().splitlines()[-1].strip()
            cause = f"A step broke down ({last}); please report this with {logbook.failure_file}."
        if job is not None:
            for path in job.paths:  # Name the user's file, not our copy or link.
                copy = rf"{re.escape(str(study.work_dir / job.name))}/(\w+/)*{re.escape(path.stem)}"
                cause = re.sub(rf"{copy}({path.suffix})?", str(path).replace("\\", r"\\"), cause)
        logbook.write_failure(cause, details)
        on_series(stem, "failed", [cause])

    def finish(job: Job, status: str) -> None:
        job.logbook.failure_file.unlink(missing_ok=True)
        warnings = job.logbook.record().get("Warnings", []) if status == "done" else []
        on_series(job.series.stem, status, warnings)

    with locked(study.work_dir, name, on_wait), _emptied(study.work_dir / name):
        for one in series:
            try:
                if (job := Job.find(study, one)).is_done():
                    finish(job, "unchanged")
                else:
                    open_runs(job.options)
                    jobs[job.name] = job
            except InputError as error:
                fail(one.stem, error, None)
        if jobs:
            run_workflow(
                _init_study_wf(name, list(jobs.values()), plugin, plugin_args, num_threads),
                plugin=plugin,
                plugin_args={"max_jobs": _MAX_JOBS, **plugin_args},
                on_status=lambda node, status: (
                    finish(jobs[node.name], "done") if status == "end" else None
                ),
                on_failure=lambda node, error: fail(
                    jobs[node.name].series.stem, error, jobs[node.name]
                ),
            )


@contextmanager
def _emptied(folder: Path) -> Iterator[None]:
    """Remove the folders of the study's nodes at the end, but not the logs of killed jobs."""
    try:
        yield
    finally:
        for path in set(folder.glob("*")) - {folder / "batch"}:
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()
        for path in (folder / "batch", folder):
            with suppress(OSError):
                path.rmdir()


def _init_study_wf(
    name: str, jobs: list[Job], plugin: str, plugin_args: Mapping[str, Any], num_threads: int | None
) -> Workflow:
    """Build one node for each job; by default, local CPUs are shared by as many series as fit."""
    n_procs = resolve_threads(plugin_args.get("n_procs"))
    if num_threads is None and plugin == "MultiProc":
        memory = plugin_args.get("memory_gb", 0.9 * get_system_total_memory_gb())
        largest = max(pipeline_gb(job.options, 1) for job in jobs)
        num_threads = n_procs // max(1, min(len(jobs), n_procs, int(memory / largest)))
    elif num_threads is None:
        num_threads = n_procs if plugin == "Linear" else 1
    elif plugin in ("Linear", "MultiProc"):
        num_threads = min(num_threads, n_procs)
    workflow = Workflow(name, base_dir=str(jobs[0].study.work_dir))
    for job in jobs:
        memory = pipeline_gb(job.options, num_threads)
        node = Node(ProcessSeries(job=job), job.name, n_procs=num_threads, mem_gb=memory)
        # Under a path with square brackets, Nipype's clean-up would delete the node's own hash.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        workflow.add_nodes([node])
    return workflow
