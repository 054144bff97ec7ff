"""A series without a prior, whose noise stays Gaussian, and the map of that noise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, note, warn
from nccflow.kernels import centred_ifft, map_items
from nccflow.ncc import fill_nearest
from nccflow.recon._arguments import check_centred
from nccflow.recon._coils import mix, whitening_matrix
from nccflow.recon._outer_lines import OuterLines, outer_lines, white_level
from nccflow.recon._scan import Scan, Slice
from nccflow.recon._unfolding import back_project, extended, unfold

_SURVEYED = 3  # Slices in which the noise is measured.
_HIGHEST_SNR = 1e6  # The SNR assumed for data without noise, so that its maps can be found.
_HIGHEST_G = 4.0  # Median g-factor above which the image is of little use, and gets a warning.
_UNEQUAL = 1.2  # The ratio of sigma between volumes up to which one map describes them all.


@dataclass(frozen=True, eq=False)
class Unfolded:
    """`image` is (*grid, slices, volumes), and `sigma` the noise of one of its real channels.

    `level` is that noise in k-space, and `g_factor` its median amplification by the coils.
    """

    image: NDArray[np.complex64]
    sigma: NDArray[np.float32]
    level: float
    g_factor: float


def line_axis(scan: Scan) -> int:
    """Return the axis along which whole lines were left out, or refuse any other sampling."""
    remedy = "choose a regularised method (--method nltv)"
    if scan.mask is None:
        raise InputError(f"The method sense needs Cartesian k-space; {remedy}.")
    axes = range(len(scan.shape))
    profiles = [scan.mask.any(axis=tuple(set(axes) - {axis})) for axis in axes]
    counts = np.prod([profile.sum(axis=0) for profile in profiles], axis=0)
    gapped = [n for n in axes if (np.diff(profiles[n], axis=0, prepend=False).sum(0) > 2).any()]
    if len(gapped) > 1 or (counts != np.count_nonzero(scan.mask, axis=tuple(axes))).any():
        raise InputError(
            f"The method sense needs whole lines that are left out along one axis; {remedy}."
        )
    axis = gapped[0] if gapped else max(axes, key=lambda n: (-profiles[n].mean(), n))
    patterns = np.unique(profiles[axis].reshape(scan.shape[axis], -1).T, axis=0)
    widest = max(np.diff(np.flatnonzero(lines)).max(initial=1) for lines in patterns)
    if widest > len(scan.whitening):
        raise InputError(
            f"The method sense cannot bridge steps of {widest} lines with "
            f"{len(scan.whitening)} coils; {remedy}."
        )
    return axis


def _columns(values: NDArray, axis: int) -> NDArray:
    """Turn (coils, *grid) into (columns, coils, length), where length is that of `axis`."""
    moved = np.moveaxis(values, axis + 1, -1)
    return moved.reshape(len(values), -1, moved.shape[-1]).swapaxes(0, 1)


def _lines(part: Slice, volume: int, matrix: NDArray, axis: int) -> tuple[NDArray, NDArray]:
    """Return an image's measured lines (columns, coils, lines), and which they are."""
    assert part.mask is not None
    mask = np.moveaxis(part.mask[..., volume], axis, 0)
    rows = np.asarray(mask.reshape(len(mask), -1).any(axis=1))
    data = mix(matrix, np.moveaxis(part.kspace[..., volume], axis + 1, 1)[:, rows]) * mask[rows]
    profiles = centred_ifft(data, mask.ndim - 1)
    return np.moveaxis(profiles.reshape(len(data), data.shape[1], -1), -1, 0), rows


