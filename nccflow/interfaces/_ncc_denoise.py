"""Denoising."""

from typing import Any

from nipype.interfaces.base import File, traits

from nccflow.core import DENOISED, RESIDUAL, map_suffix
from nccflow.denoising import Denoised, denoise_traces, denoise_with_diagnostics
from nccflow.interfaces.base import (
    InputFile,
    NoiseInputSpec,
    NoiseInterface,
    SeriesOutputSpec,
    out_file_input,
    with_options,
)
from nccflow.io import Series, load_mask, summarise_noise
from nccflow.ncc import NoiseModel
from nccflow.steps import DENOISE, NOISE


@with_options(NOISE["phase_file"], *DENOISE.options)
class _NCCDenoiseInputSpec(NoiseInputSpec):
    method = traits.Enum(
        "mm",
        "gaussian",
        "squared",
        usedefault=True,
        desc="the NCC likelihood, or a baseline: Gaussian noise or the squaring transformation",
    )
    roi_file = InputFile(desc="voxels for the sidecar's SNR (default: those with signal)")
    out_file = out_file_input()


class _NCCDenoiseOutputSpec(SeriesOutputSpec):
    out_file = File(exists=True, desc="denoised series, without its noise floor")
    residual_file = File(exists=True, desc="the data less the NCC mean of the denoised series")
    rank_file = File(exists=True, desc="components kept in each patch, for the low-rank prior")


class NCCDenoise(NoiseInterface):
    """Remove the noise and the noise floor from a raw series.

    Run it before anything that resamples. Whichever of `sigma` and `n_coils` is missing is
    estimated, and the result is zero outside `mask_file`. See `nccflow.denoise`.
    """

    input_spec = _NCCDenoiseInputSpec
    output_spec = _NCCDenoiseOutputSpec

    def _denoise(self, series: Series, noise: NoiseModel, **options: Any) -> Denoised:
        return denoise_with_diagnostics(
            series.data, noise, gtab=series.gtab, voxel_size=series.grid.voxel_size, **options
        )

    def _run(self) -> None:
        series = self._open_series(fit=False, as_raw=True)
        self._require_raw(series, "denoising")
        grid, phase = series.grid, self._load_phase(series)
        roi = load_mask(self.inputs.roi_file, grid) if self._input("roi_file") else series.mask
        noise = (
            self._load_noise(series) if self._input("sigma") and self._input("n_coils") else None
        )
        result = self._denoise(
            series,
            noise or self._estimate(series, phase, None, "auto"),
            mask=series.mask,
            prior=self.inputs.prior,
            method=self.inputs.method,
            weight=self._input("weight"),
            patch_size=self._input("patch_size"),
            phase=phase,
            num_threads=self._num_threads,
        )
        if series.gtab is not None and self.inputs.method != "gaussian":
            denoise_traces(result, series.data, series.gtab, self._num_threads)
        self._metadata.update(
            Model={"Description": "Denoising under NCC noise", "Parameters": result.parameters},
            **summarise_noise(result.noise, roi),
        )
        sidecar = {
            **series.acquisition,
            "Description": "Denoised series",
            "NoiseFloor": "altered" if self.inputs.method == "gaussian" else "removed",
            "SkullStripped": series.mask is not None,
        }
        if series.gtab is not None:
            sidecar["SNR"] = result.snr(series.gtab, roi)
        self._save_series(DENOISED, series.like_file(result.image), series.gtab, grid, sidecar)
        residual = series.like_file(result.residual(num_threads=self._num_threads))
        about = {
            "Description": "The data less the NCC mean of the estimate",
            "Units": "arbitrary",
            "SkullStripped": sidecar["SkullStripped"],
        }
        path = self._save(RESIDUAL, residual, grid, about, port="residual_file")
        if series.gtab is not None:
            self._save_gradients(path, series.gtab, grid)
        if result.rank is not None:
            about = {"Description": "Components kept in the patches around a voxel", "Units": "1"}
            self._save(map_suffix("noise", "rank"), result.rank, grid, about, port="rank_file")
