"""The first step of a run, which checks a series and unpacks it once for all later nodes."""

from pathlib import Path

from nipype.interfaces.base import traits

from nccflow.core import RUN_NAME, SLICE_SIGNAL, beside, stem_of
from nccflow.inspection import Stage
from nccflow.interfaces.base import (
    MessagesInputSpec,
    NoiseInputSpec,
    SeriesInterface,
    SeriesOutputSpec,
)
from nccflow.io import Series, describe_floor, inspected, save_image, without_inspection


class _PrepareInputSpec(NoiseInputSpec, MessagesInputSpec):
    as_is = traits.Bool(False, usedefault=True, desc="do not take the series for raw magnitudes")
    # It is not hashed, so that `noise` and `run` share this node. The fits then refuse, only later.
    fit = traits.Bool(False, usedefault=True, nohash=True, desc="refuse what cannot be fitted")
    correct = traits.Bool(
        False, usedefault=True, desc="leave motion, slices and gain to a later step"
    )
    run_name = traits.Str(hash_files=False, desc="what its warnings start with, among several runs")


class _PrepareOutputSpec(SeriesOutputSpec):
    out_prefix = traits.Str(desc="the stem for the names of all later outputs")


class PrepareSeries(SeriesInterface):
    """Refuse a faulty series, gradient table, mask or noise map before any heavy work.

    The copy is float32 or complex64, without the volumes that are left out. It keeps
    the input's name, so that later messages can use it, and its NaN, so that fits can flag them.
    """

    input_spec = _PrepareInputSpec
    output_spec = _PrepareOutputSpec

    def _inspect(self, series: Series, fit: bool, as_raw: bool) -> Series:
        """Trust no earlier record, since the file is the user's."""
        if self.inputs.as_is and series.is_raw:
            series = series.marked("altered")
        leave_out = self._input("leave_out") or ()
        if not self.inputs.inspect:
            return without_inspection(series, leave_out)
        stage = None if self.inputs.correct else Stage.RAW
        return inspected(series, leave_out, fit=fit, as_raw=as_raw, stage=stage)

    def _run(self) -> None:
        series = self._open_series(fit=self.inputs.fit, as_raw=not self.inputs.as_is)
        if not self.inputs.as_is:
            if self._input("sigma") is not None:
                self._load_noise(series)
            self._require_raw(series, "the NCC likelihood")
            series = series.marked("present")
        floor = series.floor
        sidecar = {**series.acquisition, **series.former_noise, "NoiseFloor": floor}
        if self._run_name:
            sidecar[RUN_NAME] = self._run_name
        if self.inputs.inspect:
            sidecar[SLICE_SIGNAL] = series.sidecar[SLICE_SIGNAL]
        if series.slice_axis not in (None, 2):  # The copy's header does not say so.
            sidecar.setdefault("SliceEncodingDirection", "ijk"[series.slice_axis])
        ending = ".nii.gz" if self.inputs.compress else ".nii"
        path = self._claim(Path.cwd() / beside(series.image.path, ending).name, sidecar)
        data = series.like_file(series.data)
        save_image(path, data, series.grid, description=describe_floor(floor))
        if series.gtab is not None:
            self._results.update(self._save_gradients(path, series.gtab, series.grid))
        self._results.update(
            out_file=str(path), out_prefix=self._input("out_prefix") or stem_of(path)
        )
