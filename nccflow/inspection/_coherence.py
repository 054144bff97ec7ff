"""Whether the axes of a gradient table agree with the image, judged by the fibres that they give.

A fibre continues along itself, so a voxel's principal direction resembles that of its neighbours
most along that direction (Schilling et al. 2019). Flipping or swapping axes of the table turns all
directions alike: it keeps the resemblance and changes only where it is expected. So one tensor
fit scores all 24 arrangements.
"""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.inspection._statistics import compact_blocks

_LEAST_FA = 0.2  # Below this FA, a voxel's principal direction is unreliable.
_MOST_VOXELS = 30_000  # Voxels sampled at most, which bounds the time.
_LEAST_VOXELS = 200  # With fewer anisotropic voxels, the check is undecided.
_LEAST_SLICES = 5  # An axis with fewer slices is not used, since they may not be adjacent.
_BLOCKS = 64  # Blocks whose scatter gives the standard error, as neighbours are correlated.
_LEAST_COHERENCE = 0.1  # Least best score at which any other arrangement is rejected.
_CHANCE = 10.0  # A smooth field of n voxels can score up to this over sqrt(n) by chance.
_Z_THRESHOLD = 4.0  # Standard errors by which an arrangement must be worse to be rejected.

AS_GIVEN = "x,y,z"


class AxisCheck(NamedTuple):
    """An arrangement such as "y,-x,z" lists the old components that become the new x, y and z."""

    coherence: dict[str, float]
    """The score of each arrangement, best first; empty if too few voxels are anisotropic."""
    plausible: list[str]
    """The arrangements that are not clearly worse than the best; all, if there is no evidence."""

    @property
    def verdict(self) -> str:
        if AS_GIVEN not in self.plausible:
            return "suspect"
        return "confirmed" if len(self.plausible) == 1 else "undecided"


def check_axes(directions: NDArray, fa: NDArray, steps: NDArray) -> AxisCheck:
    """Score each way to flip and swap the axes of the table that a tensor fit used.

    The coherence is the correlation, over anisotropic voxels and their neighbours, between how
    alike the two directions are and how well the voxel's direction points at the neighbour.

    Parameters
    ----------
    directions
        (x, y, z, 3) principal directions, in the frame of the table.
    fa
        (x, y, z) fractional anisotropy, zero where nothing was fitted.
    steps
        Its columns are the steps along the image's axes, as lengths in the frame of the table.
    """
    matrices = arrangements()
    radius = (np.array(fa.shape) >= _LEAST_SLICES).astype(int)
    # The rim is left out: motion and eddy currents make it anisotropic, even in water.
    inner = ndimage.minimum_filter(fa > 0, 4 * radius + 1, mode="nearest")
    voxels = np.argwhere(inner & (fa > _LEAST_FA))
    voxels = voxels[((voxels >= radius) & (voxels < fa.shape - radius)).all(axis=1)]
    if len(voxels) < _LEAST_VOXELS or radius.sum() < 2:
        return AxisCheck({}, list(matrices))
    voxels = voxels[:: len(voxels) // _MOST_VOXELS + 1]
    offsets = np.array([d for d in product(*(range(-r, r + 1) for r in radius)) if d > (0, 0, 0)])
    towards = offsets @ steps.T
    towards = towards / np.linalg.norm(towards, axis=1, keepdims=True)
    own = directions[tuple(voxels.T)].astype(float)

    def similarity(offset: NDArray) -> NDArray:
        at = tuple((voxels + offset).T)
        return fa[at] * np.sum(own * directions[at], axis=1) ** 8

    similar = np.stack([similarity(d) + similarity(-d) for d in offsets], axis=1)
    # Distant neighbours are less alike whatever the table, as across thick slices.
    similar = _standardise(similar / np.maximum(similar.mean(axis=0), 1e-12))
    blocks = compact_blocks(voxels, _BLOCKS)
    shares = np.array([
        np.bincount(blocks, np.sum(similar * _standardise((own @ (towards @ m).T) ** 2), axis=1))
        for m in matrices.values()
    ])  # fmt: skip
    scores = shares.sum(axis=1)
    order = np.argsort(-scores.round(9), kind="stable")
    errors = np.std(shares[order[0]] - shares, axis=1, ddof=1) * np.sqrt(shares.shape[1])
    worse = scores[order[0]] - scores > _Z_THRESHOLD * errors + 1e-9
    worse &= scores[order[0]] > max(_LEAST_COHERENCE, _CHANCE / np.sqrt(len(voxels)))
    names = list(matrices)
    return AxisCheck(
        {names[i]: float(scores[i]) for i in order}, [names[i] for i in order if not worse[i]]
    )


def describe_change(arrangement: str) -> str:
    """Say what an arrangement does to a table, as in "swapping x and y, then flipping z"."""
    parts = arrangement.split(",")
    moved = [new for new, old in zip("xyz", parts, strict=True) if old[-1] != new]
    steps = [f"swapping {moved[0]} and {moved[1]}"] if len(moved) == 2 else []
    if len(moved) == 3:
        steps = [f"reordering the axes as {', '.join(part[-1] for part in parts)}"]
    steps += [f"flipping {new}" for new, old in zip("xyz", parts, strict=True) if old[0] == "-"]
    return ", then ".join(steps) or "as given"


def arrangements() -> dict[str, NDArray]:
    """Return the signed permutations; to flip two axes is to flip the third."""
    return {
        ",".join("-" * (new == flip) + "xyz"[old] for new, old in enumerate(order)): (
            np.where(np.arange(3) == flip, -1.0, 1.0)[:, None] * np.eye(3)[list(order)]
        )
        for order in permutations(range(3))
        for flip in (-1, 0, 1, 2)
    }


def _standardise(values: NDArray) -> NDArray:
    """Remove the mean of each voxel and of each neighbour, and scale to a norm of 1."""
    values = values - values.mean(axis=0)
    values -= values.mean(axis=1, keepdims=True)
    return values / max(float(np.linalg.norm(values)), 1e-6)
