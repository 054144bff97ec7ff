"""The size of a reconstruction, from the header of its k-space file."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import nibabel as nib
import numpy as np

from nccflow._errors import InputError
from nccflow.io import explain_damage
from nccflow.rawdata._arrays import kind_of, read_bart_shape
from nccflow.rawdata._ismrmrd_header import parse_header
from nccflow.rawdata._kspace import _BART_AXES, _NIFTI_AXES, _NUMPY_AXES


class KSpaceSize(NamedTuple):
    """`points` are the samples or the pixels of one image, whichever are more."""

    coils: int
    points: int
    images: int


def peek_kspace(path: str, axes: str | None, shape: Sequence[int] | None) -> KSpaceSize:
    """Size up a file that `read_kspace` would read with these arguments, without its samples."""
    kind = kind_of(path)
    try:
        with explain_damage(Path(path)):
            if kind == "ismrmrd":
                return _peek_ismrmrd(path)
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


def _peek_ismrmrd(path: str) -> KSpaceSize:
    with h5py.File(path, "r", locking=False) as file:
        (group,) = [g for g in file.values() if isinstance(g, h5py.Group) and "xml" in g]
        header, heads = parse_header(path, group["xml"][0]), group["data"].fields("head")[:]
    counters = heads["idx"]
    names = {"slice", "contrast", "phase", "repetition", "set", header.diffusion_counter}
    columns = [counters[name] for name in counters.dtype.names if name in names]
    images = len(np.unique(np.column_stack([*columns, counters["user"]]), axis=0))
    grid = header.encodings[0].grid
    points = max(math.prod(grid), int(heads["number_of_samples"].sum(dtype=int)) // images)
    return KSpaceSize(int(heads["active_channels"].max()), points, images)
