"""The first node of a workflow, which checks a series and unpacks it once for all later nodes."""

from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from nccflow.interfaces._base import Interface, NoiseInputSpec
from nccflow.io import CORRECTED, beside, describe_floor, save_image, stem_of


class _PrepareInputSpec(NoiseInputSpec):
    as_is = traits.Bool(False, usedefault=True, desc="do not take the series for raw magnitudes")


class _PrepareOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the series as uncompressed float32 or complex64")
    out_bval = File(exists=True, desc="its b-values, if it has a gradient table")
    out_bvec = File(exists=True, desc="its unit directions, in FSL's frame")
    out_prefix = traits.Str(desc="the stem for the names of all later outputs")
    out_files = OutputMultiObject(File(exists=True), desc="the three files above")


class PrepareSeries(Interface):
    """Refuse a faulty series, gradient table, mask or noise map before any heavy work.

    The copy keeps the input's name, so that later messages can use it, and its NaN, so that later
    fits can flag them.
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
        self._claim(path, {**series.acquisition, "NoiseFloor": floor})
        data = series.like_file(series.data)
        save_image(path, data, series.grid, description=describe_floor(floor))
        if series.gtab is not None:
            self._save_gradients(path, series.gtab, series.grid)
        self._results.update(
            out_file=str(path), out_prefix=self._input("out_prefix") or stem_of(path)
        )


class ReceiveCorrected(Interface):
    """Take back a denoised series from a lab's own correction, whose tools drop our marks."""

    input_spec = NoiseInputSpec
    output_spec = _PrepareOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        sidecar = {
            "Description": "Denoised series after the lab's own correction",
            "Units": "arbitrary",
            "NoiseFloor": "removed",
        }
        # `series.data` would warn of the negative values that interpolation is expected to leave.
        data = series.image.read()
        path = self._save(CORRECTED, data, series.grid, sidecar, port="out_file")
        self._save_gradients(path, series.gradients(), series.grid)
