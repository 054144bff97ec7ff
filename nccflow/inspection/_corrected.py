"""What a correction measured, and what it left, judged by the rules of the inspection."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from nccflow.inspection._findings import Finding, Stage
from nccflow.inspection._gain import check_gain
from nccflow.inspection._motion import check_motion, from_centre, judge_motion
from nccflow.inspection._slices import check_slices, describe_losses
from nccflow.inspection._summary import SeriesSummary, coarsen
from nccflow.inspection._table import Table

if TYPE_CHECKING:
    from nccflow.correction import Corrected, Run


def inspect_correction(result: "Corrected", runs: Sequence["Run"], radius: float) -> list[Finding]:
    """Return the faults that were taken out of `runs`, and those that the `result` still has.

    `radius` is that of the brain, in mm. A move between two runs is no fault.
    """
    first, gains, table = runs[0], result.confounds["gain"], Table.of(result.gtab)
    if len(table.volumes) < 2:
        return []
    starts = np.cumsum([len(run) for run in runs[:-1]], dtype=int)
    poses = np.split(result.motion * np.repeat([1, radius], 3), starts)
    head = np.concatenate([from_centre(x / first.voxel_size.min()) for x in poses])
    distance = np.hypot(head, result.confounds["eddy_displacement"] / first.voxel_size.min())

    summary = SeriesSummary(result.data, coarsen(result.data), np.arange(len(gains)), result.mask)
    slices = check_slices(summary, table, first.slice_axis, Stage.CORRECTED)
    before = check_gain(summary, table, slices.corrupted, Stage.MEASURED, gains)
    after = check_gain(summary, table, slices.corrupted, Stage.CORRECTED)
    valid = table.without(slices.corrupted)
    return [
        *before.findings,
        *describe_losses(result.outliers, first.slice_axis, Stage.MEASURED),
        *judge_motion(distance, head, Stage.MEASURED),
        # An odd volume may have a wrong entry in the table, so it is a warning even before.
        *(x for x in after.findings if x.kind in ("gain-step", "drift")),
        *slices.findings,
        *check_motion(summary, valid, first.voxel_size, Stage.CORRECTED).findings,
    ]
