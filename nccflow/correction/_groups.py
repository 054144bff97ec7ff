"""Which volumes are alike enough to predict each other."""

import numpy as np
from numpy.typing import NDArray

from nccflow.core.shells import group_bvals

LEAST_VOLUMES = 6  # Fewer directions do not even fix a tensor, so they predict little.
_MOST_VOLUMES = 72  # Larger groups are split into several, which keeps time and memory linear.


def make_groups(volumes: NDArray[np.intp], bvals: NDArray) -> list[NDArray[np.intp]]:
    """Split `volumes` into the b=0 images and the shells, lowest first.

    A small shell joins the one nearest in b, so a table without shells gets groups too.
    """
    weighted = group_bvals(volumes[bvals[volumes] > 0], bvals)
    while len(weighted) > 1 and min(map(len, weighted)) < LEAST_VOLUMES:
        small = int(np.argmin([len(group) for group in weighted]))
        gaps = np.diff([np.log(bvals[group]).mean() for group in weighted])
        before = small > 0 and (small == len(gaps) or gaps[small - 1] < gaps[small])
        first = small - before
        weighted[first : first + 2] = [np.sort(np.concatenate(weighted[first : first + 2]))]
    groups = []
    for group in (volumes[bvals[volumes] == 0], *weighted):
        parts = -(-len(group) // _MOST_VOLUMES)
        groups += [group[part::parts] for part in range(parts)]
    return groups
