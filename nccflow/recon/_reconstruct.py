"""The entry points: one image, a series, and an image that is only noisy or blurred."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, check_choice, warn
from nccflow.denoising import LEAST_VOLUMES
from nccflow.kernels import centred_fft, map_items, resolve_threads, serial_blas
from nccflow.recon._arguments import BySlice, as_numbers, by_slice, sampling_mask, trajectory_points
from nccflow.recon._coils import can_calibrate, whitening_matrix
from nccflow.recon._joint import refine_jointly
from nccflow.recon._methods import METHODS, SENSE, is_positive, resolve_options
from nccflow.recon._operators import Cartesian, NonCartesian, Sense
from nccflow.recon._problem import Problem
from nccflow.recon._scan import Scan
from nccflow.recon._sense import sense


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Complex images (*grid, slices, volumes), and every parameter as resolved, as plain data.

    With the method "sense", `sigma` (*grid, slices) is the noise of one real channel of the images.
    """

    image: NDArray[np.complex64]
    parameters: dict[str, Any]
    sigma: NDArray[np.float32] | None = None


def reconstruct(
    kspace: ArrayLike,
    *,
    sampling: ArrayLike | None = None,
    trajectory: ArrayLike | None = None,
    shape: tuple[int, ...] | None = None,
    trajectory_units: str = "auto",
    coil_maps: ArrayLike | None = None,
    noise_scan: ArrayLike | None = None,
    sigma: float | None = None,
    method: str = "nltv",
    num_threads: int | None = None,
    **options: Any,
) -> NDArray[np.complex64]:
    """Find the 2-D or 3-D image x that minimises ‖A x - y‖² plus a penalty on its roughness.

    Parameters
    ----------
    kspace
        Centred k-space (coils, *grid), with its origin at N // 2; or (coils, *samples) with
        `trajectory`. One coil's 2-D grid, or its samples, may lack the first axis.
    sampling
        Which points were measured: a mask on the grid, one flag for each line of the first axis,
        or the numbers of those lines. By default, the points that are not zero.
    trajectory, shape
        The coordinates (*samples, axes) of non-Cartesian samples, and the image's shape.
    trajectory_units
        "cycles/fov" (±N/2), "cycles/pixel" (±0.5), "radians" (±π), or "auto" to tell by the range.
    coil_maps
        Sensitivities (coils, *grid). By default ESPIRiT finds them from the centre of k-space.
    noise_scan
        Samples (coils, samples) of noise alone, with which the coils are prewhitened.
    sigma
        The noise's standard deviation in one real channel of k-space; by default estimated.
    method
        "nltv" (non-local TV), "nls" (non-local shrinkage), "tv" or "geman-yang"; or, without a
        penalty, "sense" (least squares, for whole Cartesian lines) or "zero-filled".
    num_threads
        By default, the CPUs that this process may use.
    **options
        `weight` multiplies the penalty's default weight, and `iterations` sets the effort.
        "geman-yang" also takes `form` and `delta`. The others take `smooth_phase`, and
        `tolerance`: the RMS change, in sigmas, below which a stage ends early. "nltv" adds
        `patch_size`, `search_size` and `neighbours`; "nls" adds `patch_size`, `search_size`,
        `penalty`, `p` and `algorithm`.

    Returns
    -------
    The complex image, on the scale of the orthonormal FFT. With estimated maps, its magnitude is
    on the scale of the coils' root sum of squares.

    References
    ----------
    Mohsin, Ongie and Jacob (2015); Gopi et al. (2013); Husse, Goussard and Idier (2004).
    """
    data = np.asarray(kspace)
    if data.ndim == (2 if trajectory is None else np.ndim(trajectory) - 1):
        data = data[None]
    maps = None if coil_maps is None else np.asarray(coil_maps)[..., None]
    return reconstruct_series(
        data[..., None, None],
        sampling=sampling,
        trajectory=trajectory,
        shape=shape,
        trajectory_units=trajectory_units,
        coil_maps=maps,
        noise_scan=noise_scan,
        sigma=sigma,
        method=method,
        num_threads=num_threads,
        **options,
    ).image[..., 0, 0]


