"""Runs joined without a correction."""

import numpy as np
from nipype.interfaces.base import File, InputMultiObject

from nccflow.core import CORRECTED, CORRECTED_MASK, InputError
from nccflow.interfaces.base import (
    InputFile,
    InputSpec,
    RunsInputSpec,
    RunsInterface,
    SeriesOutputSpec,
)
from nccflow.io import joined_sidecar, joined_table, load_mask, load_on_grid


class _JoinInputSpec(RunsInputSpec, InputSpec):
    mask_file = InputMultiObject(InputFile(), mandatory=True, desc="the mask of each run")


class _JoinOutputSpec(SeriesOutputSpec):
    mask_file = File(exists=True, desc="the voxels that are in the mask of every run")


class JoinRuns(RunsInterface):
    """Put runs end to end, in the axis order of the first, without moving or scaling them."""

    input_spec = _JoinInputSpec
    output_spec = _JoinOutputSpec

    def _run(self) -> None:
        runs = self._open_runs()
        grid, about = runs[0].grid, joined_sidecar(runs) | {"Description": "Denoised runs, joined"}
        for run in runs:
            if run.is_raw:
                raise InputError(f"{run.image.path} still has its own noise; denoise each run.")
        data = np.concatenate([load_on_grid(run.image.path, grid) for run in runs], axis=3)
        self._save_series(CORRECTED, data, joined_table(runs), grid, about)
        mask = np.all([load_mask(path, grid) for path in self.inputs.mask_file], axis=0)
        self._save_mask(CORRECTED_MASK, mask, grid, "common to the runs", "mask_file")
