"""The mask of a run that is to be corrected."""

from nipype.interfaces.base import File

from nccflow.core import MASK, WHOLE_BRAIN
from nccflow.interfaces._brain_mask import BrainMask, _BrainMaskOutputSpec, choose_mask
from nccflow.io import save_image
from nccflow.masking import brain_mask

_WHOLE_BRAIN = 0.5  # Of the automatic mask. A smaller one is a region, too little to align by.


class _AlignmentMaskOutputSpec(_BrainMaskOutputSpec):
    brain_file = File(exists=True, desc="out_file, or the whole brain if that is only a region")


class AlignmentMask(BrainMask):
    """A `BrainMask` that also gives the voxels in which the motion is estimated."""

    output_spec = _AlignmentMaskOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        mask, method = choose_mask(series)
        self._save_mask(MASK, mask, series.grid, method, "out_file")
        self._results["brain_file"] = self._results["out_file"]
        if series.mask is not None:
            brain = brain_mask(series.data, series.gtab, voxel_size=series.grid.voxel_size)
            if mask.sum() < _WHOLE_BRAIN * brain.sum():  # It is no result, and gets no sidecar.
                self._results["brain_file"] = str(self._path(WHOLE_BRAIN))
                save_image(self._results["brain_file"], brain, series.grid)
