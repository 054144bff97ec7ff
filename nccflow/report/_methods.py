"""The methods paragraph, written from the sidecars of the steps that ran."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version
from typing import Any

from nccflow._choices import TENSOR_METHODS
from nccflow._version import __version__
from nccflow.inspection import AxisCheck
from nccflow.io import CORRECTED, CORRECTED_MASK, DENOISED, MASK, map_suffix
from nccflow.models.tensor import LIKELIHOOD_FITS
from nccflow.report._page import number
from nccflow.report._results import Results

SIGMA, FA = map_suffix("noise", "sigma"), map_suffix("tensor", "fa")

RECONSTRUCTIONS = {
    "nltv": ("Non-local TV", "with a non-local total-variation prior (Gopi et al. 2013)"),
    "nls": ("Non-local shrinkage", "by non-local shrinkage of patches (Mohsin et al. 2015)"),
    "tv": ("Total variation", "with a total-variation prior (Goldstein and Osher 2009)"),
    "geman-yang": (
        "Geman-Yang",
        "with a convex edge-preserving prior in half-quadratic form (Husse et al. 2004)",
    ),
    "zero-filled": ("Zero-filled", "without a prior, with zeros for any missing samples"),
}

_MM = "Varadarajan and Haldar 2015"
_SOURCES = {
    "given": "was supplied",
    "assumed": "was assumed, as the image had no usable background",
    "air": "was fitted to the background by maximum likelihood",
    "noise scan": "was fitted to a noise-only scan by maximum likelihood",
    "complex data": "follows from the use of complex data",
    "tissue": "was mapped from the principal components of local patches (Veraart et al. 2016), "
    "with a correction for the variance of magnitudes (Koay and Basser 2006)",
}


def describe_series(results: Results, sigma: float | None, check: AxisCheck | None) -> str:
    return _paragraph(results, check, [*_noise(results, sigma), *_denoising(results)])


def describe_reconstruction(results: Results, used: dict[str, Any], check: AxisCheck | None) -> str:
    coils = "one coil" if used["Coils"] == 1 else f"{used['Coils']} coils"
    sentences = [
        f"Images were reconstructed from {used['Trajectory']} k-space ({coils}, "
        f"{100 * used['SampledFraction']:.0f}% of the samples of a full grid) "
        f"{RECONSTRUCTIONS[used['Method']][1]}."
    ]
    if "Weight" in used:
        factor = "" if used["Weight"] == 1 else f", and multiplied by {used['Weight']:g}"
        sentences.append(f"The weight of the prior was set from the noise level{factor}.")
    if used["Joint"]:
        sentences.append("The volumes were then refined together under a locally low-rank prior.")
    if used["Prewhitened"]:
        sentences.append("The coils were prewhitened with noise-only samples.")
    if used["CoilMaps"] == "ESPIRiT":
        sentences.append("Coil sensitivities were estimated by ESPIRiT (Uecker et al. 2014).")
    elif used["CoilMaps"] == "given":
        sentences.append("Coil sensitivities were supplied.")
    return _paragraph(results, check, sentences)


def _paragraph(results: Results, check: AxisCheck | None, first_steps: list[str]) -> str:
    fits = [*_tensors(results, check), *_harmonics(results), *_deconvolution(results)]
    tools = [f"Nipype {version('nipype')} (Gorgolewski et al. 2011)"]
    if fits:
        tools.append(f"DIPY {version('dipy')} (Garyfallidis et al. 2014)")
        masks = results.sidecars
        mask = masks.get(CORRECTED_MASK) or masks.get(MASK) or {}
        kind = "a supplied" if mask.get("Method") == "given" else "an automatic"
        fits.insert(0, f"Models were fitted within {kind} mask.")
    opening = f"The data were processed with nccflow {__version__}, which builds on {_list(tools)}."
    return " ".join([opening, *first_steps, *fits])


def _noise(results: Results, sigma: float | None) -> Iterator[str]:
    if SIGMA in results:
        found = results.sidecars[SIGMA]
        yield (
            "Noise was modelled as non-central chi. The effective number of coils "
            f"(N = {number(found['MedianNCoils'])}) {_SOURCES[found['Source']['NCoils']]}. "
            f"The noise standard deviation (median {number(sigma)} in the mask) "
            f"{_SOURCES[found['Source']['Sigma']]}."
        )


def _denoising(results: Results) -> Iterator[str]:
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
            f"iterations on the non-central chi likelihood ({_MM}) under {prior}."
        )
    if CORRECTED in results:
        yield "[Describe here the correction that your own step then applied.]"


def _tensors(results: Results, check: AxisCheck | None) -> Iterator[str]:
    if FA not in results:
        return
    used = results.parameters(FA)
    likelihood = used["FitMethod"] in LIKELIHOOD_FITS
    papers = f"Koay et al. 2006; {_MM}" if likelihood else "Koay et al. 2006"
    yield (
        f"Diffusion tensors were fitted to {used['Volumes']} volumes ({_b(used['Shells'])}) by "
        f"{TENSOR_METHODS[used['FitMethod']]} ({papers})."
    )
    if used["FitMethod"] == "PML":
        yield (
            "The penalty reduced the bias of the noise floor (after Firth 1993) and shrank the "
            "anisotropy that noise could explain (after Stein 1981), in each voxel separately."
        )
    if map_suffix("tensor", "fastd") in results:
        yield "Their standard errors were found by error propagation (Koay et al. 2007)."
    if check is not None and check.verdict == "confirmed":
        yield (
            "The orientation of the gradient table was checked by the coherence of neighbouring "
            "fibre directions, after Schilling et al. 2019."
        )


def _harmonics(results: Results) -> Iterator[str]:
    fits = [results.parameters(name) for name in results.starting("model-sh_param-signal")]
    if fits:
        shells = _list(
            f"b = {fit['Shell']} s/mm² (order {fit['SphericalHarmonicDegree']})" for fit in fits
        )
        how = f"maximum likelihood ({_MM})" if fits[0]["FitMethod"] == "ML" else "least squares"
        yield (
            f"Spherical harmonics were fitted at {shells} by {how} with a Laplace-Beltrami "
            "penalty, and gave Q-ball orientation distributions (Descoteaux et al. 2007)."
        )


def _deconvolution(results: Results) -> Iterator[str]:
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
        f"computed from {_b(used['Shells'])} by {method}, with responses that were {source}.{floor}"
    )


def _b(shells: list[float]) -> str:
    if len(shells) > 6:
        return f"b = {min(shells):g} to {max(shells):g} s/mm²"
    return f"b = {_list(f'{b:g}' for b in shells)} s/mm²"


def _list(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