def _survey(scan: Scan, axis: int) -> tuple[list[OuterLines], float]:
    """Return the outer lines of a few slices in units of a peak of k-space, and that peak."""
    slices, peak = [], 0.0
    for part in scan.typical_slices(min(_SURVEYED, scan.n_slices)):
        volumes, peak = part.by_brightness, peak or float(part.amplitudes.max())
        matrix = np.eye(len(scan.whitening)) / peak
        encoding, data = part.take(volumes[-1], matrix, 1)
        check_centred(data, encoding.measured)
        images = (_lines(part, n, matrix, axis) for n in volumes[: (len(volumes) + 1) // 2])
        columns = np.delete(scan.shape, axis)
        slices.append(outer_lines([(x.reshape(*columns, *x.shape[1:]), y) for x, y in images]))
    return slices, peak


def sense(scan: Scan, sigma: float | None, prewhitened: bool, threads: int) -> Unfolded:
    """Unfold every image. Unless they are `prewhitened`, the coils are whitened by the data."""
    axis = line_axis(scan)
    slices, peak = _survey(scan, axis)
    background = np.hstack([part.background() for part in slices])
    if not prewhitened and np.sqrt(np.mean(np.abs(background) ** 2) / 2) > 1 / _HIGHEST_SNR:
        scan = replace(scan, whitening=whitening_matrix(background, len(background)))
    level = peak * max(white_level(slices, scan.whitening), 1 / _HIGHEST_SNR)
    assert scan.mask is not None
    # Zeros that fill a partial echo have taken their share of the noise from every column.
    echo = float(scan.mask.any(axis=(axis, -2, -1)).mean())
    level = level if sigma is None else sigma * echo**0.5

    image = np.zeros((*scan.shape, scan.n_slices, scan.n_volumes), np.complex64)
    deviation = np.zeros(image.shape[:-1], np.float32)

    def solve(position: int) -> tuple[float, float]:
        targets = (image[..., position, :], deviation[..., position])
        return _unfold_slice(scan.slice_at(position), axis, level, *targets)

    g_factors, ratios = np.transpose(map_items(solve, range(scan.n_slices), threads))
    if not deviation.any():
        raise InputError("The coil maps are zero wherever there is data; check the calibration.")
    g_factor = float(np.nanmedian(g_factors))
    if g_factor > _HIGHEST_G:
        warn(
            f"The coils can hardly separate what these lines fold together, and amplify the noise "
            f"{g_factor:.2g} times; a regularised method (--method nltv) will do better."
        )
    if np.nanmax(ratios) > _UNEQUAL:
        note(
            f"The volumes have different lines, so their noise differs by a factor of up to "
            f"{np.nanmax(ratios):.2g}; the sigma map is their mean."
        )
    return Unfolded(image, fill_nearest(deviation, deviation > 0), level / echo**0.5, g_factor)


def _unfold_slice(
    part: Slice, axis: int, level: float, image: NDArray, deviation: NDArray
) -> tuple[float, float]:
    """Fill `image` and `deviation`; return the median g-factor, and the spread of the volumes."""
    coils, shape = part.coils(level, 1), part.scan.shape
    maps = _columns(np.ones((1, *shape), np.complex64) if coils.maps is None else coils.maps, axis)
    if not part.amplitudes.any() or not np.any(coils.gain):
        return np.nan, np.nan
    maps = np.ascontiguousarray(maps)
    projections: dict[bytes, dict[int, NDArray]] = {}
    for volume in part.by_brightness.tolist():
        measured, rows = _lines(part, volume, coils.matrix / level, axis)
        lines = np.zeros(maps.shape, np.complex64)
        lines[..., rows] = measured
        projections.setdefault(rows.tobytes(), {})[volume] = back_project(lines, maps)

    def on_grid(columns: NDArray) -> NDArray:
        return np.moveaxis(columns.reshape(*np.delete(shape, axis), -1), -1, axis)

    power = np.sum(np.abs(maps) ** 2, axis=1)
    seen, typical, g_factors = power > 0, [], []
    for pattern, group in projections.items():
        rows = np.frombuffer(pattern, bool)
        found, variance = unfold(np.stack(list(group.values()), axis=-1), maps, rows)
        for n, volume in enumerate(group):
            image[..., volume] = on_grid(found[..., n]) * (coils.gain * np.float32(level))
        deviation += on_grid(variance) * (len(group) / len(part.by_brightness))
        typical.append(float(np.median(variance[seen])))
        unamplified = rows.mean() / extended(rows).mean() ** 2
        g_factors.append(float(np.median((variance * power)[seen])) / unamplified)
    deviation[...] = np.sqrt(deviation) * np.abs(coils.gain) * level
    return float(np.sqrt(np.median(g_factors))), float(np.sqrt(max(typical) / min(typical)))
