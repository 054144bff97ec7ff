"""The fit of spherical harmonics."""

from collections.abc import Iterator

from nccflow.core import HIGHEST_ORDER, SH_BASES, listed
from nccflow.steps._step import Fit, Memory, Number, Option, Options, Results, Series, Task


def _check(series: Series, options: Options) -> None:
    from nccflow.models.sh import fittable_shells, select_shell

    for shell in options["shells"] or []:
        select_shell(series.gradients(), shell)
    fittable_shells(series.gradients())


def _describe(results: Results) -> Iterator[str]:
    fits = [results.parameters(name) for name in results.starting("model-sh_param-signal")]
    if fits:
        shells = listed(
            f"b = {fit['Shell']} s/mm² (order {fit['SphericalHarmonicDegree']})" for fit in fits
        )
        is_ml = fits[0]["FitMethod"] == "ML"
        how = "maximum likelihood (Varadarajan and Haldar 2015)" if is_ml else "least squares"
        yield (
            f"Spherical harmonics were fitted at {shells} by {how} with a Laplace-Beltrami "
            "penalty, and gave Q-ball orientation distributions (Descoteaux et al. 2007)."
        )


SH = Fit(
    "sh",
    title="spherical-harmonic",
    options=(
        Option(
            "sh_order_max",
            tuple(range(2, HIGHEST_ORDER + 1, 2)),
            "highest even order (default: what the directions allow, up to 8)",
            flag="--sh-order",
            metavar="L",
        ),
        Option(
            "sh_basis",
            tuple(SH_BASES),
            "DIPY's basis along the image axes, or MRtrix3's along the scanner's",
            "descoteaux",
        ),
        Option(
            "smooth", Number(closed=True), "weight of the SH penalty (default: cross-validated)"
        ),
    ),
    check=_check,
    tasks=(Task("FitSH", "Fitting spherical harmonics", Memory(14, 150, coefficient=10)),),
    outputs=("model-sh_",),
    ports=("coeff_files", "odf_files", "peaks_files", "gfa_files"),
    command="""Fit spherical harmonics to each shell, with GFA and ODFs.

    A raw series is denoised first, or with --no-denoise fitted by maximum likelihood. A series
    that nccflow has denoised is fitted as it is. A shell needs at least six directions.

    Cite Varadarajan and Haldar (2015), IEEE Trans Med Imaging 34:2191.
    """,
    methods=_describe,
)
