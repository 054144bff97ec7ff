"""Denoising."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from nccflow.core import DENOISED, LARGEST_PATCH, PRIORS, RESIDUAL, SIGMA, VOLUME_SCALES
from nccflow.steps._step import Count, Measure, Memory, Number, Option, Results, Step, Task


def _describe(results: Results) -> Iterator[str]:
    if DENOISED not in results:
        return
    used = results.parameters(DENOISED)
    if used["PhaseRemoved"]:
        yield "A smooth phase was removed from the complex data, which leaves no noise floor."
    if used["Prior"] != "lowrank":
        yield from _describe_tv(used)
        return
    patch = " \N{MULTIPLICATION SIGN} ".join(map(str, used["PatchSize"]))
    weight = "" if used["Weight"] == 1 else f", with sigma multiplied by {used['Weight']:g}"
    yield (
        f"The {'real part was' if used['PhaseRemoved'] else 'magnitudes were'} denoised by a "
        f"locally low-rank filter{weight}. The singular values of patches of {patch} voxels were "
        "shrunk (Gavish and Donoho 2017), and the result guided "
        + (
            "Wiener filters over the principal components and spatial frequencies of each patch. "
            "The anisotropy of each shell was then rescaled to fit the data locally."
            if "RefinementPasses" in used
            else "Wiener filters across the volumes."
        )
    )
    if not used["PhaseRemoved"]:
        yield (
            "Before each Wiener filter, the noise floor was removed with the Bessel-ratio "
            "correction of the non-central chi likelihood (Varadarajan and Haldar 2015)."
        )


def _describe_tv(used: dict[str, Any]) -> Iterator[str]:
    penalty = "a total-variation penalty (Chambolle and Pock 2011)"
    if used["PhaseRemoved"]:
        yield f"The real part of each volume was denoised by least squares with {penalty}."
        return
    if used["Prior"] == "tv":
        penalty += " and a concave penalty that holds the background at zero"
    yield (
        "Each volume was denoised, and its noise floor removed, by majorize-minimize iterations on "
        f"the non-central chi likelihood (Varadarajan and Haldar 2015) with {penalty}."
    )


def _snr(place: int, results: Results, mask: Any) -> float | None:
    by_shell = list(results.sidecars[DENOISED].get("SNR", {}).values())
    return by_shell[place] if by_shell else None


def _residual_rms(results: Results, mask: Any) -> float:
    sigma = results.volume(SIGMA).T[mask.T]
    powers = [((x[mask.T] / sigma) ** 2).mean() for x in results.vectors(RESIDUAL).T]
    scales = results.sidecars[RESIDUAL].get(VOLUME_SCALES, [1] * len(powers))
    return math.sqrt(math.fsum(p / s**2 for p, s in zip(powers, scales, strict=True)) / len(powers))


DENOISE = Step(
    "denoise",
    options=(
        Option(
            "prior", PRIORS, "how to denoise; auto is lowrank from five volumes up, else tv", "auto"
        ),
        Option(
            "weight",
            Number(),
            "strength of the denoising (default: 1 for lowrank; from the data for tv)",
        ),
        Option(
            "patch_size",
            Count(2),
            f"side of a low-rank patch, up to {LARGEST_PATCH} (default: from the data)",
        ),
    ),
    tasks=(
        Task("NCCDenoise", "Denoising", Memory(19, 80, thread=40)),
        Task("DenoiseForResampling", "Denoising", Memory(27, 250, 60), only_with="correct"),
    ),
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
                f"Median signal of the {end} shell over sigma; the b=0 images count as a shell.",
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
