"""The interfaces of response estimation and of constrained spherical deconvolution."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from nccflow.core import InputError, map_suffix
from nccflow.interfaces._base import NoiseInputSpec
from nccflow.interfaces._harmonics import HarmonicsInterface, file_list, selected
from nccflow.interfaces._traits import as_trait, out_file_input, with_options
from nccflow.io import read_response, read_sidecar, write_response
from nccflow.models import estimate_response, fit_csd
from nccflow.models.csd import TISSUES, csd_shells, default_shell
from nccflow.models.sh import DEFAULT_ORDER, order_of, select_shell
from nccflow.steps import CSD, SH

_PEAK_THRESHOLD = 0.25  # A fibre ODF has no broad base, so a lower peak is still a fibre.


def _shell_input() -> Any:
    return traits.Range(
        low=0.0,
        exclude_low=True,
        desc="b-value for a single tissue (default: the highest that has enough directions)",
    )


@with_options(CSD["multi_tissue"])
class _EstimateResponseInputSpec(NoiseInputSpec):
    shell = _shell_input()
    sh_order_max = as_trait(SH["sh_order_max"], desc="highest even order (default: 8)")
    fa_threshold = traits.Range(
        0.0,
        1.0,
        0.7,
        exclude_low=True,
        exclude_high=True,
        usedefault=True,
        desc="lowest FA of a single fibre; lowered, with a warning, if few voxels reach it",
    )


class _EstimateResponseOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="response of a single fibre, as MRtrix3 text")
    response_files = file_list("that file, then those of any grey matter and fluid")
    voxels_file = File(exists=True, desc="voxels used: 1 white matter, 2 grey matter, 3 fluid")
    out_files = file_list("every response and image")


class EstimateResponse(HarmonicsInterface):
    """Estimate response functions without the noise floor, for `FitCSD`, DIPY and `dwi2fod`.

    Give `sigma` with raw magnitudes, and leave it out for denoised data. `mask_file` should be
    the brain. See `nccflow.models.estimate_response`.
    """

    input_spec = _EstimateResponseInputSpec
    output_spec = _EstimateResponseOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        gtab, noise = series.gradients(), self._noise_of_raw(series)
        multi_tissue, shell = self.inputs.multi_tissue, self._input("shell")
        if multi_tissue and shell is not None:
            raise InputError("A multi-tissue response has every shell; leave out the shell.")
        if not multi_tissue:
            shell, _ = select_shell(gtab, shell or default_shell(gtab))
        order = self._input("sh_order_max") or DEFAULT_ORDER
        response = estimate_response(
            series.data,
            gtab,
            noise=noise,
            mask=series.mask,
            multi_tissue=multi_tissue,
            sh_order_max=order,
            fa_threshold=self.inputs.fa_threshold,
            num_threads=self._num_threads,
        )
        assert response.voxels is not None
        parameters = {
            "FitMethod": "gaussian" if noise is None else "ML",
            "Shells": response.shells if multi_tissue else [shell],
            "SphericalHarmonicDegree": order,
            "FAThreshold": self.inputs.fa_threshold,
        }
        self._metadata["Model"] = {"Description": "Response function", "Parameters": parameters}
        paths = [
            self._claim(
                self._path(f"model-csd_param-{tissue}_response.txt"),
                {
                    "Description": "Zonal SH coefficients: a row a shell, a column an even order",
                    "Units": "arbitrary",
                    "Voxels": (response.voxels == label).sum(),
                },
            )
            for label, tissue in enumerate(TISSUES if multi_tissue else TISSUES[:1], 1)
        ]
        write_response(response, *paths, shell=shell)
        self._results.update(out_file=str(paths[0]), response_files=list(map(str, paths)))
        about = {"Description": "1: single fibre; 2: grey matter; 3: fluid", "Units": "1"}
        suffix = map_suffix("csd", "voxels")
        self._save(suffix, response.voxels, series.grid, about, port="voxels_file")


@with_options(*CSD.without("multi_tissue", "fa_threshold"))
class _FitCSDInputSpec(NoiseInputSpec):
    shell = _shell_input()
    out_file = out_file_input()


class _FitCSDOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="SH coefficients of the fibre ODF")
    fod_files = file_list("that image, then the densities of any grey matter and fluid")
    peaks_file = File(exists=True, desc="three peaks of the fibre ODF, scaled by their values")
    out_files = file_list("every image")


class FitCSD(HarmonicsInterface):
    """Compute fibre ODFs with DIPY's constrained spherical deconvolution.

    One response gives the single-shell method (Tournier et al. 2007). Three give the
    multi-tissue one (Jeurissen et al. 2014), which needs the extra `nccflow[msmt]`. Give `sigma`
    with raw magnitudes, and leave it out for denoised data. See `nccflow.models.fit_csd`.
    """

    input_spec = _FitCSDInputSpec
    output_spec = _FitCSDOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        gtab, noise = series.gradients(), self._noise_of_raw(series)
        files = self._input("response_files") or []
        if len(files) not in (0, 1, 3):
            raise InputError(
                f"{len(files)} response files were given; give one, or three: white matter, "
                "grey matter and fluid."
            )
        shared: dict[str, Any] = {
            "noise": noise,
            "mask": series.mask,
            "num_threads": self._num_threads,
        }
        if files:
            response = read_response(*files)
            self._inherit_warnings(read_sidecar(files[0]))
        else:
            response = estimate_response(series.data, gtab, **shared)
        shell, order = self._input("shell"), self._input("sh_order_max")
        used = csd_shells(gtab, response, shell)
        fods = fit_csd(series.data, gtab, response, shell=shell, sh_order_max=order, **shared)
        fods = {tissue: image[selected(series)] for tissue, image in fods.items()}

        parameters = {
            "Shells": list(used),
            "SphericalHarmonicDegree": order_of(fods["wm"].shape[-1]),
            "RemovedNoiseFloor": noise is not None,
        }
        method = "Single-shell" if len(fods) == 1 else "Multi-shell multi-tissue"
        self._metadata["Model"] = {
            "Description": f"{method} constrained spherical deconvolution, by DIPY",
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