def reconstruct_series(
    kspace: ArrayLike,
    *,
    sampling: ArrayLike | None = None,
    trajectory: ArrayLike | None = None,
    shape: tuple[int, ...] | None = None,
    trajectory_units: str = "auto",
    encoded_shape: tuple[int, ...] | None = None,
    coil_maps: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    noise_scan: ArrayLike | None = None,
    sigma: float | None = None,
    method: str = "nltv",
    num_threads: int | None = None,
    **options: Any,
) -> Reconstruction:
    """Reconstruct (coils, *grid or samples, slices, volumes) in parallel, with one set of weights.

    The arguments are those of `reconstruct`. `sampling` may also be (*grid, slices, volumes), and
    `coil_maps` (coils, *grid, slices). The volumes of a slice share its coil maps, which come
    from its brightest volume, or from a separate scan `calibration`: centred Cartesian k-space
    (coils, *any grid, slices) of the same field of view. `encoded_shape` is the matrix whose
    Nyquist limit the trajectory reaches, if the image is to be finer than that.

    Under `smooth_phase`, five or more volumes of a slice are then refined together with a locally
    low-rank prior, unless the option `joint` is False.
    """
    threads = resolve_threads(num_threads)
    _check_sigma(sigma)
    sizes, read = by_slice("k-space", kspace)
    grid = _image_shape(sizes, shape, cartesian=trajectory is None)
    singletons = tuple(axis for axis, n in enumerate(grid) if n == 1)
    squeezed = tuple(n for n in grid if n > 1)
    options = resolve_options(method, options, len(squeezed))
    n_coils, n_slices, n_volumes = sizes[0], *sizes[-2:]

    mask = encoding = None
    if trajectory is None:
        mask = sampling_mask(sampling, kspace).squeeze(singletons)
    else:
        if sampling is not None:
            raise InputError("Both sampling and a trajectory were given; give one of them.")
        points = trajectory_points(trajectory, sizes[1:-2], grid, trajectory_units, encoded_shape)
        alone = n_slices * n_volumes == 1
        encoding = NonCartesian(
            np.delete(points, singletons, axis=1), squeezed, threads if alone else 1
        )
    layout = (n_coils, *(squeezed if encoding is None else [-1]), n_volumes)
    noise = None if noise_scan is None else as_numbers("The noise scan", noise_scan)
    scan = Scan(
        lambda position: read(position).reshape(layout),
        n_slices,
        n_volumes,
        squeezed,
        whitening_matrix(noise, n_coils),
        mask,
        encoding,
        None if coil_maps is None else _check_maps(coil_maps, (n_coils, *squeezed, n_slices)),
        None
        if calibration is None
        else _calibration(calibration, n_coils, len(squeezed), n_slices),
    )

    if method == "zero-filled":
        _warn_of_aliasing(scan)
    prewhitened = noise is not None and bool(noise.any())
    joint = options.pop("joint", False) and options["smooth_phase"] and n_volumes >= LEAST_VOLUMES
    with serial_blas():
        if method == SENSE:
            unfolded = sense(scan, sigma, prewhitened, threads)
            image, sigma_map = unfolded.image, unfolded.sigma.reshape(*grid, n_slices)
            level, figures = unfolded.level, {"GFactor": unfolded.g_factor}
        else:
            level, peak = scan.levels(sigma)
            image, sigma_map = _solve(scan, method, options, joint, level, peak, threads), None
            figures = {"Peak": peak}
    found = "ESPIRiT" if n_coils > 1 else "none"
    parameters = {
        "Method": method,
        **{name.title().replace("_", ""): value for name, value in options.items()},
        "Joint": joint,
        "Sigma": level,
        "SigmaSource": "outer k-space" if sigma is None else "given",
        **figures,
        "Coils": n_coils,
        "CoilMaps": found if coil_maps is None else "given",
        "Prewhitened": prewhitened,
        "Trajectory": "Cartesian" if trajectory is None else "non-Cartesian",
        "SampledFraction": float(scan.sampled_fraction),
    }
    return Reconstruction(image.reshape(*grid, n_slices, n_volumes), parameters, sigma_map)


def _warn_of_aliasing(scan: Scan) -> None:
    """An accelerated scan whose calibration is separate lacks lines even at its centre."""
    if scan.calibration is None or scan.mask is None:
        return
    if not can_calibrate(np.asarray(scan.mask.any(axis=(-2, -1)))):
        warn(
            "Zero filling does not unfold an accelerated scan, so copies of the head lie over "
            "each other; use the method sense (--method sense)."
        )


