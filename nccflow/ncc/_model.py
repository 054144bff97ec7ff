"""The two parameters of non-central chi noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow._choices import MIN_COILS
from nccflow._errors import InputError, warn


@dataclass(frozen=True, eq=False, init=False)
class NoiseModel:
    """Non-central chi noise: the root sum of squares of `n_coils` complex Gaussian channels.

    Parameters
    ----------
    sigma
        The standard deviation of one real channel, in the units of the image.
    n_coils
        The effective N, any real number from 0.5 up; 1 is Rician noise.
    details
        How the values were found, as plain data that goes into sidecars.

    Each of `sigma` and `n_coils` is a scalar or a map on the image's grid. Voxels of a map that
    hold no valid value, such as NaN or zeros outside a mask, take that of the nearest valid voxel.
    """

    sigma: float | NDArray[np.float64]
    n_coils: float | NDArray[np.float64]
    details: Mapping[str, Any] = field(repr=False)

    __module__ = "nccflow"

    def __init__(
        self,
        sigma: ArrayLike,
        n_coils: ArrayLike = 1.0,
        *,
        details: Mapping[str, Any] | None = None,
    ) -> None:
        object.__setattr__(self, "sigma", _valid("sigma", sigma, np.finfo(float).tiny, "above 0"))
        object.__setattr__(self, "n_coils", _valid("n_coils", n_coils, MIN_COILS, "from 0.5 up"))
        object.__setattr__(self, "details", dict(details or {}))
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
            f"{np.count_nonzero(~valid)} voxels of the {name} map are not finite numbers {rule}; "
            "they take the value of the nearest valid voxel."
        )
        values = fill_nearest(values, valid)
    values.flags.writeable = False
    return values


def fill_nearest(values: NDArray, valid: NDArray[np.bool_]) -> NDArray:
    """Return `values` with each invalid voxel replaced by the nearest valid one."""
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return values[tuple(nearest)]
