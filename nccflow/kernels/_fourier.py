"""Orthonormal FFTs over the last axes of an array, and filters built on them."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from nccflow.kernels._threads import map_chunks

_LARGE = 1 << 20  # From this many elements on, a transform repays starting threads.


def fft(array: NDArray, axes: Sequence[int], num_threads: int = 1) -> NDArray:
    """Transform a complex array that the caller no longer needs; the origin is index 0."""
    return _transform(scipy.fft.fftn, array, axes, num_threads)


def ifft(array: NDArray, axes: Sequence[int], num_threads: int = 1) -> NDArray:
    """Invert `fft`, likewise overwriting the array."""
    return _transform(scipy.fft.ifftn, array, axes, num_threads)


def _transform(function: Callable, array: NDArray, axes: Sequence[int], threads: int) -> NDArray:
    if not axes:
        return array
    if array.size < _LARGE or array.ndim == 1:
        return function(array, axes=axes, norm="ortho", overwrite_x=True)

    def sweep(along: list[int], across: int) -> None:
        def work(chunk: slice) -> None:
            slab = array[(slice(None),) * across + (chunk,)]
            result = function(slab, axes=along, norm="ortho", overwrite_x=True)
            if not np.may_share_memory(result, slab):
                slab[...] = result

        length = array.shape[across]
        map_chunks(work, length, -(-length * _LARGE // (4 * array.size)), threads)

    first, *others = sorted(axis % array.ndim for axis in axes)
    if others:
        sweep(others, first)
    sweep([first], array.ndim - 2 if first == array.ndim - 1 else first + 1)
    return array


def last_axes(ndim: int) -> tuple[int, ...]:
    return tuple(range(-ndim, 0))


def centred_fft(image: NDArray, ndim: int, num_threads: int = 1) -> NDArray:
    """Return k-space, with the origin of both domains at index N // 2."""
    axes = last_axes(ndim)
    return np.fft.fftshift(fft(np.fft.ifftshift(image, axes), axes, num_threads), axes)


def centred_ifft(kspace: NDArray, ndim: int, num_threads: int = 1) -> NDArray:
    """Invert `centred_fft`."""
    axes = last_axes(ndim)
    return np.fft.fftshift(ifft(np.fft.ifftshift(kspace, axes), axes, num_threads), axes)


def frequencies(shape: Sequence[int]) -> tuple[NDArray, ...]:
    """Return the radians per pixel along each axis, in the order of `fft`, ready to broadcast."""
    return np.ix_(*[(2 * np.pi * np.fft.fftfreq(n)).astype(np.float32) for n in shape])


def convolve(
    image: NDArray, spectrum: NDArray, num_threads: int = 1, *, overwrite: bool = False
) -> NDArray:
    """Return the periodic convolution whose eigenvalues are `spectrum`."""
    axes = last_axes(image.ndim)
    transformed = fft(image.astype(np.complex64, "C", copy=not overwrite), axes, num_threads)
    transformed *= spectrum
    return ifft(transformed, axes, num_threads)


def gaussian_spectrum(shape: Sequence[int], width: float) -> NDArray:
    """Return the eigenvalues of a Gaussian filter with a standard deviation of `width` pixels."""
    return np.exp(-0.5 * width**2 * sum(omega**2 for omega in frequencies(shape)))


def difference_spectrum(shape: Sequence[int], offsets: NDArray, weights: NDArray) -> NDArray:
    """Return the eigenvalues of Σ w_q D_qᴴ D_q, where D_q f(x) = f(x) - f(x + q) is periodic."""
    stencil = np.zeros(shape, np.complex64)
    np.add.at(stencil, tuple((offsets % shape).T), weights)
    transformed = fft(stencil, last_axes(len(shape))).real * stencil.size**0.5
    return 2 * np.maximum(transformed.flat[0] - transformed, 0)
