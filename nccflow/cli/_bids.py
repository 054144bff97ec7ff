"""`nccflow bids`."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from nccflow._version import __version__
from nccflow.cli import _options
from nccflow.cli._execute import muted_libraries, say_waiting
from nccflow.cli._options import PATH
from nccflow.core import InputError, briefly, listed
from nccflow.steps import NOISE, SERIES_STEPS, Count, Number, Option, ports_of

_LEVELS = ("participant", "group")
_SUBJECTS = ("--participant-label", "--participant_label")
_SESSIONS = ("--session-label", "--session_label")
_DERIVATIVES = ("--derivatives", "-d")
_N_PROCS = Option("n_procs", Count(), "CPUs to use here (default: all permitted)", flag="--nprocs")
_MEMORY = Option("memory_gb", Number(), "memory to use here (default: 90% of it)", flag="--mem-gb")
_THREADS = Option(
    "omp_nthreads", Count(), "threads for each series (default: its share; 1 on a cluster)"
)
_PLUGINS = ("MultiProc", "Linear", "SLURM")
_PLUGIN = Option("plugin", _PLUGINS, "how Nipype runs the series", "MultiProc")


class _BIDSApp(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Let several labels follow one flag, as they may in every BIDS App."""
        spread: list[str] = []
        flag = None
        for index, word in enumerate(args):
            if word.startswith("-") or not set(_LEVELS).isdisjoint(args[index : index + 3]):
                flag = word if word in _SUBJECTS + _SESSIONS + _DERIVATIVES else None
            elif flag is not None and spread[-1] != flag:
                spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


@click.command(cls=_BIDSApp)
@click.argument("bids_dir", type=PATH)
@click.argument("out_dir", type=PATH)
@click.argument("level", type=click.Choice(_LEVELS))
@click.option(*_SUBJECTS, "sub", multiple=True, metavar="LABEL...", help="Subjects to process.")
@click.option(*_SESSIONS, "ses", multiple=True, metavar="LABEL...", help="Sessions to process.")
@click.option("--bids-filter-file", type=PATH, help='JSON such as {"dwi": {"run": [1, 2]}}.')
@click.option(
    *_DERIVATIVES,
    multiple=True,
    metavar="DIR...",
    help="Folders with your own masks, labels and volumes to leave out, or FreeSurfer's subjects.",
)
@click.option(
    "--segmentation",
    metavar="NAME",
    help="Which labels of the derivatives to use, such as aseg or wmparc.  "
    "[default: the only ones, or aparc+aseg]",
)
@click.option("--ignore-phase", is_flag=True, help="Do not use part-phase images in denoising.")
@click.option(
    "--join", is_flag=True, help="Join the runs of each session, or of each MultipartID in it."
)
@_options.of_steps(SERIES_STEPS, without=[*ports_of(SERIES_STEPS), "allow_corrected"])
@_options.of_options(
    replace(x, kind=replace(x.kind, or_map=False))
    for x in NOISE.options
    if isinstance(x.kind, Number)
)
@_options.optional_fits
@_options.flag(_N_PROCS, "--n-cpus", "--n_cpus")
@_options.flag(_THREADS)
@_options.flag(_MEMORY, "--mem_gb")
@_options.flag(_PLUGIN)
@click.option("--sbatch-args", metavar="TEXT", help='For SLURM, such as "--partition=a --time=60".')
@click.option("--use-plugin", type=PATH, help="YAML with any Nipype plugin and its plugin_args.")
@click.option(
    "-w",
    "--work-dir",
    type=PATH,
    help="Folder for the series in progress.  [default: a hidden folder in OUT_DIR]",
)
@click.option("--keep-work", is_flag=True, help="Keep the intermediate files of finished series.")
@click.option("--stop-on-first-crash", is_flag=True, help="End the run when a series fails.")
@click.option(
    *("--skip-bids-validation", "--skip_bids_validator", "--notrack"),
    is_flag=True,
    expose_value=False,
    help="Accepted from launchers: nccflow runs no validator and sends nothing.",
)
@_options.common_options
@click.version_option(__version__, prog_name="nccflow", message="%(prog)s %(version)s")
def bids(
    bids_dir: Path,
    out_dir: Path,
    level: str,
    bids_filter_file: Path | None,
    join: bool,
    **flags: Any,
) -> None:
    """Process a BIDS dataset into a derivative dataset.

    The participant level does what `nccflow run` does, for each diffusion series. A series that
    fails does not stop the others: it is named at the end, and the exit status is 1. Run the same
    command again to resume. The group level then writes a table and a page of quality measures,
    and one table of all subjects' regions.

    With --correct, runs that share a MultipartID are joined, and reversed images or a field map are
    found by B0FieldSource, by IntendedFor, or among the session's runs.
    """
    from nccflow.io.bids import attempted_stems, entities_of, find_series, join_series, read_filters

    filters = read_filters(bids_filter_file) if bids_filter_file else {}
    for key in ("sub", "ses"):
        if labels := flags.pop(key):
            filters[key] = [label.rstrip("/").removeprefix(f"{key}-") for label in labels]
    bids_dir, out_dir = bids_dir.absolute(), out_dir.absolute()
    series, without = find_series(bids_dir, filters)
    found = {entities_of(one.stem).get("ses") for one in series}
    without += [f"ses-{x}" for x in filters.get("ses", []) if x not in (*found, None, "*")]
    if without:
        _say(f"Warning: No diffusion series was found for {', '.join(without)}.", err=True)
    if level == "group":
        _summarise(attempted_stems(series, out_dir), out_dir, quiet=flags["quiet"])
    else:
        if join or flags["correct"]:
            series = join_series(series, all_runs=join)
        with muted_libraries():
            _process(series, bids_dir, out_dir, **flags)


