"""One series from its files to a folder of results: what each command runs."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from isal import isal_zlib
from nipype import Workflow

from nccflow._errors import DataWarning, InputError
from nccflow.interfaces import Publish
from nccflow.io import (
    DENOISED,
    MASK,
    PathLike,
    Series,
    find_gradients,
    is_among,
    open_image,
    open_series,
    read_blocks,
    read_response,
    read_sidecar,
    stem_of,
)
from nccflow.models import TensorModel
from nccflow.models.csd import default_shell
from nccflow.models.sh import fittable_shells, select_shell
from nccflow.workflows._dwi import init_dwi_wf
from nccflow.workflows._nodes import make_node

# The settings that each kind of result depends on.
_MASK = ("in_file", "gradients", "mask_file", "b0_thres", "bvec_norm")
_NOISE = (*_MASK, "sigma", "n_coils", "noise_file", "phase_file")
_DENOISED = (*_NOISE, "prior", "weight", "patch_size")
_FIT = (*_DENOISED, "denoise", "likelihood", "shells")
_TENSOR = (*_FIT, "fit_method", "tensor_format", "max_b")
_SH = (*_FIT, "sh_order_max", "sh_basis", "smooth")
_CSD = (*_FIT, "sh_order_max", "sh_basis", "multi_tissue", "response_files")


def init_series_wf(
    inputs: Mapping[str, Any],
    out_dir: PathLike,
    options: Mapping[str, Any],
    *,
    force: bool = False,
    name: str = "nccflow_wf",
) -> Workflow:
    """Check one series without reading its values, and build the workflow that fills `out_dir`.

    Parameters
    ----------
    inputs
        Values for the `inputnode` of `init_dwi_wf`; None is the same as no entry.
    options
        Arguments of `init_dwi_wf`. "denoise", "tensor" and "sh" may also be None, their default:
        the step is then skipped, with a warning, if the series does not allow it.
    force
        Whether to replace results in `out_dir` that came from other inputs or options.
    """
    given = {key: _absolute(key, x) for key, x in inputs.items() if x is not None}
    chosen = {key: _absolute(key, x) for key, x in options.items() if x is not None}
    tables = [given.get(port) for port in ("in_bval", "in_bvec", "in_grad")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The nodes issue these again.
        series = open_series(
            given["in_file"],
            bval=tables[0],
            bvec=tables[1],
            grad=tables[2],
            mask=given.get("mask_file"),
            b0_threshold=chosen.get("b0_thres", 50),
            bvec_norm=chosen.get("bvec_norm", "check"),
        )
        for port in ("sigma", "n_coils", "noise_file", "phase_file"):
            if isinstance(given.get(port), str):
                open_image(given[port])
        notes = _plan(series, given, chosen)

    gradients = list(map(str, find_gradients(given["in_file"], *tables)))
    asked = {**given, **chosen, "gradients": gradients}
    settings = {
        key: _fingerprint(asked[key]) if _is_file_setting(key, asked[key]) else asked[key]
        for key in dict.fromkeys(_TENSOR + _SH + _CSD)
        if key in asked
    }
    reused = [given[key] for key in ("mask_file", "sigma", "n_coils") if key in given]
    reused = [path for path in reused if isinstance(path, str)]
    protected = [given[key] for key in ("in_file", "noise_file", "phase_file") if key in given]
    protected += gradients + chosen.get("response_files", [])
    if not force:
        stem = Path(out_dir) / given.get("out_prefix", stem_of(given["in_file"]))
        _refuse_replacing(stem, chosen, settings, reused)

    dwi_wf = init_dwi_wf(**chosen, compress=False)
    dwi_wf.get_node("inputnode").inputs.trait_set(**given)
    if report := dwi_wf.get_node("report"):
        report.inputs.notes = notes
    return with_publishing(
        dwi_wf,
        out_dir,
        name=name,
        protected=protected,
        reused=reused,
        settings=settings,
        notes=notes,
        num_threads=chosen.get("num_threads"),
    )


def with_publishing(inner: Workflow, out_dir: PathLike, *, name: str, **inputs: Any) -> Workflow:
    """Follow `inner` with a `Publish` node, which takes `inputs`, for its `out_files`."""
    publish = make_node(Publish, "publish", out_dir=str(Path(out_dir).absolute()), **inputs)
    workflow = Workflow(name)
    workflow.connect(inner, "outputnode.out_files", publish, "in_files")
    return workflow


def _plan(series: Series, inputs: dict, options: dict) -> list[str]:
    """Settle the steps in `options`, refuse what cannot be done, and list what is skipped."""
    notes = []
    fits = options.get("csd") or options.get("tensor", True) or options.get("sh", True)
    if not series.is_raw and not options.get("allow_corrected") and fits:
        options["likelihood"] = False
    if not options.setdefault("likelihood", True):
        is_whole_job = not {"denoise", "tensor", "sh"} & set(options)
        if is_whole_job or {"sigma", "n_coils", "noise_file"} & set(inputs):
            notes.append(
                f"{series.image.path.name} is not raw data, so it is fitted as it is, "
                "without denoising or a noise model."
            )
        options.setdefault("denoise", False)
    if not options.setdefault("denoise", True) and "phase_file" in inputs:
        raise InputError("Only the denoiser uses the phase; leave out the phase, or denoise.")
    if fits and series.image.is_complex and not options["denoise"]:
        raise InputError(
            f"{series.image.path} is complex and the fits are not; denoise it, or give magnitudes."
        )
    if series.image.n_volumes == 1 and not {"tensor", "sh"} & set(options):
        options.update(tensor=False, sh=False)
        notes.append("The image is a single volume, so no model is fitted.")
    elif fits:
        series.gradients()  # A series without its table is a mistake, not a reason to skip.

    shells, max_b = options.get("shells"), options.get("max_b")

    def check_harmonics(default: Callable) -> None:
        gtab = series.gradients()
        for shell in shells or []:
            select_shell(gtab, shell)
        default(gtab)

    def check_deconvolution() -> None:
        check_harmonics(default_shell)
        if "response_files" in options:
            read_response(*options["response_files"][:3])

    checks = {
        "tensor": lambda: TensorModel(series.gradients(), shells=shells, max_b=max_b),
        "sh": lambda: check_harmonics(fittable_shells),
        "csd": check_deconvolution,
    }
    options.setdefault("csd", False)
    for step, check in checks.items():
        required = step in options or (step == "tensor" and (shells or max_b is not None))
        if options.setdefault(step, True):
            try:
                check()
            except InputError as error:
                if required:
                    raise
                options[step] = False
                model = "tensor" if step == "tensor" else "spherical-harmonic"
                notes.append(f"The {model} fit was skipped. {error}")
    return notes


def _refuse_replacing(stem: Path, steps: dict, settings: dict, reused: list[str]) -> None:
    """Refuse to replace an image, unless its sidecar shows that this run would only repeat it."""
    kinds = (
        (MASK, _MASK, True),
        ("model-noise_param-sigma", _NOISE, steps["denoise"] or steps["likelihood"]),
        (DENOISED, _DENOISED, steps["denoise"]),
        ("model-tensor_", _TENSOR, steps["tensor"]),
        ("model-sh_", _SH, steps["sh"]),
        ("model-csd_", _CSD, steps["csd"]),
    )
    existing = sorted(stem.parent.glob("*.nii.gz"))
    for suffix, keys, is_written in kinds:
        for path in existing if is_written else []:
            if path.name.startswith(f"{stem.name}_{suffix}") and not is_among(path, reused):
                earlier = read_sidecar(path).get("Settings")
                if not isinstance(earlier, dict) or _differ(earlier, settings, keys):
                    raise InputError(
                        f"{path} was made from other inputs or options; "
                        "choose another folder, or add --force to replace it."
                    )


def _differ(first: dict, second: dict, keys: Iterable[str]) -> bool:
    return any(first.get(key) != second.get(key) for key in keys)


def _is_file_setting(key: str, value: Any) -> bool:
    is_map = key in ("sigma", "n_coils") and isinstance(value, str | os.PathLike)
    return is_map or key.startswith("in_") or key.endswith(("_file", "_files", "gradients"))


def _absolute(key: str, value: Any) -> Any:
    """Return paths as absolute strings, since nodes run elsewhere, and sequences as lists."""
    if isinstance(value, list | tuple):
        return [_absolute(key, item) for item in value]
    return str(Path(value).absolute()) if _is_file_setting(key, value) else value


def _fingerprint(path: str | list[str]) -> str | list:
    """Identify a file by its content, so that copying or moving it changes nothing."""
    if isinstance(path, list):
        return list(map(_fingerprint, path))
    checksum = 0
    for block in read_blocks(path):
        checksum = isal_zlib.crc32(block, checksum)
    return f"crc32:{checksum:08x}"
