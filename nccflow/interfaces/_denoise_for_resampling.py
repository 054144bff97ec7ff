"""The denoising of a run that is to be corrected."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File

from nccflow.core import MISSING
from nccflow.correction import denoise_for_resampling
from nccflow.denoising import Denoised
from nccflow.interfaces._ncc_denoise import NCCDenoise, _NCCDenoiseOutputSpec
from nccflow.io import Series
from nccflow.ncc import NoiseModel


class _DenoiseForResamplingOutputSpec(_NCCDenoiseOutputSpec):
    missing_file = File(exists=True, desc="the indices of the values that have no estimate")


class DenoiseForResampling(NCCDenoise):
    """Denoise all of a raw run, and list the values that the resampling must fill in."""

    output_spec = _DenoiseForResamplingOutputSpec

    def _denoise(self, series: Series, noise: NoiseModel, **options: Any) -> Denoised:
        result = denoise_for_resampling(
            series.data, noise, gtab=series.gtab, voxel_size=series.grid.voxel_size, **options
        )
        # The saved series must be finite, and the resampling must not take its zeros for signal.
        places = np.flatnonzero(np.isnan(result.image.T))  # NumPy is slow against memory order.
        missing = np.column_stack(np.unravel_index(places, result.image.shape, "F"))
        missing = missing.astype(np.int32)
        result.image[tuple(missing.T)] = 0
        self._results["missing_file"] = str(self._path(MISSING))
        np.save(self._results["missing_file"], missing)
        return result
