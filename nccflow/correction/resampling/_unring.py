"""Gibbs ringing, removed by DIPY's local subvoxel shifts (Kellner et al. 2016)."""

import numpy as np
from numpy.typing import NDArray


def unring_volume(values: NDArray, slice_axis: int) -> NDArray[np.float32]:
    """Return a volume without the ringing in the plane of its slices. It must be as acquired."""
    from dipy.denoise.gibbs import gibbs_removal

    slices = np.array(np.moveaxis(values, slice_axis, 2))
    result = gibbs_removal(slices, slice_axis=2, num_processes=1)
    return np.ascontiguousarray(np.moveaxis(result, 2, slice_axis), np.float32)
