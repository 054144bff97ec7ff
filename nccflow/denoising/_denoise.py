"""The entry to denoising: check the arguments, choose the prior, assemble the result."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import (
    DENOISING_METHODS,
    LARGEST_PATCH,
    NEGATIVE,
    PRIORS,
    InputError,
    check_choice,
    warn,
    warn_unused,
)
from nccflow.denoising._lowrank import denoise_lowrank
from nccflow.denoising._plugin import Prior, denoise_plugin
from nccflow.denoising._problem import Problem
from nccflow.denoising._result import Denoised
from nccflow.denoising._volumewise import denoise_tv
from nccflow.kernels import map_items, resolve_threads
from nccflow.ncc import NoiseModel, check_noise, scales_of
from nccflow.noise import (
    Series,
    as_series,
    check_phase,
    equalised,
    estimate_noise,
    find_saturated,
    real_part,
    rounding_offset,
)

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

LEAST_VOLUMES = 5  # With fewer, there is too little redundancy for the low-rank prior.

_MARGIN = 2  # Voxels around the mask, which give those at its edge their neighbours.
_DARK = 0.25  # The quantile of the volumes' power that the noise floor cannot exceed.
_MOST_FLOOR = 2  # The factor by which it may do so without a warning, for the error of sigma.
_LEAST_SIGMA = 1e-10  # Least sigma over the signal; the square of a higher SNR overflows float32.


def denoise(
    data: ArrayLike,
    noise: NoiseModel | None = None,
    *,
    mask: ArrayLike | None = None,
    gtab: "GradientTable | None" = None,
    prior: str | Prior = "auto",
    method: str = "mm",
    weight: float | None = None,
    patch_size: int | tuple[int, ...] | None = None,
    phase: ArrayLike | None = None,
    voxel_size: ArrayLike | None = None,
    num_threads: int | None = None,
) -> NDArray[np.float32]:
    """Return an estimate of the noiseless signal, with the noise floor removed.

    Each step filters an image that the non-central chi likelihood has freed of its floor, as in
    the majorize-minimize method of Varadarajan and Haldar (2015). Only the TV priors minimise a
    cost. The data must be raw: resampling changes the distribution of its noise.

    Parameters
    ----------
    data
        A 2-D or 3-D image, or a series with volumes last; magnitudes or complex. With fewer than
        four axes, the last holds volumes if `gtab` is given, the prior is "lowrank", or the mask
        or a noise map lacks that axis.
    noise
        By default, the result of `estimate_noise`.
    mask
        The voxels to denoise. The result is zero outside it, and where a value is not finite.
    gtab
        Marks the scanner's trace images, which are returned as they are.
    prior
        "lowrank" uses the redundancy between volumes, and "tv" the total variation of each.
        "auto" is "lowrank" from five volumes up. "plain-tv" is the paper's objective, without
        the term by which "tv" holds the background at zero. A callable `prior(image, sigma)` is
        any denoiser for Gaussian noise; it returns an array of the image's shape.
    method
        "mm" uses the true likelihood. The paper's baselines are "gaussian", which leaves the
        floor in, and "squared", which denoises the squares and subtracts their floor.
    weight
        The strength of the prior, without a unit. By default it is chosen from the data for
        TV, and is 1 for "lowrank", where it multiplies sigma.
    patch_size
        For "lowrank", the edge or edges of a patch in voxels. By default it suits the number of
        volumes, the voxel size and the correlation of the noise.
    phase
        The phase of a magnitude, in radians. As with complex data, a smooth phase is removed
        and the real part is denoised as Gaussian data.
    voxel_size
        Lengths along the spatial axes, in any unit.
    """
    return denoise_with_diagnostics(
        data,
        noise,
        mask=mask,
        gtab=gtab,
        prior=prior,
        method=method,
        weight=weight,
        patch_size=patch_size,
        phase=phase,
        voxel_size=voxel_size,
        num_threads=num_threads,
    ).image


def denoise_with_diagnostics(
    data: ArrayLike,
    noise: NoiseModel | None = None,
    *,
    mask: ArrayLike | None = None,
    gtab: "GradientTable | None" = None,
    prior: str | Prior = "auto",
    method: str = "mm",
    weight: float | None = None,
    patch_size: int | tuple[int, ...] | None = None,
    phase: ArrayLike | None = None,
    voxel_size: ArrayLike | None = None,
    num_threads: int | None = None,
) -> Denoised:
    """Like `denoise`, but also return what is needed to check the result."""
    _check_options(prior, method, weight, patch_size)
    threads, shape = resolve_threads(num_threads), np.shape(data)
    maps = [np.shape(getattr(noise, name, 0)) for name in ("sigma", "n_coils")]
    has_volumes = prior == "lowrank" or (len(shape) > 1 and shape[:-1] in maps)
    series = as_series(data, gtab, mask, voxel_size, has_volumes=has_volumes)
    angles = None if phase is None else check_phase(phase, data, series)
    if noise is None:
        noise = _estimated_noise(series, gtab, angles, threads)
    elif series.negative and angles is None and method != "gaussian":
        warn(NEGATIVE)
    check_noise(noise, series.spatial_shape)
    sigma, n_coils = series.on_grid(noise.sigma), series.on_grid(noise.n_coils)
    is_complex = angles is not None or series.data.dtype.kind == "c"
    selected, stored, offset = series.mask & series.measured, series, 0.0
    if method != "gaussian" and not is_complex:
        offset = rounding_offset(series, np.median(sigma[selected]))
    # The priors assume one level of noise, so volumes with another are scaled to it and back.
    scales = scales_of(noise, series.data.shape[3])
    if is_uneven := noise.volume_scales is not None:
        series = equalised(series, scales, offset)
    sigma = _checked_sigma(series, sigma, n_coils, not is_complex and method != "gaussian")
    if is_complex:
        real = real_part(series, angles, sigma, threads)
        series, method = as_series(real, gtab, series.mask, series.voxel_size), "gaussian"

    active = ndimage.binary_dilation(series.mask, iterations=_MARGIN) & series.measured
    problem = Problem(series, active, sigma, n_coils, method, 0.0 if is_uneven else offset)
    image = np.zeros(series.data.shape, np.float32)
    estimate, rank = image[..., : len(series.volumes)], None
    parameters: dict[str, Any]
    if callable(prior):
        denoise_plugin(problem, estimate, prior, shape, noise.sigma)
        parameters = {"Prior": "custom"}
    elif prior in ("tv", "plain-tv") or (prior == "auto" and len(series.volumes) < LEAST_VOLUMES):
        parameters = denoise_tv(problem, estimate, weight, threads, plain=prior == "plain-tv")
    else:
        parameters, rank = denoise_lowrank(problem, estimate, weight, patch_size, threads)
        rank = (rank * selected).reshape(series.spatial_shape)
    if patch_size is not None and rank is None:
        warn_unused("patch_size", "--patch-size")
    if weight is not None and callable(prior):
        warn_unused("weight", "--weight")
    map_items(lambda x: _finish(image[x], series, selected[x], x), range(len(image)), threads)
    if is_uneven:
        image *= scales.astype(np.float32)
    if not is_complex:
        _keep_saturated(image, stored)
    parameters |= {"Method": method, "PhaseRemoved": is_complex, "RoundingOffset": offset}
    return Denoised(image.reshape(shape), noise, rank, parameters, problem)


def _check_options(prior: Any, method: Any, weight: Any, patch_size: Any) -> None:
    if not callable(prior):
        check_choice("prior", prior, PRIORS)
    check_choice("method", method, DENOISING_METHODS)
    if weight is not None and not (isinstance(weight, numbers.Real) and 0 < float(weight) < np.inf):
        raise InputError(f"weight must be a number above 0, not {weight!r}.")
    edges = np.ravel(1 if patch_size is None else patch_size)
    if (
        edges.dtype.kind not in "iu"
        or not 1 <= len(edges) <= 3
        or not 1 <= min(edges) <= max(edges) <= LARGEST_PATCH
    ):
        raise InputError(
            f"patch_size must be up to three whole numbers from 1 to {LARGEST_PATCH}, "
            f"not {patch_size!r}."
        )


def _estimated_noise(
    series: Series, gtab: "GradientTable | None", phase: NDArray | None, threads: int
) -> NoiseModel:
    found = estimate_noise(
        series.data, gtab, phase=phase, voxel_size=series.voxel_size, num_threads=threads
    )
    sigma, n_coils = (
        np.reshape(value, series.spatial_shape) if np.ndim(value) else value
        for value in (found.sigma, found.n_coils)
    )
    return NoiseModel(sigma, n_coils, details=found.details, volume_scales=found.volume_scales)


def _checked_sigma(series: Series, sigma: NDArray, n_coils: NDArray, has_floor: bool) -> NDArray:
    """Warn of a sigma whose floor exceeds the data, and raise one that float32 cannot resolve."""
    where = series.measured
    if has_floor:
        floor = np.median(2 * n_coils[where] * sigma[where] ** 2.0)
        excess = floor * where.mean() / (np.quantile(series.powers, _DARK) * series.unit**2)
        if excess > _MOST_FLOOR:
            warn(
                f"The noise floor of this sigma and N is {np.sqrt(excess):.2g} times as high as "
                "the data, so signal will be removed; check that sigma is that of one channel, on "
                "the scale of the data."
            )
    brightest = series.data[..., series.volumes[series.powers.argmax()]]
    least = _LEAST_SIGMA * float(np.median(np.abs(brightest[where])))
    return sigma if sigma.min() >= least else np.maximum(sigma, least)


def _keep_saturated(image: NDArray, series: Series) -> None:
    """Leave saturated values at their ceiling: they were no lower, and the fits flag them by it."""
    saturated = find_saturated(series.data, series.volumes, series.unit)
    if saturated is not None:
        where = saturated & series.mask & series.measured
        is_top = series.data[where] == series.unit
        image[where] = np.where(is_top, series.unit, np.minimum(image[where], series.unit))


def _finish(plane: NDArray, series: Series, selected: NDArray, x: int) -> None:
    """Move the estimates of a plane to their volumes, and fill the others from the data."""
    np.maximum(plane, 0, out=plane)
    if len(series.volumes) < plane.shape[-1]:
        estimates = plane[..., : len(series.volumes)].copy()
        plane[:] = np.nan_to_num(series.data[x], posinf=0, neginf=0)
        plane[..., series.volumes] = estimates
    plane[~selected] = 0
