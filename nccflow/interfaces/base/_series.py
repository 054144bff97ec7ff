"""What the interfaces that read one series share. A fit is written like this::

def _run(self) -> None:
    series = self._open_series()
    noise = self._noise_of_raw(series)
    fit = Model(series.gradients("fsl")).fit(series.data, noise=noise, mask=series.mask)
    self._metadata["Model"] = {"Description": "...", "Parameters": {...}}
    self._save(map_suffix("tensor", "fa"), fit.fa, series.grid, {"Units": "1"}, port="fa_file")
"""

from nccflow.core import INSPECTION, RUN_NAME, InputError, warn
from nccflow.inspection import Stage
from nccflow.interfaces.base._interface import Interface
from nccflow.io import (
    Series,
    inspected,
    is_cleared,
    load_noise,
    open_series,
    summarise_noise,
    without_inspection,
)
from nccflow.ncc import NoiseModel
from nccflow.steps import BY_THE_LAB


class SeriesInterface(Interface):
    """An interface with the inputs of `SeriesInputSpec` or `NoiseInputSpec`."""

    def _open_series(self, *, fit: bool = True, as_raw: bool = False) -> Series:
        """Check the series, its gradients and its mask, and with the input `inspect` its values.

        Without `fit`, a table that does not match the values is only a warning. `as_raw` says
        that the noise will be modelled even without `sigma`.
        """
        series = open_series(
            self.inputs.in_file,
            bval=self._input("in_bval"),
            bvec=self._input("in_bvec"),
            grad=self._input("in_grad"),
            mask=self._input("mask_file"),
            b0_threshold=self.inputs.b0_thres,
            bvec_norm=self.inputs.bvec_norm,
        )
        self._run_name = self._run_name or series.sidecar.get(RUN_NAME)
        series = self._inspect(series, fit, as_raw or self._input("sigma") is not None)
        if series.inspection:
            self._metadata[INSPECTION] = series.inspection
        self._metadata["B0Threshold"] = self.inputs.b0_thres
        return series

    def _inspect(self, series: Series, fit: bool, as_raw: bool) -> Series:
        leave_out = self._input("leave_out") or ()
        if not self._input("inspect"):
            return without_inspection(series, leave_out) if leave_out else series
        if not leave_out and is_cleared(series, fit=fit):
            return series
        stage = Stage.CORRECTED if series.sidecar.get("Description") == BY_THE_LAB else Stage.RAW
        return inspected(series, leave_out, fit=fit, as_raw=as_raw, stage=stage)

    def _require_raw(self, series: Series, action: str) -> None:
        """Refuse an `action`, such as "a likelihood fit", that assumes NCC noise it cannot have."""
        if series.is_raw:
            return
        name = series.image.path.name
        cause = (
            f"{name} is already denoised, and {action} would treat its noise floor twice"
            if series.floor == "removed"
            else f"{name} is regularised or smoothed, so it lacks the noise that {action} assumes"
        )
        if not self.inputs.allow_corrected:
            raise InputError(
                f"{cause}; give the raw series, or set allow_corrected (--allow-corrected)."
            )
        warn(f"{cause}; use the maps only to test a method.")

    def _load_noise(self, series: Series) -> NoiseModel | None:
        """Return the given noise model, or None without `sigma`."""
        noise = load_noise(self._input("sigma"), self._input("n_coils"), series)
        if noise is not None:
            self._metadata.update(summarise_noise(noise, series.mask))
            if not series.is_raw and self._input("n_coils") is None:
                del self._metadata["MedianNCoils"]  # It was neither given nor used.
        elif self._input("n_coils") is not None:
            warn("n_coils has no effect without sigma, so the noise floor stays in; give both.")
        return noise

    def _noise_of_raw(self, series: Series) -> NoiseModel | None:
        noise = self._load_noise(series)
        if noise is not None:
            self._require_raw(series, "a fit with sigma")
        return noise
