"""Gradient files of FSL and MRtrix3, to and from DIPY's gradient tables."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray

from nccflow.core import (
    B0_THRESHOLD,
    NORM_RULES,
    InputError,
    PathLike,
    beside,
    check_choice,
    named,
    warn,
)
from nccflow.core.shells import count_directions, usable_volumes
from nccflow.io._files import write_text
from nccflow.io._frames import frame_matrix
from nccflow.io._text import format_table, read_table

_NORM_TOLERANCE = 0.02  # Wider than the rounding of a vector to two decimals.
_NO_DIRECTION = 1e-4  # A shorter vector counts as zero.
_REFERENCE_SHARE = 0.25  # A reference image has at most this share of the highest b-value.


def read_gradients(
    table: PathLike,
    bvec: PathLike | None = None,
    *,
    affine: ArrayLike | None = None,
    frame: str | None = None,
    b0_threshold: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    n_volumes: int | None = None,
) -> GradientTable:
    """Read FSL's pair of files, or MRtrix3's one file, into a DIPY gradient table.

    Parameters
    ----------
    table
        The bval file or, without `bvec`, a table of world directions and b-values in four columns.
        The b-values are in s/mm².
    bvec
        FSL's directions, as three rows or three columns.
    affine
        The image's affine. Without it, directions stay in the frame of their file, which is
        enough for FA and MD but can mirror fibres.
    frame
        With `affine`, the frame of the result: "voxel" (the default, which DIPY's tracking
        expects), "world" (MRtrix3) or "fsl".
    b0_threshold
        Volumes with b up to this count as b=0.
    bvec_norm
        For vectors clearly longer or shorter than 1: "check" refuses them, "normalise" keeps b,
        and "scale" multiplies b by the squared length.
    n_volumes
        The length of the series, to check the table against.

    A weighted volume with a zero vector is a trace image. It keeps its b-value and its zero
    vector, is no b=0, and is left out by the denoiser and the fits.
    """
    check_choice("bvec_norm", bvec_norm, NORM_RULES)
    if frame is not None and affine is None:
        raise InputError(f"Directions in the {frame} frame depend on the image; give its affine.")
    bvals, vectors = _read_four_columns(table) if bvec is None else _read_pair(table, bvec)
    if n_volumes is not None and len(bvals) != n_volumes:
        raise InputError(
            f"{table} has {len(bvals)} entries but the image has {n_volumes} volumes; "
            "give the gradient table of this series."
        )
    check_bvals(table, bvals, vectors)
    bvals, vectors = unit_vectors(bvec or table, bvals, vectors, b0_threshold, bvec_norm)
    gtab = ExactTable(bvals, vectors, b0_threshold)
    traces = np.flatnonzero(~usable_volumes(gtab))
    if traces.size:
        warn(
            f"There is a b-value but no direction for {named('volume', traces)}, as for trace "
            "images, which the fits leave out." + _b0_remedy(bvals, traces)
        )
    if affine is None:
        return gtab
    return convert_frame(gtab, affine, "world" if bvec is None else "fsl", frame or "voxel")


def _b0_remedy(bvals: NDArray, undirected: NDArray) -> str:
    """Imaging gradients weight a reference image a little, and some scanners list that."""
    low = bvals[undirected][bvals[undirected] <= _REFERENCE_SHARE * bvals.max()]
    if not low.size:
        return ""
    return (
        f" If b={low.max():g} marks the reference images, set b0_thres (--b0-thres) to "
        f"{np.floor(low.max()) + 1:g} to use them as b=0."
    )


def convert_frame(
    gtab: GradientTable, affine: ArrayLike, source: str, target: str
) -> GradientTable:
    """Return the table with its directions taken from the frame `source` to `target`."""
    vectors = gtab.bvecs @ frame_matrix(affine, source, target).T
    return ExactTable(gtab.bvals, vectors, gtab.b0_threshold)


def write_gradients(bval: PathLike, bvec: PathLike, gtab: GradientTable, affine: ArrayLike) -> None:
    """Write a table in the voxel frame as FSL's pair of files."""
    write_text(bval, format_table(gtab.bvals))
    write_text(bvec, format_table(convert_frame(gtab, affine, "voxel", "fsl").bvecs.T))


