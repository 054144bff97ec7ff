"""Filter overlapping patches of a series and average them, with one slab of working memory."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import Bar, Shape, kernel, map_items, occupied, origins

_LEAST_WEIGHT = 1e-30  # Lower bound of a sum of weights, whose inverse still fits in float32.


class Totals(NamedTuple):
    """The accumulators for a bar, which is one line of patches. Rows are the bar's voxels."""

    first: NDArray[np.intp]
    """(patches,): the first row of each."""
    window: NDArray[np.float64]
    """(voxels of a patch,): a taper, as estimates are best at a patch's centre."""
    sums: NDArray[np.float32]
    weight_sums: NDArray[np.float64]
    """(rows, 2): the sums of the weights, and of the weighted ranks."""


Source = Callable[[int], NDArray[np.float32]]
"""`source(z)` returns slice z of what is to be filtered, as (x, y, volumes)."""

Filter = Callable[[NDArray[np.float32], Bar, NDArray, int, Totals], None]
"""`filter(values, bar, starts, size, totals)` adds the patches at `starts` along the first axis."""


def sweep(
    source: Source,
    filter_bar: Filter,
    out: NDArray[np.float32],
    active: NDArray[np.bool_],
    shape: Shape,
    strides: Shape,
    offset: int,
    num_threads: int | None,
    *,
    staggered: bool = False,
) -> NDArray[np.float32]:
    """Write the weighted mean of the filtered patches to `out[active]`; return their mean rank.

    A slice of `out` is written only after every patch that holds it has been filtered, so the
    source and the filter may read the estimate that they replace. `staggered` takes every other
    bar, as on a chessboard, if that still covers every voxel.
    """
    xs, ys, zs = map(partial(origins, offset=offset), active.shape, shape, strides)
    tapers = [np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in shape]
    window = reduce(np.multiply.outer, tapers).ravel()
    (size, height, depth), n_volumes = shape, out.shape[3]
    rank = np.zeros(active.shape, np.float32)
    # Slices first, so that each is one block of memory. Slice z lives at z % depth.
    slab_values, slab_sums = np.zeros((2, depth, *active.shape[:2], n_volumes), np.float32)
    slab_weights = np.zeros((depth, *active.shape[:2], 2))

    def load(z: int) -> None:
        if active[:, :, z].any():
            slab_values[z % depth] = source(z)

    def sum_bar(z: int, y: int) -> tuple[Bar, NDArray, NDArray] | None:
        starts = occupied(active[:, y : y + height, z : z + depth], xs, size)
        if not len(starts):
            return None
        bar = np.s_[starts[0] : starts[-1] + size, y : y + height, z : z + depth]
        sums = np.zeros((*active[bar].shape, n_volumes), np.float32)
        weight_sums = np.zeros((*active[bar].shape, 2))
        starts = starts - starts[0]
        rows = sums.reshape(-1, n_volumes), weight_sums.reshape(-1, 2)
        values = np.stack([slab_values[(z + k) % depth][bar[:2]] for k in range(depth)], axis=2)
        filter_bar(values, bar, starts, size, Totals(starts * height * depth, window, *rows))
        return bar, sums, weight_sums

    def merge(bars: list, following: int, z: int) -> None:
        total, weight_sum = slab_sums[z % depth], slab_weights[z % depth]
        for (x, y, own), sums, weight_sums in bars:
            _add_slice(sums, weight_sums, z - own.start, x.start, y.start, total, weight_sum)
        if z < following:
            _take_means(total, weight_sum, active[:, :, z].copy(), z, out, rank)

    staggered &= 2 * strides[1] <= height and 2 * strides[2] <= depth
    loaded = 0
    for k, (z, following) in enumerate(zip(zs, [*zs[1:], active.shape[2]], strict=True)):
        rows = np.union1d(ys[k % 2 :: 2], ys[[0, -1]]) if staggered and 0 < z < zs[-1] else ys
        map_items(load, range(loaded, loaded := z + depth), num_threads)
        bars = [bar for bar in map_items(partial(sum_bar, z), rows, num_threads) if bar]
        map_items(partial(merge, bars, following), range(z, z + depth), num_threads)
    return rank


@kernel
def _add_slice(
    sums: NDArray, weight_sums: NDArray, z: int, x: int, y: int, total: NDArray, weight_sum: NDArray
) -> None:
    """Add slice z of a bar to the slice in which its corner lies at x and y."""
    for i in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            source, target = sums[i, j, z], total[x + i, y + j]
            for volume in range(len(source)):
                target[volume] += source[volume]
            for column in range(2):
                weight_sum[x + i, y + j, column] += weight_sums[i, j, z, column]


@kernel
def _take_means(
    total: NDArray, weight_sum: NDArray, active: NDArray, z: int, out: NDArray, rank: NDArray
) -> None:
    """Write a finished slice to `out` and `rank`, and clear it for the next one."""
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            source, target = total[i, j], out[i, j, z]
            if active[i, j]:
                share = 1 / max(weight_sum[i, j, 0], _LEAST_WEIGHT)
                rank[i, j, z] = weight_sum[i, j, 1] * share
                for volume in range(len(source)):
                    target[volume] = source[volume] * np.float32(share)
            for volume in range(len(source)):
                source[volume] = 0
            weight_sum[i, j, 0] = weight_sum[i, j, 1] = 0
