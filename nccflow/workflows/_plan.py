"""Which steps a series gets, decided from its header and its table before any work."""

from nccflow._errors import InputError
from nccflow.io import Series
from nccflow.steps import FITS, NOISE, SERIES_STEPS, Fit, Options, Step, defaults_of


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
