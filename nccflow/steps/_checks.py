"""The refusals and warnings that come before any work, for commands and builders alike.

`options` holds the options of the steps by name. One that is absent or None has its default.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nccflow.core import InputError, listed, muted_warnings, note, warn, warn_unused
from nccflow.steps._correct import ALIGN, CORRECT
from nccflow.steps._csd import CSD
from nccflow.steps._noise import NOISE
from nccflow.steps._order import FITS, RUN_STEPS, SENSE_ONLY, SERIES_STEPS
from nccflow.steps._regions import REGIONS
from nccflow.steps._step import (
    ListOf,
    Number,
    Option,
    Options,
    Series,
    Step,
    as_list,
    defaults_of,
    options_of,
    ports_of,
)

_OWN_FILES = ("in_file", "in_bval", "in_bvec", "in_grad", "mask_file")


def resolve_options(options: Options, steps: Sequence[Step]) -> dict[str, Any]:
    """Return the options that are set, with lists for sequences and absolute paths for files.

    Each run to join becomes a dictionary of its own inputs.
    """

    def resolve(value: Any, kind: Any) -> Any:
        if isinstance(kind, ListOf):
            return [resolve(item, kind.item) for item in as_list(value)] or None
        is_map = isinstance(kind, Number) and isinstance(value, str | os.PathLike)
        return Path(value).absolute() if kind is Path or is_map else value

    kinds = dict.fromkeys([*defaults_of(steps), "num_threads"])
    kinds.update({name: option.kind for name, option in options_of(steps).items()})
    resolved = {name: resolve(x, kinds[name]) for name, x in options.items() if x is not None}
    runs = [x if isinstance(x, Mapping) else {"in_file": x} for x in as_list(options.get("join"))]
    allowed = [*ports_of(RUN_STEPS)[1:-1], "leave_out"]
    if any("in_file" not in run or not run.keys() <= {"in_file", *allowed} for run in runs):
        raise InputError(f"A run to join needs in_file, and may have {', '.join(allowed)}.")
    resolved["join"] = [resolve_options(run, steps) for run in runs] or None
    return {name: value for name, value in resolved.items() if value is not None}


def _complete(options: Options) -> dict[str, Any]:
    return defaults_of(SERIES_STEPS) | {name: x for name, x in options.items() if x is not None}


def _is_set(option: Option, options: Options) -> bool:
    return as_list(options.get(option.name)) not in ([], [option.default])


def check_options(options: Options) -> None:
    """Refuse options that contradict each other, and warn of those that have no effect."""
    from nccflow.models.tensor import LIKELIHOOD_FITS

    options = _complete(options)
    correct, denoise = options["correct"], options["denoise"]
    if options["preproc"] and correct:
        raise InputError(
            "A preproc step takes the place of nccflow's correction; leave out one of them, or "
            "nest init_correct_wf in your step."
        )
    if options["preproc"] and not denoise:
        raise InputError(
            "The likelihood does not hold after resampling, so a preproc step needs denoise=True."
        )
    if options["join"] and options["likelihood"] and not (denoise or correct):
        raise InputError(
            "Each run has its own noise, and a likelihood fit takes only one model; "
            "denoise the runs that you join (leave out --no-denoise)."
        )
    for fit, name in (("tensor", "fit_method"), ("kurtosis", "kurtosis_method")):
        if not options[fit] or (method := options[name]) not in LIKELIHOOD_FITS:
            continue
        if correct:
            raise InputError(
                f"The likelihood of the {method} fit does not hold after resampling; "
                "choose another fit method, or leave out the correction."
            )
        if denoise or not options["likelihood"]:
            raise InputError(
                f"The {method} fit is for raw data, and after denoising it would remove the noise "
                "floor twice; choose another fit method, or fit the raw series by its likelihood, "
                "with denoise=False (--no-denoise)."
            )
    responses = (
        _is_set(CSD[x], options) for x in ("multi_tissue", "response_files", "fa_threshold")
    )
    if any(responses) and options["sh"] and not options["csd"]:
        raise InputError("Responses serve only the deconvolution; set csd (--csd) too.")
    # The released builders ignored a file on a port, and gave right maps, so that only warns.
    refuse_without_correction({**options, "reverse_file": None})
    for option in REGIONS.without("labels_file"):
        if _is_set(option, options) and not options["labels_file"]:
            raise InputError(
                f"Only the table of regions uses {option.name} ({option.spelling}); "
                "give labels_file (--labels) too."
            )
    used = options_of(step for step in SERIES_STEPS if step.runs(options))
    for name, option in options_of(SERIES_STEPS).items():
        if _is_set(option, options) and not (name in used and option.used_if(options)):
            warn_unused(name, option.spelling)


def refuse_without_correction(options: Options) -> None:
    for option in (*ALIGN.options, *CORRECT.options):
        if _is_set(option, options) and not options.get("correct"):
            raise InputError(
                f"Only the correction uses {option.name} ({option.spelling}); "
                "set correct (--correct) too."
            )


def check_kspace_options(options: Options, *, is_denoised: bool) -> None:
    """Refuse what a reconstruction cannot do; only the images of SENSE are denoised and fitted."""
    from nccflow.models.tensor import LIKELIHOOD_FITS

    if (method := options.get("fit_method")) in LIKELIHOOD_FITS:
        raise InputError(
            f"The {method} fit is for raw magnitudes, and this route removes their noise; "
            "choose a least-squares fit."
        )
    for name, option in options_of(SENSE_ONLY).items():
        if _is_set(option, options) and not is_denoised:
            raise InputError(
                f"{name} ({option.spelling}) acts between SENSE and the tensor fit; add "
                "--method sense --tensor, or give the reconstructed images to nccflow run."
            )
    refuse_without_correction(options)
    check_reversed_images(as_list(options.get("reverse_file")))
    check_field_map(options)


def check_field_map(options: Options) -> None:
    """Refuse a field map that cannot be read, where there is no series yet to check it with."""
    from nccflow.io import open_field_map

    paths, magnitude = as_list(options.get("fieldmap_file")), options.get("fieldmap_magnitude_file")
    if paths or magnitude:
        with muted_warnings():
            open_field_map(paths, magnitude)


def check_reversed_images(paths: Sequence[Any]) -> None:
    from nccflow.io import open_image

    for path in paths:
        if not str(path).lower().endswith((".nii", ".nii.gz")):
            raise InputError(
                f"{path} is not a NIfTI image; if it is raw data, reconstruct it first "
                "(nccflow recon --method sense), and give its magnitude to --reverse-pe."
            )
        with muted_warnings():
            open_image(path)


def open_runs(options: Options) -> list[Series]:
    """Open the series and the runs to `join`, each of which is a dictionary of its files."""
    from nccflow.io import check_joinable, open_series

    options, runs = _complete(options), list[Series]()
    for files in (options, *(options["join"] or ())):
        path, bval, bvec, grad, mask = map(files.get, _OWN_FILES)
        assert path is not None
        rules = {"b0_threshold": options["b0_thres"], "bvec_norm": options["bvec_norm"]}
        with muted_warnings():
            runs.append(open_series(path, bval=bval, bvec=bvec, grad=grad, mask=mask, **rules))
    with muted_warnings():
        check_joinable(runs)
    return runs


def as_joined(runs: Sequence[Series]) -> Series:
    """Return the first run with the table of all, and raw if any is; the fits are checked on it."""
    from nccflow.io import joined_table

    if len(runs) == 1:
        return runs[0]
    gtab, floor = joined_table(runs), max(runs, key=lambda run: run.is_raw).floor
    image = replace(runs[0].image, n_volumes=len(gtab.bvals))
    return replace(runs[0], image=image, gtab=gtab, floor=floor)


def check_runs(runs: Sequence[Series], options: Options) -> dict[str, Any]:
    """Check from headers and tables that `runs` can be joined, corrected and fitted as asked.

    Return the settings that come from their sidecars.
    """
    from nccflow.io import has_several_encodings, open_image

    options, names = _complete(options), listed(run.image.path.name for run in runs)
    check_options(options)
    with muted_warnings():
        for path in (options[option.name] for option in NOISE.options):
            if isinstance(path, str | Path):
                open_image(path)
        # The lab's step may return another table.
        for fit in (fit for fit in FITS if fit.runs(options) and not options["preproc"]):
            if runs[0].image.is_complex and not options["denoise"]:
                raise InputError(
                    f"{runs[0].image.path} is complex and the fits are not; "
                    "denoise it, or give magnitudes."
                )
            fit.check(as_joined(runs), options)
        if options["labels_file"]:
            _check_labels(runs[0], options)
    if len({run.is_raw for run in runs}) > 1 and (options["likelihood"] or options["denoise"]):
        raise InputError(f"Only some of {names} are raw; join runs that were treated alike.")
    if options["correct"]:
        return _check_correction(runs, options)
    is_fitted = any(fit.runs(options) for fit in FITS) and not options["preproc"]
    if is_fitted and any(has_several_encodings(run.sidecar) for run in runs):
        warn(
            "The volumes differ in phase encoding (pe_scheme), and so in distortion, which blurs "
            "the maps; set correct (--correct), unless another tool has corrected them."
        )
    if len(runs) > 1 and not options["preproc"]:
        _check_plain_join(runs, names)
    return {}


def _check_labels(series: Series, options: Options) -> None:
    from nccflow.io import find_label_names, read_anatomical, read_label_names, read_labels
    from nccflow.regions import any_within

    path = options["labels_file"]
    if not any(fit.runs(options) for fit in FITS):
        raise InputError("No model is fitted, so the regions have no maps; leave out the labels.")
    labels, own = read_labels(path)
    if names := options["names_file"] or find_label_names(path):
        read_label_names(names)
    anat = options["anat_file"]
    grid = read_anatomical(anat)[1] if anat else series.grid
    # The lab's step may move the series to where the labels are.
    if (anat or not options["preproc"]) and not any_within(
        labels, own.affine, grid.shape, grid.affine
    ):
        raise InputError(
            f"The labels of {path} lie outside {anat or series.image.path}; give the image that "
            "they were drawn on as anat_file (--anat)."
        )


def _check_correction(runs: Sequence[Series], options: Options) -> dict[str, Any]:
    from nccflow.io import open_acquired

    with muted_warnings():
        found = open_acquired(
            runs,
            reverse_files=options["reverse_file"],
            fieldmap_files=options["fieldmap_file"],
            magnitude_file=options["fieldmap_magnitude_file"],
            phase_encoding=options["phase_encoding"],
            readout_time=options["readout_time"],
            b0_thres=options["b0_thres"],
        )
    measured = found.measured  # Its scale comes from the echo times or the units in a sidecar.
    return {
        "phase_encoding": [x.direction for x in found.encodings],
        "readout_time": [x.readout_time for x in found.encodings],
        "fieldmap_file": measured and [*(x.path for x in measured.images), measured.scale],
    }


def _check_plain_join(runs: Sequence[Series], names: str) -> None:
    from nccflow.io import read_encoding

    found = [read_encoding(x.image.path, x.sidecar, x.grid.affine) for x in runs]
    known = [x for x in found if x.sign]
    if not all(x.follows(known[0]) for x in known):
        raise InputError(
            f"{names} differ in phase encoding, and so in distortion; "
            "set correct (--correct) to join them."
        )
    note("The runs were joined as they lie, without being aligned or brought to one gain.")
