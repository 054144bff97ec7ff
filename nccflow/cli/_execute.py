"""Running a command's workflow: its progress and what it prints."""

from __future__ import annotations

import atexit
import gc
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nccflow.cli._options import as_options
from nccflow.core import InputError, muted_warnings
from nccflow.steps import REGIONS, Step, find_task

if TYPE_CHECKING:
    from nipype import Node, Workflow


def process_series(
    out_dir: Path,
    work_dir: Path | None,
    force: bool,
    quiet: bool,
    goal: Step | None = None,
    join: bool = False,
    **flags: Any,
) -> None:
    """Run the pipeline with a command's flags, as far as the step `goal` if there is one."""
    with importing():
        from nccflow.runner import init_series_wf

    if isinstance(paths := flags["in_file"], tuple):
        _check_runs(paths, out_dir, join, flags)
        flags.update(in_file=paths[0], join=paths[1:] or None)
    build = partial(init_series_wf, as_options(**flags), out_dir, goal=goal, force=force)
    sources = [flags["in_file"], *(flags.get("join") or ())]
    execute(build, sources, out_dir, work_dir=work_dir, quiet=quiet)


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector from searching, again and again, all that libraries define."""
    if "nccflow.runner" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _check_runs(paths: tuple[Path, ...], out_dir: Path, join: bool, flags: dict[str, Any]) -> None:
    if not paths:  # The only path went to the last argument.
        raise click.UsageError("Missing argument 'OUT_DIR'.", click.get_current_context())
    if out_dir.name.lower().endswith((".nii", ".nii.gz")) and not out_dir.is_dir():
        raise InputError(
            f"{out_dir} is named as an image; give the output folder after the series."
        )
    if len(paths) > 1 and not join:
        raise InputError(f"{len(paths)} series were given; add --join, or run them one by one.")
    if len(paths) > 1 and any(flags[x] for x in ("in_bval", "in_bvec", "in_grad", "phase_file")):
        raise InputError(
            "--bval, --bvec, --grad and --phase belong to a single series; put the table of each "
            "run beside it, and give runs with a phase as complex images."
        )


def execute(
    build: Callable[[], Workflow],
    sources: list[Path],
    out_dir: Path,
    *,
    work_dir: Path | None,
    quiet: bool,
) -> None:
    """Build and run the workflow of `sources`, once no other command is writing their results."""
    from nccflow.runner import in_own_folder, published_by, run_workflow

    atexit.register(gc.freeze)  # Or Python would search all that the libraries hold, as it exits.
    command = str(click.get_current_context().command.name)
    with in_own_folder(build, sources, out_dir, work_dir, command, say_waiting) as workflow:
        start = time.perf_counter()
        with muted_libraries(), _progress(workflow, quiet) as on_status:
            outputs = published_by(run_workflow(workflow, on_status=on_status))
    for warning in outputs.warnings:
        click.echo(f"Warning: {warning}", err=True)
    if not quiet:
        click.echo(
            f"Wrote {len(outputs.out_files)} results to {click.format_filename(out_dir)} "
            f"in {time.perf_counter() - start:.1f} s."
        )


def say_waiting(folder: Path) -> None:
    name = click.format_filename(folder)
    click.echo(f"Waiting for another run of nccflow that works on this series in {name}.", err=True)


@contextmanager
def muted_libraries() -> Iterator[None]:
    """Hide Nipype's log, and hold back warnings, which are printed from the sidecars."""
    logging.disable(logging.CRITICAL)
    try:
        with muted_warnings():
            yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _progress(workflow: Workflow, quiet: bool) -> Iterator[Callable[[Node, str], None] | None]:
    """Show a bar on a terminal; elsewhere, log one line for each step that ends."""
    if quiet:
        yield None
    elif sys.stdout.isatty():
        from rich import progress

        columns = (progress.SpinnerColumn(), "{task.description:<28}", progress.BarColumn())
        timing = (progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
        with progress.Progress(*columns, *timing, transient=True) as bar:
            total = sum(
                bool(_label(workflow.get_node(name))) for name in workflow.list_node_names()
            )
            task = bar.add_task("Starting", total=total)

            def draw(node: Node, status: str) -> None:
                if step := _label(node):
                    bar.update(task, description=step, advance=status == "end", refresh=True)

            yield draw
    else:
        started: dict[str, float] = {}

        def log(node: Node, status: str) -> None:
            since = started.setdefault(node.fullname, time.perf_counter())
            if status == "end" and (step := _label(node)):
                click.echo(f"{step}: {time.perf_counter() - since:.1f} s")

        yield log


def _label(node: Node) -> str:
    """Return what a node does, in the user's words; nothing if it only passes names on."""
    step, task = find_task(type(node.interface))
    return "" if step is REGIONS and not node.inputs.labels_file else task.label
