"""From the scanner's channels to a few white virtual coils with known sensitivities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, note
from nccflow.kernels import centred_fft
from nccflow.recon._espirit import espirit
from nccflow.recon._ghost_maps import find_ghosts
from nccflow.recon._operators import Cartesian, Encoding, NonCartesian, Sense
from nccflow.recon._problem import Problem, unit

_MAX_COILS = 12  # More channels are compressed to this many virtual coils.
_MAX_BOX = {2: 32, 3: 20}  # The width of the calibration region, by the number of dimensions.
_MIN_BOX = 4  # The least width of a calibration region.


def mix(matrix: NDArray, coils: NDArray) -> NDArray[np.complex64]:
    """Return the combinations of `coils` (first axis) that are the rows of `matrix`."""
    rows = np.ascontiguousarray(coils, np.complex64).reshape(len(coils), -1)
    return (matrix.astype(np.complex64) @ rows).reshape(len(matrix), *coils.shape[1:])


def whitening_matrix(noise_scan: NDArray | None, n_coils: int) -> NDArray:
    """Return W such that W n is white, with the mean variance of the channels' noise n.

    The covariance of a short scan is shrunk towards its diagonal, so that it can be inverted.
    """
    if noise_scan is None:
        return np.eye(n_coils)
    if noise_scan.ndim < 2 or len(noise_scan) != n_coils:
        raise InputError(
            f"The noise scan has shape {noise_scan.shape} but k-space has {n_coils} coils; "
            "give noise of shape (coils, samples)."
        )
    if not noise_scan.any():
        note("The noise scan holds only zeros, so the coils are not prewhitened.")
        return np.eye(n_coils)
    samples = noise_scan.reshape(n_coils, -1).astype(complex)
    covariance = samples @ samples.conj().T
    variances = covariance.diagonal().real
    shrinkage = (n_coils / (n_coils + samples.shape[1])) ** 2
    covariance = ((1 - shrinkage) * covariance + shrinkage * np.diag(variances)) / variances.mean()
    values, vectors = np.linalg.eigh(covariance)
    return (vectors / np.sqrt(np.maximum(values, 1e-4))) @ vectors.conj().T


def principal_coils(data: NDArray) -> NDArray:
    """Return orthonormal rows that combine the coils into the strongest few virtual ones."""
    samples = data.reshape(len(data), -1)
    rows = np.linalg.eigh(samples @ samples.conj().T)[1][:, ::-1][:, :_MAX_COILS].conj().T
    # The phase of an eigenvector is arbitrary, and would pass into the image.
    size = np.abs(rows)
    leading = (size > 0.5 * size.max(axis=1, keepdims=True)).argmax(axis=1)
    return rows * unit(rows[np.arange(len(rows)), leading]).conj()[:, None]


@dataclass(frozen=True)
class Coils:
    """The coils of one slice.

    `matrix` turns its channels into virtual coils, `maps` are their sensitivities, and `gain`
    takes an image that was found with them to the scale and phase that the user expects.
    """

    matrix: NDArray
    maps: NDArray | None = None
    gain: NDArray | float = 1.0


def given_coils(maps: NDArray, whitening: NDArray) -> Coils:
    """Use the user's `maps`, on their own scale."""
    largest = float(np.abs(maps).max())
    if largest == 0:
        return Coils(whitening, maps.astype(np.complex64), 0.0)
    white = mix(whitening, maps / largest)
    rows = principal_coils(white)
    virtual = mix(rows, white)
    length = np.linalg.norm(virtual, axis=0)
    typical = float(np.median(length[length > 1e-3 * length.max()]))
    gain = (length > 0) / np.float32(typical * largest)
    return Coils(rows @ whitening, virtual / typical, gain)


def estimated_coils(
    centre: NDArray,
    whitening: NDArray,
    shape: tuple[int, ...],
    num_threads: int,
    measured: NDArray[np.bool_] | None = None,
) -> Coils:
    """Find maps from the whitened `centre` of k-space, whose noise has a deviation of 1.

    The image gets the scale of the channels' root sum of squares, and the phase that the
    strongest virtual coil sees. With the pattern that is `measured` in the images, the ghosts of
    a separate calibration scan get no maps.
    """
    rows = principal_coils(centre)
    virtual = mix(rows, centre)
    maps = espirit(virtual, shape, num_threads)
    if measured is not None:
        maps *= ~find_ghosts(maps, virtual, measured)
    length = np.linalg.norm(mix(np.linalg.solve(whitening, rows.conj().T), maps), axis=0)
    return Coils(rows @ whitening, maps, length * unit(maps[0]))


def central_box(measured: NDArray[np.bool_]) -> tuple[slice, ...]:
    """Return the largest centred box in which every point is measured; it may be empty."""

    def box(sizes: list[int]) -> tuple[slice, ...]:
        starts = [n // 2 - size // 2 for n, size in zip(measured.shape, sizes, strict=True)]
        return tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))

    sizes = [1] * measured.ndim
    if not measured[box(sizes)].all():
        return box([0] * measured.ndim)
    for _ in range(_MAX_BOX[measured.ndim] - 1):
        for axis, n in enumerate(measured.shape):
            wider = [size + (other == axis) for other, size in enumerate(sizes)]
            if wider[axis] <= n and measured[box(wider)].all():
                sizes = wider
    return box(sizes)


def can_calibrate(measured: NDArray[np.bool_]) -> bool:
    """Return whether the fully sampled centre of a Cartesian pattern is wide enough for maps."""
    sizes = measured[central_box(measured)].shape
    return all(size >= min(_MIN_BOX, n) for size, n in zip(sizes, measured.shape, strict=True))


def calibration_region(encoding: Encoding, data: NDArray) -> NDArray:
    """Return a fully sampled Cartesian box (coils, *box) around the origin of k-space."""
    if isinstance(encoding, Cartesian):
        return data[(slice(None), *central_box(encoding.measured))]
    shape = tuple(min(n, _MAX_BOX[len(encoding.shape)]) for n in encoding.shape)
    points = encoding.points * np.divide(encoding.shape, shape)
    inside = (np.abs(points) < np.pi).all(axis=1)
    coarse = NonCartesian(points[inside], shape)
    covered = np.fft.fftshift(coarse.density) > 0.5 if inside.any() else np.zeros(shape, bool)
    covered &= Cartesian(np.array(True), shape).radius() < 0.95
    if not can_calibrate(covered):
        raise InputError(
            "The trajectory does not cover the centre of k-space densely enough to estimate coil "
            "sensitivities; give coil_maps (--coil-maps)."
        )
    images = []
    for samples in data[:, None, inside]:
        problem = Problem(Sense(coarse), samples, 1.0)
        solve = problem.solver(np.full(shape, 0.01, np.float32), iterations=15)
        images.append(solve(problem.back_projection)[0])
    return centred_fft(np.array(images), len(shape))[(slice(None), *central_box(covered))]
