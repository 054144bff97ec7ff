"""Forward models: what the scanner measures of an image.

An encoding maps images `(coils, *shape)` to data and back. Each has the scale of the orthonormal
FFT, and its normal operator AᴴA is a convolution, which `normal` applies with FFTs alone.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import centred_fft, centred_ifft, fft, ifft, last_axes, map_chunks

_GROUP = 100_000  # Coil images are worked through in groups of about this many values.


class Cartesian:
    """The centred FFT, then a product with `transfer`.

    `transfer` broadcasts to `shape`. A boolean mask is undersampling, the transfer function of a
    point spread function is blur, and 1 is the identity as seen from k-space.
    """

    def __init__(self, transfer: NDArray, shape: tuple[int, ...], num_threads: int = 1) -> None:
        self.shape = shape
        self.num_threads = num_threads
        transfer = np.asarray(transfer)
        transfer = transfer.reshape((1,) * (len(shape) - transfer.ndim) + transfer.shape)
        for axis in range(len(shape)):
            first = transfer.take([0], axis)
            if (transfer == first).all():
                transfer = first
        self.transfer = transfer
        self._power = np.fft.ifftshift(np.abs(transfer).astype(np.float32) ** 2)
        # Along an axis that is sampled in full, the transform and its inverse cancel.
        self._axes = [axis for axis in last_axes(len(shape)) if transfer.shape[axis] > 1]

    @property
    def measured(self) -> NDArray[np.bool_]:
        """Which points of one coil's data hold a measurement."""
        known = self.transfer if self.transfer.dtype == bool else True
        return np.broadcast_to(known, self.shape)

    def radius(self) -> NDArray:
        """Return each point's distance from the origin of k-space, where Nyquist is 1."""
        axes = np.ix_(*[(np.arange(n, dtype=np.float32) - n // 2) * (2 / n) for n in self.shape])
        return np.sqrt(sum(axis**2 for axis in axes))

    def forward(self, images: NDArray) -> NDArray:
        data = centred_fft(images, len(self.shape), self.num_threads)
        data *= self.transfer
        return data

    def adjoint(self, data: NDArray) -> NDArray:
        return self.to_image(data * self.transfer.conj())

    regrid = adjoint

    def to_image(self, data: NDArray) -> NDArray:
        """Return the sum of the Fourier terms in `data`, whatever their transfer."""
        return centred_ifft(data, len(self.shape), self.num_threads)

    def normal(self, images: NDArray, num_threads: int) -> NDArray:
        """Return AᴴA of `images`, which are overwritten."""
        spectra = fft(images, self._axes, num_threads)
        spectra *= self._power
        return ifft(spectra, self._axes, num_threads)

    @property
    def density(self) -> NDArray:
        """The eigenvalues of AᴴA in the order of the FFT; they broadcast to `shape`."""
        return self._power


class NonCartesian:
    """The Fourier transform at `points`, which are (samples, axes) in radians per pixel."""

    def __init__(self, points: NDArray, shape: tuple[int, ...], num_threads: int = 1) -> None:
        self.shape = shape
        self.num_threads = num_threads
        self.points = points
        self._scale = np.float32(1 / math.sqrt(math.prod(shape)))

    @property
    def measured(self) -> NDArray[np.bool_]:
        return np.ones(len(self.points), bool)

    def radius(self) -> NDArray:
        return np.linalg.norm(self.points, axis=1) / np.pi

    def _nufft(self, kind: int, shape: tuple[int, ...], values: NDArray) -> NDArray:
        import finufft

        # More than one thread would start OpenMP, which does not survive Nipype's fork.
        plan = finufft.Plan(kind, shape, len(values), eps=1e-6, nthreads=1)
        plan.setpts(*np.ascontiguousarray(self.points.T, np.float64))
        return plan.execute(np.ascontiguousarray(values, np.complex128)).astype(np.complex64)

    def forward(self, images: NDArray) -> NDArray:
        return self._nufft(2, self.shape, images) * self._scale

    def adjoint(self, data: NDArray) -> NDArray:
        return self._nufft(1, self.shape, data) * self._scale

    to_image = adjoint

    def regrid(self, data: NDArray) -> NDArray:
        """Return the adjoint with each sample weighted by its share of a Nyquist cell."""
        return self.adjoint(data * self._density_weights)

    @cached_property
    def _density_weights(self) -> NDArray[np.float32]:
        """Pipe and Menon's (1999) iteration, with the kernel whose transform is a triangle."""
        doubled = tuple(2 * n for n in self.shape)
        sides = np.ix_(*[1 - np.abs(np.arange(-n, n)) / n for n in self.shape])
        triangle = math.prod(sides) * self._scale**2
        shares = np.ones(len(self.points), np.float32)
        for _ in range(4):
            lags = self._nufft(1, doubled, shares[None]) * triangle
            shares /= np.abs(self._nufft(2, doubled, lags)[0])
        return shares

    @cached_property
    def _point_spread(self) -> NDArray:
        """The kernel of AᴴA on a grid twice as wide, with lag 0 at index 0."""
        doubled = tuple(2 * n for n in self.shape)
        kernel = self._nufft(1, doubled, np.ones((1, len(self.points))))[0]
        return np.fft.ifftshift(kernel) * self._scale**2

    @cached_property
    def _toeplitz(self) -> NDArray:
        kernel = self._point_spread
        return fft(kernel.copy(), last_axes(kernel.ndim)).real * math.sqrt(kernel.size)

    def normal(self, images: NDArray, num_threads: int) -> NDArray:
        """Return AᴴA of `images` by Toeplitz embedding, skipping the lines that are zero."""
        result = np.empty_like(images)
        axes = last_axes(len(self.shape))
        for coil, image in enumerate(images):
            for axis in axes:
                image = np.concatenate([image, np.zeros_like(image)], axis)
                image = fft(image, [axis], num_threads)
            image *= self._toeplitz
            for axis in reversed(axes):
                image = np.split(ifft(image, [axis], num_threads), 2, axis)[0]
            result[coil] = image
        return result

    @cached_property
    def density(self) -> NDArray:
        """The samples per Nyquist cell: the eigenvalues of the circulant nearest to AᴴA."""
        kernel = self._point_spread
        for axis, n in enumerate(self.shape):
            near, far = np.split(np.moveaxis(kernel, axis, -1), 2, axis=-1)
            share = np.arange(n, dtype=np.float32) / n
            kernel = np.moveaxis((1 - share) * near + share * far, -1, axis)
        spectrum = fft(np.ascontiguousarray(kernel), last_axes(kernel.ndim)).real
        return np.maximum(spectrum * math.sqrt(kernel.size), 0)


Encoding = Cartesian | NonCartesian


class Sense:
    """An encoding of one image as seen by coils with `maps`, or else by one uniform coil."""

    def __init__(self, encoding: Encoding, maps: NDArray | None = None) -> None:
        self.encoding = encoding
        self.maps = maps
        self._conjugates = None if maps is None else maps.conj()

    @property
    def diagonal(self) -> bool:
        """Whether the FFT diagonalises AᴴA, so that `spectrum` is exact."""
        return self.maps is None and isinstance(self.encoding, Cartesian)

    def _coil_images(self, image: NDArray) -> NDArray:
        return image[None].copy() if self.maps is None else self.maps * image

    def combine(self, images: NDArray) -> NDArray:
        """Return the matched sum of the coils' `images`, which are overwritten."""
        if self._conjugates is None:
            return images[0]
        images *= self._conjugates
        return images.sum(axis=0)

    def forward(self, image: NDArray) -> NDArray:
        return self.encoding.forward(self._coil_images(image))

    def adjoint(self, data: NDArray) -> NDArray:
        return self.combine(self.encoding.adjoint(data))

    def normal(self, image: NDArray) -> NDArray:
        """Return AᴴA of `image`, a few coils at a time."""
        maps, conjugates, threads = self.maps, self._conjugates, self.encoding.num_threads
        if maps is None or conjugates is None or len(maps) == 1:
            return self.combine(self.encoding.normal(self._coil_images(image), threads))

        def work(coils: slice) -> NDArray:
            images = self.encoding.normal(maps[coils] * image, 1)
            images *= conjugates[coils]
            return images.sum(axis=0)

        groups = -(-maps.size // _GROUP)
        first, *others = map_chunks(work, len(maps), -(-len(maps) // groups), threads)
        return sum(others, first)

    @cached_property
    def spectrum(self) -> NDArray:
        """The eigenvalues of a circulant near AᴴA: the density, blurred by the coils' spectra."""
        density = self.encoding.density
        if self.maps is None:
            return density
        shape, threads = self.encoding.shape, self.encoding.num_threads
        axes = last_axes(len(shape))
        blur = sum(np.abs(fft(coil.copy(), axes, threads)) ** 2 for coil in self.maps)
        product = ifft(np.broadcast_to(density, shape).astype(np.complex64), axes, threads)
        product *= fft(np.asarray(blur, np.complex64), axes, threads)
        seen = max(int(np.count_nonzero(self.maps.any(axis=0))), 1)
        return np.maximum(fft(product, axes, threads).real * (math.sqrt(product.size) / seen), 0)
