"""The table of regions."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.kernels import as_mask
from nccflow.regions._overlap import Overlap, as_labels, find_overlap

# With more names that the image lacks, a table is a catalogue of many atlases, as FreeSurfer's is.
_MOST_ABSENT = 500


def region_statistics(
    maps: Mapping[str, ArrayLike],
    labels: ArrayLike,
    *,
    affine: ArrayLike,
    labels_affine: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    names: Mapping[int, str] | None = None,
) -> dict[str, NDArray]:
    """Return the columns of a table with each region's size, and each map's mean, median and SD.

    A voxel counts by the share of it that the region fills, so the maps are not resampled. What
    cannot be measured is NaN. `pandas.DataFrame` takes the result as it is.

    Parameters
    ----------
    maps
        3-D images on one grid, by the names for their columns. Values that are not finite are
        left out. One whose name ends in "flags" gives the percentage that is not zero instead.
    labels
        A whole number for each region, and 0 elsewhere.
    affine, labels_affine
        From the voxels of the maps, and from those of the labels if they have another grid, to
        the same millimetres.
    mask
        The voxels of the maps that count. Give it if the maps are zero where nothing was fitted.
    names
        The name of each label. One that the image lacks gets an empty row, unless over 500 do.
    """
    images, regions = {name: np.asarray(x) for name, x in maps.items()}, as_labels(labels)
    shapes = {x.shape for x in images.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 3:
        raise InputError("maps must hold one or more 3-D images of one shape; give scalar maps.")
    if labels_affine is None and regions.shape != shape:
        raise InputError(
            f"The labels have shape {regions.shape} and the maps {shape}; give labels_affine."
        )
    own = _as_affine(affine)
    other = own if labels_affine is None else _as_affine(labels_affine)
    overlap = find_overlap(regions, np.linalg.solve(other, own), shape)
    return describe_regions(images, overlap, own, as_mask(mask, shape), names or {})


def describe_regions(
    maps: Mapping[str, NDArray],
    overlap: Overlap,
    affine: NDArray,
    mask: NDArray[np.bool_],
    names: Mapping[int, str],
) -> dict[str, NDArray]:
    """Return the columns of `region_statistics`."""
    absent = np.setdiff1d(np.array(list(names), np.int64), [0, *overlap.indices])
    indices = np.union1d(overlap.indices, absent[: len(absent) * (len(absent) <= _MOST_ABSENT)])
    rows, inside = np.searchsorted(indices, overlap.indices), mask.ravel()[overlap.voxel]
    whole = np.bincount(rows, overlap.outside, len(indices))
    whole += np.bincount(rows[overlap.region], overlap.share, len(indices))
    row, share = rows[overlap.region[inside]], overlap.share[inside]
    where = np.unravel_index(overlap.voxel[inside], mask.shape)
    voxels = np.bincount(row, share, len(indices)).astype(float)
    with np.errstate(invalid="ignore"):
        table = {
            "index": indices,
            "name": np.array([names.get(index) for index in indices.tolist()], object),
            "voxels": voxels,
            "volume_ml": voxels * abs(np.linalg.det(affine)) / 1000,
            "in_mask_percent": 100 * voxels / whole,
        }
        for name in (name for name in maps if name.endswith("flags")):
            flagged = np.bincount(row, share * (maps[name][where] != 0), len(indices))
            table[f"{name.removesuffix('flags')}flagged_percent"] = 100 * flagged / voxels
    groups = np.split(np.argsort(row, kind="stable"), np.cumsum(np.bincount(row))[:-1])
    for name in (name for name in maps if not name.endswith("flags")):
        values, found = maps[name][where].astype(float), np.full((len(indices), 3), np.nan)
        for place, group in enumerate(groups):
            if len(valid := group[np.isfinite(values[group])]):
                found[place] = _summarise(values[valid], share[valid])
        table.update(zip((f"{name}_{x}" for x in ("mean", "median", "sd")), found.T, strict=True))
    return table


def _summarise(values: NDArray, weights: NDArray) -> tuple[float, float, float]:
    """With equal weights, these are the usual mean, median and sample standard deviation."""
    order = np.argsort(values)
    values, weights = values[order], weights[order] / weights.sum()
    mean, freedom = weights @ values, 1 - weights @ weights
    middle = np.searchsorted(np.cumsum(weights), [0.5 - 1e-10, 0.5 + 1e-10])
    sd = np.sqrt(weights @ (values - mean) ** 2 / freedom) if len(values) > 1 else np.nan
    return mean, values[middle].mean(), sd


def _as_affine(affine: ArrayLike) -> NDArray[np.float64]:
    matrix = np.asarray(affine, float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        raise InputError("An affine must be an invertible 4 x 4 matrix; use the image's affine.")
    return matrix