def _process(
    series: list,
    bids_dir: Path,
    out_dir: Path,
    *,
    work_dir: Path | None,
    omp_nthreads: int | None,
    derivatives: tuple[str, ...],
    segmentation: str | None,
    ignore_phase: bool,
    keep_work: bool,
    stop_on_first_crash: bool,
    force: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    from nccflow.io.bids import start_derivative
    from nccflow.runner import Study, run_study

    names = ("plugin", "use_plugin", "n_procs", "memory_gb", "sbatch_args")
    plugin, plugin_args = _choose_plugin(**{name: flags.pop(name) for name in names})
    options = _options.as_options(**flags)
    if "response_files" in options:
        options["response_files"] = [path.absolute() for path in options["response_files"]]
    study = Study(
        out_dir,
        (work_dir or out_dir / ".nccflow-work").absolute(),
        options,
        use_phase=options.get("denoise", True) and not ignore_phase,
        force=force,
        keep_work=keep_work,
        derivatives=tuple(_derivatives_folder(word, out_dir) for word in derivatives),
        segmentation=segmentation,
    )
    study.check()
    if derivatives:
        _describe_derivatives(study, series, quiet)
    elif segmentation:
        raise InputError("--segmentation chooses among your own labels; give --derivatives too.")
    counts: Counter[str] = Counter()
    causes = {}

    def on_series(stem: str, status: str, notes: list[str]) -> None:
        counts[status] += 1
        if not quiet and status != "unchanged":
            said = f". {notes[0]}" if status == "failed" else ""
            _say(f"[{counts.total()}/{len(series)}] {stem}: {status}{said}")
        if status == "failed":
            causes[stem] = notes[0]
            if stop_on_first_crash:
                raise click.exceptions.Exit(1)
        for note in notes if status == "done" else []:
            _say(f"Warning: {stem}: {note}", err=True)

    start_derivative(bids_dir, out_dir)
    try:
        run_study(
            study,
            series,
            on_series,
            plugin=plugin,
            plugin_args=plugin_args,
            num_threads=omp_nthreads,
            on_wait=say_waiting,
        )
    finally:
        if work_dir is None:
            with suppress(OSError):  # It holds a series to resume.
                study.work_dir.rmdir()
        counts["not run"] = len(series) - counts.total()
        if not quiet:
            _say(f"{_tally(counts)}. The results are in {out_dir}.")
        for stem, cause in sorted(causes.items()):
            _say(f"Error: {stem}: {cause}", err=True)
    if causes:
        raise click.exceptions.Exit(1)


def _derivatives_folder(word: str, out_dir: Path) -> Path:
    """Other BIDS Apps also take NAME=DIR."""
    folder = Path(word if Path(word).exists() else word.split("=", 1)[-1]).absolute()
    if not any(folder.glob("sub-*")) or folder.resolve() == out_dir.resolve():
        raise InputError(
            f"{folder} has no sub-* folder, or is the output folder; give --derivatives the top "
            "folder of your own files."
        )
    return folder


def _describe_derivatives(study: Any, series: list, quiet: bool) -> None:
    """A misnamed file is passed over, so say how many were found."""
    from nccflow.io.bids import find_derivatives

    found = {}
    for one in series:
        with suppress(InputError):  # The series fails when its turn comes.
            found[one.stem] = find_derivatives(one, study.derivatives, study.segmentation)
    counts = Counter(port for files in found.values() for port in files)
    if not quiet:
        _say(
            f"Of {len(series)} series, the derivatives have a mask for {counts['mask_file']}, "
            f"labels for {counts['labels_file']} and volumes to leave out for "
            f"{counts['leave_out']}."
        )
    without = [stem for stem, files in found.items() if "labels_file" not in files]
    if without and (counts["labels_file"] or study.segmentation or not counts):
        _say(
            f"Warning: The derivatives have no labels in the subject's own space for "
            f"{briefly(without)}; check the files' names, and --segmentation.",
            err=True,
        )


def _choose_plugin(plugin: str, use_plugin: Path | None, **given: Any) -> tuple[str, dict]:
    arguments: dict[str, Any] = {}
    if use_plugin is not None:
        import yaml  # type: ignore[import-untyped, unused-ignore]

        from nccflow.io import read_text

        try:
            content = yaml.safe_load(read_text(use_plugin))
            plugin, arguments = str(content["plugin"]), dict(content.get("plugin_args") or {})
        except (yaml.YAMLError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{use_plugin} names no plugin; write YAML with the keys plugin and plugin_args."
            ) from None
        for name, kind in (("n_procs", int), ("memory_gb", int | float)):
            if not (isinstance(value := arguments.get(name, 1), kind) and value > 0):
                raise InputError(
                    f"{use_plugin} has {name} {value!r}; write a positive "
                    f"{'whole ' if kind is int else ''}number, without quotes."
                )
    if given["sbatch_args"] is not None and plugin != "SLURM":
        raise InputError("Only SLURM takes sbatch arguments; add --plugin SLURM.")
    for option, plugins in ((_N_PROCS, ("MultiProc", "Linear")), (_MEMORY, ("MultiProc",))):
        if given[option.name] is not None and plugin in _PLUGINS and plugin not in plugins:
            _say(f"Warning: {option.spelling} has no effect with the {plugin} plugin.", err=True)
    return plugin, arguments | {name: value for name, value in given.items() if value is not None}


def _summarise(stems: list[str], out_dir: Path, *, quiet: bool) -> None:
    from nccflow.report import PAGE, REGIONS_TABLE, TABLE, write_group, write_group_regions

    if not (out_dir / "logs").is_dir():
        raise InputError(f"{out_dir} holds no processed series; run the participant level first.")
    entries = write_group(out_dir, stems)
    with_regions = write_group_regions(out_dir, entries)
    if with_regions and (without := [x.stem for x in entries if x.stem not in with_regions]):
        _say(
            f"Warning: {REGIONS_TABLE} has no rows for {briefly(without)}; give them labels, and "
            "run the participant level until they are done.",
            err=True,
        )
    if not quiet:
        for entry in entries:
            if entry.outliers:
                _say(f"{entry.stem} is an outlier in {', '.join(entry.outliers)}.")
        counts = Counter(entry.status for entry in entries)
        names = listed([TABLE, *[REGIONS_TABLE] * bool(with_regions), PAGE])
        _say(f"{_tally(counts)}. Wrote {names} to {out_dir}.")


def _tally(counts: Counter[str]) -> str:
    parts = (f"{n} {status}" for status, n in sorted(counts.items()) if n)
    return f"{counts.total()} series: {', '.join(parts)}"


def _say(text: str, *, err: bool = False) -> None:
    """Print one line, whatever control characters or stray bytes the names in it hold."""
    click.echo("".join(x if x.isprintable() else ascii(x)[1:-1] for x in text), err=err)
