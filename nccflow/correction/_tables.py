"""Whether the gradient tables of joined runs agree with each other.

One run's tensors predict how the signal of another varies with direction. If a table has flipped or
swapped axes, the prediction holds only once that is undone. The coherence of the fibres then tells
which of the two tables is at fault.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import warn
from nccflow.core.shells import group_bvals
from nccflow.inspection import AS_GIVEN, arrangements, check_axes, describe_change

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

_VOXELS = 5000  # More would not change a correlation that is this coarse.
_RIM = 2  # Voxels at the mask's surface, which motion and eddy currents make anisotropic.
_LEAST_CORRELATION = (
    0.2  # Runs of a brain reach 0.5 to 0.9. Below this the tables cannot be judged.
)
_MISMATCH = 0.75  # Of the best correlation. A flip or a swap leaves under half of it.
_DEGENERATE = 0.05  # Of the largest singular value: a part of the tensor that a table cannot show.
_ANISOTROPIC_TERMS = 5  # A tensor has six, and its trace does not depend on the direction.
_TYPICAL_FA = 0.2  # The median in a brain, to which the size of the anisotropic part is scaled.


class _Run(NamedTuple):
    bvals: NDArray
    stored: NDArray
    """(volumes, 3): the directions as a bvec file holds them."""
    to_world: NDArray
    """(volumes, 3, 3): from that frame to the scanner's, with the head at rest."""
    volumes: NDArray[np.intp]
    """Of the joined series. Only weighted ones count."""

    def directions(self, arrangement: NDArray) -> NDArray:
        return np.einsum("vij,vj->vi", self.to_world, self.stored @ arrangement.T)

    def design(self, arrangement: NDArray) -> NDArray:
        g = self.directions(arrangement)
        return self.centred(-self.bvals[:, None] * (g[:, :, None] * g[:, None]).reshape(-1, 9))

    def centred(self, values: NDArray) -> NDArray:
        """Subtract each shell's mean, which leaves what depends on the direction."""
        out = np.array(values, float)
        for shell in group_bvals(np.arange(len(self.bvals)), self.bvals):
            out[shell] -= out[shell].mean(axis=0)
        return out


def check_tables(
    data: NDArray,
    mask: NDArray[np.bool_],
    tables: Sequence["GradientTable"],
    affines: Sequence[NDArray],
    poses: NDArray | None = None,
) -> bool:
    """Warn of each run whose table disagrees with the others, and return whether all agree.

    `data` holds the runs end to end, on the first one's grid. `tables` are along the axes of each
    run's own grid, and `poses` are those of an `Alignment`, if the runs were aligned.
    """
    inner = ndimage.binary_erosion(mask, iterations=_RIM, border_value=1)
    runs = _runs(tables, affines, poses)
    reference, same = max(runs, key=lambda k: len(runs[k].bvals), default=0), np.eye(3)
    if len(runs) < 2 or not inner.any():
        return True
    design = runs[reference].design(same)
    if np.linalg.matrix_rank(design, _DEGENERATE * np.linalg.norm(design, 2)) < _ANISOTROPIC_TERMS:
        return True
    sample = data[tuple(np.argwhere(inner)[:: inner.sum() // _VOXELS + 1].T)]
    inverse = np.linalg.pinv(design, _DEGENERATE)
    tensors, changes = inverse @ _logs(sample, runs[reference]), {}
    for number, run in runs.items():
        if number == reference:
            continue
        logs = _logs(sample, run)
        scores = {x: _correlation(run.design(m) @ tensors, logs) for x, m in arrangements().items()}
        best = max(scores, key=scores.__getitem__)
        if scores[best] > _LEAST_CORRELATION and scores[AS_GIVEN] < _MISMATCH * scores[best]:
            changes[number] = best
    if changes:
        _report(changes, reference, runs[reference], inverse, data, mask, affines[0])
    return not changes


def _report(
    changes: dict[int, str],
    reference: int,
    run: _Run,
    inverse: NDArray,
    data: NDArray,
    mask: NDArray[np.bool_],
    affine: NDArray,
) -> None:
    """Name the `changes` that fit runs to the reference, or the reference if it is at fault."""
    values, vectors = np.linalg.eigh((inverse @ _logs(data[mask], run)).T.reshape(-1, 3, 3))
    directions, anisotropy = np.zeros((*mask.shape, 3)), np.zeros(mask.shape)
    frame, sizes = run.to_world[0], np.linalg.norm(values, axis=1)
    directions[mask] = vectors[..., -1] @ frame
    anisotropy[mask] = np.minimum(_TYPICAL_FA * sizes / np.median(sizes), 1)
    check = check_axes(directions, anisotropy, frame.T @ affine[:3, :3])
    if check.verdict == "suspect":
        changes = {reference: check.plausible[0]}
    for number, change in changes.items():
        doubt = f", unless the fault is in run {reference + 1}" * (check.verdict == "undecided")
        warn(
            "The gradient tables of the runs disagree, so FA and all directions are wrong. Run "
            f"{number + 1} fits only after {describe_change(change)} in its bvec file{doubt}; "
            "correct that table and run again."
        )


def _runs(
    tables: Sequence["GradientTable"], affines: Sequence[NDArray], poses: NDArray | None
) -> dict[int, _Run]:
    runs, start = {}, 0
    for number, (table, affine) in enumerate(zip(tables, affines, strict=True)):
        weighted = np.flatnonzero(~table.b0s_mask & (np.linalg.norm(table.bvecs, axis=1) > 0.5))
        volumes, start = start + weighted, start + len(table.bvals)
        left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
        flip = np.diag([-np.sign(np.linalg.det(affine)), 1, 1])  # FSL's frame is left-handed.
        turns = (
            np.tile(np.eye(3), (len(volumes), 1, 1)) if poses is None else poses[volumes, :3, :3]
        )
        to_world = turns.transpose(0, 2, 1) @ left @ right @ flip
        if len(weighted) > 1:
            runs[number] = _Run(
                table.bvals[weighted], table.bvecs[weighted] @ flip, to_world, volumes
            )
    return runs


def _logs(values: NDArray, run: _Run) -> NDArray:
    """Return (volumes, voxels): the log signal, kept above a tenth of each voxel's mean."""
    signal = np.nan_to_num(values[:, run.volumes].T.astype(float), posinf=0)
    return run.centred(np.log(np.maximum(signal, 0.1 * np.abs(signal.mean(axis=0)) + 1e-30)))


def _correlation(first: NDArray, second: NDArray) -> float:
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))
