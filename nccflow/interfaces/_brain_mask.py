"""The brain mask."""

import numpy as np
from nipype.interfaces.base import File
from numpy.typing import NDArray

from nccflow.core import MASK
from nccflow.interfaces.base import OutputSpec, SeriesInputSpec, SeriesInterface, out_file_input
from nccflow.io import Series
from nccflow.masking import brain_mask


class _BrainMaskInputSpec(SeriesInputSpec):
    out_file = out_file_input()


class _BrainMaskOutputSpec(OutputSpec):
    out_file = File(exists=True, desc="uint8 mask on the grid of in_file")


class BrainMask(SeriesInterface):
    """Find the brain, or a phantom, in a diffusion series or a single image.

    The mask includes the fluid around the brain, and is the whole image if that has no background.
    A given `mask_file` is checked and passed on in the axis order of the series, so one node
    serves workflows with and without a mask.
    """

    input_spec = _BrainMaskInputSpec
    output_spec = _BrainMaskOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        mask, method = choose_mask(series)
        self._save_mask(MASK, mask, series.grid, method, "out_file")


def choose_mask(series: Series, data: NDArray | None = None) -> tuple[NDArray[np.bool_], str]:
    """Return the given mask or else the brain, and how it was made. `data` spares a reading."""
    if series.mask is not None:
        return series.mask, "given"
    values = series.data if data is None else data
    mask = brain_mask(values, series.gtab, voxel_size=series.grid.voxel_size)
    return mask, "threshold and opening of the mean b=0 and weighted images"
