"""Copies between the order of NIfTI, with the first axis fastest, and that of NumPy.

NumPy's own copy is several times slower, because rows whose length is a power of two evict each
other from the cache.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels._jit import kernel
from nccflow.kernels._threads import map_chunks

_CHUNK = 16384  # Voxels in one task of a thread.
_TILE = 256  # Voxels whose rows stay in the cache together.


def copy_into(target: NDArray, source: NDArray) -> None:
    """Assign `target[:] = source`, quickly for a float32 target of three or four axes."""
    is_fortran = [abs(x.strides[0]) < abs(x.strides[-1]) for x in (target, source)]
    if target.dtype != np.float32 or is_fortran[0] == is_fortran[1] or target.shape != source.shape:
        target[:] = source
        return
    source = source.astype(np.float32, order="K", copy=not source.flags.aligned)
    if is_fortran[0]:
        target, source = target.T, source.T
    if source.ndim == 3:
        target, source = target[:, :, None], source[:, :, None]
    _transpose(_read_only(source), target)


def reordered(values: NDArray) -> NDArray[np.float32]:
    """Return a C-ordered float32 copy of a volume or a series."""
    out = np.empty(values.shape, np.float32)
    copy_into(out, values)
    return out


def as_image(
    rows: NDArray, voxels: tuple[NDArray, ...], shape: tuple[int, ...], num_threads: int | None
) -> NDArray:
    """Return an image in the order of NIfTI with (voxels, ...) `rows` at `voxels`, else zero.

    Real numbers become float32, and infinite where that cannot hold them.
    """
    image = np.zeros(shape + rows.shape[1:], "f4" if rows.dtype.kind == "f" else rows.dtype, "F")
    if rows.dtype.kind != "f" or rows.ndim != 2:
        with np.errstate(over="ignore"):
            image[voxels] = rows
        return image
    table = np.require(rows, float, ["C", "W"])
    volumes = image.reshape(-1, rows.shape[1], order="F").T
    places = np.ravel_multi_index(voxels, shape, order="F")
    order = np.argsort(places)
    map_chunks(lambda x: _scatter(table, order[x], places, volumes), len(rows), _CHUNK, num_threads)
    return image


def _read_only(values: NDArray) -> NDArray:
    """Return a read-only view, so that one compiled kernel serves mapped files too."""
    view = values.view()
    view.flags.writeable = False
    return view


@kernel
def _transpose(source: NDArray, target: NDArray) -> None:
    """Read along the first axis and write along the last, through a plane in the cache."""
    n_first, n_second, n_third, n_last = source.shape
    plane = np.empty((n_last, n_first | 1), np.float32)
    for k in range(n_third):
        for j in range(n_second):
            for last in range(n_last):
                for first in range(n_first):
                    plane[last, first] = source[first, j, k, last]
            for first in range(n_first):
                for last in range(n_last):
                    target[first, j, k, last] = plane[last, first]


@kernel
def _scatter(rows: NDArray, order: NDArray, places: NDArray, volumes: NDArray) -> None:
    for first in range(0, len(order), _TILE):
        tile = order[first : first + _TILE]
        for volume in range(len(volumes)):
            for row in tile:
                volumes[volume, places[row]] = rows[row, volume]
