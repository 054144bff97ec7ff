"""The tensor fit."""

from dataclasses import replace

import numpy as np
from nipype.interfaces.base import traits

from nccflow.core import MIN_COILS, InputError, note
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
from nccflow.io import TENSOR_FORMATS, Series, frame_matrix
from nccflow.models import KurtosisModel, TensorFit, TensorFlag, TensorModel
from nccflow.models.tensor import DIPY_NAMES, FIT_METHODS, LIKELIHOOD_FITS, MAX_DIFFUSIVITY
from nccflow.ncc import NoiseModel
from nccflow.steps import FITTING, TENSOR, ListOf, Number

_USUAL_MAX_B = 1500  # In s/mm². Published FA and MD come from shells up to about here.
_LEAST_USUAL_B = 500  # Lower shells alone would show perfusion and noise.
_SAMPLE = 2000  # Voxels, which give the median change of MD to a fraction of a percent.

_MAPS = {
    "out_file": ("diffusivity", "mm^2/s", "Diffusion tensor"),
    "s0_file": ("s0", "arbitrary", "Fitted signal at b=0"),
    "fa_file": ("fa", "1", "Fractional anisotropy"),
    "md_file": ("md", "mm^2/s", "Mean diffusivity"),
    "ad_file": ("ad", "mm^2/s", "Axial diffusivity"),
    "rd_file": ("rd", "mm^2/s", "Radial diffusivity"),
    "mode_file": ("mode", "1", "Mode of anisotropy, from -1 (planar) to 1 (linear)"),
    "evals_file": ("evals", "mm^2/s", "Eigenvalues, largest first"),
    "v1_file": ("v1", "1", "Principal direction, in the frame of the tensor"),
    "color_fa_file": ("colorfa", "1", "FA in red (left-right), green (front-back) and blue"),
    "flags_file": ("flags", "1", "Sum of the flags that each voxel raised"),
    "residual_variance_file": ("resvar", "arbitrary", "Variance of the residuals"),
    "chi_square_file": ("chisq", "1", "Reduced chi-square; only for raw data with sigma"),
    "fa_std_file": ("fastd", "1", "Standard error of FA"),
    "md_std_file": ("mdstd", "mm^2/s", "Standard error of MD"),
    "cone_file": ("cone", "deg", "Half-angle of the 95% cone of uncertainty around V1"),
}


@with_options(*TENSOR.options)
class _FitTensorInputSpec(NoiseInputSpec):
    fit_method = as_trait(replace(TENSOR["fit_method"], kind=("auto", *FIT_METHODS, *DIPY_NAMES)))
    shells = as_trait(
        replace(FITTING["shells"], kind=ListOf(Number(closed=True))),
        desc="b-values to fit beside b=0 (default: all)",
    )
    hessian = traits.Enum(
        "full", "lm", usedefault=True, desc="modified full Newton, or Levenberg-Marquardt"
    )
    max_diffusivity = traits.Range(
        low=0.0,
        value=MAX_DIFFUSIVITY,
        exclude_low=True,
        usedefault=True,
        desc="physical limit in mm²/s, which bounds ML and PML, and raises a flag in every fit",
    )
    tensor_format = as_trait(TENSOR["tensor_format"], "dipy")  # That of Nipype's dipy.DTI.
    out_file = out_file_input()


@with_maps(_MAPS)
class _FitTensorOutputSpec(OutputSpec):
    pass


