"""Slices that lost their signal, as when the head moves during the diffusion gradients.

The rule is that of the correction. Here it gets a prediction that needs no registration: a slice
should be as bright as in the rest of its shell, as its neighbours, and as in nearby directions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import briefly, spans
from nccflow.inspection._findings import Finding, Stage
from nccflow.inspection._outliers import judge
from nccflow.inspection._summary import LEAST_SLICES, SeriesSummary
from nccflow.inspection._table import Table

# Without registration, a prediction is off by up to this in a large slice, and in a small one.
_ERRORS = (0.2, 0.6)
# The same for many adjacent slices, or along an axis that may not be the slice axis.
_LARGE_LOSS = 0.4
_JUMP = 0.33  # Least change between adjacent slices at the end of a run of lost slices.
_SMALL = 0.12  # Slices under this share of the largest area are skipped: motion alone empties them.
_LARGE = 0.5  # Slices over this share of the largest area count as large.
# Least reference area in voxels, since anatomy alone changes a smaller slice much.
_FULL_AREA = 500
_FAINT = 0.6  # A volume under this share of its shell's signal is too near the noise to judge.
_LEAST_PEERS = 4  # A shell with fewer volumes is compared with those nearest in b.
_OTHER_CONTRAST = 1.5  # Such a comparison has errors that are this much larger.
_CORRUPTED = 0.015  # A volume that lost this share of its signal is left out of the other checks.


class Slices(NamedTuple):
    findings: list[Finding]
    axis: int
    signal: NDArray[np.float64]
    """(volumes, slices): the mean signal over that of the shell's other volumes, or NaN."""
    corrupted: NDArray[np.intp]
    """The volumes that lost so many slices that their level and position mean little."""


def check_slices(summary: SeriesSummary, table: Table, axis: int, stage: Stage) -> Slices:
    """Slices lie across `axis` unless only another shows a sharp loss, as after reorientation."""
    results = {
        x: _slice_losses(summary, table, x, known=x == axis) for x in dict.fromkeys([axis, 0, 1, 2])
    }
    axis = max(results, key=lambda key: results[key][1].max(initial=0))
    signal, loss = results[axis]
    areas = summary.profiles[axis][1]
    corrupted = np.flatnonzero(loss @ areas > _CORRUPTED * areas.sum())
    if len(table.b0s) == 1 and np.array_equal(np.flatnonzero(loss.any(axis=1)), table.b0s):
        stage = Stage.IRREPARABLE
    return Slices(describe_losses(loss, axis, stage), axis, signal, corrupted)


def describe_losses(loss: NDArray, axis: int, stage: Stage) -> list[Finding]:
    """Name the (volumes, slices) that have a `loss`, which is a share of the signal or a flag."""
    volumes, slices = np.nonzero(loss)
    if not len(volumes):
        return []
    worst_first = sorted(set(volumes.tolist()), key=lambda volume: -float(loss[volume].max()))
    places = [
        f"{spans('slice', slices[volumes == v])} of {spans('volume', [v])}" for v in worst_first
    ]
    size = None if loss.dtype == bool else float(loss.max())
    amount = "" if size is None else f", by {'up to ' * (len(volumes) > 1)}{size:.0%},"
    across = "" if axis == 2 else f", along axis {'ijk'[axis]}"
    fault = f"Signal is lost{amount} in {briefly(places)} (counted from 0{across})"
    return [
        stage.finding("lost-slice", fault, "so the maps are wrong there", volumes, size, slices)
    ]


