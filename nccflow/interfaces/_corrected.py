"""The stage between the runs and the fits: runs joined, or taken back from the lab's own step."""

from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np
from nipype.interfaces.base import File, InputMultiObject
from numpy.typing import NDArray

from nccflow.core import CORRECTED, CORRECTED_MASK, INSPECTION, InputError, warn
from nccflow.interfaces._base import InputSpec, Interface, SeriesInputSpec, SeriesOutputSpec
from nccflow.interfaces._traits import InputFile, with_options
from nccflow.io import (
    Grid,
    Series,
    joined_table,
    load_mask,
    load_on_grid,
    open_series,
)
from nccflow.steps import BY_THE_LAB, READ

_ALONG_AXES = (
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "SliceEncodingDirection",
    "SliceTiming",
)
# These name other files of the raw dataset.
_SPENT = ("B0FieldIdentifier", "B0FieldSource", "MultipartID")
_RESCALED = 1.5  # Resampling, masking and a bias field change the level of the signal by less.


class Joining(Interface):
    """An interface that makes the series to be fitted from one or more runs."""

    def _carry(self, runs: Sequence[Series]) -> dict[str, Any]:
        """Return the entries that runs share, their pooled sigma, and under "Runs" the rest."""
        entries = [
            {key: x for key, x in (run.acquisition | run.former_noise).items() if key not in _SPENT}
            for run in runs
        ]
        shared = {k: x for k, x in entries[0].items() if all(e.get(k) == x for e in entries)}
        shared["NoiseFloor"] = "removed" if all(x.floor == "removed" for x in runs) else "altered"
        if len(runs) == 1:
            return shared
        counts = [run.image.n_volumes for run in runs]
        shared.pop(INSPECTION, None)
        own = [
            {key: x for key, x in entry.items() if key not in shared} | {"Volumes": count}
            for entry, count in zip(entries, counts, strict=True)
        ]
        if all("MedianSigma" in x for x in entries):
            variances = [x["MedianSigma"] ** 2 for x in entries]
            shared["MedianSigma"] = np.sqrt(np.average(variances, weights=counts))
        return {**shared, "Runs": own}

    def _save_series(self, data: NDArray, gtab: Any, grid: Grid, what: str, carried: dict) -> None:
        sidecar = {"NoiseFloor": "removed", **carried, "Description": what, "Units": "arbitrary"}
        self._save_gradients(
            self._save(CORRECTED, data, grid, sidecar, port="out_file"), gtab, grid
        )


@with_options(READ["b0_thres"])
class _JoinInputSpec(InputSpec):
    in_file = InputMultiObject(InputFile(), mandatory=True, desc="denoised runs, on one grid")
    in_bval = InputMultiObject(InputFile(), mandatory=True, desc="their b-values")
    in_bvec = InputMultiObject(InputFile(), mandatory=True, desc="their directions")
    mask_file = InputMultiObject(InputFile(), mandatory=True, desc="their masks")


class _JoinOutputSpec(SeriesOutputSpec):
    mask_file = File(exists=True, desc="the voxels that are in the mask of every run")


class JoinRuns(Joining):
    """Put runs end to end, in the axis order of the first, without moving or scaling them."""

    input_spec = _JoinInputSpec
    output_spec = _JoinOutputSpec

    def _run(self) -> None:
        given, b0_thres = self.inputs, self.inputs.b0_thres
        tables = zip(given.in_file, given.in_bval, given.in_bvec, strict=True)
        runs = [open_series(x, bval=b, bvec=v, b0_threshold=b0_thres) for x, b, v in tables]
        grid = runs[0].grid
        for run in runs:
            if run.is_raw:
                raise InputError(f"{run.image.path} still has its own noise; denoise each run.")
            self._inherit_warnings(run.sidecar)
        gtab = joined_table(runs)
        data = np.concatenate([load_on_grid(run.image.path, grid) for run in runs], axis=3)
        self._save_series(data, gtab, grid, "Denoised runs, joined", self._carry(runs))
        mask = np.all([load_mask(path, grid) for path in given.mask_file], axis=0)
        about = {"Description": "Brain mask", "Type": "Brain", "Method": "common to the runs"}
        self._save(CORRECTED_MASK, mask, grid, about, port="mask_file")


class _ReceiveInputSpec(SeriesInputSpec):
    before_file = InputFile(mandatory=True, desc="the series that the lab's step was given")


class ReceiveCorrected(Joining):
    """Take back a series from the lab's own step, and restore what its tools dropped."""

    input_spec = _ReceiveInputSpec
    output_spec = SeriesOutputSpec

    def _run(self) -> None:
        series, before = self._open_series(), open_series(self.inputs.before_file)
        self._inherit_warnings(before.sidecar)
        carried = {**before.acquisition, **before.former_noise}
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
        self._save_series(data, series.gradients(), series.grid, BY_THE_LAB, carried)


def _level(data: NDArray) -> float:
    """Return the mean signal, weighted by itself, so that the amount of background is no matter."""
    mean = np.nan_to_num(np.abs(data.mean(axis=3, dtype=float)), posinf=0)
    return float(np.sum(mean**2) / (mean.sum() or 1))
