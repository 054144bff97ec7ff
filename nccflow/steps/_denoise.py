"""Denoising."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from nccflow._choices import PRIORS
from nccflow._names import DENOISED, RESIDUAL, SIGMA
from nccflow.steps._step import Count, Measure, Memory, Number, Option, Results, Step, Task


def _describe(results: Results) -> Iterator[str]:
    if DENOISED not in results:
        return
    used = results.parameters(DENOISED)
    if used["Prior"] == "lowrank":
        patch = " \N{MULTIPLICATION SIGN} ".join(map(str, used["PatchSize"]))
        weight = "" if used["Weight"] == 1 else f" and a weight of {used['Weight']:g}"
        prior = (
            "a locally low-rank prior, initialised by optimal shrinkage of singular values "
            f"(Gavish and Donoho 2017) with patches of {patch} voxels{weight}"
        )
    else:
        prior = "a total-variation prior (Chambolle and Pock 2011)"
    if used["PhaseRemoved"]:
        yield (
            "A smooth phase was removed from the complex data, and the real part, which has no "
            f"noise floor, was denoised with {prior}."
        )
    else:
        yield (
            "The magnitudes were denoised, and their noise floor removed, by majorize-minimize "
            "iterations on the non-central chi likelihood (Varadarajan and Haldar 2015) "
            f"under {prior}."
        )


def _snr(place: int, results: Results, mask: Any) -> float | None:
    by_shell = list(results.sidecars[DENOISED].get("SNR", {}).values())
    return by_shell[place] if by_shell else None


def _residual_rms(results: Results, mask: Any) -> float:
    sigma = results.volume(SIGMA).T[mask.T]
    powers = [((x[mask.T] / sigma) ** 2).mean() for x in results.vectors(RESIDUAL).T]
    return math.sqrt(math.fsum(powers) / len(powers))


DENOISE = Step(
    "denoise",
    options=(
        Option("prior", PRIORS, "the prior; auto goes by the number of volumes", "auto"),
        Option("weight", Number(), "strength of the prior (default: from the data)"),
        Option("patch_size", Count(2), "side of a low-rank patch (default: from the data)"),
    ),
    tasks=(Task("NCCDenoise", "denoise", "Denoising", Memory(19, 80, thread=40)),),
    switches=("denoise",),
    outputs=(DENOISED, RESIDUAL),
    ports=("residual_file", "rank_file"),
    command="""Remove the noise and the noise floor.

    DWI must be raw magnitudes, so run this before motion correction or any other resampling. The
    residual that is written beside the result should show no anatomy.

    Cite Varadarajan and Haldar (2015), IEEE Trans Med Imaging 34:2191.
    """,
    section="denoising",
    methods=_describe,
    measures=(
        *(
            Measure(
                f"snr_{end}_b",
                f"SNR, {end} b",
                f"Median signal of the {end} shell over sigma.",
                DENOISED,
                partial(_snr, place),
            )
            for place, end in ((0, "lowest"), (-1, "highest"))
        ),
        Measure(
            "residual_rms",
            "Residual",
            "What denoising removed, in units of sigma; above 1 it was more than noise.",
            RESIDUAL,
            _residual_rms,
        ),
    ),
)
