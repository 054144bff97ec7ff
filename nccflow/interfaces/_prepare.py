"""The first node of a workflow, which checks a series and unpacks it once for all later nodes."""

from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import traits

from nccflow._names import beside, stem_of
from nccflow.interfaces._base import Interface, NoiseInputSpec, SeriesOutputSpec
from nccflow.io import describe_floor, save_image


class _PrepareInputSpec(NoiseInputSpec):
    as_is = traits.Bool(False, usedefault=True, desc="do not take the series for raw magnitudes")


class _PrepareOutputSpec(SeriesOutputSpec):
    out_prefix = traits.Str(desc="the stem for the names of all later outputs")


class PrepareSeries(Interface):
    """Refuse a faulty series, gradient table, mask or noise map before any heavy work.

    The copy is uncompressed float32 or complex64. It keeps the input's name, so that later messages
    can use it, and its NaN, so that later fits can flag them.
    """

    input_spec = _PrepareInputSpec
    output_spec = _PrepareOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        self._load_noise(series)
        if self.inputs.as_is and series.is_raw:
            series = replace(series, floor="altered")
        elif not self.inputs.as_is:
            self._require_raw(series, "the NCC likelihood")
            series = replace(series, floor="present")
        floor = series.floor
        path = Path.cwd() / beside(series.image.path, ".nii").name
        self._claim(path, {**series.acquisition, **series.former_noise, "NoiseFloor": floor})
        data = series.like_file(series.data)
        save_image(path, data, series.grid, description=describe_floor(floor))
        if series.gtab is not None:
            self._save_gradients(path, series.gtab, series.grid)
        self._results.update(
            out_file=str(path), out_prefix=self._input("out_prefix") or stem_of(path)
        )
