"""Constrained spherical deconvolution, with the estimate of its responses."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nccflow.core import b_values, map_suffix
from nccflow.steps._sh import SH
from nccflow.steps._step import (
    Fit,
    ListOf,
    Memory,
    Number,
    Option,
    Options,
    Results,
    Series,
    Task,
    as_list,
)


def is_single_tissue(multi_tissue: bool, response_files: Any) -> bool:
    """Return whether one tissue is deconvolved from one shell; given responses decide that."""
    files = as_list(response_files)
    return len(files) == 1 if files else not multi_tissue


def _check(series: Series, options: Options) -> None:
    from nccflow.io import read_response
    from nccflow.models.csd import default_shell
    from nccflow.models.sh import select_shell

    for shell in options["shells"] or []:
        select_shell(series.gradients(), shell)
    default_shell(series.gradients())
    if options["response_files"]:
        read_response(*options["response_files"][:3])


def _describe(results: Results) -> Iterator[str]:
    if (fod := map_suffix("csd", "wm")) not in results:
        return
    used = results.parameters(fod)
    method = (
        "multi-tissue constrained spherical deconvolution (Jeurissen et al. 2014)"
        if map_suffix("csd", "csf") in results
        else "constrained spherical deconvolution (Tournier et al. 2007)"
    )
    source = "estimated from the series" if "model-csd_param-wm_response" in results else "supplied"
    floor = " The noise floor was removed first." if used["RemovedNoiseFloor"] else ""
    yield (
        f"Fibre orientation distributions of order {used['SphericalHarmonicDegree']} were "
        f"computed from {b_values(used['Shells'])} by {method}, "
        f"with responses that were {source}.{floor}"
    )


CSD = Fit(
    "csd",
    title="deconvolution",
    on_request="also compute fibre ODFs by deconvolution",
    options=(
        *SH.without("smooth"),
        Option(
            "multi_tissue",
            bool,
            "use white matter, grey matter and fluid; deconvolving them needs nccflow[msmt]",
            False,
            used_if=lambda options: len(as_list(options["response_files"])) != 1,
        ),
        Option(
            "response_files",
            ListOf(Path),
            "MRtrix3 response of a fibre, then any of grey matter and fluid (default: estimated)",
            flag="--response",
        ),
        Option(
            "fa_threshold",
            Number(below=1),
            "lowest FA in the fibre response (default: 0.7, or less if few reach it)",
            used_if=lambda options: not as_list(options["response_files"]),
        ),
    ),
    check=_check,
    tasks=(
        Task("EstimateResponse", "Estimating the response", Memory(20, 300)),
        Task("FitCSD", "Deconvolving", Memory(11, 150, coefficient=25)),
    ),
    outputs=("model-csd_",),
    ports=("response_files", "fod_files"),
    command="""Compute fibre ODFs by constrained spherical deconvolution.

    The noise floor is removed first, as in `nccflow sh`. A single tissue is deconvolved from the
    highest of --shells, by default the highest shell that has enough directions. Repeat
    --response for three tissues.

    The deconvolution is DIPY's. Cite Tournier et al. (2007), NeuroImage 35:1459, or with
    --multi-tissue Jeurissen et al. (2014), NeuroImage 103:411.
    """,
    methods=_describe,
)