def find_gradients(
    image: PathLike,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    grad: PathLike | None = None,
) -> tuple[Path, ...]:
    """Return the files for `read_gradients`: those given, else those beside `image`, else none."""
    if grad is not None:
        if bval is not None or bvec is not None:
            raise InputError("Two gradient tables were given; give grad, or bval and bvec.")
        return (Path(grad),)
    if bval is None and bvec is None:
        pair = [_first_file(image, f".{kind}", f".{kind}s") for kind in ("bval", "bvec")]
        if not all(pair) and beside(image, ".b").is_file():
            return (beside(image, ".b"),)
    found = {}
    for kind, given in (("bval", bval), ("bvec", bvec)):
        shared = Path(image).with_name(f"{kind}s")
        own = given or _first_file(image, f".{kind}", f".{kind}s")
        if own or shared.is_file():
            found[kind] = Path(own or shared)
    if len(found) == 1:
        ((kind, path),) = found.items()
        other = "bvec" if kind == "bval" else "bval"
        raise InputError(
            f"There is {path} but no {beside(image, '.' + other)}; give the {other} file too."
        )
    return tuple(found.values())


def _first_file(image: PathLike, *extensions: str) -> Path | None:
    return next(filter(Path.is_file, (beside(image, ending) for ending in extensions)), None)


def _read_pair(bval: PathLike, bvec: PathLike) -> tuple[NDArray, NDArray]:
    bvals = read_table(bval).values
    if min(bvals.shape) != 1:
        raise InputError(
            f"{bval} has {len(bvals)} rows of {bvals.shape[1]} numbers; "
            "give a bval file, which has one row or one column."
        )
    bvals = bvals.ravel()
    values = _read_directions(bvec)
    layouts = [rows for rows in (values.T, values) if rows.shape[1] in (3, 4)]
    if not layouts:
        raise InputError(
            f"{bvec} has {len(values)} rows of {values.shape[1]} numbers; "
            "give a bvec file, which has three rows or three columns."
        )
    matching = [rows for rows in layouts if len(rows) == len(bvals)]
    if not matching:
        raise InputError(
            f"{bval} has {len(bvals)} b-values but {bvec} has {len(layouts[0])} directions; "
            "give the two files of one series."
        )
    candidates = [rows if rows.shape[1] == 3 else _split_columns(rows)[1] for rows in matching]
    return bvals, max(candidates, key=_count_unit)  # A square table fits both ways; FSL's is first.


def _read_four_columns(path: PathLike) -> tuple[NDArray, NDArray]:
    values = _read_directions(path)
    layouts = [_split_columns(rows) for rows in (values, values.T) if rows.shape[1] == 4]
    if not layouts:
        raise InputError(
            f"{path} has {len(values)} rows of {values.shape[1]} numbers; "
            "give a table with the four columns x, y, z and b, or both a bval and a bvec file."
        )
    bvals, vectors = max(layouts, key=lambda layout: _count_unit(layout[1]))
    if len(bvals) > 4 and np.all(np.diff(bvals) == 1):
        raise InputError(f"{path} has row numbers in place of b-values; give a table with b.")
    return bvals, vectors


def _read_directions(path: PathLike) -> NDArray:
    """Read a table, with columns that its header calls x, y and z in that order."""
    table = read_table(path)
    labels = [re.sub(r"^(g|bvec|dir)?_?", "", word.lower()) for word in table.header]
    values = table.values
    if len(labels) == values.shape[1] and {"x", "y", "z"} <= set(labels):
        named = [labels.index(axis) for axis in "xyz"]
        return values[:, named + [i for i in range(len(labels)) if i not in named]]
    return values


