"""A BIDS study: one node for each series, which runs that series' whole workflow.

A series thus fails alone, is one job on a cluster, and holds its intermediate files only while
it runs. Its record in the derivative dataset, not Nipype's cache, tells that it is done.
"""

import os
import re
import shutil
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits
from nipype.utils.profiler import get_system_total_memory_gb

import nccflow
from nccflow._errors import DataWarning, InputError
from nccflow._parallel import resolve_threads
from nccflow.io import (
    BIDSSeries,
    Logbook,
    Results,
    explain_write_errors,
    field_files,
    find_field_images,
    link_with_sidecar,
    read_response,
)
from nccflow.report import describe_protocol, measure_quality
from nccflow.steps import SERIES_STEPS, defaults_of
from nccflow.workflows._dwi import init_dwi_wf
from nccflow.workflows._nodes import build, keeping_files
from nccflow.workflows._publishing import init_series_wf, open_runs
from nccflow.workflows._resources import pipeline_gb
from nccflow.workflows._runner import WorkerKilledError, run_workflow
from nccflow.workflows._settings import differences, fingerprint

_Files = dict[str, list[Path]]
_PORTS = ("in_file", "in_bval", "in_bvec", "phase_file")
_WORKFLOW = "study"
_MAX_JOBS = 100  # Clusters limit how many jobs a user may queue.


@dataclass(frozen=True)
class Study:
    """What is asked of every series; `options` are those of `init_series_wf`."""

    out_dir: Path
    work_dir: Path
    options: dict[str, Any]
    use_phase: bool = True
    force: bool = False
    keep_work: bool = False

    def check(self) -> None:
        """Refuse options that no series could meet."""
        if "response_files" in self.options:
            read_response(*self.options["response_files"][:3])
        build(init_dwi_wf, self.options)


@dataclass(frozen=True)
class _Job:
    study: Study
    series: BIDSSeries
    runs: list[_Files]
    reverse: list[_Files]
    notes: list[str]

    @classmethod
    def find(cls, study: Study, series: BIDSSeries) -> "_Job":
        runs = [run.files(phase=study.use_phase) for run in series.members]
        images, notes = find_field_images(series) if study.options.get("correct") else ([], [])
        return cls(study, series, runs, [field_files(series.root, x) for x in images], notes)

    @property
    def name(self) -> str:
        """A name that Nipype, a shell and a scheduler all accept, whatever the labels."""
        plain = re.sub(r"[^A-Za-z0-9_]+", "-", self.series.stem)[:80]
        return f"{plain}_{zlib.crc32(os.fsencode(self.study.out_dir / self.series.stem)):08x}"

    @property
    def logbook(self) -> Logbook:
        return Logbook(self.study.out_dir, self.series.stem)

    @property
    def files(self) -> _Files:
        """Every file that is read, under a key for the record."""
        further = {"run": self.runs[1:], "reverse": self.reverse}
        return self.runs[0] | {
            f"{kind}{number}.{port}": paths
            for kind, images in further.items()
            for number, files in enumerate(images)
            for port, paths in files.items()
        }

    @property
    def paths(self) -> list[Path]:
        return [x[port][0] for x in (*self.runs, *self.reverse) for port in _PORTS if port in x]

    @property
    def asked(self) -> dict[str, Any]:
        """What its runs are opened with; their sidecars lack what they inherit."""
        return self._ask(lambda files, port: files[port][0])

    def _ask(self, locate: Callable[[_Files, str], Path]) -> dict[str, Any]:
        first, *others = ({x: locate(run, x) for x in _PORTS if x in run} for run in self.runs)
        return {**self.study.options, **first, "join": others}

    def is_done(self) -> bool:
        if not (record := self.logbook.record()):
            return False
        earlier, now = _settings(record), _settings(self._describe(record["Inputs"]))
        defaults = dict.fromkeys(earlier | now) | defaults_of(SERIES_STEPS)
        return not differences(earlier, now, defaults)

    def run(self, num_threads: int) -> None:
        study, folder, record = self.study, self.study.work_dir / self.name, self._describe({})

        def link(files: _Files, port: str, tables: Sequence[Path] = ()) -> Path:
            return link_with_sidecar(files[port][0], files.get(f"{port}.json", []), folder, tables)

        asked = self._ask(link) | {"num_threads": num_threads}
        asked["reverse_file"] = [
            link(files, "in_file", files.get("in_bval", []) + files.get("in_bvec", []))
            for files in self.reverse
        ] or None
        out_dir, stem = study.out_dir / self.series.folder, self.series.stem
        workflow = init_series_wf(asked, out_dir, force=study.force, stem=stem, notes=self.notes)
        workflow.base_dir = str(folder)

        def forget_old_results(node: Node, status: str) -> None:
            if node.name == "publish":
                self.logbook.record_file.unlink(missing_ok=True)

        graph = run_workflow(workflow, on_status=forget_old_results)
        published = next(node for node in graph if node.name == "publish").result.outputs
        files = list(map(Path, published.out_files))
        stems = [run.stem for run in self.series.runs]
        results = Results(files, stem, stems)
        for run, series in zip(results.runs, open_runs(self.asked), strict=True):
            run.series = series
        record.update(
            Outputs=[path.relative_to(study.out_dir).as_posix() for path in files],
            Warnings=published.warnings,
            Runs=stems,
            Protocol=describe_protocol(*(run.series for run in results.runs)),
            Quality=measure_quality(results),
        )
        self.logbook.write_record(record)

    def tidy(self) -> None:
        """Remove the intermediate files, and any folder of results that stayed empty."""
        if not self.study.keep_work:
            shutil.rmtree(self.study.work_dir / self.name, ignore_errors=True)
        shutil.rmtree(self.study.work_dir / _WORKFLOW / self.name, ignore_errors=True)
        for folder in (self.series.folder, *self.series.folder.parents[:-1]):
            with suppress(OSError):
                (self.study.out_dir / folder).rmdir()

    def _describe(self, known: Mapping[str, Any]) -> dict[str, Any]:
        """Return the start of the record; a file whose time stamp is `known` is not read again."""
        options, inputs = dict(self.study.options), {}
        for port, paths in {**self.files, "response": options.pop("response_files", [])}.items():
            for index, path in enumerate(paths):
                entry, stamp = known.get(key := f"{port}:{index}"), _stamp(path)
                if entry is None or entry["Stamp"] != stamp:
                    entry = {"Name": path.name, "Stamp": stamp, "Checksum": fingerprint(path)}
                inputs[key] = entry
        return {"Version": nccflow.__version__, "Options": options, "Inputs": inputs}


