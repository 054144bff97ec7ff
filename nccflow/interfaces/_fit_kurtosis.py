"""The kurtosis fit."""

from dataclasses import replace

from nccflow.core import InputError
from nccflow.interfaces.base import (
    NoiseInputSpec,
    OutputSpec,
    Region,
    TensorInterface,
    as_trait,
    orientation_encoding,
    out_file_input,
    with_maps,
    with_options,
)
from nccflow.io import TENSOR_FORMATS, convert_kurtosis
from nccflow.models import KurtosisFit, KurtosisFlag, KurtosisModel
from nccflow.steps import FITTING, KURTOSIS, ListOf, Number

_MAPS = {
    "out_file": ("kurtosis", "1", "Kurtosis tensor W"),
    "tensor_file": ("diffusivity", "mm^2/s", "Diffusion tensor of the kurtosis model"),
    "mk_file": ("mk", "1", "Mean kurtosis"),
    "ak_file": ("ak", "1", "Axial kurtosis"),
    "rk_file": ("rk", "1", "Radial kurtosis"),
    "mkt_file": ("mkt", "1", "Mean of the kurtosis tensor"),
    "kfa_file": ("kfa", "1", "Fractional anisotropy of the kurtosis tensor"),
    "fa_file": ("fa", "1", "Fractional anisotropy of the kurtosis model"),
    "md_file": ("md", "mm^2/s", "Mean diffusivity of the kurtosis model"),
    "ad_file": ("ad", "mm^2/s", "Axial diffusivity of the kurtosis model"),
    "rd_file": ("rd", "mm^2/s", "Radial diffusivity of the kurtosis model"),
    "s0_file": ("s0", "arbitrary", "Fitted signal at b=0"),
    "flags_file": ("flags", "1", "Sum of the flags that each voxel raised"),
}


@with_options(*KURTOSIS.options)
class _FitKurtosisInputSpec(NoiseInputSpec):
    shells = as_trait(
        replace(FITTING["shells"], kind=ListOf(Number(closed=True))),
        desc="b-values to fit beside b=0 (default: all up to kurtosis_max_b)",
    )
    tensor_format = as_trait(KURTOSIS["tensor_format"], "dipy")  # As in FitTensor.
    out_file = out_file_input()


@with_maps(_MAPS)
class _FitKurtosisOutputSpec(OutputSpec):
    pass


class FitKurtosis(TensorInterface):
    """Fit diffusion kurtosis (Jensen et al. 2005) without black voxels, and map its metrics.

    Raw data with `sigma` gets the likelihood fit, which removes the noise floor. Denoised data has
    none left, and gets nonlinear least squares. See `nccflow.KurtosisModel`.
    """

    input_spec = _FitKurtosisInputSpec
    output_spec = _FitKurtosisOutputSpec
    _model, _maps = "kurtosis", _MAPS

    def _run(self) -> None:
        series = self._open_series()
        noise = self._load_noise(series)
        method = self.inputs.kurtosis_method
        if method == "auto":
            is_raw = series.is_raw or self.inputs.allow_corrected
            method = "ML" if is_raw and noise is not None else "NLS"
        if method == "ML":
            self._require_raw(series, "a likelihood fit")
            if noise is None:
                raise InputError("The ML fit needs the noise; give sigma, or choose NLS.")
        model = KurtosisModel(
            series.gradients("fsl"),
            self.inputs.kurtosis_method,
            shells=self._input("shells"),
            max_b=self._input("kurtosis_max_b"),
            num_threads=self._num_threads,
        )
        voxels = Region(series.grid, series.mask)
        fit = model.fit(series.data, series.mask, noise=noise if method == "ML" else None)
        fit = fit[voxels.indices]
        self._metadata["Model"] = {
            "Description": "Diffusion kurtosis",
            "Parameters": {
                "FitMethod": method,
                "RefitImplausible": model.fit_method == "auto",
                "Shells": list(model.shells),
                "Volumes": len(model.volumes),
            },
        }
        self._save_kurtosis(fit, voxels)
        self._save_tensor("tensor_file", fit.lower_triangular(), voxels)
        for name in ("mk", "ak", "rk", "mkt"):
            self._save_map(f"{name}_file", getattr(fit, name)(), voxels)
        for name in ("kfa", "fa", "md", "ad", "rd"):
            self._save_map(f"{name}_file", getattr(fit, name), voxels)
        self._save_map("s0_file", fit.S0_hat, voxels)
        self._save_flags(fit.flags, KurtosisFlag, voxels, series)

    def _save_kurtosis(self, fit: KurtosisFit, voxels: Region) -> None:
        name = self.inputs.tensor_format
        layout = TENSOR_FORMATS[name]
        self._save_map(
            "out_file",
            convert_kurtosis(fit.kt, voxels.grid.affine, name),
            voxels,
            TensorFormat=name,
            TensorOrder=layout.kurtosis_order.split(),
            OrientationEncoding={**orientation_encoding("tensor", layout.frame), "TensorRank": 4},
        )
