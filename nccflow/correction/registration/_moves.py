"""Which rigid moves an image determines.

A set of moves is a (6, k) matrix with orthonormal columns. Each is a translation and a rotation
vector times the brain's radius, both in mm.
"""

import numpy as np
from numpy.typing import NDArray

ALL_MOVES = np.eye(6)
# Curvatures of the cost, as shares of the largest. A shift has 0.2 or more in brains and slabs of
# them, and 0.02 or less along a cord or a bottle.
_UNDETERMINED = 0.04
_CLEAR = 0.15  # Without inner detail, a change of contrast also passes for the moves below this.


def determined_moves(first: NDArray, second: NDArray, offsets: NDArray, strict: bool) -> NDArray:
    """Return all moves, or the shifts across a tube, or if `strict` those that show clearly.

    `first` and `second` are the (points, 3) gradients of two images of one object. Where their
    noise is independent, it adds no curvature to their product. `offsets` are the points'
    positions from the centre, over the radius.
    """
    ours, theirs = (np.hstack([x, np.cross(offsets, x)]).astype(float) for x in (first, second))
    sizes, moves = np.linalg.eigh(ours.T @ theirs + theirs.T @ ours)
    if not strict and not is_tube(moves[:, sizes >= _UNDETERMINED * sizes[-1]]):
        return ALL_MOVES  # A rotation may be weak beside a round outline, yet show in the detail.
    kept = sizes >= min(_CLEAR * sizes[-1], sizes[-1])
    if is_tube(moves[:, kept]):  # Where a cord bends, its anisotropy passes for tilts of degrees.
        return translations(moves[:, kept])
    return ALL_MOVES if kept.all() else moves[:, kept]


def translations(moves: NDArray) -> NDArray:
    """Return the pure translations that lie mostly within `moves`."""
    shares, axes = np.linalg.eigh(moves[:3] @ moves[:3].T)
    return np.pad(axes[:, shares > 0.5], ((0, 3), (0, 0)))


def is_tube(moves: NDArray) -> bool:
    """Return whether there is an axis along which the object cannot be seen to move."""
    return translations(moves).shape[1] < 3
