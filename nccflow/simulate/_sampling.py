"""Sampling patterns, trajectories and receive coils for simulated k-space.

Masks are boolean and centred, with the origin of k-space at index N // 2. Trajectories have
their coordinates last, in cycles per field of view, so that Nyquist is N / 2.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError


def variable_density_mask(
    shape: tuple[int, ...], fraction: float, *, calibration: int = 16, seed: int = 0
) -> NDArray[np.bool_]:
    """Draw `fraction` of the points, with a density that falls away from the centre.

    A central box `calibration` points wide is sampled in full and counts towards `fraction`.
    The density elsewhere follows (1 - r)⁴, where r is 1 in the corners (Lustig et al. 2007).
    """
    centre = np.zeros(shape, bool)
    starts = [max(n // 2 - calibration // 2, 0) for n in shape]
    centre[tuple(slice(start, start + calibration) for start in starts)] = True
    count = round(fraction * centre.size)
    if not 0 < fraction <= 1 or count < centre.sum():
        raise InputError(
            f"fraction must be at most 1 and cover the central {centre.sum()} of {centre.size} "
            f"points, not {fraction}; raise it or lower calibration."
        )
    axes = np.ix_(*[(np.arange(n) - n // 2) / (n / 2) for n in shape])
    radius = np.sqrt(sum(axis**2 for axis in axes) / max(len(shape), 2))
    density = (1 - radius) ** 4 + 1e-6
    keys = np.random.default_rng(seed).exponential(size=shape) / density
    keys[centre] = -1
    mask = np.zeros(centre.size, bool)
    mask[np.argsort(keys, axis=None)[:count]] = True
    return mask.reshape(shape)


def line_mask(
    shape: tuple[int, ...],
    fraction: float,
    *,
    calibration: int = 16,
    regular: bool = False,
    seed: int = 0,
) -> NDArray[np.bool_]:
    """Choose `fraction` of the readouts, which run along the last axis.

    The central `calibration` lines count towards `fraction`. The others are drawn with variable
    density or, if `regular`, evenly spaced.
    """
    lines = variable_density_mask(shape[:-1], fraction, calibration=calibration, seed=seed)
    if regular:
        count = lines.sum()
        centre = np.prod([min(calibration, n) for n in lines.shape])
        lines = variable_density_mask(lines.shape, centre / lines.size, calibration=calibration)
        free = np.flatnonzero(~lines)
        places = (np.arange(count - centre) + 0.5) * len(free) / max(count - centre, 1)
        lines.flat[free[places.astype(int)]] = True
    return np.repeat(lines[..., None], shape[-1], axis=-1)


def radial_trajectory(size: int, spokes: int) -> NDArray[np.float64]:
    """Return (spokes, 2 * size, 2) points on evenly spaced spokes, oversampled twofold."""
    angle = np.pi * np.arange(spokes) / spokes
    points = np.multiply.outer(np.exp(1j * angle), (np.arange(2 * size) - size) / 2)
    return np.stack([points.real, points.imag], axis=-1)


def spiral_trajectory(size: int, interleaves: int, *, acceleration: float = 1.0) -> NDArray:
    """Return (interleaves, samples, 2) points on spirals that are fully sampled at the centre.

    The gap between neighbouring turns grows from below Nyquist to `acceleration` at the edge.
    """
    radius = np.linspace(0, size / 2, 64 * size)
    gap = np.interp(radius, [size / 10, size / 2], [0.9, acceleration])
    angle = np.cumsum(2 * np.pi / (interleaves * gap)) * radius[1]
    arm = radius * np.exp(1j * angle)
    length = np.concatenate([[0], np.cumsum(np.abs(np.diff(arm)))])
    arm = np.interp(np.arange(0, length[-1], 0.5), length, arm)
    points = np.multiply.outer(np.exp(2j * np.pi * np.arange(interleaves) / interleaves), arm)
    return np.stack([points.real, points.imag], axis=-1)


def trajectory_mask(trajectory: NDArray, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return the Cartesian points nearest to a trajectory, as in pseudo-radial sampling."""
    index = np.rint(trajectory).astype(int).reshape(-1, len(shape)) + np.array(shape) // 2
    mask = np.zeros(shape, bool)
    mask[tuple(index[((index >= 0) & (index < shape)).all(axis=1)].T)] = True
    return mask


def make_coil_maps(shape: tuple[int, ...], n_coils: int = 8) -> NDArray[np.complex64]:
    """Return (coils, *shape) sensitivities whose root sum of squares is 1.

    The coils are straight conductors on a ring around the first two axes; in 3-D, they
    alternate between the two ends of the third.
    """
    x, y, *z = np.ix_(*[np.linspace(-1, 1, n) for n in shape])
    maps = np.empty((n_coils, *shape), complex)
    for coil in range(n_coils):
        offset = x + 1j * y - 1.5 * np.exp(2j * np.pi * coil / n_coils)
        distance2 = np.abs(offset) ** 2 + sum((axis - 0.5 * (-1) ** coil) ** 2 for axis in z)
        maps[coil] = offset / distance2**1.5
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)
