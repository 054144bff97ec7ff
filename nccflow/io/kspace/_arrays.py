"""Plain arrays from the files of NumPy, BART and NIfTI, checked against the files' lengths."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike
from nccflow.io._files import reading
from nccflow.io._images import MAX_VALUES, Grid, explain_damage, read_grid
from nccflow.io._text import read_text

BART_DIMENSIONS = 16


def kind_of(path: PathLike) -> str:
    """Return "ismrmrd", "siemens", "bart", "numpy" or "nifti", by the file's extension."""
    kinds = {
        "ismrmrd": (".h5", ".hdf5", ".mrd", ".ismrmrd"),
        "siemens": (".dat",),
        "bart": (".cfl", ".hdr"),
        "numpy": (".npy", ".npz"),
        "nifti": (".nii", ".nii.gz"),
    }
    for kind, extensions in kinds.items():
        if Path(path).name.lower().endswith(extensions):
            return kind
    raise InputError(
        f"{path} is not an ISMRMRD (.h5), Siemens (.dat), BART (.cfl), NumPy (.npy, .npz) or "
        "NIfTI file; convert a vendor's raw data to ISMRMRD."
    )


def bart_pair(path: PathLike) -> list[Path]:
    """Return the header and the values that make up a BART file, or nothing for another file."""
    path = Path(path)
    return [path.with_suffix(x) for x in (".hdr", ".cfl") if path.suffix in (".hdr", ".cfl")]


def read_bart_shape(path: PathLike) -> list[int]:
    """Return the dimensions that the header of a BART file lists."""
    header = Path(path).with_suffix(".hdr")
    lines = [line.strip() for line in read_text(header).splitlines() if line.strip()]
    try:
        shape = [int(word) for word in lines[lines.index("# Dimensions") + 1].split()]
    except (ValueError, IndexError):
        shape = [0]
    if min(shape) < 1 or math.prod(shape[BART_DIMENSIONS:]) > 1:
        raise InputError(f"{header} lists no valid dimensions; give the header that BART wrote.")
    return shape


def read_cfl(path: PathLike) -> NDArray[np.complex64]:
    """Read a BART file into an array with all of BART's 16 dimensions."""
    shape, values = read_bart_shape(path), Path(path).with_suffix(".cfl")
    with reading(values) as file:
        if (size := values.stat().st_size) != 8 * math.prod(shape):
            raise InputError(
                f"{values} has {size:,} bytes but its header describes {8 * math.prod(shape):,}; "
                "copy the two files again."
            )
        array = np.fromfile(file, "<c8")
    return array.reshape((shape + [1] * BART_DIMENSIONS)[:BART_DIMENSIONS], order="F")


def read_numpy(path: PathLike) -> dict[str, NDArray]:
    """Return the arrays of a .npz file by name, or that of a .npy file under the name ""."""
    with reading(path) as file, _explain_numpy(path):
        if not zipfile.is_zipfile(file):
            return {"": np.array(np.lib.format.open_memmap(Path(path), "r"))}
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            return {name: np.asarray(archive[name]) for name in archive.files}


@contextmanager
def _explain_numpy(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (ValueError, EOFError, OSError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} cannot be read, because it is truncated, damaged or holds pickled objects; "
            "save plain arrays with numpy.save or numpy.savez."
        ) from None


def read_nifti(path: PathLike) -> tuple[NDArray, Grid]:
    """Read a NIfTI file with any number of axes."""
    path = Path(path)
    with reading(path), explain_damage(path):
        image = nib.load(path, mmap=False)
        capacity = path.stat().st_size * (1032 if path.suffix.lower() == ".gz" else 1)
        if not isinstance(image, nib.Nifti1Image):
            raise ValueError
        count = math.prod(map(int, image.shape))
        if count > MAX_VALUES or count * image.get_data_dtype().itemsize > capacity:
            raise EOFError
        values = np.asarray(image.dataobj)
    return values, read_grid(path, image, (*image.shape, 1, 1)[:3])
