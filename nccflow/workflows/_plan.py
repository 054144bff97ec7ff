"""Which steps a series gets, decided from its header and its table before any work."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nccflow.core import InputError, listed
from nccflow.interfaces import open_acquired
from nccflow.io import (
    Series,
    differ_in_shim,
    joined_table,
    read_encoding,
)
from nccflow.steps import ALIGN, CORRECT, FITS, NOISE, SERIES_STEPS, Fit, Options, Step, defaults_of

NO_FIELD = (
    "Susceptibility distortion was not corrected, because there are no images with the opposite "
    "phase encoding (--reverse-pe)."
)
_SAME_ECHO = 0.001  # In seconds. It changes the signal of tissue by about 1%.


def plan_series(series: Series, asked: Options, goal: Step | None) -> tuple[Options, list[str]]:
    """Plan the steps up to `goal`, or without one all that the series allows.

    Return the arguments of `init_dwi_wf` that turn steps on and off, and notes on what is skipped.
    """
    options, notes = {**defaults_of(SERIES_STEPS), **asked}, []
    has_fits = goal is None or isinstance(goal, Fit)
    is_corrected = has_fits and not series.is_raw and not options["allow_corrected"]
    likelihood = options["likelihood"] and not is_corrected
    denoise = options["denoise"] and likelihood and goal is not NOISE
    expects_noise = any(options[port] is not None for port in ("sigma", "n_coils", "noise_file"))
    if not likelihood and (expects_noise or (goal is None and options["denoise"])):
        notes.append(
            f"{series.image.path.name} is not raw data, so it is fitted as it is, "
            "without denoising or a noise model."
        )
    if options["phase_file"] and not denoise:
        raise InputError("Only the denoiser uses the phase; leave out the phase, or denoise.")
    if has_fits and series.image.is_complex and not denoise:
        raise InputError(
            f"{series.image.path} is complex and the fits are not; denoise it, or give magnitudes."
        )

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
            notes.append(f"The {fit.title} fit was skipped. {error}")
    return {**switches, "denoise": denoise, "likelihood": likelihood, "report": not goal}, notes


def plan_runs(runs: Sequence[Series], options: Options) -> tuple[dict[str, Any], list[str]]:
    """Check that `runs` can be joined and corrected as asked.

    Return the settings that come from their sidecars, and notes on what is left uncorrected.
    """
    refuse_without_correction(options)
    names, notes = listed(run.image.path.name for run in runs), []
    if len({run.is_raw for run in runs}) > 1:
        raise InputError(f"Only some of {names} are raw; join runs that were treated alike.")
    echoes = [x for run in runs if isinstance(x := run.sidecar.get("EchoTime"), float)]
    if echoes and max(echoes) - min(echoes) > _SAME_ECHO:
        notes.append(
            f"The echo times of the runs differ ({min(echoes):g} to {max(echoes):g} s), and so "
            "does their contrast, which biases a fit across them."
        )
    if options.get("correct"):
        found = open_acquired(runs, options)
        if len(runs) > 1 and not all(x.sign for x in found.encodings):
            notes.append(
                "The runs are treated as if they shared their phase-encoding direction, which is "
                "not known. If they do not, the maps are wrong; give each run's, as in "
                "--pe-dir AP,PA."
            )
        if not any(x.opposes(found.encodings[0]) for x in found.encodings):
            notes.append(NO_FIELD)
        elif any(differ_in_shim(runs[0].sidecar, x.sidecar) for x in (*runs, *found.reverse)):
            notes.append(
                "The scanner was shimmed again between the images (ShimSetting), which changes the "
                "field, so some distortion remains; check the corrected series."
            )
        return {
            "phase_encoding": [x.direction for x in found.encodings],
            "readout_time": [x.readout_time for x in found.encodings],
        }, notes
    if len(runs) > 1 and options.get("preproc") is None:
        _check_unmoved(runs, names)
        notes.append(
            "The runs were joined as they lie, so any motion or change of gain between them "
            "stays in the maps; add --correct."
        )
    return {}, notes


def _check_unmoved(runs: Sequence[Series], names: str) -> None:
    found = [read_encoding(x.image.path, x.sidecar, x.grid.affine) for x in runs]
    known = [x for x in found if x.sign]
    if not all(x.follows(known[0]) for x in known):
        raise InputError(
            f"{names} differ in phase encoding, and so in distortion; add --correct to join them."
        )


def refuse_without_correction(options: Options) -> None:
    for option in (*ALIGN.options, *CORRECT.options):
        if options.get(option.name) and not options.get("correct"):
            flag = option.spelling
            raise InputError(
                f"Only the correction uses {option.name} ({flag}); set correct (--correct) too."
            )


def as_joined(runs: Sequence[Series]) -> Series:
    """Return the first run with the table of all, on which the fits are checked."""
    if len(runs) == 1:
        return runs[0]
    gtab = joined_table(runs)
    return replace(runs[0], image=replace(runs[0].image, n_volumes=len(gtab.bvals)), gtab=gtab)
