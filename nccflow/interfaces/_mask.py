"""The brain mask."""

from nipype.interfaces.base import File, TraitedSpec

from nccflow.core import CORRECTED_MASK, MASK
from nccflow.interfaces._base import Interface, SeriesInputSpec
from nccflow.interfaces._traits import out_file_input
from nccflow.masking import brain_mask


class _BrainMaskInputSpec(SeriesInputSpec):
    out_file = out_file_input()


class _BrainMaskOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="uint8 mask on the grid of in_file")


class BrainMask(Interface):
    """Find the brain, or a phantom, in a diffusion series or a single image.

    The mask errs on the generous side, and covers the whole image if that has no background.
    A given `mask_file` is checked and passed on in the axis order of the series, so one node
    serves workflows with and without a mask.
    """

    input_spec = _BrainMaskInputSpec
    output_spec = _BrainMaskOutputSpec
    _suffix = MASK

    def _run(self) -> None:
        series = self._open_series()
        mask, method = series.mask, "given"
        if mask is None:
            mask = brain_mask(series.data, series.gtab, voxel_size=series.grid.voxel_size)
            method = "threshold and opening of the mean b=0 and weighted images"
        sidecar = {"Description": "Brain mask", "Type": "Brain", "Method": method}
        self._save(self._suffix, mask, series.grid, sidecar, port="out_file")


class CorrectedMask(BrainMask):
    """The mask of a series after motion correction, named apart from that of the raw series."""

    _suffix = CORRECTED_MASK
