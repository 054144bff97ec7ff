"""The whole correction of one series, in one call."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nccflow.core import InputError
from nccflow.correction._denoise import denoise_for_resampling
from nccflow.correction._estimate import estimate_alignment
from nccflow.correction._runs import Run
from nccflow.correction.resampling import Corrected, apply_alignment
from nccflow.correction.susceptibility import check_directions, estimate_field
from nccflow.kernels import resolve_threads
from nccflow.ncc import NoiseModel, check_noise

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable


def correct(
    data: ArrayLike,
    gtab: "GradientTable",
    *,
    affine: ArrayLike,
    mask: ArrayLike | None = None,
    phase_encoding: str | None = None,
    readout_time: float | None = None,
    reverse: ArrayLike | None = None,
    field: ArrayLike | None = None,
    noise: NoiseModel | None = None,
    slice_axis: int = 2,
    slice_times: ArrayLike | None = None,
    unring: bool = False,
    num_threads: int | None = None,
) -> Corrected:
    """Correct a series for motion, eddy currents, lost slices, gain and susceptibility.

    Each volume is registered to its prediction from the others (Andersson and Sotiropoulos 2016),
    and resampled once, to where the first b=0 image lay. The noise of the result is no longer
    non-central chi, so give `noise`, or a series that is already denoised.

    Parameters
    ----------
    data
        (x, y, z, volumes), on the grid on which it was acquired.
    gtab
        Its directions are along the array's axes, as `read_gradients` returns them.
    affine
        The image's map from voxels to millimetres.
    mask
        The brain in `data`. By default it is found from the data.
    phase_encoding
        As BIDS's PhaseEncodingDirection, such as "j" or "j-". "j?" gives the axis alone, which
        is enough for eddy currents. Without it they are not corrected.
    readout_time
        BIDS's TotalReadoutTime in seconds. With `reverse` it only sets the field's scale in Hz.
    reverse
        One or more b=0 images on the same grid, with the opposite phase encoding and the same
        readout time. They are used only to estimate the field.
    field
        Instead of `reverse`, a known field in Hz, where the head lay in the first b=0 image.
    noise
        The noise of raw `data`, which is then also denoised before it is resampled.
    slice_axis
        The axis of the array along which the slices were acquired.
    slice_times
        BIDS's SliceTiming, with which motion within a volume is corrected too.
    unring
        Remove Gibbs ringing before resampling. This is not valid under partial Fourier.
    """
    threads = resolve_threads(num_threads)
    if gtab is None or np.ndim(data) != 4:
        raise InputError("The correction needs a 4-D series and its gradient table; give both.")
    run = Run(
        np.asarray(data),
        gtab,
        np.asarray(affine),
        phase_encoding=phase_encoding,
        readout_time=readout_time,
        slice_axis=slice_axis,
        slice_times=None if slice_times is None else np.asarray(slice_times),
    )
    if noise is not None:
        check_noise(noise, run.shape)
    if field is not None and (reverse is not None or readout_time is None):
        raise InputError("A known field needs readout_time, and takes the place of reverse.")
    brain = run.brain(mask)
    check_directions([run], mask=brain, num_threads=threads)
    if reverse is not None:
        field = estimate_field([run], [_reversed(run, reverse)], mask=brain, num_threads=threads)
    alignment = estimate_alignment([run], mask=brain, field=field, num_threads=threads)
    if noise is not None:
        clean = denoise_for_resampling(
            run.data, noise, gtab=gtab, voxel_size=run.voxel_size, num_threads=threads
        )
        run = replace(run, data=clean.image)
    sigmas = None if noise is None else [noise.sigma]
    return apply_alignment([run], alignment, sigmas=sigmas, unring=unring, num_threads=threads)


def _reversed(run: Run, images: ArrayLike) -> Run:
    if not run.sign:
        raise InputError(
            'reverse needs the direction of the series; give phase_encoding, such as "j" or "j-".'
        )
    if np.shape(images)[:3] != run.shape:
        raise InputError(
            f"reverse has shape {np.shape(images)} but the series has the grid {run.shape}; "
            "give b=0 images on the same grid."
        )
    opposite = "ijk"[run.axis or 0] + "-" * (run.sign > 0)
    return replace(run, data=np.asarray(images), gtab=None, phase_encoding=opposite)
