"""Turning the ways in which users describe their sampling into one, or refusing them."""

import math
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import TRAJECTORY_UNITS, InputError, check_choice, warn

# A trajectory may reach this times Nyquist, since measured ones overshoot a little.
_OVERSHOOT = 1.02


def as_numbers(name: str, values: ArrayLike) -> NDArray:
    """Return a non-empty array of finite numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "fciu" or array.size == 0:
        raise InputError(
            f"{name} must be an array of numbers, not {array.size} values of type {array.dtype}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; set what was not measured to 0.")
    return array


@runtime_checkable
class BySlice(Protocol):
    """A series (coils, *grid, slices, volumes) that is read one slice at a time."""

    shape: tuple[int, ...]

    def read_slice(self, position: int) -> NDArray: ...


def by_slice(name: str, series: Any) -> tuple[tuple[int, ...], Callable[[int], NDArray]]:
    """Return the shape of an array or a `BySlice`, and the function that gives a checked slice."""
    if isinstance(series, BySlice):
        return series.shape, lambda position: as_numbers(name, series.read_slice(position))
    values = as_numbers(name, series)
    return values.shape, lambda position: values[..., position, :]


def sampling_mask(sampling: ArrayLike | None, kspace: Any) -> NDArray[np.bool_]:
    """Return which points of `kspace` (coils, *grid, slices, volumes) were measured.

    Without `sampling`, those are the points that are not zero. A mask with fewer axes than the
    grid selects whole readouts. It belongs to the leading axes, unless only other axes fit its
    shape and the zeros of the data.
    """
    if isinstance(kspace, BySlice) and np.shape(sampling) == kspace.shape[1:]:  # type: ignore[arg-type]
        return np.asarray(sampling, bool)
    kspace = np.asarray(kspace)
    filled = np.asarray(kspace.any(axis=0))
    if sampling is None:
        return filled
    mask, grid = np.asarray(sampling), filled.shape[:-2]
    if mask.ndim == 1 and mask.dtype.kind in "iu" and mask.size and mask.max() > 1:
        if mask.min() < 0 or mask.max() >= grid[0]:
            raise InputError(
                f"sampling lists lines {mask.min()} to {mask.max()} but k-space has {grid[0]}; "
                "count lines from 0, or give a mask."
            )
        mask = np.isin(np.arange(grid[0]), mask)
    if mask.dtype.kind not in "bfciu" or not np.isin(mask, (0, 1)).all() or not mask.any():
        raise InputError("sampling must hold only 0 and 1, and at least one 1; give a mask.")
    mask = mask != 0
    if mask.ndim == len(grid) + 1 and len(mask) in (1, len(kspace)) and (mask == mask[0]).all():
        mask = mask[0]  # It was made to be multiplied with the coils' data.
    spare = len(grid) - mask.ndim
    candidates = [
        mask.reshape((1,) * before + mask.shape + (1,) * (spare - before + 2))
        for before in range(max(spare, 0) + 1)
    ]
    fitting = [
        candidate
        for candidate in candidates
        if spare not in (-1, len(grid))
        and candidate.ndim == filled.ndim
        and all(m in (1, n) for m, n in zip(candidate.shape, filled.shape, strict=True))
    ]
    if not fitting:
        raise InputError(
            f"sampling has shape {mask.shape} but k-space has the grid {grid}; "
            "give a mask of that shape, or one value for each line."
        )
    best = min(fitting, key=lambda candidate: np.count_nonzero(candidate & ~filled))
    return np.broadcast_to(best, filled.shape)


def check_centred(kspace: NDArray, measured: NDArray[np.bool_]) -> None:
    """Refuse one image's Cartesian k-space (coils, *grid) if it is strongest at its edges."""
    power = sum(np.abs(coil) ** 2 for coil in kspace)
    contrasts = []
    for axis, n in enumerate(measured.shape):
        others = tuple(other for other in range(measured.ndim) if other != axis)
        total, count = np.sum(power, others, float), measured.sum(others)
        distance = np.abs(np.arange(n) - n // 2) / n
        parts = (distance <= 1 / 8, distance >= 3 / 8)
        if n >= 4 and all(count[part].any() for part in parts):
            centre, edge = (total[part].sum() / count[part].sum() for part in parts)
            contrasts.append(centre / max(edge, 1e-12 * centre, 1e-300))
    if contrasts and min(contrasts) < 0.1:
        raise InputError(
            "k-space is strongest at its edges, so it is not centred; "
            "move its origin to index N // 2, as fftshift does."
        )
    if contrasts and min(contrasts) < 1.5 and max(contrasts) > 20:
        warn(
            f"k-space has no peak along one axis of its grid {measured.shape}; "
            "if that axis holds coils, slices or volumes, or spokes that need a trajectory "
            "(--trajectory), the image is wrong."
        )


def trajectory_points(
    trajectory: ArrayLike,
    samples: tuple[int, ...],
    shape: tuple[int, ...],
    units: str,
    encoded_shape: tuple[int, ...] | None = None,
) -> NDArray[np.float64]:
    """Return (samples, axes) points in radians per pixel.

    "auto" takes the smallest of ±0.5, ±π and ±N/2 that holds the trajectory. The units refer
    to `encoded_shape`, which is `shape` unless the image is finer than what was measured.
    """
    if encoded_shape is not None:
        if np.shape(encoded_shape) != (len(shape),) or min(encoded_shape) < 1:
            raise InputError(f"encoded_shape must have a size for each axis of {shape}.")
        points = trajectory_points(trajectory, samples, encoded_shape, units)
        return points * np.divide(encoded_shape, shape)
    check_choice("trajectory_units", units, TRAJECTORY_UNITS)
    points = as_numbers("trajectory", trajectory)
    if points.shape[:-1] != samples and points.shape[1:] == samples:
        points = np.moveaxis(points, 0, -1)
    if points.shape[:-1] != samples or points.imag.any():
        raise InputError(
            f"The trajectory has shape {points.shape} but each coil has samples of shape "
            f"{samples}; give real coordinates of shape {(*samples, len(shape))}."
        )
    points = points.real.reshape(-1, points.shape[-1]).astype(np.float64)
    if points.shape[1] < len(shape) or points[:, len(shape) :].any():
        raise InputError(
            f"The trajectory has {points.shape[1]} coordinates but shape has {len(shape)} axes; "
            "give one size for each coordinate."
        )
    points = points[:, : len(shape)]
    k_max = np.abs(points).max(axis=0)
    nyquist = {"cycles/pixel": 0.5, "radians": math.pi, "cycles/fov": np.array(shape) / 2}
    share = {name: float(np.max(k_max / limit)) for name, limit in nyquist.items()}
    guessed = units == "auto"
    if guessed:
        units = next((name for name in share if share[name] <= _OVERSHOOT), "cycles/fov")
    if share[units] > _OVERSHOOT:
        raise InputError(
            f"The trajectory reaches {k_max.max():.4g}, beyond the range of an image of shape "
            f"{shape} in {units}; correct trajectory_units (--trajectory-units) or the shape."
        )
    if guessed and share[units] < 0.4:
        raise InputError(
            f"The trajectory reaches {k_max.max():.4g}, which is near none of 0.5, π and half of "
            f"{shape}; state trajectory_units (--trajectory-units)."
        )
    if share[units] < 0.1:
        warn(
            f"In {units}, the trajectory covers only {share[units]:.1%} of the width of k-space; "
            "check trajectory_units (--trajectory-units) and shape (--shape)."
        )
    return points * (math.pi / nyquist[units])
