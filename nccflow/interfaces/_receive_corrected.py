"""The series that comes back from the lab's own step."""

import nibabel as nib
import numpy as np
from nipype.interfaces.base import File
from numpy.typing import NDArray

from nccflow.core import CORRECTED, CORRECTED_MASK, INSPECTION, warn
from nccflow.interfaces._brain_mask import choose_mask
from nccflow.interfaces.base import InputFile, SeriesInputSpec, SeriesInterface, SeriesOutputSpec
from nccflow.io import Grid, open_series
from nccflow.steps import BY_THE_LAB

_ALONG_AXES = (
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "SliceEncodingDirection",
    "SliceTiming",
)
_RESCALED = 1.5  # Resampling, masking and a bias field change the level of the signal by less.


class _ReceiveInputSpec(SeriesInputSpec):
    before_file = InputFile(mandatory=True, desc="the series that the lab's step was given")
    sigma = InputFile(desc="the sigma map of before_file")


class _ReceiveOutputSpec(SeriesOutputSpec):
    mask_file = File(exists=True, desc="the step's mask, or else the brain in its series")
    sigma_file = File(exists=True, desc="that map, if the step kept the grid and the scale")


class ReceiveCorrected(SeriesInterface):
    """Take back a series from the lab's own step, and restore what its tools dropped."""

    input_spec = _ReceiveInputSpec
    output_spec = _ReceiveOutputSpec

    def _run(self) -> None:
        series, before = self._open_series(), open_series(self.inputs.before_file)
        carried = {"NoiseFloor": "removed", **before.acquisition, **before.former_noise}
        carried.pop("pe_scheme", None)  # MRtrix3 would undistort the series again.
        if before.inspection:  # Without the checksum, the fits inspect the step's result anew.
            carried[INSPECTION] = {k: x for k, x in before.inspection.items() if k != "Table"}
        if nib.aff2axcodes(series.grid.affine) != nib.aff2axcodes(before.grid.affine):
            carried = {key: x for key, x in carried.items() if key not in _ALONG_AXES}
        elif series.grid.shape != before.grid.shape:
            carried.pop("SliceTiming", None)
        level = _level(before.image.read())
        # `series.data` would warn of the negative values that interpolation is expected to leave.
        data = series.image.read()
        if not 1 / _RESCALED < (gain := _level(data) / level) < _RESCALED:
            carried.pop("MedianSigma", None)
            warn(
                f"The preproc step scaled the signal by about {gain:.2g}, so its sigma is unknown "
                "and there are no standard errors; keep the scale of the denoised series."
            )
        elif (sigma := self._input("sigma")) and _is_same(series.grid, before.grid):
            self._results["sigma_file"] = sigma
        carried["Description"] = BY_THE_LAB
        self._save_series(CORRECTED, data, series.gradients(), series.grid, carried)
        mask, method = choose_mask(series, data)
        self._save_mask(CORRECTED_MASK, mask, series.grid, method, "mask_file")


def _is_same(grid: Grid, other: Grid) -> bool:
    return grid.shape == other.shape and np.allclose(grid.affine, other.affine, atol=0.01)


def _level(data: NDArray) -> float:
    """Return the mean signal, weighted by itself, so that the amount of background is no matter."""
    mean = np.nan_to_num(np.abs(data.mean(axis=3, dtype=float)), posinf=0)
    return float(np.sum(mean**2) / (mean.sum() or 1))
