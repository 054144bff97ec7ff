"""The public function, which checks its arguments."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.core.shells import check_table
from nccflow.kernels import as_voxel_size
from nccflow.masking import _brain

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable


def brain_mask(
    data: ArrayLike, gtab: "GradientTable | None" = None, *, voxel_size: ArrayLike | None = None
) -> NDArray[np.bool_]:
    """Return the voxels that belong to the brain, or to a phantom.

    Parameters
    ----------
    data
        (x, y, z, volumes), raw or denoised, or a single 3-D image.
    gtab
        Without it, all volumes count as b=0, and more of the scalp may remain.
    voxel_size
        The three sides of a voxel, in any unit. By default they are equal.
    """
    series = np.asarray(data)
    if series.dtype.kind not in "fiuc" or series.ndim not in (3, 4) or series.size == 0:
        raise InputError(
            "The data must be a 3-D image or a 4-D series of numbers, "
            f"not {series.dtype} of shape {series.shape}."
        )
    series = series if series.ndim == 4 else series[..., None]
    if gtab is not None:
        check_table(gtab, series.shape[3])
    return _brain.brain_mask(series, gtab, voxel_size=as_voxel_size(voxel_size, 3))