class FitTensor(TensorInterface):
    """Fit diffusion tensors (Koay et al. 2006), and map their metrics and uncertainties.

    Raw data with `sigma` gets the penalised likelihood fit, which removes the noise floor. Denoised
    data has none left, and gets constrained nonlinear least squares. The ports of Nipype's
    `dipy.DTI` are all here. See `nccflow.TensorModel`.

    The standard errors and the cone of denoised data are those of the noise that it had before:
    `sigma`, or else the one in its sidecar. Without either, these maps are not written.
    """

    input_spec = _FitTensorInputSpec
    output_spec = _FitTensorOutputSpec
    _model, _maps = "tensor", _MAPS

    def _run(self) -> None:
        series = self._open_series()
        noise = self._load_noise(series)
        is_raw = series.is_raw or self.inputs.allow_corrected
        method = self.inputs.fit_method
        if method == "auto":
            method = "PML" if is_raw and noise is not None else "CNLS"
        if method in LIKELIHOOD_FITS:
            self._require_raw(series, "a likelihood fit")
            if noise is None:
                raise InputError(f"The {method} fit needs the noise; give sigma, or choose CNLS.")
        model = TensorModel(
            series.gradients("fsl"),
            method,
            shells=self._input("shells"),
            max_b=self._input("max_b"),
            hessian=self.inputs.hessian,
            max_diffusivity=self.inputs.max_diffusivity,
            num_threads=self._num_threads,
        )
        if not is_raw:
            noise = _noise_before_denoising(series, noise)
        voxels = Region(series.grid, series.mask)
        fit = model.fit(series.data, series.mask, noise=noise)[voxels.indices]
        if self._input("shells") is None and self._input("max_b") is None:
            _note_high_shells(fit, series, voxels, noise)
        self._metadata["Model"] = {
            "Description": "Diffusion tensor",
            "Parameters": {
                "FitMethod": model.fit_method,
                "Hessian": model.hessian,
                "MaxDiffusivity": model.max_diffusivity,
                "Shells": list(model.shells),
                "Volumes": len(model.volumes),
            },
        }
        self._save_oriented(fit, voxels)
        for name in ("fa", "md", "ad", "rd", "mode", "evals"):
            self._save_map(f"{name}_file", getattr(fit, name), voxels)
        self._save_map("s0_file", fit.S0_hat, voxels)
        self._save_flags(fit.flags, TensorFlag, voxels, series)
        self._save_quality(fit, voxels, has_noise=noise is not None, is_raw=is_raw)

    def _save_oriented(self, fit: TensorFit, voxels: Region) -> None:
        """Save the maps that depend on a frame; `fit` is in that of the bvec file."""
        layout, affine = TENSOR_FORMATS[self.inputs.tensor_format], voxels.grid.affine
        self._save_tensor("out_file", fit.lower_triangular(), voxels)
        axis = np.ascontiguousarray(fit.evecs[..., 0])
        v1 = axis @ frame_matrix(affine, "fsl", layout.frame).T
        self._save_map(
            "v1_file",
            v1,
            voxels,
            OrientationEncoding=orientation_encoding("unit3vector", layout.frame),
        )
        colour = np.abs(axis @ frame_matrix(affine, "fsl", "world").T) * fit.fa[:, None]
        self._save_map(
            "color_fa_file",
            colour,
            voxels,
            OrientationEncoding=orientation_encoding("dec", "world"),
        )

    def _save_quality(
        self, fit: TensorFit, voxels: Region, *, has_noise: bool, is_raw: bool
    ) -> None:
        """Save the residuals and standard errors that the data can give."""
        has_residuals = len(fit.model.volumes) > 7
        if has_residuals:
            self._save_map("residual_variance_file", fit.residual_variance, voxels)
        if has_residuals and has_noise and is_raw:
            self._save_map("chi_square_file", fit.reduced_chi_square, voxels)
        if has_noise or (has_residuals and is_raw):
            basis = {"NoiseFrom": "sigma" if has_noise else "residuals"}
            self._save_map("fa_std_file", fit.fa_std, voxels, **basis)
            self._save_map("md_std_file", fit.md_std, voxels, **basis)
            self._save_map("cone_file", fit.cone_of_uncertainty(), voxels, **basis)


def _noise_before_denoising(series: Series, given: NoiseModel | None) -> NoiseModel | None:
    """Return the noise that bounds the standard errors of denoised data, if it is known.

    Denoising removes most of the residuals but less of the tensor's own error, so the residuals
    would promise too much. The least N stands for the absence of a noise floor.
    """
    if given is not None:
        return NoiseModel(given.sigma, MIN_COILS, volume_scales=given.volume_scales)
    sigma = series.sidecar.get("MedianSigma")
    return None if sigma is None else NoiseModel(sigma, MIN_COILS)


def _note_high_shells(
    fit: TensorFit, series: Series, voxels: Region, noise: NoiseModel | None
) -> None:
    """Say what the high shells did to MD, if the lower ones would support a fit of their own."""
    model = fit.model
    try:
        usual = TensorModel(model.gtab, model.fit_method, max_b=_USUAL_MAX_B, num_threads=1)
    except InputError:
        return
    if usual.shells == model.shells or usual.shells[-1] < _LEAST_USUAL_B:
        return
    every = slice(None, None, len(fit.md) // _SAMPLE + 1)
    sample = np.zeros(series.grid.shape, bool)
    sample[where := tuple(axis[every] for axis in voxels.indices)] = True
    lower = usual.fit(series.data, sample, noise=noise)[where].md
    if not (valid := lower > 0).any():
        return
    change = np.median(fit.md[every][valid] / lower[valid]) - 1
    try:
        KurtosisModel(model.gtab)
        kurtosis = ", or take MD from the kurtosis fit (nccflow run --kurtosis), which models this"
    except InputError:
        kurtosis = ""
    note(
        f"The tensor fit takes in shells above b={_USUAL_MAX_B}, where the decay of tissue slows, "
        f"so its MD is {abs(change):.0%} {'lower' if change < 0 else 'higher'} than without them; "
        f"for the usual values set max_b (--max-b {_USUAL_MAX_B}){kurtosis}."
    )
