"""An image or series as the estimators and denoisers see it: 4-D, with its usable voxels."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.core.shells import check_table, usable_volumes
from nccflow.kernels import as_mask, as_voxel_size, reordered

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable


@dataclass(frozen=True)
class Series:
    """A view of the caller's array with three spatial axes and one of volumes."""

    data: NDArray
    spatial_shape: tuple[int, ...]
    """The spatial axes as the caller gave them, which is the shape of masks and maps."""
    volumes: NDArray[np.intp]
    """The volumes to work on: not the scanner's trace images, nor empty ones."""
    measured: NDArray[np.bool_]
    """The voxels that are finite in all those volumes and not zero in all."""
    mask: NDArray[np.bool_]
    voxel_size: tuple[float, ...]
    bvals: NDArray[np.float64] | None
    """Of `volumes`, with 0 for those that count as b=0."""
    unit: float
    """The largest value. Dividing by it keeps powers of the data in range."""
    powers: NDArray[np.float64]
    """The mean square of each of `volumes`, in that unit, with spikes clipped."""
    negative: bool
    """Whether any value is below zero."""

    @property
    def grid(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    def on_grid(self, field: ArrayLike) -> NDArray:
        """Return a scalar, or a map of `spatial_shape`, as a read-only map of shape `grid`."""
        return np.broadcast_to(field, self.spatial_shape).reshape(self.grid)

    def mean_power(self, volumes: NDArray, exponent: int = 2) -> NDArray[np.float64]:
        """Return a map of the mean square, in `unit`, over some positions in `volumes`."""
        total = np.zeros_like(self.data[..., 0], float)
        for volume in self.volumes[volumes]:
            square = np.square(np.abs(self.data[..., volume]) / np.float64(self.unit))
            total += square if exponent == 2 else square ** (exponent // 2)
        return np.where(self.measured, total / len(volumes), 0)

    def block(self, region: tuple[slice, ...]) -> NDArray[np.float32]:
        """Return a C-ordered copy of a region's `volumes`, zero where nothing was measured."""
        values = self.data[region]
        if len(self.volumes) < values.shape[-1]:
            values = values[..., self.volumes]
        values = reordered(values)
        values[~self.measured[region]] = 0
        return values


def as_series(
    data: ArrayLike,
    gtab: "GradientTable | None",
    mask: ArrayLike | None,
    voxel_size: ArrayLike | None,
    *,
    has_volumes: bool = False,
) -> Series:
    """Check the arguments that `estimate_noise` and `denoise` share.

    With fewer than four axes the last holds volumes only if something says so: a gradient table,
    a mask without that axis, or `has_volumes`.
    """
    array = np.asarray(data)
    if array.dtype.kind not in "fiuc" or not 1 <= array.ndim <= 4 or array.size == 0:
        raise InputError(
            "The data must be an image or a series of numbers with at most four axes, "
            f"not {array.dtype} of shape {array.shape}."
        )
    has_volumes |= array.ndim == 4 or gtab is not None
    has_volumes |= mask is not None and np.shape(mask) == array.shape[:-1]
    spatial = array.shape[:-1] if has_volumes else array.shape
    grid = (*spatial, 1, 1, 1)[:3]
    array = array.reshape((*grid, -1))

    usable = np.ones(array.shape[3], bool) if gtab is None else _usable(gtab, array.shape[3])
    selected = as_mask(mask, spatial).reshape(grid)
    sizes = as_voxel_size(voxel_size, len(spatial))
    volumes, measured, peak, powers, negative = _survey(array, usable)
    if not (measured & selected).any():
        where = "" if mask is None else " inside the mask"
        raise InputError(
            f"The image holds only zeros or NaN{where}; check that it is the right one."
        )
    bvals = None if gtab is None else np.where(gtab.b0s_mask, 0.0, gtab.bvals)[volumes]
    return Series(array, spatial, volumes, measured, selected, sizes, bvals, peak, powers, negative)


def _usable(gtab: "GradientTable", n_volumes: int) -> NDArray[np.bool_]:
    """Leave out the trace images, unless the series holds nothing else."""
    check_table(gtab, n_volumes)
    usable = usable_volumes(gtab)
    return usable if usable.any() else ~usable


def _survey(array: NDArray, usable: NDArray) -> tuple[NDArray, NDArray, float, NDArray, bool]:
    """Return the volumes and the voxels that hold data, the peak, the powers, and any sign."""
    finite, filled = np.ones(array.shape[:3], bool), np.zeros(array.shape[:3], bool)
    peak, powers, negative = 0.0, np.zeros(len(usable)), False
    # A volume without a single number would otherwise exclude every voxel.
    usable = usable & np.any([np.isfinite(plane).any((0, 1)) for plane in _slices(array)], axis=0)
    limit = _clip_level(array)
    for z, plane in enumerate(_slices(array)):
        values = plane if usable.all() else plane[..., usable]
        values = np.abs(values) if values.dtype.kind == "c" else values
        finite[:, :, z], filled[:, :, z] = np.isfinite(values).all(-1), values.any(-1)
        if not finite[:, :, z].all():
            values = np.where(finite[:, :, z, None], values, 0)
        lowest, highest = float(values.min(initial=0)), float(values.max(initial=0))
        peak, negative = max(peak, highest, -lowest), negative or lowest < 0
        values = np.minimum(values, np.float64(limit)) if highest > limit else values
        powers[usable] += np.einsum("xyv,xyv->v", values, values, dtype=float)
    volumes = np.flatnonzero(powers > 0)
    return volumes, finite & filled, peak, powers[volumes] / (finite.size * peak**2), negative


def _clip_level(array: NDArray) -> float:
    """Return a value far above the object's: one spike must not decide which volume is bright."""
    every = tuple(slice(None, None, length // 16 + 1) for length in array.shape[:3])
    peaks = np.abs(array[every]).max(axis=-1).astype(float)
    peaks = peaks[np.isfinite(peaks) & (peaks > 0)]
    return 10 * float(np.quantile(peaks, 0.98)) if len(peaks) >= 100 else np.inf


def _slices(array: NDArray) -> NDArray:
    return np.moveaxis(array, 2, 0)
