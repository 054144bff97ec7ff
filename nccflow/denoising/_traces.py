"""The noise floor of the volumes that have a b-value but no direction."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nccflow.core.shells import usable_volumes
from nccflow.denoising._denoise import LEAST_VOLUMES, denoise
from nccflow.denoising._result import Denoised
from nccflow.ncc import NoiseModel, invert_ncc_mean, scales_of

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

_LEAST_DIRECTIONS = 3  # The fewest from which a scanner computes a trace image.


def denoise_traces(result: Denoised, data: NDArray, gtab: "GradientTable", threads: int) -> None:
    """Treat in place the volumes of `result` that were copied through from the raw `data`.

    A scanner's trace image is a mean of other volumes, with their floor but hardly any noise, so
    only its floor is removed. Any others, such as spherical encoding, are denoised apart.
    """
    usable, series = usable_volumes(gtab), result._problem.series
    traces = np.setdiff1d(np.flatnonzero(~usable), series.volumes)
    traces = traces[np.array([result.image[..., volume].any() for volume in traces], bool)]
    if not len(traces):
        return
    noise, inside = result.noise, series.mask & series.measured
    values, scales = np.abs(data[..., traces]), scales_of(noise, len(usable))[traces]
    clean: NDArray
    if len(traces) < LEAST_VOLUMES and np.sum(usable & ~gtab.b0s_mask) >= _LEAST_DIRECTIONS:
        sigma, n_coils = (series.on_grid(x)[..., None] for x in (noise.sigma, noise.n_coils))
        clean = invert_ncc_mean(np.nan_to_num(values, posinf=0), sigma * scales, n_coils)
    else:
        noise = NoiseModel(noise.sigma, noise.n_coils, volume_scales=scales)
        sizes = series.voxel_size
        clean = denoise(values, noise, mask=inside, voxel_size=sizes, num_threads=threads)
    for index, volume in enumerate(traces):
        result.image[..., volume][inside] = clean[..., index][inside]
