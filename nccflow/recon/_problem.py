"""The quadratic part of every reconstruction, and the linear step that the methods share."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import (
    convolve,
    difference_spectrum,
    fft,
    gaussian_spectrum,
    ifft,
    last_axes,
)
from nccflow.recon._operators import Sense

Linear = Callable[[NDArray], NDArray]

# Standard deviations, in pixels, of the filters that find the phase and its local error.
_COARSE_PHASE, _FINE_PHASE, _PHASE_ERROR = 10.0, 2.0, 2.0


class Problem:
    """The cost ‖A x - y‖² + Σ μ (Im x)², for data in units of its noise's standard deviation.

    `peak` is the brightness of bright tissue in the same units. The second term of the cost
    appears with `follow_phase`.
    """

    def __init__(self, model: Sense, data: NDArray, peak: float) -> None:
        self.model = model
        self.data = data
        self.peak = peak
        self.shape = model.encoding.shape
        self.num_threads = model.encoding.num_threads
        self.back_projection = model.adjoint(data)
        self._phase: NDArray | None = None
        self._mu: NDArray | None = None

    @property
    def coverage(self) -> float:
        """How much of k-space was measured, in fifths; repeated samples count by their root."""
        density = self.model.encoding.density
        return max(5 * float(np.minimum(density, np.sqrt(density)).mean()), 0.75)

    @property
    def strength(self) -> float:
        """The common factor of the default weights.

        It grows with the coverage, which lets more noise into the image; and slowly with the SNR,
        because errors of the model then count beside the noise.
        """
        return float(self.coverage**0.65 * (self.peak / 40) ** 0.2)

    def normal(self, image: NDArray) -> NDArray:
        """Return half the Hessian of the cost, applied to `image`."""
        result = self.model.normal(image)
        if self._mu is not None:
            result.imag += self._mu * image.imag
        return result

    def misfit(self, image: NDArray) -> float:
        """Return ‖A x - y‖²."""
        residual = self.model.forward(image)
        residual -= self.data
        return float(np.sum(np.abs(residual) ** 2, dtype=np.float64))

    def first_image(self) -> NDArray:
        """Return a start that is lightly smoothed by a quadratic penalty."""
        ndim = len(self.shape)
        prior = difference_spectrum(self.shape, np.eye(ndim, dtype=int), np.full(ndim, 0.02))
        return self.solver(prior, iterations=4)(self.back_projection)[0]

    def follow_phase(self, image: NDArray) -> NDArray:
        """Move the smooth phase of `image` into the model, and return the image without it.

        What is left is nearly real, and has no phase wraps to be mistaken for edges. μ follows
        the precision of the remaining imaginary part, so it relaxes where the phase does change
        quickly: at veins, fat and air.
        """
        whole = self.with_phase(image)
        phase = unit(self._smooth(whole, _COARSE_PHASE))
        # Where there is only noise or ringing, the coarse phase stays.
        floor = 1 + 0.02 * self.peak
        phase *= unit(self._smooth(whole * phase.conj(), _FINE_PHASE) + floor)
        rotation = phase if self._phase is None else phase * self._phase.conj()
        maps = self.model.maps
        self.model = Sense(self.model.encoding, rotation[None] if maps is None else maps * rotation)
        self.back_projection = self.back_projection * rotation.conj()
        image = whole * phase.conj()
        self._mu = 0.3 / (1.5 + np.abs(self._smooth(image.imag**2, _PHASE_ERROR)))
        self._phase = phase
        return image

    def with_phase(self, image: NDArray) -> NDArray:
        """Restore the phase that `follow_phase` removed."""
        return image if self._phase is None else image * self._phase

    def _smooth(self, image: NDArray, width: float) -> NDArray:
        return convolve(image, gaussian_spectrum(self.shape, width), self.num_threads)

    def inverse(self, spectrum: NDArray | float) -> NDArray:
        """Return the eigenvalues of (N + Q)⁻¹, as if N were circulant; Q has `spectrum`."""
        total = self.model.spectrum + spectrum
        if self._mu is not None:
            total += 0.25 * self._mu.mean()
        return 1 / np.maximum(total, 1e-6 * total.max())

    def solver(
        self,
        spectrum: NDArray | None,
        prior: Linear | None = None,
        *,
        iterations: int,
        tolerance: float = 1e-3,
    ) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
        """Return a function that solves (N + Q) δ = r and gives δ and N δ; N is `normal`.

        Q is `prior`, and `spectrum` holds the eigenvalues of a circulant near it; without
        `prior`, Q is that circulant. Where the FFT diagonalises N + Q, the solution is one
        division. Elsewhere the division preconditions conjugate gradients, which run plain
        without `spectrum`.
        """
        inverse = np.ones((), np.float32) if spectrum is None else self.inverse(spectrum)
        axes = last_axes(len(self.shape))

        def to_spectrum(image: NDArray) -> NDArray:
            return fft(image.astype(np.complex64), axes, self.num_threads)

        def closed_form(residual: NDArray) -> tuple[NDArray, NDArray]:
            delta = convolve(residual, inverse, self.num_threads)
            return delta, self.normal(delta)

        def conjugate_gradients(residual: NDArray) -> tuple[NDArray, NDArray]:
            """The residual and the direction stay in k-space, where circulants are products."""
            delta, normal_delta = np.zeros_like(residual), np.zeros_like(residual)
            residual_k = to_spectrum(residual)
            previous = threshold = 0.0
            for iteration in range(iterations):
                search = residual_k * inverse
                size = inner(residual_k, search)
                if size <= threshold:
                    break
                if iteration == 0:
                    direction_k, threshold = search, tolerance**2 * size
                else:
                    direction_k = search + (size / previous) * direction_k
                direction = ifft(direction_k.copy(), axes, self.num_threads)
                normal = self.normal(direction)
                applied = normal if prior is None else normal + prior(direction)
                circulant = direction_k * (spectrum if prior is None else 0)
                curvature = inner(direction, applied) + inner(direction_k, circulant)
                if curvature <= 0:
                    break
                length, previous = size / curvature, size
                delta += length * direction
                normal_delta += length * normal
                if iteration + 1 < iterations:
                    residual_k -= length * (to_spectrum(applied) + circulant)
            return delta, normal_delta

        return closed_form if prior is None and self.model.diagonal else conjugate_gradients


def inner(a: NDArray, b: NDArray) -> float:
    """Return the inner product of two images as vectors of real numbers."""
    return float(np.vdot(a, b).real)


def is_small(change: NDArray, tolerance: float) -> bool:
    """Return whether the RMS of `change` is below `tolerance`."""
    return inner(change, change) < tolerance**2 * change.size


def unit(values: NDArray) -> NDArray:
    """Return the phase of `values` as numbers of modulus 1."""
    modulus = np.abs(values)
    zero = modulus < 1e-30
    return (values + zero) * (1 / (modulus + zero))
