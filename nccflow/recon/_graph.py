"""Graphs between pixels, and the non-local gradient on them (Gopi et al. 2013, Eqs. 22-29)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import difference_spectrum, kernel
from nccflow.recon._patches import Patches, half_window

_WIDTH = 2.5  # The h of Eq. 29, in units of the noise.
# Added to t² for each squared pixel of distance, so that ties go to the nearer.
_DISTANCE_PENALTY = 0.2
_INDEX_BITS = 12  # Low bits of a distance that store its candidate's index.


@dataclass(frozen=True)
class Graph:
    """Edges from each pixel to a few others: (∇u)_ij = √w_ij (u_j - u_i).

    `neighbours` holds flat indices and `roots` holds √w; both are (pixels, edges).
    `spectrum` holds the eigenvalues of the circulant nearest to ∇ᵀ∇.
    """

    neighbours: NDArray[np.uint32]
    roots: NDArray[np.float32]
    spectrum: NDArray

    def laplacian(self, image: NDArray, factor: float) -> NDArray:
        """Return factor ∇ᵀ∇ u."""
        total = np.zeros(image.shape, np.complex64)
        _laplacian(_pairs(image), self.neighbours, self.roots, _pairs(total))
        total *= factor
        return total

    def shrink(self, image: NDArray, bregman: NDArray, threshold: float) -> NDArray:
        """Find d (Eq. 44), update b in place (Eq. 45), and return ∇ᵀ(d - b - ∇u).

        `bregman` is (pixels, edges, 2): the real and imaginary parts of b.
        """
        total = np.zeros(image.shape, np.complex64)
        _shrink(_pairs(image), self.neighbours, self.roots, bregman, threshold, _pairs(total))
        return total


def _pairs(image: NDArray) -> NDArray[np.float32]:
    return np.ascontiguousarray(image, np.complex64).reshape(-1).view(np.float32)


def local_graph(shape: tuple[int, ...]) -> Graph:
    """Return forward differences that stop at the edges, whose norm is total variation."""
    index = np.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
    following = [index.take(np.arange(1, n + 1), axis, mode="clip") for axis, n in enumerate(shape)]
    neighbours = np.stack(following, axis=-1).reshape(index.size, -1)
    spectrum = difference_spectrum(shape, np.eye(len(shape), dtype=int), np.ones(len(shape)))
    return Graph(neighbours, np.ones(neighbours.shape, np.float32), spectrum)


def patch_graph(guide: NDArray, patch_size: int, search_size: int, n_edges: int) -> Graph:
    """Join each pixel to the adjacent ones, then to those whose patches in `guide` are most alike.

    The weight of an edge is exp(-t² / 2h²), where t is the RMS difference of the two patches. It
    is divided by the root of its pixel's total, so that a pixel unlike all others keeps a prior.
    """
    shape = guide.shape
    offsets = half_window(shape, search_size)
    patches = Patches(shape, patch_size, offsets)
    parts = patches.pad(guide)
    n_adjacent = 2 * len(shape)
    n_edges = int(np.clip(n_edges, n_adjacent, 2 * len(offsets)))
    keys = np.full((n_edges, patches.length), np.iinfo(np.int32).max, np.int32)
    for q, shift in enumerate(patches.shifts):
        squared = patches.distances(parts, patches.shifts[q : q + 1])[0]
        squared += _DISTANCE_PENALTY * float(offsets[q] @ offsets[q])
        bits = squared.view(np.int32) & (-1 << _INDEX_BITS)  # Positive floats sort as integers.
        for number, candidates in ((2 * q, bits), (2 * q + 1, np.roll(bits, shift))):
            ranks = keys[number : number + 1] if number < n_adjacent else keys[n_adjacent:]
            _keep_smallest(candidates | number, ranks)

    keys = np.ascontiguousarray(np.moveaxis(patches.crop(keys), 0, -1)).reshape(-1, n_edges)
    numbers = keys & ((1 << _INDEX_BITS) - 1)
    squared = (keys - numbers).view(np.float32)
    weights = np.exp(np.maximum(squared * (-0.5 / _WIDTH**2), -9))
    weights /= np.sqrt(n_edges * (weights @ np.ones(n_edges, np.float32)))[:, None]
    pixels, places = patches.flat_indices()
    shifts = np.stack([patches.shifts, -patches.shifts], axis=1).ravel()
    totals = np.bincount(numbers.ravel() // 2, weights.ravel(), len(offsets))
    return Graph(
        pixels[places[:, None] + shifts[numbers]],
        np.sqrt(weights),
        difference_spectrum(shape, offsets, totals / guide.size),
    )


@kernel
def _keep_smallest(candidates: NDArray, ranks: NDArray) -> None:
    """Insert one candidate a pixel into the sorted columns of `ranks`."""
    for rank in range(len(ranks)):
        kept = ranks[rank]
        for i in range(len(kept)):
            a, b = kept[i], candidates[i]
            kept[i], candidates[i] = min(a, b), max(a, b)


@kernel
def _laplacian(u: NDArray, neighbours: NDArray, roots: NDArray, total: NDArray) -> None:
    for i in range(len(neighbours)):
        real, imag = u[2 * i], u[2 * i + 1]
        sum_real = sum_imag = np.float32(0)
        for edge in range(neighbours.shape[1]):
            j, weight = 2 * np.int64(neighbours[i, edge]), roots[i, edge] * roots[i, edge]
            a, b = weight * (u[j] - real), weight * (u[j + 1] - imag)
            total[j] += a
            total[j + 1] += b
            sum_real += a
            sum_imag += b
        total[2 * i] -= sum_real
        total[2 * i + 1] -= sum_imag


@kernel
def _shrink(
    u: NDArray,
    neighbours: NDArray,
    roots: NDArray,
    bregman: NDArray,
    threshold: float,
    total: NDArray,
) -> None:
    """With s = ∇u + b, the new b is the part of s that shrinkage removes, and d is the rest."""
    s = np.empty((neighbours.shape[1], 2), np.float32)
    for i in range(len(neighbours)):
        real, imag = u[2 * i], u[2 * i + 1]
        squared = sum_real = sum_imag = np.float32(0)
        for edge in range(neighbours.shape[1]):
            j = 2 * np.int64(neighbours[i, edge])
            s[edge, 0] = roots[i, edge] * (u[j] - real) + bregman[i, edge, 0]
            s[edge, 1] = roots[i, edge] * (u[j + 1] - imag) + bregman[i, edge, 1]
            squared += s[edge, 0] * s[edge, 0] + s[edge, 1] * s[edge, 1]
        removed = np.float32(threshold / max(np.sqrt(squared), threshold))
        for edge in range(neighbours.shape[1]):
            j = 2 * np.int64(neighbours[i, edge])
            b_real, b_imag = removed * s[edge, 0], removed * s[edge, 1]
            a = roots[i, edge] * (bregman[i, edge, 0] - b_real - b_real)
            b = roots[i, edge] * (bregman[i, edge, 1] - b_imag - b_imag)
            bregman[i, edge, 0], bregman[i, edge, 1] = b_real, b_imag
            total[j] += a
            total[j + 1] += b
            sum_real += a
            sum_imag += b
        total[2 * i] -= sum_real
        total[2 * i + 1] -= sum_imag
