"""From runs and their alignment to one corrected series, with its table and its confounds."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError
from nccflow.correction._alignment import Alignment, Volumes
from nccflow.correction._confounds import MOTION, confounds, warn_of_large_motion
from nccflow.correction._runs import Run, with_readout_times
from nccflow.correction.resampling._resample import carry_sigma, resample
from nccflow.kernels import resolve_threads, serial_blas

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable


@dataclass(frozen=True, eq=False)
class Corrected:
    """What `correct` returns. Images are on the input's grid, where the first b=0 image lay."""

    data: NDArray[np.float32]
    """The corrected series."""
    gtab: "GradientTable"
    """Its table, with each direction rotated as its volume was."""
    motion: NDArray[np.float64]
    """(volumes, 6), in the axes of the affine's millimetres: how far the brain's centre had moved
    in mm, and the rotation vector about it in radians."""
    outliers: NDArray[np.bool_]
    """(volumes, slices): the acquired slices that had lost signal, and were replaced."""
    field: NDArray[np.float32] | None
    """The susceptibility field in Hz, if there was one."""
    mask: NDArray[np.bool_]
    """The brain, where it is `covered`."""
    covered: NDArray[np.bool_]
    """Where enough volumes of each shell were measured. Other voxels should not be fitted."""
    sigma: NDArray[np.float32] | None
    """The sigma of the raw data, moved and scaled like the data, if the noise was given."""
    confounds: dict[str, NDArray]
    """The columns of the confounds table, with one value for each volume."""
    steps: tuple[str, ...]
    """What ran, out of "motion", "within" (if a volume's slices were moved apart), "eddy",
    "slices", "gain", "field" and "unring"."""

    __module__ = "nccflow.correction"


def apply_alignment(
    runs: Sequence[Run],
    alignment: Alignment,
    *,
    sigmas: Sequence[NDArray | float] | None = None,
    unring: bool = False,
    masked: bool = False,
    num_threads: int | None = None,
) -> Corrected:
    """Resample `runs` once, to one series. If `masked`, it is zero outside the result's mask."""
    threads = resolve_threads(num_threads)
    if [len(run) for run in runs] != list(alignment.counts) or runs[
        0
    ].shape != alignment.brain.shape:
        raise InputError("The alignment belongs to other runs; estimate it from these.")
    volumes = Volumes(with_readout_times(runs), alignment)
    with serial_blas():
        data, covered = resample(volumes, unring=unring, masked=masked, threads=threads)
        sigma = None if sigmas is None else carry_sigma(volumes, sigmas)
    columns = confounds(volumes)
    motion = np.column_stack([columns[name] for name in MOTION])
    warn_of_large_motion(volumes, motion)
    ran = {
        "motion": True,
        "within": alignment.paths is not None and alignment.paths.any(),
        "eddy": alignment.eddy.any(),
        "slices": True,
        "gain": True,
        "field": alignment.field is not None,
        "unring": unring,
    }
    return Corrected(
        data,
        _joined_table(runs, volumes.directions() @ runs[0].axes),
        motion,
        alignment.lost.copy(),
        alignment.field,
        alignment.brain & covered,
        covered,
        sigma,
        columns,
        tuple(name for name in ran if ran[name]),
    )


def _joined_table(runs: Sequence[Run], bvecs: NDArray) -> "GradientTable":
    """Return the first run's kind of table. DIPY's factory would refuse a trace image."""
    from dipy.core.gradients import gradient_table

    bvals = np.concatenate([run.bvals if run.gtab is None else run.gtab.bvals for run in runs])
    tables = [run.gtab for run in runs if run.gtab is not None]
    table = copy(tables[0]) if tables else gradient_table(bvals, bvecs=bvecs)
    for derived in ("qvals", "gradient_strength"):
        vars(table).pop(derived, None)
    table.gradients, table.bvals, table.bvecs = bvals[:, None] * bvecs, bvals, bvecs
    table.b0s_mask = np.concatenate([run.bvals == 0 for run in runs])
    return table
