"""The noise floor inside the object, from voxels whose signal is fully attenuated.

Correlated coils add more variance to a signal than their floor suggests, so the effective N falls
where there is signal, while N sigma² stays as it is (Aja-Fernández and Tristán-Vega 2012). The
air's N with the tissue's sigma then overstates the floor. Parallel imaging raises the variance
too, but with it the floor, and only fluid that has faded into that floor tells the two apart.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.noise._chi import ChiFit
from nccflow.noise._series import Series

_LEAST_COILS = 1.5  # A single channel has no other to be correlated with.
_LEAST_VOLUMES = 6  # Fewest dark volumes in which the floor is measured.
_MOST_VOLUMES = 24  # Dark volumes used at most.
_LEAST_VOXELS = 20  # Fewest voxels over which the floor is averaged.
_TOLERATED = 0.88  # A floor down to this share of the expected one fits an error of 6% in sigma.


def coils_in_object(series: Series, sigma: NDArray, air: ChiFit) -> NDArray | None:
    """Return a map of N if the object is darker than the air's N allows at this `sigma`.

    The darkest voxels are chosen on half of the darkest volumes and measured on the others, so
    that chance does not darken them. The floor is never put below that of the air.
    """
    order = np.argsort(series.powers, kind="stable")
    dark = order[: min(len(order) // 2, _MOST_VOLUMES)]
    dark = dark[series.powers[dark] < 1.5 * series.powers[dark[:_LEAST_VOLUMES]].max(initial=0)]
    if air.n_coils < _LEAST_COILS or len(dark) < _LEAST_VOLUMES:
        return None
    floor = 2 * air.n_coils * (sigma / series.unit) ** 2
    in_object = series.mean_power(order[-1:]) > 4 * floor
    count = max(int(in_object.sum()) // 200, _LEAST_VOXELS)
    needed = (air.sigma / sigma) ** 2
    if np.count_nonzero(in_object) < 10 * count or np.median(needed[in_object]) > _TOLERATED:
        return None
    halves = [series.mean_power(dark[first::2])[in_object] / floor[in_object] for first in (0, 1)]
    shares = np.concatenate(
        [b[np.argpartition(a, count)[:count]] for a, b in (halves, halves[::-1])]
    )
    share = shares.mean()
    if share + 2 * shares.std() / np.sqrt(len(shares)) > _TOLERATED:
        return None
    return np.asarray(np.maximum(air.n_coils * np.clip(needed, share, 1), 1))
