"""How much each volume resembles its nearest in q-space (Yeh et al. 2019)."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from nccflow.core.shells import usable_volumes


def neighbour_correlation(data: NDArray, gtab: GradientTable, mask: NDArray) -> float | None:
    """Return the mean correlation in `mask` over the weighted volumes; None if under two."""
    from dipy.stats.qc import find_qspace_neighbors

    volumes, usable = data.T, usable_volumes(gtab)
    if np.count_nonzero(usable & ~gtab.b0s_mask) < 2:
        return None
    with np.errstate(all="ignore"):
        correlations = [
            np.corrcoef([np.nan_to_num(np.abs(volumes[i][mask.T]), posinf=0) for i in pair])[0, 1]
            for pair in find_qspace_neighbors(gtab)
            if usable[list(pair)].all()
        ]
    return float(np.nan_to_num(correlations).mean()) if correlations else None
