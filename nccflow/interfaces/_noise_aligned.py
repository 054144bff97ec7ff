"""The noise estimate of a run that is to be corrected."""

from nipype.interfaces.base import traits
from numpy.typing import NDArray

from nccflow.correction import gather_aligned
from nccflow.interfaces._estimate_noise import EstimateNoise, _EstimateNoiseInputSpec
from nccflow.interfaces.base import InputFile
from nccflow.io import Series, as_run, load_alignment, load_mask, stored_encoding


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
        path, number = self.inputs.alignment_file, self.inputs.run
        run = as_run(series, stored_encoding(path, number, series))
        alignment, brain = load_alignment(path), load_mask(self.inputs.brain_file, series.grid)
        return gather_aligned(run, alignment, number, mask=brain, num_threads=self._num_threads)
