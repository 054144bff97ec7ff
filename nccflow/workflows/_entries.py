"""From one input file to a folder of results: what each command runs.

`asked` holds the options of the steps by name, and `num_threads`. None is the same as no entry.
Without `force`, results that came from other inputs or options are not replaced.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import Workflow

from nccflow.core import DataWarning, InputError, PathLike, joined_stems
from nccflow.inspection import kept_volumes
from nccflow.io import Series, open_image
from nccflow.io.kspace import kind_of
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
    Options,
    Step,
    defaults_of,
)
from nccflow.workflows._asked import open_runs, resolve_asked
from nccflow.workflows._dwi import init_dwi_wf
from nccflow.workflows._plan import NO_FIELD, as_joined, plan_runs, plan_series
from nccflow.workflows._publishing import with_publishing
from nccflow.workflows._recon import init_kspace_dwi_wf, init_recon_wf, refuse_without_sense
from nccflow.workflows._settings import (
    differences,
    setting_defaults,
)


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
    asked = resolve_asked(asked, SERIES_STEPS)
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
    return with_publishing(init_dwi_wf, SERIES_STEPS, asked, out_dir, force, notes, found)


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
    asked = resolve_asked(asked, SENSE_STEPS)
    for port, path in asked.items():  # BART names its files without an extension.
        if isinstance(path, Path) and not path.exists() and Path(f"{path}.cfl").is_file():
            asked[port] = Path(f"{path}.cfl")
    kind_of(asked["in_file"])
    asked["options"] = {option.name: asked.get(option.name) for option in METHOD_OPTIONS}
    if asked.get("tensor") and asked.get("method") == SENSE:
        return with_publishing(
            init_kspace_dwi_wf, SENSE_STEPS, asked, out_dir, force, _check_field(asked)
        )
    refuse_without_sense(asked)
    if asked.get("tensor"):
        return with_publishing(init_kspace_dwi_wf, KSPACE_STEPS, asked, out_dir, force, [])
    if unused := differences({}, asked, setting_defaults([FITTING, TENSOR])):
        raise InputError(f"Only the tensor fit uses {unused[0]}; add --tensor, or leave it out.")
    return with_publishing(init_recon_wf, (RECON, WRITE), asked, out_dir, force, [])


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
