"""Constrained spherical deconvolution."""

from typing import Any

from nipype.interfaces.base import File

from nccflow.core import map_suffix
from nccflow.interfaces.base import (
    HarmonicsInterface,
    NoiseInputSpec,
    OutputSpec,
    file_list,
    out_file_input,
    selected,
    shell_input,
    with_options,
)
from nccflow.io import read_response
from nccflow.models import estimate_response, fit_csd
from nccflow.models.csd import csd_shells
from nccflow.models.sh import order_of
from nccflow.steps import CSD, check_response_count

_PEAK_THRESHOLD = 0.25  # A fibre ODF has no broad base, so a lower peak is still a fibre.


@with_options(*CSD.without("multi_tissue", "fa_threshold"))
class _FitCSDInputSpec(NoiseInputSpec):
    shell = shell_input()
    out_file = out_file_input()


class _FitCSDOutputSpec(OutputSpec):
    out_file = File(exists=True, desc="SH coefficients of the fibre ODF")
    fod_files = file_list("that image, then the densities of any grey matter and fluid")
    peaks_file = File(exists=True, desc="three peaks of the fibre ODF, scaled by their values")


class FitCSD(HarmonicsInterface):
    """Compute fibre ODFs by constrained spherical deconvolution.

    One response gives the single-shell method (Tournier et al. 2007). Two (white matter and
    fluid) or three give the multi-tissue one (Jeurissen et al. 2014), which leaves out grey matter
    if the series has only one shell. Give `sigma` with raw magnitudes, and leave it out for
    denoised data. See `nccflow.models.fit_csd`.
    """

    input_spec = _FitCSDInputSpec
    output_spec = _FitCSDOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        gtab, noise = series.gradients(), self._noise_of_raw(series)
        files = self._input("response_files") or []
        check_response_count(files)
        shared: dict[str, Any] = {
            "noise": noise,
            "mask": series.mask,
            "num_threads": self._num_threads,
        }
        if files:
            response = read_response(*files)
        else:
            response = estimate_response(series.data, gtab, **shared)
        shell, order = self._input("shell"), self._input("sh_order_max")
        used = csd_shells(gtab, response, shell)
        fods = fit_csd(series.data, gtab, response, shell=shell, sh_order_max=order, **shared)
        fods = {tissue: image[selected(series)] for tissue, image in fods.items()}

        parameters = {
            "Shells": list(used),
            "Tissues": list(fods),
            "SphericalHarmonicDegree": order_of(fods["wm"].shape[-1]),
            "RemovedNoiseFloor": noise is not None,
        }
        method = "Single-shell" if len(fods) == 1 else "Multi-tissue"
        self._metadata["Model"] = {
            "Description": f"{method} constrained spherical deconvolution",
            "Parameters": parameters,
        }
        self._results["fod_files"] = [
            self._save_harmonics(
                map_suffix("csd", tissue),
                coefficients,
                series,
                {
                    "Description": f"SH coefficients of the density of {tissue.upper()}",
                    "Units": "1/sr",
                    "ResponseFunction": {"Type": "zsh", "Coefficients": getattr(response, tissue)},
                },
                "out_file" if tissue == "wm" else None,
            )
            for tissue, coefficients in fods.items()
        ]
        self._results["peaks_file"] = self._save_peaks(
            map_suffix("csd", "peaks"), fods["wm"], series, {"Units": "1/sr"}, _PEAK_THRESHOLD
        )
