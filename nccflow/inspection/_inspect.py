"""The one inspection of a series, which runs each check on what the earlier ones left."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.core.shells import check_table, subtable
from nccflow.inspection._findings import Finding, Stage, enforce
from nccflow.inspection._gain import check_gain
from nccflow.inspection._kind import check_kind
from nccflow.inspection._motion import check_motion
from nccflow.inspection._processed import check_denoised, check_saturation
from nccflow.inspection._slices import check_slices
from nccflow.inspection._summary import SeriesSummary, coarsen
from nccflow.inspection._table import Table
from nccflow.inspection._volumes import check_remainder, find_empty, find_unmeasured
from nccflow.inspection._weighting import check_decay, find_misplaced
from nccflow.kernels import as_mask, as_voxel_size

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

_LEAST_VOXELS = 200  # With fewer voxels, the spatial checks are skipped.


@dataclass(frozen=True, eq=False)
class Inspection:
    """What `inspect_series` found. Volumes and slices are counted from 0, as they were given.

    Attributes
    ----------
    findings
        Empty for a valid series.
    volumes
        The volumes to keep.
    slice_axis
        The axis across the slices.
    slice_signal
        (volumes, slices): the object's signal in each slice, over that in the other volumes of
        the shell. It is NaN where it was not judged.
    displacement
        How far each volume lies from the usual position of its shell, in voxels, or NaN.
    ceiling
        The value at which voxels are saturated, if any are.
    """

    findings: tuple[Finding, ...]
    volumes: NDArray[np.intp] = field(repr=False)
    slice_axis: int = field(repr=False)
    slice_signal: NDArray[np.float64] = field(repr=False)
    displacement: NDArray[np.float64] = field(repr=False)
    ceiling: float | None = field(default=None, repr=False)

    __module__ = "nccflow.inspection"

    def enforce(self, *, fit: bool = True) -> None:
        """Raise `InputError` if the series cannot be used, and else warn as the findings ask.

        Without `fit`, a table that does not match its series is only a warning.
        """
        enforce(self.findings, fit=fit)

    def select(self, data: ArrayLike, gtab: "GradientTable") -> tuple[NDArray, "GradientTable"]:
        """Return the series and its table without the volumes that are left out."""
        values = np.asarray(data)
        if len(self.volumes) == values.shape[-1]:
            return values, gtab
        return values[..., self.volumes], subtable(gtab, self.volumes)


def inspect_series(
    data: ArrayLike,
    gtab: "GradientTable | None" = None,
    *,
    mask: ArrayLike | None = None,
    voxel_size: ArrayLike | None = None,
    slice_axis: int | None = None,
    leave_out: Sequence[int] = (),
) -> Inspection:
    """Check the values of a series against its gradient table, without changing either.

    It looks for images that are no magnitudes, volumes without a measurement, a table in another
    order, steps and drift in the gain, lost slices, motion, earlier denoising and saturation.
    It raises and warns of none of these: read the result's `findings`, or call its `enforce`.

    Parameters
    ----------
    data
        An (x, y, z, volumes) series of magnitudes or complex values, or one 3-D volume.
    gtab
        Its table. Without one, only the kind of image, empty volumes and saturation are checked.
    mask
        The object; by default it is found roughly.
    voxel_size
        Lengths along the three axes, in any unit. Motion is measured in the shortest.
    slice_axis
        The axis across the slices; by default the third. A large loss is found along any axis.
    leave_out
        Volumes to drop whatever they hold, counted from 0.
    """
    return inspect_at(Stage.RAW, data, gtab, mask, voxel_size, slice_axis, leave_out)


def inspect_at(
    stage: Stage | None,
    data: ArrayLike,
    gtab: "GradientTable | None",
    mask: ArrayLike | None,
    voxel_size: ArrayLike | None,
    slice_axis: int | None,
    leave_out: Sequence[int] = (),
) -> Inspection:
    """Inspect a series at a `stage`, or with None leave to the correction what that measures."""
    array = np.asarray(data)
    if array.dtype.kind not in "fiuc" or array.ndim not in (3, 4) or array.size == 0:
        raise InputError(
            "The data must be a 3-D image or a 4-D series of numbers, "
            f"not {array.dtype} of shape {array.shape}."
        )
    array = array[..., None] if array.ndim == 3 else array
    count = array.shape[3]
    if gtab is not None:
        check_table(gtab, count)
    if slice_axis not in (None, 0, 1, 2):
        raise InputError(f"slice_axis must be 0, 1 or 2, not {slice_axis!r}.")
    selected = None if mask is None else as_mask(mask, array.shape[:3])
    sizes = np.array(as_voxel_size(voxel_size, 3))
    axis = 2 if slice_axis is None else slice_axis
    unjudged = np.full((count, array.shape[axis]), np.nan)
    result = Inspection((), kept_volumes(count, leave_out), axis, unjudged, unjudged[:, 0].copy())

    if findings := check_kind(array):
        return _with(result, findings)
    cells = coarsen(array)
    result = _with(result, find_empty(cells, result.volumes))
    if array[..., 0].size < _LEAST_VOXELS or any(f.action == "refused" for f in result.findings):
        return result
    summary = SeriesSummary(array, cells, result.volumes, selected)
    if gtab is not None:
        table = Table.of(gtab).without(np.setdiff1d(np.arange(count), result.volumes))
        if table.groups and (findings := find_unmeasured(summary, table)):
            result = _with(result, findings)
            table = table.without([volume for found in findings for volume in found.volumes])
            summary = SeriesSummary(array, cells, result.volumes, selected)
        result = _with(result, check_remainder(Table.of(gtab).without(list(leave_out)), table))
        if len(table.volumes) > 1:
            result = _compare(result, summary, table, sizes, stage)
    findings, ceiling = check_saturation(summary, result.volumes)
    return _with(replace(result, ceiling=ceiling), findings)


def kept_volumes(count: int, leave_out: Iterable[int]) -> NDArray[np.intp]:
    """Return the volumes of a series but those that the user leaves out."""
    dropped = list(leave_out)
    for volume in dropped:
        if not isinstance(volume, int | np.integer) or not 0 <= volume < count:
            raise InputError(
                f"There is no volume {volume!r} to leave out; give numbers from 0 to {count - 1}."
            )
    if len(set(dropped)) == count:
        raise InputError("Every volume is to be left out; keep at least one.")
    return np.setdiff1d(np.arange(count), dropped)


def _compare(
    result: Inspection,
    summary: SeriesSummary,
    table: Table,
    voxel_size: NDArray,
    stage: Stage | None,
) -> Inspection:
    """Compare the volumes with each other, and stop early if the table does not match."""
    slices = check_slices(summary, table, result.slice_axis, stage or Stage.RAW)
    gain = check_gain(summary, table, slices.corrupted, stage or Stage.RAW)
    signal = slices.signal * np.exp(gain.levels)[:, None]
    result = replace(result, slice_axis=slices.axis, slice_signal=signal)
    if mismatch := find_misplaced(summary, table) or check_decay(summary, table, gain.log_gain):
        result = _with(result, mismatch)
        if mismatch[0].action == "no fit":
            return result
    if stage is not None:
        motion = check_motion(summary, table.without(slices.corrupted), voxel_size, stage)
        result = replace(result, displacement=motion.voxels)
        result = _with(result, [*gain.findings, *slices.findings, *motion.findings])
    return _with(result, check_denoised(summary, table))


def _with(result: Inspection, findings: list[Finding]) -> Inspection:
    dropped = [v for found in findings if found.action == "left out" for v in found.volumes]
    volumes = np.setdiff1d(result.volumes, dropped)
    return replace(result, findings=(*result.findings, *findings), volumes=volumes)
