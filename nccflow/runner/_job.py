"""One series of a BIDS study: its files, its whole workflow as one node, and its record.

The record in the derivative dataset, not Nipype's cache, tells that a series is done.
"""

import os
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from nipype import Node

import nccflow
from nccflow.core import InputError, ResourceError, muted_warnings
from nccflow.io import Results, read_response
from nccflow.io.bids import (
    BIDSSeries,
    Logbook,
    field_files,
    find_derivatives,
    find_field_images,
    link_with_sidecar,
    read_leave_out,
)
from nccflow.report import describe_protocol, measure_quality
from nccflow.runner._folders import locked, published_by, removed_unless_resumable
from nccflow.runner._guard import differences, fingerprint
from nccflow.runner._plan import init_series_wf, without
from nccflow.runner.plugins import run_workflow
from nccflow.steps import SERIES_STEPS, defaults_of, open_runs, ports_of
from nccflow.workflows import init_dwi_wf

_Files = dict[str, list[Path]]
_PORTS = ("in_file", "in_bval", "in_bvec", "phase_file")


@dataclass(frozen=True)
class Study:
    """What is asked of every series; `options` are those of `init_series_wf`."""

    out_dir: Path
    work_dir: Path
    options: dict[str, Any]
    use_phase: bool = True
    force: bool = False
    keep_work: bool = False
    derivatives: tuple[Path, ...] = ()
    segmentation: str | None = None

    def check(self) -> None:
        """Refuse options that no series could meet."""
        if "response_files" in self.options:
            read_response(*self.options["response_files"][:3])
        with muted_warnings():
            init_dwi_wf(**without(self.options, ports_of(SERIES_STEPS)))


@dataclass(frozen=True)
class Job:
    """A series of a study, with the files that it reads."""

    study: Study
    series: BIDSSeries
    runs: list[_Files]
    field: dict[str, list[_Files]]
    """The images for the field, by their ports."""
    warnings: list[str]
    notes: list[str]
    derived: _Files

    @classmethod
    def find(cls, study: Study, series: BIDSSeries) -> "Job":
        runs = [run.files(phase=study.use_phase) for run in series.members]
        is_corrected = study.options.get("correct")
        ports, warnings, notes = find_field_images(series) if is_corrected else ({}, [], [])
        field = {port: [field_files(series.root, x) for x in ports[port]] for port in ports}
        derived = find_derivatives(series, study.derivatives, study.segmentation)
        return cls(study, series, runs, field, warnings, notes, derived)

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
        further = {"run": self.runs[1:]}
        further |= {port.removesuffix("_file"): images for port, images in self.field.items()}
        return (
            self.runs[0]
            | self.derived
            | {
                f"{kind}{number}.{port}": paths
                for kind, images in further.items()
                for number, files in enumerate(images)
                for port, paths in files.items()
            }
        )

    @property
    def paths(self) -> list[Path]:
        images = chain(self.runs, *self.field.values())
        return [x[port][0] for x in images for port in _PORTS if port in x]

    @property
    def options(self) -> dict[str, Any]:
        """What its runs are opened with; their sidecars lack what they inherit."""
        return self._options(lambda files, port: files[port][0])

    def _options(self, locate: Callable[[_Files, str], Path]) -> dict[str, Any]:
        first, *others = ({x: locate(run, x) for x in _PORTS if x in run} for run in self.runs)
        options = {**self.study.options, **first, "join": others}
        options.update({port: x[0] for port, x in self.derived.items() if port != "leave_out"})
        if listed := read_leave_out(self.derived.get("leave_out", []), self.series):
            options["leave_out"] = sorted({*listed, *self.study.options.get("leave_out", [])})
        return options

    def is_done(self) -> bool:
        return self._changes() == []

    def _changes(self) -> list[str] | None:
        """Return the inputs and options that differ from the record's, if there is one."""
        record = self.logbook.record()
        if not record or (self.study.force and record.get("FieldMapUnused")):
            return None
        earlier, now = _settings(record), _settings(self._describe(record["Inputs"]))
        defaults = dict.fromkeys(earlier | now) | defaults_of(SERIES_STEPS)
        return differences(earlier, now, defaults)

    def _is_amended(self) -> bool:
        """Whether only the lab's own files are new or edited, which is meant to replace results."""
        changes = self._changes()
        return bool(changes) and all(key.partition(":")[0] in self.derived for key in changes or ())

    def run(self, num_threads: int) -> None:
        """Process the series, unless another run of the study has done so in the meantime."""
        folder = self.study.work_dir / self.name
        with (
            locked(self.study.out_dir / self.series.folder, self.series.stem),
            nullcontext() if self.study.keep_work else removed_unless_resumable(folder),
        ):
            if self.is_done():
                return
            record = self._describe({})
            try:
                self._process(record, folder, num_threads)
            except InputError as error:
                if "fieldmap_file" not in self.field or isinstance(error, ResourceError):
                    raise
                # The user did not ask for this map, so a fault in it must not cost the series.
                cause = str(error).replace(f"{folder}{os.sep}", "")
                warnings = list(self.warnings)
                warnings.append(
                    f"The linked field map was not used, so distortion remains. {cause}"
                )
                without_map = replace(self, field={}, warnings=warnings)
                without_map._process(record | {"FieldMapUnused": True}, folder, num_threads)

    def _process(self, record: dict[str, Any], folder: Path, num_threads: int) -> None:
        study = self.study

        def link(files: _Files, port: str, tables: Sequence[Path] = ()) -> Path:
            return link_with_sidecar(files[port][0], files.get(f"{port}.json", []), folder, tables)

        options = self._options(link) | {"num_threads": num_threads}
        for port, images in self.field.items():
            links = [
                link(x, "in_file", x.get("in_bval", []) + x.get("in_bvec", [])) for x in images
            ]
            options[port] = links[0] if len(links) == 1 else links or None
        out_dir, stem = study.out_dir / self.series.folder, self.series.stem
        workflow = init_series_wf(
            options,
            out_dir,
            force=study.force or self._is_amended(),
            stem=stem,
            warnings=self.warnings,
            notes=self.notes,
            originals=self.paths,
        )
        workflow.base_dir = str(folder)

        def forget_old_results(node: Node, status: str) -> None:
            if node.name == "publish":
                self.logbook.record_file.unlink(missing_ok=True)

        published = published_by(run_workflow(workflow, on_status=forget_old_results))
        files = list(map(Path, published.out_files))
        stems = [run.stem for run in self.series.runs]
        results = Results(files, stem, stems)
        for run, series in zip(results.runs, open_runs(self.options), strict=True):
            run.series = series
        record.update(
            Outputs=[path.relative_to(study.out_dir).as_posix() for path in files],
            Warnings=published.warnings,
            Runs=stems,
            Protocol=describe_protocol(*(run.series for run in results.runs)),
            Quality=measure_quality(results),
        )
        self.logbook.write_record(record)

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
        # An edited copy can keep the first two, but no tool can set the time of the last change.
        return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return None
