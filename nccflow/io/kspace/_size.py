"""The size of a reconstruction, from the header of its k-space file."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import nibabel as nib
import numpy as np

from nccflow.core import InputError
from nccflow.io._images import explain_damage
from nccflow.io.kspace._arrays import kind_of, read_bart_shape
from nccflow.io.kspace._kspace import _BART_AXES, _NIFTI_AXES, _NUMPY_AXES
from nccflow.io.kspace._scanner import FORMATS, open_measurements
from nccflow.io.kspace._sorting import sort_readouts


class KSpaceSize(NamedTuple):
    """`points` are the samples or the pixels of one image, whichever are more.

    `slices_apart` is the number of slices if they are read one at a time, and otherwise 1.
    """

    coils: int
    points: int
    images: int
    slices_apart: int = 1


def peek_kspace(
    path: str, axes: str | None, shape: Sequence[int] | None, *, has_table: bool = False
) -> KSpaceSize:
    """Size up a file that `read_kspace` would read with these arguments, without its samples."""
    kind = kind_of(path)
    if kind in FORMATS:
        return _peek_scan(path, has_table)
    try:
        with explain_damage(Path(path)):
            if kind == "bart":
                sizes = read_bart_shape(path)
                axes = "".join(_BART_AXES.get(index, "v") for index in range(len(sizes)))
            elif kind == "nifti":
                image: Any = nib.load(path)
                sizes, axes = image.shape, axes or _NIFTI_AXES
            else:
                sizes, shape = _peek_numpy(path, shape)
                axes = axes or _NUMPY_AXES[len(sizes)]
    except (KeyError, IndexError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} does not describe k-space; check the file.") from None

    def count(letters: str) -> int:
        return math.prod(int(n) for n, x in zip(sizes, axes, strict=False) if x in letters)

    points = max(count("xyz"), math.prod(shape or ()))
    return KSpaceSize(count("c"), points, count("sv"))


def _peek_numpy(path: str, shape: Sequence[int] | None) -> tuple[Any, Sequence[int] | None]:
    def stored_shape(file: IO[bytes]) -> tuple[int, ...]:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)[0]
        return np.lib.format.read_array_header_2_0(file)[0]

    if not zipfile.is_zipfile(path):
        with Path(path).open("rb") as file:
            return stored_shape(file), shape
    with np.load(path) as archive:
        if shape is None and "shape" in archive:
            shape = np.ravel(archive["shape"]).tolist()
        name = "kspace" if "kspace" in archive else archive.files[0]
        with archive.zip.open(f"{name}.npy") as file:
            return stored_shape(file), shape


def _peek_scan(path: str, has_table: bool) -> KSpaceSize:
    layout = sort_readouts(open_measurements(path)[-1], has_table)
    lines, encoding = layout.lines, layout.encoding
    n_slices = len(np.unique(lines["slice"]))
    images = layout.n_volumes * n_slices
    points = math.prod(encoding.matrix[:1] + encoding.grid[1:] if layout.is_epi else encoding.grid)
    if not layout.is_cartesian:
        points = max(points, int(lines["length"].sum(dtype=int)) // images)
    apart = n_slices if layout.is_cartesian else 1
    return KSpaceSize(int(lines["channels"][0]), points, images, apart)
