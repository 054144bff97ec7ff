"""From one input file to a folder of results: what each command runs.

`options` holds the options of the steps by name, and `num_threads`. None is the same as no entry.
Without `force`, results that came from other inputs or options are not replaced.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import Workflow

from nccflow.core import InputError, PathLike, joined_stems, muted_warnings
from nccflow.inspection import kept_volumes
from nccflow.io import Series
from nccflow.io.kspace import kind_of
from nccflow.recon import SENSE
from nccflow.runner._guard import differences, setting_defaults
from nccflow.runner._publishing import with_publishing
from nccflow.steps import (
    FITS,
    FITTING,
    KSPACE_STEPS,
    METHOD_OPTIONS,
    NOISE,
    RECON,
    SENSE_ONLY,
    SENSE_STEPS,
    SERIES_STEPS,
    TENSOR,
    WRITE,
    Fit,
    Options,
    Step,
    as_joined,
    check_kspace_options,
    check_runs,
    defaults_of,
    open_runs,
    options_of,
    ports_of,
    refuse_without_correction,
    resolve_options,
)
from nccflow.workflows import init_dwi_wf, init_kspace_dwi_wf, init_recon_wf


def init_series_wf(
    options: Options,
    out_dir: PathLike,
    *,
    goal: Step | None = None,
    force: bool = False,
    stem: str | None = None,
    warnings: Sequence[str] = (),
    notes: Sequence[str] = (),
    originals: Sequence[Path] = (),
) -> Workflow:
    """Check a series without reading its values, and build its steps up to `goal`, or all.

    `stem` names joined runs, and `warnings` and `notes` are added to those of the steps.
    `originals` are the user's files, if the inputs are links to them or copies.
    """
    options = resolve_options(options, SERIES_STEPS)
    refuse_without_correction(options)
    runs = open_runs(options)
    switches, skipped, remarks = _choose_steps(as_joined(runs), options, goal)
    options.update(switches)
    if len(runs) > 1:
        _share_leave_out(options, runs)
        options["out_prefix"] = joined_stems([run.image.path for run in runs], stem)[0]
    with muted_warnings():  # The workflow's first node gives them again.
        found = check_runs(runs, options)
        arguments = without(options, ports_of(SERIES_STEPS))
        inner = init_dwi_wf(**arguments, report=goal is None, compress=False)
    warnings, notes = [*warnings, *skipped], [*notes, *remarks]
    return with_publishing(
        inner, SERIES_STEPS, options, out_dir, force, warnings, notes, found, originals
    )


def without(options: Options, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def _choose_steps(
    series: Series, given: Options, goal: Step | None
) -> tuple[Options, list[str], list[str]]:
    """Plan the steps up to `goal`, or without one all that the series allows.

    Return the arguments of `init_dwi_wf` that turn steps on and off, warnings and notes.
    """
    options, skipped, notes = {**defaults_of(SERIES_STEPS), **given}, [], []
    has_fits = goal is None or isinstance(goal, Fit)
    is_corrected = has_fits and not series.is_raw and not options["allow_corrected"]
    likelihood = options["likelihood"] and not is_corrected
    denoise = options["denoise"] and likelihood and goal is not NOISE
    if is_corrected and goal is None and options["denoise"]:
        notes.append(
            f"{series.image.path.name} is not raw data, so it is fitted as it is, "
            "without denoising or a noise model."
        )
    if options["phase_file"] and not denoise:
        raise InputError("Only the denoiser uses the phase; leave out the phase, or denoise.")

    fits = [fit for fit in FITS if (fit is goal if goal else fit.runs(options))]
    if goal is None and series.image.n_volumes == 1:
        fits = [fit for fit in fits if fit.on_request]
        notes.append("The image is a single volume, so no model is fitted.")
    elif has_fits:
        series.gradients()  # A series without its table is a mistake, not a reason to skip.
    switches = {fit.name: fit in fits for fit in FITS}
    for fit in fits:
        try:
            fit.check(series, options)
        except InputError as error:
            if goal or fit.on_request or any(options[name] for name in fit.required_by):
                raise
            switches[fit.name] = False
            skipped.append(f"The {fit.title} fit was skipped. {error}")
    return {**switches, "denoise": denoise, "likelihood": likelihood}, skipped, notes


def _share_leave_out(options: dict[str, Any], runs: list[Series]) -> None:
    """Give each run its part of the volumes to leave out, which are counted through all."""
    counts = [run.image.n_volumes for run in runs]
    volumes, start = options.get("leave_out", []), 0
    kept_volumes(sum(counts), volumes)
    for own, count in zip((options, *options["join"]), counts, strict=True):
        own["leave_out"] = [v - start for v in volumes if 0 <= v - start < count] or None
        start += count


def init_kspace_file_wf(options: Options, out_dir: PathLike, *, force: bool = False) -> Workflow:
    """Build the reconstruction of a k-space file, and if "tensor" is asked for, the fit too."""
    options = resolve_options(options, SENSE_STEPS)
    for port, path in options.items():  # BART names its files without an extension.
        if isinstance(path, Path) and not path.exists() and Path(f"{path}.cfl").is_file():
            options[port] = Path(f"{path}.cfl")
    kind_of(options["in_file"])
    is_denoised = bool(options.get("tensor")) and options.get("method") == SENSE
    check_kspace_options(options, is_denoised=is_denoised)
    of_method = {option.name: options.get(option.name) for option in METHOD_OPTIONS}
    arguments = without(options, [*ports_of(SENSE_STEPS), *of_method, "tensor"])
    arguments.update(options=of_method, compress=False)
    if options.get("tensor"):
        steps = SENSE_STEPS if is_denoised else KSPACE_STEPS
        return with_publishing(init_kspace_dwi_wf(**arguments), steps, options, out_dir, force)
    if unused := differences({}, options, setting_defaults([FITTING, TENSOR])):
        raise InputError(f"Only the tensor fit uses {unused[0]}; add --tensor, or leave it out.")
    inner = init_recon_wf(**without(arguments, [*options_of([*SENSE_ONLY, FITTING, TENSOR])]))
    return with_publishing(inner, (RECON, WRITE), options, out_dir, force)
