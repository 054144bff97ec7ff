"""Runs joined without a correction."""

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits
from numpy.typing import NDArray

from nccflow.core import CORRECTED, CORRECTED_MASK, CORRECTED_SIGMA, InputError
from nccflow.correction import Run, check_directions
from nccflow.inspection import LEAST_SLICES
from nccflow.interfaces.base import (
    InputFile,
    InputSpec,
    RunsInputSpec,
    RunsInterface,
    SeriesOutputSpec,
)
from nccflow.io import (
    Series,
    joined_sidecar,
    joined_table,
    load_mask,
    load_on_grid,
    load_rms_sigma,
    read_encoding,
)


class _JoinInputSpec(RunsInputSpec, InputSpec):
    mask_file = InputMultiObject(InputFile(), mandatory=True, desc="the mask of each run")
    sigma = InputMultiObject(InputFile(), desc="the sigma map of each raw run")
    same_distortion = traits.Bool(
        True, usedefault=True, desc="refuse runs whose images show opposite phase encoding"
    )


class _JoinOutputSpec(SeriesOutputSpec):
    mask_file = File(exists=True, desc="the voxels that are in the mask of every run")
    sigma_file = File(exists=True, desc="the root mean square of sigma over the volumes")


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
        mask = np.all([load_mask(path, grid) for path in self.inputs.mask_file], axis=0)
        self._check_directions(runs, data)
        about |= self._compare_tables(runs, data, mask)
        self._save_series(CORRECTED, data, joined_table(runs), grid, about)
        self._save_mask(CORRECTED_MASK, mask, grid, "common to the runs", "mask_file")
        if paths := self._input("sigma"):
            variances = [load_rms_sigma(path, grid) ** 2 for path in paths]
            pooled = np.average(variances, axis=0, weights=[run.image.n_volumes for run in runs])
            about = {"Description": "Noise of the raw runs, pooled", "Units": "arbitrary"}
            self._save(CORRECTED_SIGMA, np.sqrt(pooled), grid, about, port="sigma_file")

    def _check_directions(self, runs: list[Series], data: NDArray) -> None:
        first = runs[0]
        if not self.inputs.same_distortion or min(first.grid.shape) < LEAST_SLICES:
            return
        direction = read_encoding(first.image.path, first.sidecar, first.grid.affine).direction
        parts = np.split(data, np.cumsum([run.image.n_volumes for run in runs[:-1]]), axis=3)
        axis = 2 if first.slice_axis is None else first.slice_axis
        joined = [
            Run(part, run.gtab, first.grid.affine, phase_encoding=direction, slice_axis=axis)
            for part, run in zip(parts, runs, strict=True)
        ]
        check_directions(joined, corrected=False, num_threads=self._num_threads)
