"""Noise estimation and denoising."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits
from numpy.typing import NDArray

from nccflow.core import DENOISED, N_COILS, RESIDUAL, SIGMA, InputError, beside, map_suffix, warn
from nccflow.denoising import Denoised, denoise_traces, denoise_with_diagnostics
from nccflow.interfaces._base import Interface, NoiseInputSpec, SeriesOutputSpec, summarise_noise
from nccflow.interfaces._traits import InputFile, out_file_input, with_options
from nccflow.io import Series, load_mask, load_on_grid, load_phase, open_image, write_gradients
from nccflow.ncc import NoiseModel
from nccflow.noise import describe_scales, estimate_noise
from nccflow.steps import DENOISE, NOISE


class _NoiseInterface(Interface):
    def _load_phase(self, series: Series) -> NDArray | None:
        path = self._input("phase_file")
        return None if path is None else load_phase(path, series)

    def _values(self, series: Series) -> NDArray:
        return series.data

    def _estimate(
        self, series: Series, phase: NDArray | None, scan: NDArray | None, method: str
    ) -> NoiseModel:
        known, values = self._load_scales(series, None), self._values(series)
        noise = estimate_noise(
            values if known is None else values / np.asarray(known, np.float32),
            series.gtab,
            mask=series.mask,
            sigma=self._load_field("sigma", series.grid),
            n_coils=self._load_field("n_coils", series.grid),
            noise_scan=scan,
            phase=phase,
            method=method,
            voxel_size=series.grid.voxel_size,
            num_threads=self._num_threads,
        )
        if known is not None:
            return replace(noise, volume_scales=np.asarray(known))
        if noise.volume_scales is not None:
            warn(
                f"The noise is {describe_scales(noise.volume_scales, series.numbers)} (counted "
                "from 0), as when shells or runs differ in averages, bandwidth or gain. Each "
                "volume is given its own noise level."
            )
        return noise


@with_options(*NOISE.options)
class _EstimateNoiseInputSpec(NoiseInputSpec):
    method = traits.Enum(
        "auto", "air", "tissue", usedefault=True, desc="where to measure sigma; auto uses both"
    )


class _EstimateNoiseOutputSpec(TraitedSpec):
    sigma_file = File(exists=True, desc="map of the standard deviation of one real channel")
    n_coils_file = File(exists=True, desc="map of the effective number of coils N")
    out_files = OutputMultiObject(File(exists=True), desc="all of the above")


class EstimateNoise(_NoiseInterface):
    """Estimate the sigma and N of a raw series, as maps.

    Whichever of `sigma` and `n_coils` is given is kept. See `nccflow.estimate_noise`.
    """

    input_spec = _EstimateNoiseInputSpec
    output_spec = _EstimateNoiseOutputSpec

    def _run(self) -> None:
        series = self._open_series(fit=False, as_raw=True)
        self._require_raw(series, "a noise estimate")
        path = self._input("noise_file")
        scan = None if path is None else _load_scan(path, series)
        noise = self._estimate(series, self._load_phase(series), scan, self.inputs.method)
        self._metadata.update(
            Model={
                "Description": "Non-central chi noise",
                "Parameters": {"Method": self.inputs.method},
            },
            **{**summarise_noise(noise, series.mask), **noise.details},
        )
        for suffix, port, value, description, units in (
            (
                SIGMA,
                "sigma_file",
                noise.sigma,
                "Standard deviation of one real channel",
                "arbitrary",
            ),
            (N_COILS, "n_coils_file", noise.n_coils, "Effective number of coils", "1"),
        ):
            self._save(
                suffix,
                np.broadcast_to(value, series.grid.shape),
                series.grid,
                {"Description": description, "Units": units},
                port=port,
            )


def _load_scan(path: str, series: Series) -> NDArray:
    """Read a noise scan, which gives maps on the grid of the series and two numbers on another."""
    try:
        return load_on_grid(path, series.grid)
    except InputError:
        return open_image(path).read()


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


class NCCDenoise(_NoiseInterface):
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
        noise = self._load_noise(series) if self._input("n_coils") is not None else None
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
            "Units": "arbitrary",
            "NoiseFloor": "altered" if self.inputs.method == "gaussian" else "removed",
            "SkullStripped": series.mask is not None,
        }
        if series.gtab is not None:
            sidecar["SNR"] = result.snr(series.gtab, roi)
        path = self._save(DENOISED, series.like_file(result.image), grid, sidecar, port="out_file")
        if series.gtab is not None:
            self._save_gradients(path, series.gtab, grid)
        path = self._save(
            RESIDUAL,
            series.like_file(result.residual(num_threads=self._num_threads)),
            grid,
            {
                "Description": "The data less the NCC mean of the estimate",
                "Units": "arbitrary",
                "SkullStripped": sidecar["SkullStripped"],
            },
            port="residual_file",
        )
        if series.gtab is not None:
            bval, bvec = (self._claim(beside(path, ending)) for ending in (".bval", ".bvec"))
            write_gradients(bval, bvec, series.gtab, grid.affine)
        if result.rank is not None:
            self._save(
                map_suffix("noise", "rank"),
                result.rank,
                grid,
                {"Description": "Components kept in the patches around a voxel", "Units": "1"},
                port="rank_file",
            )
