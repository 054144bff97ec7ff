"""From one input file to a folder of results: what each command runs.

`asked` holds the options of the steps by name, and `num_threads`. None is the same as no entry.
Without `force`, results that came from other inputs or options are not replaced.
"""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.utils.misc import flatten

from nccflow._errors import DataWarning, InputError
from nccflow._names import PathLike, joined_stems, stem_of
from nccflow.inspection import kept_volumes
from nccflow.interfaces import Publish
from nccflow.io import Series, find_gradients, is_among, open_image, open_series
from nccflow.rawdata import bart_pair, kind_of
from nccflow.recon import SENSE
from nccflow.steps import (
    FITTING,
    KSPACE_STEPS,
    METHOD_OPTIONS,
    NOISE,
    RECON,
    SENSE_STEPS,
    SERIES_STEPS,
    TENSOR,
    WRITE,
    ListOf,
    Number,
    Options,
    Step,
    defaults_of,
    options_of,
    ports_of,
)
from nccflow.workflows._dwi import init_dwi_wf
from nccflow.workflows._nodes import SERIES, as_list, build, make_node
from nccflow.workflows._plan import NO_FIELD, as_joined, plan_runs, plan_series
from nccflow.workflows._recon import init_kspace_dwi_wf, init_recon_wf, refuse_without_sense
from nccflow.workflows._settings import (
    differences,
    fingerprint,
    note_left_over,
    refuse_replacing,
    setting_defaults,
)

_REUSED = ("mask_file", "sigma", "n_coils")  # A result may only repeat one of these inputs.