def _slice_losses(
    summary: SeriesSummary, table: Table, axis: int, known: bool
) -> tuple[NDArray, NDArray]:
    """Return each slice's relative signal, and the share that it lost, or zero."""
    means, areas = summary.profiles[axis]
    signal, loss = np.full(means.shape, np.nan), np.zeros(means.shape)
    planes = np.flatnonzero(areas >= _SMALL * areas.max())
    large, deep = areas[planes] >= _LARGE * areas.max(), np.log1p(-_LARGE_LOSS)
    shares = areas[planes] / max(areas.max(), _FULL_AREA)
    limit = np.log1p(-np.interp(shares, [_SMALL, _LARGE], _ERRORS[::-1]))
    if not known:  # Eddy currents pile signal up at one end of the phase-encoding axis.
        limit = np.where(ndimage.binary_erosion(shares >= _LARGE, iterations=2), deep, -np.inf)
    # The floor stays in: taking it out would magnify the noise of a weak slice.
    logs = np.log(np.maximum(means[:, planes], 1e-3 * np.abs(summary.means)[:, None] + 1e-300))
    shapes = logs - np.quantile(logs[:, large], 0.75, axis=1, keepdims=True)
    for b, volumes in table.groups:
        peers = volumes if len(volumes) >= _LEAST_PEERS else _nearest(table, b, volumes)
        usual = np.median(shapes[peers], axis=0) if len(peers) > 2 else shapes[peers].max(axis=0)
        change = shapes[volumes] - usual
        change -= np.quantile(change[:, large], 0.75, axis=1, keepdims=True)
        dip, peak = change - _from_neighbours(change), change + _from_neighbours(-change)
        wide = known & large & _begins_abruptly(change < deep, change)
        ratios = np.where(
            wide, change, np.where(dip < 0, np.maximum(dip, change.clip(max=0)), peak)
        )
        shown = change - np.median(change[:, large], axis=1, keepdims=True).clip(-0.1)
        if not np.isin(peers, volumes).all():
            # Fluid makes a b=0 image vary from slice to slice unlike a weighted one.
            shown, is_deep = dip, wide & (change < 2 * np.log1p(-_ERRORS[1]))
            ratios = np.where(
                is_deep, change, dip / _OTHER_CONTRAST * (len(planes) >= LEAST_SLICES)
            )
        if b and len(volumes) >= _LEAST_PEERS:
            # Where a slice's fibres are parallel, it is dark for all directions near theirs.
            cosines = np.abs(table.bvecs[volumes] @ table.bvecs[volumes].T) - np.eye(len(volumes))
            near = np.argsort(-cosines, axis=1)[:, :2]
            below = logs[volumes] - logs[volumes][near].max(axis=1)
            below = np.where(wide, below, np.maximum(below, change - change[near].min(axis=1)))
            ratios = np.maximum(ratios, below.clip(max=0))
            typical = np.median(means[volumes][:, planes], axis=0)
            ratios[~wide & (np.exp(logs[volumes] - change) <= _FAINT * typical)] = np.nan
        lost = judge(np.exp(ratios), np.broadcast_to(areas[planes], ratios.shape), None)
        lost &= ratios < limit
        block = np.ix_(volumes, planes)
        signal[block] = np.exp(np.where(wide, change, shown))
        loss[block] = np.where(lost, 1 - np.fmin(signal[block], np.exp(ratios)), 0)
    return signal, loss


def _begins_abruptly(low: NDArray, change: NDArray) -> NDArray[np.bool_]:
    """Keep the runs of `low` slices that end in a jump, which a bend in the fibres does not."""
    jumps = np.abs(np.diff(change, axis=1)) > -np.log1p(-_JUMP)
    ends = np.pad(jumps, ((0, 0), (1, 0))) | np.pad(jumps, ((0, 0), (0, 1)))
    return np.asarray(
        ndimage.binary_propagation(ends & low, [[0, 0, 0], [1, 1, 1], [0, 0, 0]], low)
    )


def _nearest(table: Table, b: int, volumes: NDArray) -> NDArray:
    """Return the peers of a small group: its own b=0 images, or the volumes nearest in b."""
    if b == 0 and len(volumes) > 1:
        return volumes
    others = np.setdiff1d(table.volumes, volumes)
    nearest = others[np.argsort(np.abs(table.bvals[others] - b), kind="stable")]
    return nearest[: 3 * _LEAST_PEERS] if len(others) else volumes


def _from_neighbours(change: NDArray) -> NDArray:
    """Return what the slices on either side imply, bridging up to two lost ones in a row.

    A closing keeps a slope or an edge as it is, so motion and anatomy leave no dip.
    """
    if change.shape[1] < LEAST_SLICES:
        return np.broadcast_to(change.max(axis=1, keepdims=True), change.shape)
    padded = np.pad(change, ((0, 0), (2, 2)), mode="edge")
    return np.asarray(ndimage.grey_closing(padded, (1, 3))[:, 2:-2])
