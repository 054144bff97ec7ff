"""The denoising of a run that is to be corrected."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File

from nccflow.core import MISSING
from nccflow.correction import denoise_aligned
from nccflow.denoising import Denoised
from nccflow.interfaces._ncc_denoise import NCCDenoise, _NCCDenoiseInputSpec, _NCCDenoiseOutputSpec
from nccflow.interfaces._noise_aligned import AlignedInputSpec
from nccflow.io import Series, as_run, load_alignment, stored_encoding
from nccflow.ncc import NoiseModel


class _DenoiseAlignedInputSpec(_NCCDenoiseInputSpec, AlignedInputSpec):
    pass


class _DenoiseAlignedOutputSpec(_NCCDenoiseOutputSpec):
    missing_file = File(exists=True, desc="the indices of the values that have no estimate")


class DenoiseAligned(NCCDenoise):
    """Denoise a raw run on its own grid, with patches that follow the tissue as it moves."""

    input_spec = _DenoiseAlignedInputSpec
    output_spec = _DenoiseAlignedOutputSpec

    def _denoise(self, series: Series, noise: NoiseModel, **options: Any) -> Denoised:
        path, number = self.inputs.alignment_file, self.inputs.run
        if series.image.is_complex:
            options["phase"] = np.angle(series.data)
        options["mask"] = np.ones(series.grid.shape, bool)  # No voxel may keep its noise floor.
        run = as_run(series, stored_encoding(path, number, series))
        result = denoise_aligned(run, load_alignment(path), number, noise, **options)
        # The saved series must be finite, and the resampling must not take its zeros for signal.
        places = np.flatnonzero(np.isnan(result.image.T))  # NumPy is slow against memory order.
        missing = np.column_stack(np.unravel_index(places, result.image.shape, "F"))
        missing = missing.astype(np.int32)
        result.image[tuple(missing.T)] = 0
        self._results["missing_file"] = str(self._path(MISSING))
        np.save(self._results["missing_file"], missing)
        return result
