"""The value at which an image is saturated."""

import numpy as np
from numpy.typing import NDArray

from nccflow.core import CEILINGS

_LEAST_VOXELS = 5  # Fewer voxels at the maximum are not taken for saturation.
_COUNT_RATIO = 3  # A saturation value is at least this many times as common as those just below.


def find_saturated(data: NDArray, volumes: NDArray, top: float) -> NDArray[np.bool_] | None:
    """Return the voxels that reach the highest value `top` in `volumes`, if that is a ceiling.

    A ceiling is the limit of an integer type, or is far more common than the values below it.
    """
    if data.dtype.kind == "c":
        return None
    hits = {int(volume): data[..., volume] == top for volume in volumes}
    hits = {volume: hit for volume, hit in hits.items() if hit.any()}
    saturated = np.any(list(hits.values()), axis=0)
    if top in CEILINGS:
        return np.asarray(saturated)
    if saturated.sum() < _LEAST_VOXELS:
        return None
    images = (data[..., volume] for volume in hits)
    below = np.concatenate([image[(image > 0.8 * top) & (image < top)] for image in images])
    counts = np.unique(below, return_counts=True)[1]
    # A simulated image may have only a few levels.
    is_ceiling = len(counts) >= 3 and saturated.sum() >= _COUNT_RATIO * counts[-3:].max()
    return np.asarray(saturated) if is_ceiling else None
