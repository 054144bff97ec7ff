"""The noise estimate of a run that is to be corrected."""

import numpy as np
from nipype.interfaces.base import traits
from numpy.typing import NDArray

from nccflow.correction import gather_aligned
from nccflow.interfaces._estimate_noise import EstimateNoise, _EstimateNoiseInputSpec
from nccflow.interfaces.base import InputFile
from nccflow.io import Series, as_run, load_alignment, load_mask, stored_encodings


class _NoiseAlignedInputSpec(_EstimateNoiseInputSpec):
    alignment_file = InputFile(mandatory=True, desc="from EstimateMotion")
    run = traits.Range(low=0, usedefault=True, desc="the place of the series among its runs")
    brain_file = InputFile(mandatory=True, desc="the voxels whose measurements follow the head")


class NoiseAligned(EstimateNoise):
    """Estimate the noise of a raw run from measurements that follow the tissue as it moves.

    Motion would otherwise pass for noise. A phase does not follow, so complex data stays as it is.
    """

    input_spec = _NoiseAlignedInputSpec

    def _values(self, series: Series) -> NDArray:
        if series.image.is_complex or self._input("phase_file") or self._input("sigma"):
            return series.data
        path, threads = self.inputs.alignment_file, self._num_threads
        alignment, brain = load_alignment(path), load_mask(self.inputs.brain_file, series.grid)
        parts = [
            gather_aligned(as_run(series, x), alignment, number, mask=brain, num_threads=threads)
            for number, x in stored_encodings(path, self.inputs.run, series).items()
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=3)
