"""The tensor fit."""

from collections.abc import Iterator

from nccflow.core import FA, TENSOR_METHODS, b_values, map_suffix
from nccflow.steps._step import Fit, Measure, Memory, Number, Option, Options, Results, Series, Task

_MD, _FA_STD, _FLAGS = (map_suffix("tensor", param) for param in ("md", "fastd", "flags"))
_MAPS = ("tensor", "s0", "fa", "md", "ad", "rd", "mode", "evals", "v1", "color_fa", "flags")


def _check(series: Series, options: Options) -> None:
    from nccflow.models import TensorModel

    TensorModel(series.gradients(), shells=options["shells"], max_b=options["max_b"])


def _describe(results: Results) -> Iterator[str]:
    from nccflow.models.tensor import LIKELIHOOD_FITS

    if FA not in results:
        return
    used = results.parameters(FA)
    papers = "Koay et al. 2006" + "; Varadarajan and Haldar 2015" * (
        used["FitMethod"] in LIKELIHOOD_FITS
    )
    yield (
        f"Diffusion tensors were fitted to {used['Volumes']} volumes "
        f"({b_values(used['Shells'])}) by {TENSOR_METHODS[used['FitMethod']]} ({papers})."
    )
    if used["FitMethod"] == "PML":
        yield (
            "The penalty reduced the bias of the noise floor (after Firth 1993) and shrank the "
            "anisotropy that noise could explain (after Stein 1981), in each voxel separately."
        )
    if _FA_STD in results:
        yield "Their standard errors were found by error propagation (Koay et al. 2007)."
    if results.axes is not None and results.axes.verdict == "confirmed":
        yield (
            "The orientation of the gradient table was checked by the coherence of neighbouring "
            "fibre directions, after Schilling et al. 2019."
        )


TENSOR = Fit(
    "tensor",
    title="tensor",
    options=(
        Option(
            "fit_method",
            ("auto", *TENSOR_METHODS),
            "tensor estimator; auto is PML for raw data with a noise model, else CNLS",
            "auto",
        ),
        Option("max_b", Number(), "leave the shells above this b-value out of the tensor fit"),
        Option(
            "tensor_format",
            ("fsl", "mrtrix", "dipy", "ants"),
            "the tool whose order and frame the tensors and V1 follow",
            "fsl",
        ),
    ),
    check=_check,
    required_by=("shells", "max_b"),
    tasks=(Task("FitTensor", "Fitting tensors", Memory(5, 550)),),
    outputs=("model-tensor_",),
    ports=tuple(f"{name}_file" for name in _MAPS),
    command="""Fit diffusion tensors, and write FA, MD and other maps.

    A raw series is denoised first, or with --no-denoise fitted by maximum likelihood. A series
    that nccflow has denoised is fitted as it is. A tensor needs six directions and two b-values.

    Cite Koay et al. (2006), J Magn Reson 182:115.
    """,
    section="tensors",
    methods=_describe,
    measures=(
        Measure("fa", "FA", "Median fractional anisotropy.", FA),
        Measure("md", "MD, µm²/ms", "Median mean diffusivity.", _MD, None, "mm^2/s", 1000),
        Measure("fa_std", "Error of FA", "Median standard error of FA.", _FA_STD),
        Measure(
            "flagged_percent",
            "Flagged, %",
            "Share of the mask that the tensor fit flagged.",
            _FLAGS,
            lambda results, mask: 100 * (results.volume(_FLAGS)[mask] > 0).mean(),
            units="%",
            least_spread=0.5,
        ),
    ),
)
