"""What a gradient table holds: its shells, its usable volumes and its distinct directions."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core._errors import InputError

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

# Directions within 3° count as one, since motion correction rotates repeats a little.
_SAME_AXIS = np.cos(np.radians(3.0))


def check_table(gtab: object, n_volumes: int) -> None:
    """Refuse `gtab` unless it is the table of a series of this length."""
    if not hasattr(gtab, "bvals"):
        raise InputError(
            f"gtab must be a DIPY GradientTable, not {type(gtab).__name__}; use read_gradients."
        )
    if len(gtab.bvals) != n_volumes:
        raise InputError(
            f"The gradient table has {len(gtab.bvals)} entries but the data has {n_volumes} "
            "volumes; give the table of this series."
        )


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
    """Split weighted `volumes` into shells, lowest first."""
    ordered = volumes[np.argsort(bvals[volumes])]
    return [np.sort(shell) for shell in _split(ordered, bvals)] if ordered.size else []


def subtable(gtab: GradientTable, volumes: NDArray[np.intp]) -> GradientTable:
    """Return the table of some volumes. DIPY's own indexing would drop the b=0 volumes."""
    part = copy.copy(gtab)
    for name, value in vars(gtab).items():
        if np.shape(value)[:1] == (len(gtab.gradients),):
            setattr(part, name, value[volumes])
    return part


def encoding_shapes(gtab: GradientTable) -> NDArray[np.float64]:
    """Return each volume's b-delta: 1 for linear, 0 for spherical and -0.5 for planar encoding."""
    shapes = np.ones(len(gtab.bvals))
    if getattr(gtab, "btens", None) is not None:
        weighted = ~gtab.b0s_mask
        low, middle, high = np.linalg.eigvalsh(gtab.btens[weighted]).T
        unique = np.where(high - middle >= middle - low, high, low)
        shapes[weighted] = 1.5 * unique / np.maximum(low + middle + high, 1e-300) - 0.5
    return shapes


def b0_remedy(gtab: GradientTable) -> str:
    """Return what to do about a table without b=0, as the end of a message."""
    lowest = gtab.bvals.min()
    return (
        f"the lowest b-value is {lowest:g}, so add a b=0 volume, or set b0_thres (--b0-thres) to "
        f"{np.floor(lowest) + 1:g} if that value marks the reference images"
    )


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
