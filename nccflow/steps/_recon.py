"""Reconstruction from k-space."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from nccflow.core import FORMS, MAGNITUDE, PENALTIES, PHASE, RECON_SIGMA, TRAJECTORY_UNITS
from nccflow.steps._series import READ
from nccflow.steps._step import Count, ListOf, Memory, Number, Option, Results, Step, Task


class _Method(NamedTuple):
    interface: str
    bytes_per_pixel: float
    title: str
    words: str


RECON_METHODS = {
    "nltv": _Method(
        "NLTVBregmanRecon",
        1100,
        "Non-local TV",
        "with a non-local total-variation prior (Gopi et al. 2013)",
    ),
    "nls": _Method(
        "NonLocalShrinkageRecon",
        400,
        "Non-local shrinkage",
        "by non-local shrinkage of patches (Mohsin et al. 2015)",
    ),
    "tv": _Method(
        "TVRecon", 400, "Total variation", "with a total-variation prior (Goldstein and Osher 2009)"
    ),
    "geman-yang": _Method(
        "GemanYangRecon",
        250,
        "Geman-Yang",
        "with a convex edge-preserving prior in half-quadratic form (Husse et al. 2004)",
    ),
    "sense": _Method(
        "SenseRecon",
        100,
        "SENSE",
        "by unregularised SENSE (Pruessmann et al. 1999), which also supplied the map of the noise",
    ),
    "zero-filled": _Method(
        "ZeroFilledRecon", 100, "Zero-filled", "without a prior, with zeros for any missing samples"
    ),
}

# Only some methods take these, so the builders have them in the argument `options`.
METHOD_OPTIONS = (
    Option("iterations", Count(), "number of iterations (default: that of the method)"),
    Option("penalty", PENALTIES, "distance between the patches of nls"),
    Option("form", FORMS, "form of the half-quadratic construction of geman-yang"),
    Option("smooth_phase", bool, "favour a smooth phase where it holds", flag="--no-smooth-phase"),
    Option(
        "joint",
        bool,
        "refine five or more volumes together (needs a smooth phase)",
        flag="--no-joint",
    ),
)

_port = partial(Option, is_port=True)


def _describe(results: Results) -> Iterator[str]:
    used = results.sidecars[MAGNITUDE]["Reconstruction"]
    coils = "one coil" if used["Coils"] == 1 else f"{used['Coils']} coils"
    if "ParallelReductionFactorInPlane" in results.sidecars[MAGNITUDE]:
        yield (
            "The EPI lines were resampled to even spacing, and a linear phase between odd and even "
            "lines was removed."
        )
    yield (
        f"Images were reconstructed from {used['Trajectory']} k-space ({coils}, "
        f"{100 * used['SampledFraction']:.0f}% of the samples of a full grid) "
        f"{RECON_METHODS[used['Method']].words}."
    )
    if "Weight" in used:
        factor = "" if used["Weight"] == 1 else f", and multiplied by {used['Weight']:g}"
        yield f"The weight of the prior was set from the noise level{factor}."
    if used["Joint"]:
        yield "The volumes were then refined together under a locally low-rank prior."
    if used["Prewhitened"]:
        yield "The coils were prewhitened with noise-only samples."
    if used["CoilMaps"] == "ESPIRiT":
        yield "Coil sensitivities were estimated by ESPIRiT (Uecker et al. 2014)."
    elif used["CoilMaps"] == "given":
        yield "Coil sensitivities were supplied."


RECON = Step(
    "recon",
    options=(
        _port(
            "in_file", Path, "k-space: Siemens, ISMRMRD, BART, NumPy or complex NIfTI", flag=None
        ),
        Option(
            "method",
            tuple(RECON_METHODS),
            "non-local TV, non-local shrinkage, local TV or Geman-Yang; or, without a prior, "
            "SENSE (best for diffusion EPI) or zero filling",
            "nltv",
        ),
        Option("weight", Number(), "multiple of the weight that the data suggests"),
        *METHOD_OPTIONS,
        _port("sigma", Number(), "standard deviation of one real channel (default: estimated)"),
        _port("coil_maps_file", Path, "coil sensitivities (default: ESPIRiT)", flag="--coil-maps"),
        _port("noise_file", Path, "noise samples, for prewhitening", flag="--noise-scan"),
        _port(
            "sampling_file", Path, "mask of measured points (default: not zero)", flag="--sampling"
        ),
        _port("trajectory_file", Path, "non-Cartesian coordinates", flag="--trajectory"),
        _port(
            "trajectory_units",
            TRAJECTORY_UNITS,
            "Nyquist is N/2, 0.5 or pi; auto goes by the range",
            "auto",
        ),
        _port("shape", ListOf(Count(), (2, 3)), "shape of the image, for a trajectory"),
        _port(
            "axes",
            str,
            "order of an array's axes: c (coil), x, y, z (encoded), s (slice), v (volume) "
            "(default: cxy, cxyz or cxysv; xysvc for NIfTI)",
            metavar="LETTERS",
        ),
        _port("voxel_size", ListOf(Number(), (3,)), "in mm, for a file without geometry"),
        *READ.without("in_file", "allow_corrected"),
    ),
    tasks=tuple(
        Task(method.interface, "Reconstructing", Memory(pixel=method.bytes_per_pixel))
        for method in RECON_METHODS.values()
    ),
    outputs=(MAGNITUDE, PHASE, RECON_SIGMA),
    command="""Reconstruct magnitude and phase images from k-space.

    KSPACE is a Siemens (.dat), ISMRMRD (.h5), BART (.cfl), NumPy (.npy, .npz) or complex NIfTI
    file. Single-shot EPI is regridded and its ghost corrected; multiband and multi-shot diffusion
    data are refused. A scanner's file may hold the gradient table; FSL's directions are for the
    reconstructed image.

    For diffusion EPI, use --method sense --tensor: the images keep their noise model, and are
    denoised before the fit. Add --correct to correct motion and distortion. A regularised image
    is no longer raw data, and is fitted as it is.

    Cite Pruessmann et al. (1999), Magn Reson Med 42:952, for sense; Gopi et al. (2013), Comput Math
    Methods Med 2013:985819, for nltv; Mohsin et al. (2015), IEEE Trans Med Imaging 34:2417, for
    nls; or Husse et al. (2004), Proc ICASSP, for geman-yang.
    """,
    methods=_describe,
)
