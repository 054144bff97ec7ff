"""Constrained spherical deconvolution, with the estimate of its responses."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nccflow.core import InputError, b_values, map_suffix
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


def check_response_count(files: Sequence[Any]) -> None:
    if len(files) > 3:
        raise InputError(
            f"{len(files)} response files were given; give white matter, then any grey matter, "
            "then fluid."
        )


def _check(series: Series, options: Options) -> None:
    from nccflow.io import read_response
    from nccflow.models.csd import check_b0, csd_order, csd_shells, default_shell, on_shells
    from nccflow.models.sh import select_shell, weighted_shells

    gtab, files = series.gradients(), as_list(options["response_files"])
    asked = [select_shell(gtab, shell)[0] for shell in as_list(options["shells"])]
    is_single = is_single_tissue(options["multi_tissue"], files)
    shell = max(asked, default=None) if is_single else None
    if files:
        check_response_count(files)
        response = read_response(*files)
        used = csd_shells(gtab, response, shell)
        on_shells(response, gtab, used)
    else:
        check_b0(gtab)
        used = weighted_shells(gtab)
        if is_single:
            used = dict([select_shell(gtab, shell or default_shell(gtab))])
    csd_order(gtab, used, options["sh_order_max"])


def _describe(results: Results) -> Iterator[str]:
    if (fod := map_suffix("csd", "wm")) not in results:
        return
    used = results.parameters(fod)
    method = "constrained spherical deconvolution (Tournier et al. 2007)"
    if map_suffix("csd", "csf") in results:
        grey = ", grey matter" if map_suffix("csd", "gm") in results else ""
        method = (
            "multi-tissue constrained spherical deconvolution (Jeurissen et al. 2014) into white "
            f"matter{grey} and fluid"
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
            "separate white matter, grey matter and fluid; with one shell, white matter and fluid",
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
    highest of --shells, by default the highest shell that has enough directions. --multi-tissue
    uses every shell; with only one, it separates white matter and fluid. Repeat --response for
    several tissues.

    Cite Tournier et al. (2007), NeuroImage 35:1459, or with --multi-tissue Jeurissen et al.
    (2014), NeuroImage 103:411.
    """,
    section="csd",
    methods=_describe,
)