def _settings(record: Mapping[str, Any]) -> dict[str, Any]:
    checksums = {key: entry["Checksum"] for key, entry in record["Inputs"].items()}
    return {"Version": record["Version"], **record["Options"], **checksums}


def _stamp(path: Path) -> list[int] | None:
    with suppress(OSError):
        status = path.stat()
        return [status.st_size, status.st_mtime_ns]
    return None


class _ProcessSeriesInputSpec(BaseInterfaceInputSpec):
    job = traits.Instance(_Job, mandatory=True, nohash=True, desc="the series and what to do")
    num_threads = traits.Range(low=1, nohash=True, desc="number of threads")


class ProcessSeries(SimpleInterface):
    """Run the workflow of one series of a study, and record its results."""

    input_spec = _ProcessSeriesInputSpec
    output_spec = TraitedSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        job = self.inputs.job
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # The record has them.
            if not job.is_done():  # A cluster's job may have outlived the run that submitted it.
                job.run(self.inputs.num_threads)
        return runtime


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
    jobs: dict[str, _Job] = {}

    def fail(stem: str, error: Exception, job: _Job | None) -> None:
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

    def finish(job: _Job, status: str) -> None:
        job.logbook.failure_file.unlink(missing_ok=True)
        job.tidy()
        notes = job.logbook.record().get("Warnings", []) if status == "done" else []
        on_series(job.series.stem, status, notes)

    for one in series:
        try:
            job = _Job.find(study, one)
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
        for folder in (study.work_dir / _WORKFLOW / "batch", study.work_dir / _WORKFLOW):
            with suppress(OSError):  # Another run may be using it.
                folder.rmdir()


def _init_study_wf(
    jobs: list[_Job], plugin: str, plugin_args: Mapping[str, Any], num_threads: int | None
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
    workflow = Workflow(_WORKFLOW, base_dir=str(jobs[0].study.work_dir))
    for job in jobs:
        memory = pipeline_gb(job.asked, num_threads)
        node = Node(ProcessSeries(job=job), job.name, n_procs=num_threads, mem_gb=memory)
        workflow.add_nodes([keeping_files(node)])
    return workflow
