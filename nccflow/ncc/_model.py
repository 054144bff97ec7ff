"""The two parameters of non-central chi noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import MIN_COILS, InputError, named, warn

_MASKED = 0.1  # A map with this share of its other voxels invalid was cut out with a mask.


@dataclass(frozen=True, eq=False, init=False)
class NoiseModel:
    """Non-central chi noise: the root sum of squares of `n_coils` complex Gaussian channels.

    Parameters
    ----------
    sigma
        The standard deviation of one real channel, in the units of the image.
    n_coils
        The effective N, any real number from 0.5 up; 1 is Rician noise.
    volume_scales
        If the noise differs between volumes, as between shells or joined runs: one factor for
        each volume, by which its sigma exceeds `sigma`.
    details
        How the values were found, as plain data that goes into sidecars.

    Each of `sigma` and `n_coils` is a scalar or a map on the image's grid. Voxels of a map that
    hold no valid value, such as NaN or zeros outside a mask, take that of the nearest valid voxel.
    """

    sigma: float | NDArray[np.float64]
    n_coils: float | NDArray[np.float64]
    details: Mapping[str, Any] = field(repr=False)
    volume_scales: NDArray[np.float64] | None = field(default=None, repr=False)

    __module__ = "nccflow"

    def __init__(
        self,
        sigma: ArrayLike,
        n_coils: ArrayLike = 1.0,
        *,
        details: Mapping[str, Any] | None = None,
        volume_scales: ArrayLike | None = None,
    ) -> None:
        object.__setattr__(self, "sigma", _valid("sigma", sigma, np.finfo(float).tiny, "above 0"))
        object.__setattr__(self, "n_coils", _valid("n_coils", n_coils, MIN_COILS, "from 0.5 up"))
        object.__setattr__(self, "details", dict(details or {}))
        object.__setattr__(self, "volume_scales", _valid_scales(volume_scales))
        if np.ndim(sigma) and np.ndim(n_coils) and np.shape(sigma) != np.shape(n_coils):
            raise InputError(
                f"The sigma map has shape {np.shape(sigma)} but the n_coils map has shape "
                f"{np.shape(n_coils)}; give both on the image's grid."
            )


def check_noise(noise: NoiseModel, shape: tuple[int, ...]) -> None:
    """Refuse `noise` unless it is a `NoiseModel` whose maps have the spatial `shape`."""
    if not isinstance(noise, NoiseModel):
        raise InputError(
            f"noise must be a NoiseModel, not {type(noise).__name__}; "
            "use estimate_noise(data) or NoiseModel(sigma, n_coils)."
        )
    for name, value in (("sigma", noise.sigma), ("n_coils", noise.n_coils)):
        if np.shape(value) not in ((), shape):
            raise InputError(
                f"The {name} map has shape {np.shape(value)} but the image has shape {shape}; "
                "give a number, or a map on the image's grid."
            )


def scales_of(noise: NoiseModel | None, n_volumes: int) -> NDArray[np.float64]:
    """Return the factor on sigma for each volume of a series, which is 1 if `noise` has none."""
    if noise is None or noise.volume_scales is None:
        return np.ones(n_volumes)
    if len(noise.volume_scales) != n_volumes:
        raise InputError(
            f"The noise model has {len(noise.volume_scales)} volume_scales but the data has "
            f"{n_volumes} volumes; estimate the noise of this series."
        )
    return noise.volume_scales


def _valid_scales(scales: ArrayLike | None) -> NDArray[np.float64] | None:
    if scales is None:
        return None
    values = np.asarray(scales)
    is_list = values.dtype.kind in "fiu" and values.ndim == 1 and values.size > 0
    if not (is_list and np.all(np.isfinite(values) & (values > 0))):
        raise InputError("volume_scales must hold one finite number above 0 for each volume.")
    values = values.astype(np.float64)
    values.flags.writeable = False
    return values


def _whole_slices(invalid: NDArray[np.bool_]) -> str:
    """Name the slices of a map that are wholly invalid, other than a margin around a mask."""
    for axis in (2, 1, 0) if invalid.ndim == 3 else ():
        whole = np.array([plane.all() for plane in np.moveaxis(invalid, axis, 0)])
        filled = np.flatnonzero(~whole)
        if np.delete(invalid, np.flatnonzero(whole), axis).mean() > _MASKED:
            whole[: filled[0]] = whole[filled[-1] :] = False
        if whole.any():
            along = "" if axis == 2 else f" along axis {'ijk'[axis]}"
            return f", among them all of {named('slice', np.flatnonzero(whole))}{along}"
    return ""


def _valid(name: str, value: ArrayLike, lowest: float, rule: str) -> float | NDArray[np.float64]:
    if np.asarray(value).dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.")
    values = np.array(value, np.float64)
    valid = np.isfinite(values) & (values >= lowest)
    if values.ndim == 0:
        if not valid:
            raise InputError(f"{name} must be a finite number {rule}, not {values}.")
        return float(values)
    if not valid.any():
        raise InputError(f"The {name} map holds no finite number {rule}; give a valid map.")
    if not valid.all():
        warn(
            f"{np.count_nonzero(~valid)} voxels of the {name} map are not finite numbers {rule}"
            f"{_whole_slices(~valid)}; they take the value of the nearest valid voxel. Repair the "
            "map if they lie "
            "in the brain."
        )
        values = fill_nearest(values, valid)
    values.flags.writeable = False
    return values


def fill_nearest(values: NDArray, valid: NDArray[np.bool_]) -> NDArray:
    """Return `values` with each invalid voxel replaced by the nearest valid one."""
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return values[tuple(nearest)]