def init_series_wf(
    asked: Options,
    out_dir: PathLike,
    *,
    goal: Step | None = None,
    force: bool = False,
    stem: str | None = None,
    notes: Sequence[str] = (),
) -> Workflow:
    """Check a series without reading its values, and build its steps up to `goal`, or all.

    `stem` names joined runs, and `notes` are added to the warnings.
    """
    asked = _resolve(asked, SERIES_STEPS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The nodes issue these again.
        runs = open_runs(asked)
        for option in NOISE.options:
            if isinstance(asked.get(option.name), Path):
                open_image(asked[option.name])
        switches, skipped = plan_series(as_joined(runs), asked, goal)
        found, uncorrected = plan_runs(runs, {**defaults_of(SERIES_STEPS), **asked})
    asked.update(switches)
    if len(runs) > 1:
        _share_leave_out(asked, runs)
        asked["out_prefix"] = joined_stems([run.image.path for run in runs], stem)[0]
    notes = [*notes, *uncorrected, *skipped]
    return _publish(init_dwi_wf, SERIES_STEPS, asked, out_dir, force, notes, found)


def _share_leave_out(asked: dict[str, Any], runs: list[Series]) -> None:
    """Give each run its part of the volumes to leave out, which are counted through all."""
    counts = [run.image.n_volumes for run in runs]
    volumes, start = asked.get("leave_out", []), 0
    kept_volumes(sum(counts), volumes)
    for own, count in zip((asked, *asked["join"]), counts, strict=True):
        own["leave_out"] = [v - start for v in volumes if 0 <= v - start < count] or None
        start += count


def init_kspace_file_wf(asked: Options, out_dir: PathLike, *, force: bool = False) -> Workflow:
    """Build the reconstruction of a k-space file, and if "tensor" is asked for, the fit too."""
    asked = _resolve(asked, SENSE_STEPS)
    for port, path in asked.items():  # BART names its files without an extension.
        if isinstance(path, Path) and not path.exists() and Path(f"{path}.cfl").is_file():
            asked[port] = Path(f"{path}.cfl")
    kind_of(asked["in_file"])
    asked["options"] = {option.name: asked.get(option.name) for option in METHOD_OPTIONS}
    if asked.get("tensor") and asked.get("method") == SENSE:
        return _publish(init_kspace_dwi_wf, SENSE_STEPS, asked, out_dir, force, _check_field(asked))
    refuse_without_sense(asked)
    if asked.get("tensor"):
        return _publish(init_kspace_dwi_wf, KSPACE_STEPS, asked, out_dir, force, [])
    if unused := differences({}, asked, setting_defaults([FITTING, TENSOR])):
        raise InputError(f"Only the tensor fit uses {unused[0]}; add --tensor, or leave it out.")
    return _publish(init_recon_wf, (RECON, WRITE), asked, out_dir, force, [])


def _check_field(asked: Options) -> list[str]:
    """Refuse reversed scans that are not images yet; return the note for a correction without."""
    for path in asked.get("reverse_file", ()):
        if not path.name.lower().endswith((".nii", ".nii.gz")):
            raise InputError(
                f"{path} is not a NIfTI image; if it is raw data, reconstruct it first "
                "(nccflow recon --method sense), and give its magnitude to --reverse-pe."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            open_image(path)
    return [NO_FIELD] if asked.get("correct") and not asked.get("reverse_file") else []


def open_runs(asked: Options) -> list[Series]:
    """Open the series and the runs to `join`, each of which is a dictionary of its files."""
    further = [dict.fromkeys((*SERIES, "mask_file")) | run for run in asked.get("join", ())]
    runs = [open_asked({**asked, **run}) for run in (asked, *further)]
    paths = [run.image.path for run in runs]
    for number, path in enumerate(paths):
        if is_among(path, paths[:number]):
            raise InputError(f"{path} is given twice; join different runs.")
    return runs


def open_asked(asked: Options) -> Series:
    options = {**defaults_of(SERIES_STEPS), **asked}
    return open_series(
        options["in_file"],
        bval=options["in_bval"],
        bvec=options["in_bvec"],
        grad=options["in_grad"],
        mask=options["mask_file"],
        b0_threshold=options["b0_thres"],
        bvec_norm=options["bvec_norm"],
    )


def _resolve(asked: Options, steps: Sequence[Step]) -> dict[str, Any]:
    """Make each file an absolute `Path`, since nodes run elsewhere, and each sequence a list."""

    def resolve(value: Any, kind: Any) -> Any:
        if isinstance(kind, ListOf):
            return [resolve(item, kind.item) for item in as_list(value)]
        is_map = isinstance(kind, Number) and isinstance(value, str | os.PathLike)
        return Path(value).absolute() if kind is Path or is_map else value

    kinds = dict.fromkeys([*defaults_of(steps), "num_threads"])
    kinds.update({name: option.kind for name, option in options_of(steps).items()})
    resolved = {name: resolve(x, kinds[name]) for name, x in asked.items() if x is not None}
    if runs := resolved.pop("join", None):
        as_inputs = (run if isinstance(run, Mapping) else {"in_file": run} for run in runs)
        resolved["join"] = [_resolve(inputs, steps) for inputs in as_inputs]
    return resolved


def _publish(
    builder: Callable[..., Workflow],
    steps: Sequence[Step],
    asked: dict[str, Any],
    out_dir: PathLike,
    force: bool,
    notes: list[str],
    found: Options | None = None,
) -> Workflow:
    """Follow the workflow of `builder` with the node that fills `out_dir`.

    `found` holds the settings that come from sidecars.
    """
    inner = build(builder, asked, compress=False)
    ports = {port: asked[port] for port in ports_of(steps) if port in asked}
    inner.get_node("inputnode").inputs.trait_set(**ports)

    given = {**asked, **(found or {}), "gradients": _tables(asked)}
    stems = [stem_of(asked["in_file"])]
    if runs := asked.get("join"):
        given["join"] = [[*(x for x in run.values() if x), *_tables(run)] for run in runs]
        stems = joined_stems([run["in_file"] for run in (asked, *runs)], asked["out_prefix"])
    used = {key: given[key] for key in setting_defaults(steps) if given.get(key) is not None}
    used.update({key: bart_pair(x) or x for key, x in used.items() if isinstance(x, Path)})
    settings = {key: fingerprint(value) for key, value in used.items()}
    reused = [used[key] for key in _REUSED if isinstance(used.get(key), Path)]
    others = flatten([value for key, value in used.items() if key not in _REUSED])
    for stem in stems:
        if force:
            notes = notes + note_left_over(Path(out_dir, stem), steps, asked, settings, reused)
        else:
            refuse_replacing(Path(out_dir, stem), steps, asked, settings, reused)
    if report := inner.get_node("report"):
        report.inputs.notes = notes
    publish = make_node(
        Publish,
        asked,
        out_dir=str(Path(out_dir).absolute()),
        protected=[str(path) for path in others if isinstance(path, Path)],
        reused=list(map(str, reused)),
        settings=settings,
        notes=notes,
    )
    workflow = Workflow("nccflow_wf")
    workflow.connect(inner, "outputnode.out_files", publish, "in_files")
    return workflow


def _tables(inputs: Options) -> list[Path]:
    return list(find_gradients(inputs["in_file"], *map(inputs.get, SERIES[1:])))
