"""The estimate of the noise."""

from collections.abc import Iterator
from pathlib import Path

from nccflow.core import MASK, MIN_COILS, N_COILS, SIGMA, VOLUME_SCALES, number
from nccflow.steps._step import Measure, Memory, Number, Option, Results, Step, Task

_SOURCES = {
    "given": "was supplied",
    "assumed": "was assumed, as the image had no usable background",
    "air": "was fitted to the background by maximum likelihood",
    "noise scan": "was fitted to a noise-only scan by maximum likelihood",
    "complex data": "follows from the use of complex data",
    "tissue": "was mapped from the principal components of local patches (Veraart et al. 2016), "
    "with a correction for the variance of magnitudes (Koay and Basser 2006)",
}


def _describe(results: Results) -> Iterator[str]:
    if SIGMA in results:
        found, sigma = results.sidecars[SIGMA], results.median(SIGMA, results.mask(MASK))
        yield (
            "Noise was modelled as non-central chi. The effective number of coils "
            f"(N = {number(found['MedianNCoils'])}) {_SOURCES[found['Source']['NCoils']]}. "
            f"The noise standard deviation (median {number(sigma)} in the mask) "
            f"{_SOURCES[found['Source']['Sigma']]}."
        )
        if scales := found.get(VOLUME_SCALES):
            yield (
                f"It differed between volumes by a factor of {max(scales) / min(scales):.2f}, "
                "and each volume was given its own level."
            )


NOISE = Step(
    "noise",
    options=(
        Option(
            "sigma",
            Number(or_map=True),
            "noise standard deviation of one real channel (default: estimated)",
            is_port=True,
        ),
        Option(
            "n_coils",
            Number(MIN_COILS, closed=True, or_map=True),
            "effective number of coils N, where 1 is Rician noise (default: estimated)",
            is_port=True,
        ),
        Option(
            "noise_file",
            Path,
            "noise-only scan, on the series' scale",
            flag="--noise-scan",
            is_port=True,
            used_if=lambda options: options["sigma"] is None or options["n_coils"] is None,
        ),
        Option(
            "phase_file",
            Path,
            "phase of the series, in radians or scanner units",
            flag="--phase",
            is_port=True,
            used_if=lambda options: options["denoise"],
        ),
    ),
    tasks=(
        Task("EstimateNoise", "Estimating the noise", Memory(9, 220)),
        Task("NoiseAligned", "Estimating the noise", Memory(16, 300), only_with="correct"),
    ),
    switches=("denoise", "likelihood"),
    outputs=(SIGMA,),  # N goes with it, so that a run may be given back its own sigma alone.
    ports=("sigma_file", "n_coils_file"),
    command="""Estimate maps of sigma and the effective number of coils.

    DWI must be raw magnitudes. Sigma is that of one real channel, and is measured inside the
    object, because with parallel imaging the air's differs from it.
    """,
    section="noise",
    methods=_describe,
    measures=(
        Measure("sigma", "Sigma", "Median noise of one real channel.", SIGMA, units="arbitrary"),
        Measure(
            "n_coils", "Coils, N", "Median effective number of coils.", N_COILS, least_spread=0.1
        ),
    ),
)
