"""Which volumes are alike enough to predict each other."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core.shells import group_bvals

LEAST_VOLUMES = 6  # Fewer directions do not even fix a tensor, so they predict little.
_MOST_VOLUMES = 72  # Larger groups are split into several, which keeps time and memory linear.
_FLUID_B = 200.0  # Below this b-value, even fluid has lost under half of its signal.
_SAME_CONTRAST = 0.4  # The distance of b=300 from 550, of 1000 from 1600, and of 2000 from 3100.


def contrast(bvals: ArrayLike) -> NDArray[np.float64]:
    """Return a scale of b on which equal distances are about equal changes of contrast."""
    return np.log(np.asarray(bvals, float) + _FLUID_B)


def make_groups(volumes: NDArray[np.intp], bvals: NDArray) -> list[NDArray[np.intp]]:
    """Split `volumes` into the b=0 images and the shells, lowest first.

    A small shell joins its neighbour if their contrast is alike, so a table without shells gets
    groups too.
    """
    weighted, scale = group_bvals(volumes[bvals[volumes] > 0], bvals), contrast(bvals)
    while joins := [
        (len(group), gap, min(k, other))
        for k, group in enumerate(weighted)
        for other in (k - 1, k + 1)
        if len(group) < LEAST_VOLUMES and 0 <= other < len(weighted)
        if (gap := np.abs(scale[weighted[other]] - scale[group].mean()).min()) < _SAME_CONTRAST
    ]:
        first = min(joins)[2]
        weighted[first : first + 2] = [np.sort(np.concatenate(weighted[first : first + 2]))]
    groups = []
    for group in (volumes[bvals[volumes] == 0], *weighted):
        parts = -(-len(group) // _MOST_VOLUMES)
        groups += [group[part::parts] for part in range(parts)]
    return groups