def _solve(
    scan: Scan,
    method: str,
    options: dict[str, Any],
    joint: bool,
    sigma: float,
    peak: float,
    threads: int,
) -> NDArray[np.complex64]:
    """Give the threads to the slices, or else to the volumes, or else to the transforms."""
    n_slices, n_volumes = scan.n_slices, scan.n_volumes
    image = np.zeros((*scan.shape, n_slices, n_volumes), np.complex64)
    per_slice = threads if n_slices < 4 * threads and n_volumes >= n_slices else 1
    per_image = per_slice if n_volumes == 1 else 1

    def solve_slice(position: int) -> None:
        part = scan.slice_at(position)
        coils, volumes = part.coils(sigma, per_slice), np.flatnonzero(part.amplitudes).tolist()
        found = image[..., position, :]

        def problem_of(k: int) -> Problem:
            encoding, data = part.take(volumes[k], coils.matrix, sigma, per_image)
            return Problem(Sense(encoding, coils.maps), data, peak / sigma)

        def solve_image(k: int) -> None:
            found[..., volumes[k]] = METHODS[method](problem_of(k), **options)

        if not np.any(coils.gain):
            return
        map_items(solve_image, range(len(volumes)), per_slice)
        if joint and len(volumes) >= LEAST_VOLUMES:
            found[..., volumes] = refine_jointly(
                problem_of, found[..., volumes], options["weight"], per_slice
            )
        found *= np.expand_dims(coils.gain, -1)
        found *= sigma

    map_items(solve_slice, range(n_slices), threads // per_slice)
    return image


def restore(
    image: ArrayLike,
    *,
    psf: ArrayLike | None = None,
    sigma: float | None = None,
    method: str = "nltv",
    num_threads: int | None = None,
    **options: Any,
) -> NDArray:
    """Remove Gaussian noise from a 2-D or 3-D image and, given a `psf`, periodic blur.

    `psf` is the point spread function, with its centre at N // 2 and no larger than the image.
    `sigma` is the deviation of the noise in a real image, or in each part of a complex one. The
    other arguments are those of `reconstruct`. A real image gives a real result.
    """
    values = as_numbers("The image", image)
    real = not np.iscomplexobj(values)
    check_choice("method", method, METHODS)
    resolved = resolve_options(method, options, values.ndim)
    resolved.pop("joint", None)
    threads = resolve_threads(num_threads)
    _check_sigma(sigma)
    if values.ndim not in (2, 3) or min(values.shape) < 2:
        raise InputError(f"The image has shape {values.shape}; give a 2-D or 3-D image.")
    if real and "smooth_phase" in resolved:
        resolved["smooth_phase"] = False
    transfer = np.ones((), bool) if psf is None else _transfer_function(psf, values.shape)
    gain = float(np.abs(transfer).max())
    kspace = centred_fft(values.astype(np.complex64), values.ndim, threads)[None, ..., None]
    everywhere = np.broadcast_to(True, (*values.shape, 1, 1))
    scan = Scan(lambda _: kspace, 1, 1, values.shape, np.eye(1), everywhere)
    with serial_blas():
        # In k-space, the noise of a real image is shared between the two channels.
        level, peak = scan.levels(sigma * 0.5**0.5 if sigma and real else sigma)
        blur = transfer if psf is None else transfer / gain
        model = Sense(Cartesian(blur, values.shape, threads))
        problem = Problem(model, scan.slice_at(0).take(0, np.eye(1), level)[1], peak / level)
        result = METHODS[method](problem, **resolved) * (level / gain)
    return result.real.copy() if real else result


def _transfer_function(psf: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.complex64]:
    kernel = as_numbers("psf", psf)
    if kernel.ndim != len(shape) or np.greater(kernel.shape, shape).any() or not kernel.any():
        raise InputError(
            f"psf has shape {kernel.shape} and the image {shape}; give a psf that is not zero, "
            "with as many axes as the image and none of them longer."
        )
    padded = np.zeros(shape, np.complex64)
    starts = [n // 2 - m // 2 for n, m in zip(shape, kernel.shape, strict=True)]
    padded[tuple(slice(s, s + m) for s, m in zip(starts, kernel.shape, strict=True))] = kernel
    return centred_fft(padded, len(shape)) * padded.size**0.5


def _check_sigma(sigma: float | None) -> None:
    if sigma is not None and not is_positive(sigma):
        raise InputError(f"sigma must be a number above 0, not {sigma!r}.")


def _image_shape(
    stored: tuple[int, ...], shape: tuple[int, ...] | None, cartesian: bool
) -> tuple[int, ...]:
    grid = stored[1:-2]
    if not cartesian:
        sizes = np.atleast_1d(np.asarray(shape))
        if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or np.any(sizes < 1):
            raise InputError(
                f"A trajectory needs the image's shape in whole numbers, not {shape!r}; "
                "give shape (--shape)."
            )
        grid = tuple(sizes.tolist())
    elif shape is not None and tuple(np.atleast_1d(shape).tolist()) != grid:
        raise InputError(
            f"shape is {shape} but Cartesian k-space has the grid {grid}; "
            "leave shape out, or give a trajectory."
        )
    if len(grid) > 3 or sum(n > 1 for n in grid) < 2:
        raise InputError(
            f"The image would have shape {grid}; give k-space as (coils, *grid) with a 2-D or 3-D "
            "grid, and use reconstruct_series for slices and volumes."
        )
    return grid


def _check_maps(coil_maps: ArrayLike, shape: tuple[int, ...]) -> NDArray:
    """Return maps of `shape`, which has slices last; one slice's maps serve all."""
    maps = as_numbers("coil_maps", coil_maps)
    for wanted in (shape, (*shape[:-1], 1)):
        if maps.squeeze().shape == tuple(n for n in wanted if n > 1) and maps.any():
            return np.broadcast_to(maps.reshape(wanted), shape)
    raise InputError(
        f"coil_maps has shape {maps.squeeze().shape} but the coils, grid and slices are {shape}; "
        "give maps of that shape that are not all zero."
    )


def _calibration(scan: Any, n_coils: int, ndim: int, n_slices: int) -> Callable[[int], NDArray]:
    """Return the function that reads one slice of a calibration scan."""
    series = scan if isinstance(scan, BySlice) else np.expand_dims(scan, -1)
    sizes, read = by_slice("calibration", series)
    if len(sizes) != ndim + 3 or (sizes[0], sizes[-2]) != (n_coils, n_slices):
        raise InputError(
            f"calibration has shape {sizes[:-1]}; give {n_coils} coils, a {ndim}-D grid and "
            f"{n_slices} slices, in that order."
        )
    return lambda position: read(position)[..., 0]
