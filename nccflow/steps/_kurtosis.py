"""The kurtosis fit."""

from collections.abc import Iterator
from typing import Any

from nccflow.core import KURTOSIS_MAX_B, KURTOSIS_METHODS, b_values, map_suffix, number
from nccflow.steps._step import Fit, Measure, Memory, Number, Option, Options, Results, Series, Task
from nccflow.steps._tensor import TENSOR

_MK, _AK, _RK, _FLAGS = (map_suffix("kurtosis", param) for param in ("mk", "ak", "rk", "flags"))
_MAPS = ("kurtosis", "mk", "ak", "rk", "mkt", "kfa", "kurtosis_diffusivity", "kurtosis_flags")
_ESTIMATORS = {
    "WLS": "weighted linear least squares (Veraart et al. 2013)",
    "NLS": "nonlinear least squares (Koay et al. 2006) with a broad Gaussian prior",
    "ML": "maximum likelihood under the non-central chi distribution (Varadarajan and Haldar "
    "2015), with a broad Gaussian prior and a penalty that reduces bias (after Firth 1993)",
}


def _check(series: Series, options: Options) -> None:
    from nccflow.models import KurtosisModel

    KurtosisModel(series.gradients(), shells=options["shells"], max_b=options["kurtosis_max_b"])


def _refitted_percent(results: Results, mask: Any) -> float:
    return float(100 * results.sidecars[_FLAGS]["FlaggedVoxels"]["REFITTED"] / mask.sum())


def _describe(results: Results) -> Iterator[str]:
    if _MK not in results:
        return
    used = results.parameters(_MK)
    yield (
        f"Diffusion kurtosis (Jensen et al. 2005) was fitted to {used['Volumes']} volumes "
        f"({b_values(used['Shells'])}) by {_ESTIMATORS[used['FitMethod']]}, and its maps were "
        "computed as in Tabesh et al. 2011."
    )
    if share := _refitted_percent(results, results.mask(results.fitted_mask)):
        yield (
            f"Voxels of implausible kurtosis ({number(share, 2)}% of the mask) were fitted again, "
            "with little weight on the lowest b-values and a prior on the kurtosis tensor that was "
            "regressed on the other voxels of the scan (after Henriques et al. 2021)."
        )


KURTOSIS = Fit(
    "kurtosis",
    title="kurtosis",
    on_request="also fit diffusion kurtosis, which needs two shells",
    options=(
        Option(
            "kurtosis_method",
            KURTOSIS_METHODS,
            "kurtosis estimator; auto is ML for raw data with a noise model, else NLS, and then "
            "fits implausible voxels again with a prior",
            "auto",
        ),
        Option(
            "kurtosis_max_b",
            Number(),
            "leave the shells above this b-value out of the kurtosis fit "
            f"(default: {KURTOSIS_MAX_B}, unless the shells are given)",
        ),
        TENSOR["tensor_format"],
    ),
    check=_check,
    tasks=(Task("FitKurtosis", "Fitting kurtosis", Memory(5, 750)),),
    outputs=("model-kurtosis_",),
    ports=tuple(f"{name}_file" for name in _MAPS),
    command="""Fit diffusion kurtosis, and write MK, AK, RK and other maps.

    The noise floor is removed first, as in `nccflow tensor`. Kurtosis needs b=0, two shells and
    15 directions. Voxels of implausible kurtosis are fitted again with a prior, and flagged.

    Cite Jensen et al. (2005), Magn Reson Med 53:1432, and for the prior Henriques et al. (2021),
    Magn Reson Med 86:1600.
    """,
    section="kurtosis",
    methods=_describe,
    measures=(
        Measure("mk", "MK", "Median mean kurtosis.", _MK),
        Measure("ak", "AK", "Median axial kurtosis.", _AK),
        Measure("rk", "RK", "Median radial kurtosis.", _RK),
        Measure(
            "refitted_percent",
            "Refitted, %",
            "Share of the mask whose kurtosis was implausible, and was fitted again with a prior.",
            _FLAGS,
            _refitted_percent,
            units="%",
            least_spread=1,
        ),
    ),
)
