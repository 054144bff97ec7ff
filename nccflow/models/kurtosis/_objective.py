"""The objective of the kurtosis fits, with its gradient and Hessian, for the tensor's solver.

    f(gamma) = 1/2 sum_j w_j (t_j - h(X_j gamma))²  +  s/2 (gamma - m)' P (gamma - m)  -  s u gamma

The linear fit takes h as the identity and t as the log signal; the others take h = exp and t as
the signal. The rest is a Gaussian prior, whose mean m and strength s belong to a voxel.

With 22 parameters nearly all the work is in the Hessian's sums over the measurements, so they are
one matrix product for each tile of voxels.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import exp, kernel
from nccflow.models.kurtosis._parameters import N_PARAMETERS
from nccflow.models.tensor import LANES

_ROW, _COLUMN = np.tril_indices(N_PARAMETERS)
_COST = N_PARAMETERS + len(_ROW)


class Terms(NamedTuple):
    """What the objectives of all voxels have in common."""

    matrix: NDArray[np.float64]
    """(measurements, 22): X."""
    weights: NDArray[np.float64]
    """(measurements,): w."""
    precision: NDArray[np.float64]
    """(22, 22): P."""
    slope: NDArray[np.float64]
    """(22,): u."""
    products: NDArray[np.float64]
    """(253, measurements + 1): the lower triangle of each X_j' X_j, and of P."""


def make_terms(
    matrix: NDArray, weights: NDArray, precision: NDArray, slope: NDArray | None = None
) -> Terms:
    slope = np.zeros(N_PARAMETERS) if slope is None else slope
    products = np.vstack([matrix[:, _ROW] * matrix[:, _COLUMN], precision[_ROW, _COLUMN]])
    return Terms(*map(np.ascontiguousarray, (matrix, weights, precision, slope, products.T)))


class Problem(NamedTuple):
    """The objective for each voxel of a block."""

    terms: Terms
    target: NDArray[np.float64]
    """(voxels, measurements): t."""
    mean: NDArray[np.float64]
    """(voxels, 22): m."""
    strength: NDArray[np.float64]
    """(voxels,): s."""
    linear: bool = False
    """The linear fit also weights by the squared signal of the point where it is evaluated."""

    def evaluate(self, rows: NDArray[np.intp], gamma: NDArray) -> NDArray[np.float64]:
        """Return the (tiles, 276, LANES) derivatives and cost for the voxels `rows`."""
        tiles = np.empty((-(-len(rows) // LANES), _COST + 1, LANES))
        _evaluate(*self.terms, *self[1:], rows, gamma, tiles)
        return tiles


@kernel
def _evaluate(
    matrix: NDArray,
    weights: NDArray,
    precision: NDArray,
    prior_slope: NDArray,
    products: NDArray,
    target: NDArray,
    mean: NDArray,
    strength: NDArray,
    linear: bool,
    rows: NDArray,
    gamma: NDArray,
    tiles: NDArray,
) -> None:
    """Sum X' slope and X' diag(curvature) X, with derivatives taken in X_j gamma."""
    size = len(matrix)
    point, offset = np.empty((N_PARAMETERS, LANES)), np.empty((N_PARAMETERS, LANES))
    slope, curvature = np.empty((size, LANES)), np.empty((size + 1, LANES))
    exponent, cost = np.empty((size, LANES)), np.empty(LANES)
    scaled = np.empty((N_PARAMETERS, LANES))
    for t in range(len(tiles)):
        for v in range(LANES):
            voxel = rows[min(t * LANES + v, len(rows) - 1)]
            cost[v], curvature[size, v] = 0.0, strength[voxel]
            for k in range(N_PARAMETERS):
                point[k, v], offset[k, v] = gamma[voxel, k], gamma[voxel, k] - mean[voxel, k]
            for j in range(size):
                slope[j, v] = target[voxel, j]
        np.dot(matrix, point, exponent)
        for j in range(size):
            weight, x, first, second = weights[j], exponent[j], slope[j], curvature[j]
            for v in range(LANES):
                signal = exp(x[v])
                residual = signal * (first[v] - x[v]) if linear else first[v] - signal
                first[v] = -weight * signal * residual
                second[v] = weight * signal * (signal if linear else signal - residual)
                cost[v] += 0.5 * weight * residual * residual
        tile = tiles[t]
        np.dot(matrix.T, slope, tile[:N_PARAMETERS])
        np.dot(products, curvature, tile[N_PARAMETERS:_COST])
        np.dot(precision, offset, scaled)
        for k in range(N_PARAMETERS):
            u, s = prior_slope[k], curvature[size]
            for v in range(LANES):
                tile[k, v] += s[v] * (scaled[k, v] - u)
                cost[v] += s[v] * (0.5 * scaled[k, v] * offset[k, v] - u * point[k, v])
        for v in range(LANES):
            tile[_COST, v] = cost[v]
