"""Schedule a BIDS study: one node for each series, which runs that series' whole workflow.

A series thus fails alone, is one job on a cluster, and holds its intermediate files only while
it runs.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from nipype import Node, Workflow
from nipype.utils.profiler import get_system_total_memory_gb

from nccflow.core import InputError
from nccflow.io import explain_write_errors
from nccflow.io.bids import BIDSSeries, Logbook
from nccflow.kernels import resolve_threads
from nccflow.workflows._asked import open_runs
from nccflow.workflows._job import STUDY_WORKFLOW, Job, ProcessSeries, Study
from nccflow.workflows._nodes import keeping_files
from nccflow.workflows._resources import pipeline_gb
from nccflow.workflows._runner import WorkerKilledError, run_workflow

_MAX_JOBS = 100  # Clusters limit how many jobs a user may queue.


def run_study(
    study: Study,
    series: Sequence[BIDSSeries],
    on_series: Callable[[str, str, list[str]], None],
    *,
    plugin: str,
    plugin_args: Mapping[str, Any],
    num_threads: int | None = None,
) -> None:
    """Process each series that is not done; faults in headers and tables are reported first.

    `on_series` receives each stem once, with "unchanged", with "done" and the warnings, or with
    "failed" and the cause. `num_threads` is the share of one series.
    """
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
            if isinstance(error, InputError):  # There is nothing to resume.
                job.tidy()
        logbook.write_failure(cause, details)
        on_series(stem, "failed", [cause])

    def finish(job: Job, status: str) -> None:
        job.logbook.failure_file.unlink(missing_ok=True)
        job.tidy()
        notes = job.logbook.record().get("Warnings", []) if status == "done" else []
        on_series(job.series.stem, status, notes)

    for one in series:
        try:
            job = Job.find(study, one)
            if not (is_done := job.is_done()):
                open_runs(job.asked)
                jobs[job.name] = job
        except InputError as error:
            fail(one.stem, error, None)
        else:
            if is_done:
                finish(job, "unchanged")
    try:
        if jobs:
            with explain_write_errors(study.work_dir):
                study.work_dir.mkdir(parents=True, exist_ok=True)
            run_workflow(
                _init_study_wf(list(jobs.values()), plugin, plugin_args, num_threads),
                plugin=plugin,
                plugin_args={"max_jobs": _MAX_JOBS, **plugin_args},
                on_status=lambda node, status: (
                    finish(jobs[node.name], "done") if status == "end" else None
                ),
                on_failure=lambda node, error: fail(
                    jobs[node.name].series.stem, error, jobs[node.name]
                ),
            )
    finally:
        for folder in (study.work_dir / STUDY_WORKFLOW / "batch", study.work_dir / STUDY_WORKFLOW):
            with suppress(OSError):  # Another run may be using it.
                folder.rmdir()


def _init_study_wf(
    jobs: list[Job], plugin: str, plugin_args: Mapping[str, Any], num_threads: int | None
) -> Workflow:
    """Build one node for each job; by default, local CPUs are shared by as many series as fit."""
    n_procs = resolve_threads(plugin_args.get("n_procs"))
    if num_threads is None and plugin == "MultiProc":
        memory = plugin_args.get("memory_gb", 0.9 * get_system_total_memory_gb())
        largest = max(pipeline_gb(job.asked, 1) for job in jobs)
        num_threads = n_procs // max(1, min(len(jobs), n_procs, int(memory / largest)))
    elif num_threads is None:
        num_threads = n_procs if plugin == "Linear" else 1
    elif plugin in ("Linear", "MultiProc"):
        num_threads = min(num_threads, n_procs)
    workflow = Workflow(STUDY_WORKFLOW, base_dir=str(jobs[0].study.work_dir))
    for job in jobs:
        memory = pipeline_gb(job.asked, num_threads)
        node = Node(ProcessSeries(job=job), job.name, n_procs=num_threads, mem_gb=memory)
        workflow.add_nodes([keeping_files(node)])
    return workflow
