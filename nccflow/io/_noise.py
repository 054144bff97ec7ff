"""The noise model of a series, from numbers or from the maps that an earlier step saved."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import CORRECTED, CORRECTED_SIGMA, DENOISED, SIGMA, VOLUME_SCALES
from nccflow.io._files import checksum_of, read_blocks
from nccflow.io._images import Grid, load_map, open_image
from nccflow.io._series import Series
from nccflow.io._sidecars import read_sidecar
from nccflow.ncc import NoiseModel
from nccflow.noise import as_series, estimate_scales, rounding_step

_Given = float | str | None  # A number, the file of a map, or nothing.


def may_be_sum_of_squares(sidecar: Mapping[str, Any]) -> bool:
    """Return False if the sidecar says that the coils were combined as complex signals.

    SENSE does so by its nature, and Philips scanners have no other parallel imaging.
    """
    if method := str(sidecar.get("CoilCombinationMethod") or "").lower():
        return not any(name in method for name in ("adaptive", "sense"))
    factor = sidecar.get("ParallelReductionFactorInPlane")
    is_parallel = isinstance(factor, int | float) and factor > 1
    return not (is_parallel and str(sidecar.get("Manufacturer")).startswith("Philips"))


def load_parameter(value: _Given, grid: Grid) -> float | NDArray | None:
    """Return sigma or N as a number or a map, or None if it is not given."""
    if not isinstance(value, str):
        return value
    values = load_map(value, grid)
    return float(values.flat[0]) if values.min() == values.max() else values


def load_noise(sigma: _Given, n_coils: _Given, series: Series) -> NoiseModel | None:
    """Return the given noise model, or None without `sigma`.

    Without `n_coils`, N is the one that was estimated with the sigma map, or else 1.
    """
    if (level := load_parameter(sigma, series.grid)) is None:
        return None
    coils = load_parameter(n_coils, series.grid)
    if coils is None and isinstance(sigma, str):
        coils = read_sidecar(sigma).get("MedianNCoils")
    coils = 1.0 if coils is None else coils
    scales = load_scales(sigma, series, float(np.nanmedian(coils)))
    return NoiseModel(level, coils, volume_scales=scales)


def load_scales(sigma: _Given, series: Series, n_coils: float | None) -> ArrayLike | None:
    """Return the factors on sigma for each volume, if the sigma map was estimated with some.

    The map's header says that it was. They are measured again if its sidecar is lost, as
    Nipype may arrange, or is of other volumes.
    """
    if not isinstance(sigma, str) or VOLUME_SCALES not in open_image(sigma).description:
        return None
    scales = read_sidecar(sigma).get(VOLUME_SCALES)
    if isinstance(scales, list) and len(scales) == series.data.shape[3]:
        return scales
    if not series.is_raw:
        return None
    values = as_series(series.data, series.gtab, None, series.grid.voxel_size)
    return estimate_scales(values, n_coils, rounding_step(values))


def load_rms_sigma(path: str, grid: Grid) -> NDArray:
    """Return the root mean square over the volumes, each of which may have its own level."""
    scales = read_sidecar(path).get(VOLUME_SCALES, 1)
    return load_map(path, grid) * np.float32(np.sqrt(np.mean(np.square(scales))))


def find_former_sigma(series: Series) -> str | None:
    """Return the sigma map beside a denoised series that it was denoised with, if any."""
    path, settings = series.image.path, series.sidecar.get("Settings")
    name = path.name.replace(DENOISED, SIGMA).replace(CORRECTED, CORRECTED_SIGMA)
    sigma = path.with_name(name)
    if sigma == path or not (
        sigma.is_file() and series.former_noise and isinstance(settings, dict)
    ):
        return None
    own = read_sidecar(sigma).get("Settings", {})
    is_same = all(own.get(key) == settings.get(key) for key in ("in_file", "sigma", "noise_file"))
    was_given = settings.get("sigma") == checksum_of(read_blocks(sigma))
    return str(sigma) if is_same or was_given else None


def summarise_noise(noise: NoiseModel, mask: NDArray[np.bool_] | None) -> dict[str, Any]:
    """Return the sidecar's entries for the typical sigma and N, and any scales of the volumes."""
    scales = {} if noise.volume_scales is None else {VOLUME_SCALES: noise.volume_scales}
    return scales | {
        key: float(np.median(np.asarray(value)[mask] if np.ndim(value) else value))
        for key, value in (("MedianSigma", noise.sigma), ("MedianNCoils", noise.n_coils))
    }
