"""The fit of spherical harmonics."""

from nipype.interfaces.base import File, traits

from nccflow.core import InputError, map_suffix
from nccflow.interfaces.base import (
    HarmonicsInterface,
    NoiseInputSpec,
    OutputSpec,
    file_list,
    out_file_input,
    selected,
    with_options,
)
from nccflow.io import Series
from nccflow.models import SphHarmFit, SphHarmModel
from nccflow.models.sh import FIT_METHODS, PENALTIES, fittable_shells
from nccflow.steps import FITTING, SH

_KINDS = ("coeff", "odf", "peaks", "gfa", "md", "fitted", "flags")


@with_options(*SH.options, FITTING["shells"])
class _FitSHInputSpec(NoiseInputSpec):
    fit_method = traits.Enum(
        *FIT_METHODS, usedefault=True, desc="estimator; auto is ML with sigma, else gaussian"
    )
    penalty = traits.Enum(*PENALTIES, usedefault=True, desc="operator of the penalty")
    out_file = out_file_input()


class _FitSHOutputSpec(OutputSpec):
    out_file = File(exists=True, desc="SH coefficients of the signal of the highest shell")
    shells = traits.List(traits.Int, desc="b-values that were fitted, in the order of the lists")
    coeff_files = file_list("SH coefficients of the signal")
    odf_files = file_list("SH coefficients of the Q-ball ODF")
    peaks_files = file_list("three peaks of the ODF, as vectors scaled by their values")
    gfa_files = file_list("generalised fractional anisotropy")
    md_files = file_list("mean diffusivity in mm²/s; none for a series without b=0")
    fitted_files = file_list(
        "fitted signal at b=0 and on the shell, with its bval and bvec beside it"
    )
    flags_files = file_list("sum of 1 (empty or not finite), 2 (not converged) and 4 (no S0)")


class FitSH(HarmonicsInterface):
    """Fit spherical harmonics to each shell, with amplitudes that are not negative.

    With `sigma` this is the penalised maximum-likelihood fit of Varadarajan and Haldar (2015),
    which is for raw magnitudes. Without it, it is the Gaussian fit, for denoised data. By default
    it fits each shell that has enough directions. See `nccflow.SphHarmModel`.
    """

    input_spec = _FitSHInputSpec
    output_spec = _FitSHOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        gtab = series.gradients()
        method = self.inputs.fit_method
        noise = None if method == "gaussian" else self._noise_of_raw(series)
        if noise is None and method in ("ML", "squared"):
            raise InputError(f"The {method} fit needs the noise; give sigma.")
        models = [
            SphHarmModel(
                gtab,
                self._input("sh_order_max"),
                smooth=self._input("smooth"),
                fit_method=method,
                penalty=self.inputs.penalty,
                shell=shell,
                num_threads=self._num_threads,
            )
            for shell in self._input("shells") or fittable_shells(gtab)
        ]
        by_shell = {model.shell: model for model in models}
        self._results.update({f"{kind}_files": [] for kind in _KINDS}, shells=sorted(by_shell))
        for shell in sorted(by_shell):
            fit = by_shell[shell].fit(series.data, noise=noise, mask=series.mask)
            fit = fit[selected(series)]
            self._save_fit(fit, series, "out_file" if shell == max(by_shell) else None)

    def _save_fit(self, fit: SphHarmFit, series: Series, port: str | None) -> None:
        model, results = fit.model, self._results
        parameters = {
            "FitMethod": fit.fit_method,
            "Shell": model.shell,
            "SphericalHarmonicDegree": model.sh_order_max,
            "Penalty": model.penalty,
            "Smooth": fit.smooth,
            "NonNegative": model.nonnegative,
        }
        shared = {"Model": {"Description": "Spherical harmonics", "Parameters": parameters}}

        def name(param: str) -> str:
            return map_suffix("sh", param, f"b{model.shell}")

        def about(description: str, units: str) -> dict:
            return {**shared, "Description": description, "Units": units}

        signal = about("SH coefficients of the signal", "arbitrary")
        odf = about("SH coefficients of the Q-ball ODF, whose integral is 1", "1/sr")
        gfa = about("Generalised fractional anisotropy of the Q-ball ODF", "1")
        flags = about("Sum of 1: empty or not finite; 2: not converged; 4: no signal at b=0", "1")
        results["coeff_files"] += [
            self._save_harmonics(name("signal"), fit.shm_coeff, series, signal, port)
        ]
        results["odf_files"] += [self._save_harmonics(name("odf"), fit.odf_coeff, series, odf)]
        results["peaks_files"] += [self._save_peaks(name("peaks"), fit.odf_coeff, series, odf, 0.5)]
        results["gfa_files"] += [self._save_rows(name("gfa"), fit.gfa, series, gfa)]
        results["flags_files"] += [self._save_rows(name("flags"), fit.flags, series, flags)]
        if fit.S0 is not None:
            md = about("Mean apparent diffusivity on the shell", "mm^2/s")
            results["md_files"] += [self._save_rows(name("md"), fit.md, series, md)]

        fitted = about("Fitted signal", "arbitrary")
        is_corrected = fit.fit_method != "gaussian" or series.floor == "removed"
        fitted["NoiseFloor"] = "removed" if is_corrected else "altered"
        path = self._save_rows(name("fitted"), fit.predict(), series, fitted)
        self._save_gradients(path, model.fitted_gtab, series.grid)
        results["fitted_files"] += [path]