def _split_columns(rows: NDArray) -> tuple[NDArray, NDArray]:
    """Return the b-values, which are the larger of the outer columns, and the vectors."""
    first, last = np.nan_to_num(np.abs(rows[:, [0, 3]])).max(axis=0)
    b_first = first > last and first > 1 + _NORM_TOLERANCE
    return (rows[:, 0], rows[:, 1:]) if b_first else (rows[:, 3], rows[:, :3])


def _norms(vectors: NDArray) -> NDArray:
    return np.linalg.norm(np.clip(vectors, -1e6, 1e6), axis=1)


def _count_unit(vectors: NDArray) -> int:
    norms = np.nan_to_num(_norms(vectors))
    return int(np.sum((np.abs(norms - 1) <= _NORM_TOLERANCE) | (norms == 0)))


def check_bvals(path: PathLike, bvals: NDArray, vectors: NDArray) -> None:
    invalid = np.flatnonzero(~(bvals >= 0))
    if invalid.size:
        raise InputError(
            f"Entry {invalid[0] + 1} of {path} has b={bvals[invalid[0]]:g}; "
            "give b-values from 0 up."
        )
    top = bvals.max()
    if top >= 1e6:
        raise InputError(
            f"{path} has b-values up to {top:g}, so their unit looks like s/m²; "
            "divide them by 1e6 to get s/mm²."
        )
    # A series of b=0 images alone may be labelled 5 or 10, but it does not sample directions.
    if 0.05 < top < 5 or (
        5 <= top <= 30 and count_directions(np.clip(vectors[bvals > 0], -1, 1)) >= 6
    ):
        raise InputError(
            f"{path} has b-values up to only {top:g}, so their unit looks like ms/µm²; "
            "multiply them by 1000 to get s/mm²."
        )


def unit_vectors(
    path: PathLike, bvals: NDArray, vectors: NDArray, b0_threshold: float, rule: str
) -> tuple[NDArray, NDArray]:
    weighted = bvals > b0_threshold
    norms = _norms(vectors)
    missing = np.flatnonzero(weighted & np.isnan(norms))
    if missing.size:
        raise InputError(
            f"Entry {missing[0] + 1} of {path} has NaN for a direction at "
            f"b={bvals[missing[0]]:g}; give the direction, or 0 0 0 for a trace image."
        )
    directed = (norms > _NO_DIRECTION) & (bvals > 0)
    off = np.flatnonzero(weighted & directed & (np.abs(norms - 1) > _NORM_TOLERANCE))
    if off.size and rule == "check":
        raise InputError(
            f"Entry {off[0] + 1} of {path} has a vector of length {norms[off[0]]:.3g}, not 1; set "
            "bvec_norm (--bvec-norm) to normalise to keep b, or to scale to multiply b by the "
            "squared length."
        )
    if rule == "scale":
        bvals = np.where(weighted & directed, bvals * norms**2, bvals)
    units = np.zeros_like(vectors)
    units[directed] = np.clip(vectors[directed], -1e6, 1e6) / norms[directed, None]
    return bvals, units


class ExactTable(GradientTable):
    """A table that keeps its b-values and directions as given, and so can hold trace images.

    DIPY derives both from their product, and its factory refuses a b-value without a direction.
    """

    def __init__(self, bvals: NDArray, bvecs: NDArray, b0_threshold: float) -> None:
        super().__init__(bvals[:, None] * bvecs, b0_threshold=b0_threshold)
        self.bvals, self.bvecs, self.b0s_mask = bvals, bvecs, bvals <= b0_threshold

    def __getitem__(self, index: Any) -> GradientTable:
        """Return the weighted volumes among those at `index`, as DIPY does."""
        rows = np.atleast_1d(np.arange(len(self.bvals))[index])
        if usable_volumes(self)[rows].all():
            return super().__getitem__(index)
        rows = rows[~self.b0s_mask[rows]]
        return ExactTable(self.bvals[rows], self.bvecs[rows], self.b0_threshold)
