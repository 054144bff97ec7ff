"""What a gradient table holds: its shells, its usable volumes and its distinct directions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

_SAME_AXIS = np.cos(np.radians(3.0))  # Motion correction turns repeats of a direction a little.


def usable_volumes(gtab: GradientTable) -> NDArray[np.bool_]:
    """Return False for each trace image: a weighted volume without a direction.

    Scanners compute these from the other volumes, so they are no measurement and no b=0.
    """
    return np.asarray(gtab.b0s_mask | (np.linalg.norm(gtab.bvecs, axis=1) > 0.5))


def shells(gtab: GradientTable) -> dict[int, NDArray[np.intp]]:
    """Return the indices of each shell's volumes, keyed by its nominal b-value, lowest first.

    Key 0 holds the volumes of `gtab.b0s_mask`, if there are any. Trace images are in no shell.
    The key is a label, such as 2000 for 1990 and 2010; fits should use the exact b-values.
    """
    found = {0: np.flatnonzero(gtab.b0s_mask)} if gtab.b0s_mask.any() else {}
    weighted = np.flatnonzero(usable_volumes(gtab) & ~gtab.b0s_mask)
    for volumes in group_bvals(weighted, gtab.bvals):
        found[_nominal(gtab.bvals[volumes].mean())] = volumes
    return found


def group_bvals(volumes: NDArray[np.intp], bvals: NDArray) -> list[NDArray[np.intp]]:
    """Part weighted `volumes` into shells, lowest first."""
    ordered = volumes[np.argsort(bvals[volumes])]
    return [np.sort(shell) for shell in _split(ordered, bvals)] if ordered.size else []


def count_directions(bvecs: ArrayLike) -> int:
    """Count the distinct axes among (n, 3) vectors; opposites are one axis and zeros are none."""
    vectors = np.asarray(bvecs, float).reshape(-1, 3)
    norms = np.linalg.norm(vectors, axis=1)
    axes = vectors[norms > 0] / norms[norms > 0, None]
    count = 0
    while len(axes):
        axes = axes[np.abs(axes @ axes[0]) < _SAME_AXIS]
        count += 1
    return count


def _split(volumes: NDArray[np.intp], bvals: NDArray) -> list[NDArray[np.intp]]:
    """Cut volumes, sorted by b, at each clear gap and wherever they span too much for a shell."""
    b = bvals[volumes]
    if b[0] == b[-1]:
        return [volumes]
    gaps = np.diff(b) / np.clip(0.08 * b[:-1], 15, 90)
    if gaps.max() > 1:
        cut = int(gaps.argmax()) + 1
    elif b[-1] - b[0] > max(0.2 * b[0], 30):
        cut = int(np.searchsorted(b, (b[0] + b[-1]) / 2))
    else:
        return [volumes]
    return _split(volumes[:cut], bvals) + _split(volumes[cut:], bvals)


def _nominal(b: float) -> int:
    """Return the roundest number near `b`."""
    for step in (100, 50, 10):
        if abs(step * round(b / step) - b) <= min(0.02 * b, 20):
            return step * round(b / step)
    return max(round(b), 1)
