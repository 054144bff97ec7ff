"""The noise of a head that moved, and its denoising before the resampling.

Motion passes for noise: a few millimetres raise the estimate of sigma by up to 40%. So sigma is
estimated from measurements that follow the tissue. The denoiser needs no such help. With the right
sigma it keeps what motion adds to a patch, as it keeps any other signal.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.correction._alignment import Alignment, Volumes, near_slices
from nccflow.correction._groups import LEAST_VOLUMES, make_groups
from nccflow.correction._runs import Run
from nccflow.correction._splines import QuinticSpline, interpolate_quintic
from nccflow.denoising import Denoised, denoise_with_diagnostics
from nccflow.kernels import map_items, resolve_threads, serial_blas
from nccflow.ncc import NoiseModel
from nccflow.noise import as_series, rounding_step

_MARGIN = 2  # Voxels around the brain that the spline of a shell's mean draws on.
_MEAN_VOLUMES = 16  # Volumes in a shell's mean image. More would hardly lower its noise.
_MOST_LOSS = 0.5  # The largest share of a value that is subtracted: splines ring beside CSF.
_F = np.float32


def denoise_for_resampling(data: NDArray, noise: NoiseModel, **options: Any) -> Denoised:
    """Denoise all of a raw series, since the resampling may draw on any voxel.

    A voxel with a missing value has no estimate, and is NaN. `options` are those of `denoise`.
    """
    options["mask"] = None
    found = denoise_with_diagnostics(data, noise, **options)
    missing = np.zeros(data.shape[:3], bool, order="F")
    for volume in range(data.shape[3]):
        invalid = ~np.isfinite(data[..., volume])
        if invalid.all():  # The denoiser leaves such a volume out, and the others are unharmed.
            found.image[..., volume] = np.nan
        else:
            missing |= invalid
    found.image[missing] = np.nan
    return found


def gather_aligned(
    run: Run,
    alignment: Alignment,
    number: int,
    *,
    mask: ArrayLike | None = None,
    num_threads: int | None = None,
) -> NDArray[np.float32]:
    """Return the raw run `number` of an alignment with its brain at rest, to estimate noise from.

    Each voxel takes the measurement nearest to where its tissue lay, less what the remaining
    distance changes in the shell's mean image. So each value keeps the noise of one measurement.
    All else that the estimate reads is as it was measured: the background, lost slices, the
    scanner's rounding and its ceiling.
    """
    threads, brain = resolve_threads(num_threads), run.brain(mask)
    volumes = Volumes([run], alignment.within(number, run, brain))
    series = as_series(run.data, run.gtab, None, None)
    step, ceiling = rounding_step(series), _F(series.unit)
    data, points = np.array(run.data, _F, order="F"), np.array(np.nonzero(brain), _F)

    def gather(mean: NDArray | None, spline: QuinticSpline | None, volume: int) -> None:
        warp, image = volumes.warp(volume), data[..., volume]
        at, jacobian = warp.locate(points, None)
        nearest = np.clip(np.rint(at), 0, np.array(run.shape, _F)[:, None] - 1)
        values = image[tuple(nearest.astype(np.intp))]
        if mean is not None and spline is not None:
            there = points + np.linalg.inv(warp.matrix)[:3, :3].astype(_F) @ (nearest - at)
            change = (mean - spline(there)) * _F(volumes.alignment.levels[volume]) / jacobian
            change = np.fmax(change, -_MOST_LOSS * np.abs(values))
            usable = (np.maximum(values, values + change) < ceiling) & (values != 0)
            usable &= ~near_slices(nearest[run.slice_axis], volumes.lost(volume))
            values[usable] += change[usable]
        image[brain] = values
        if step:  # The background too, so that equal whole numbers give equal floats.
            image[:] = np.rint(image / np.float64(step)) * step

    with serial_blas():
        for members in make_groups(volumes.measured(), volumes.bvals):
            mean = _shell_mean(volumes, members, threads) if len(members) >= LEAST_VOLUMES else None
            model = (None, None) if mean is None else (mean[brain], QuinticSpline(mean))
            map_items(partial(gather, *model), members, threads)
    return data


def _shell_mean(volumes: Volumes, members: NDArray[np.intp], threads: int) -> NDArray[np.float32]:
    """Return the mean of aligned volumes in and around the brain, each divided by its level."""
    region = ndimage.binary_dilation(volumes.alignment.brain, iterations=_MARGIN)
    points, levels = np.array(np.nonzero(region), _F), volumes.alignment.levels.astype(_F)

    def sample(volume: int) -> NDArray:
        image = partial(interpolate_quintic, volumes.interpolated(volume))
        found = volumes.read(volume, image, points, None)
        weights = found.valid + _F(1e-3)
        return np.array([weights * found.values / levels[volume], weights])

    members = members[:: -(-len(members) // _MEAN_VOLUMES)]
    total, weights = sum(map_items(sample, members, threads), np.zeros((2, 1), _F))
    mean = volumes.values(members[0]) / levels[members[0]]
    mean[region] = total / weights
    return mean
