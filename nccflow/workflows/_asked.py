"""Resolve the options that a command was given, and open the series that they name."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nccflow.core import InputError
from nccflow.io import Series, is_among, open_series
from nccflow.steps import (
    SERIES_STEPS,
    ListOf,
    Number,
    Options,
    Step,
    defaults_of,
    options_of,
)
from nccflow.workflows._nodes import SERIES, as_list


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


def resolve_asked(asked: Options, steps: Sequence[Step]) -> dict[str, Any]:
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
        resolved["join"] = [resolve_asked(inputs, steps) for inputs in as_inputs]
    return resolved
