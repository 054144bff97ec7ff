"""NIfTI images: checked before they are read, and written with nothing inherited but the grid."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, PathLike, note, warn
from nccflow.io._files import reading, write_blocks
from nccflow.io._formats import refuse_other_formats
from nccflow.io._frames import is_valid_affine
from nccflow.kernels import binarise, copy_into, map_items

MAX_VOXELS = 2**28
MAX_VOLUMES = 10_000
MAX_VALUES = 2**34

_DEFLATE_RATIO = 1032  # No gzip file holds more bytes than this many times its size.
_SAME_PLACE = 0.02  # Grids that differ by less than this, in voxels, are the same.
_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}  # By NIfTI's code, with their millimetres.
_VOXEL_SIZES = (0.005, 100.0)  # In mm. Beyond these, the header's unit is a mistake.
_CACHE_LINE = 16  # The float32 values in a cache line.
_READ_ERRORS: tuple[Any, ...] = (
    EOFError,
    HeaderDataError,
    ImageFileError,
    OSError,
    OverflowError,
    ValueError,
    isal_zlib.error,
    zlib.error,
)


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the voxels of an image are: its spatial shape and affine in mm, with NIfTI's codes."""

    shape: tuple[int, ...]
    affine: NDArray[np.float64]
    space_code: int = 1
    units_code: int = 10  # Millimetres and seconds.
    time_step: float = 1.0
    unit: float = 1.0
    """The millimetres in one unit of the file's affine, which is written back in that unit."""

    @property
    def voxel_size(self) -> tuple[float, ...]:
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image whose header has been checked, and whose values have not been read."""

    path: Path
    grid: Grid
    n_volumes: int
    description: str
    _proxy: nib.arrayproxy.ArrayProxy
    slice_axis: int | None = None
    """The axis across the slices, if the header names it."""

    @property
    def is_complex(self) -> bool:
        return bool(self._proxy.dtype.kind == "c")

    def read(self) -> NDArray:
        """Return the scaled values as (x, y, z, volumes) float32, or complex64, in Fortran order.

        Volumes are converted one by one, so the series is in memory only once.
        """
        proxy, count = self._proxy, math.prod(self.grid.shape)
        try:
            volumes = np.empty((self.n_volumes, count), "c8" if self.is_complex else "f4")
        except MemoryError:
            raise InputError(
                f"{self.path} does not fit in memory; crop it, or use a larger machine."
            ) from None
        scaled = (proxy.slope, proxy.inter) != (1, 0)
        buffer = np.empty(count, proxy.dtype) if scaled or proxy.dtype != volumes.dtype else None
        with reading(self.path) as raw, explain_damage(self.path), np.errstate(all="ignore"):
            file = igzip.IGzipFile(fileobj=raw) if _is_gzip(self.path) else raw
            file.read(proxy.offset)
            for volume in volumes:
                stored = volume if buffer is None else buffer
                if file.readinto(stored.view(np.uint8).data) != stored.nbytes:  # type: ignore[union-attr]
                    raise EOFError
                if scaled:
                    volume[:] = stored * np.float64(proxy.slope) + proxy.inter
                elif stored is not volume:
                    volume[:] = stored
            file.read(1)  # gzip compares its checksum at the end of the stream.
        return volumes.T.reshape((*self.grid.shape, self.n_volumes), order="F")


def open_image(path: PathLike) -> ImageFile:
    """Check the header of a .nii or .nii.gz file against the size limits and the file's length."""
    path = Path(path)
    is_nifti = path.name.lower().endswith((".nii", ".nii.gz"))
    if not is_nifti and path.exists():
        refuse_other_formats(path)
    with reading(path):
        if not is_nifti:
            raise InputError(f"{path} is not a .nii or .nii.gz file; convert it to NIfTI.")
    with explain_damage(path), np.errstate(all="ignore"):
        image = nib.load(path)
    if not isinstance(image, nib.Nifti1Image) or image.get_data_dtype().kind not in "fiuc":
        raise InputError(f"{path} does not hold a grid of numbers; give a scalar NIfTI image.")
    shape = (*map(int, image.shape), 1, 1, 1)
    if min(shape) < 1 or sum(n > 1 for n in shape[3:]) > 1:
        raise InputError(f"{path} has shape {image.shape}; give a 3-D image or a 4-D series.")
    n_voxels, n_volumes = math.prod(shape[:3]), math.prod(shape[3:])
    if n_voxels > MAX_VOXELS or n_volumes > MAX_VOLUMES or n_voxels * n_volumes > MAX_VALUES:
        raise InputError(
            f"The header of {path} claims shape {image.shape}, too large for the limits of "
            f"{MAX_VOXELS:,} voxels, {MAX_VOLUMES:,} volumes and {MAX_VALUES:,} values; "
            "check the file, or crop the image."
        )
    proxy = image.dataobj
    assert isinstance(proxy, nib.arrayproxy.ArrayProxy)
    capacity = path.stat().st_size * (_DEFLATE_RATIO if _is_gzip(path) else 1)
    if proxy.offset + n_voxels * n_volumes * proxy.dtype.itemsize > capacity:
        raise InputError(
            f"{path} is truncated, too short for the shape {image.shape} in its header; "
            "copy or convert it again."
        )
    description = image.header["descrip"].item().decode("latin-1")
    grid, slice_axis = read_grid(path, image, shape[:3]), image.header.get_dim_info()[2]
    return ImageFile(path, grid, n_volumes, description, proxy, slice_axis)


def load_on_grid(path: PathLike, grid: Grid) -> NDArray:
    """Read (x, y, z, volumes) values that lie on `grid`, in whatever order their axes are."""
    image = open_image(path)
    # A tool that made a mask may have copied the series' affine, and not its unit.
    affines = image.grid.affine, _scaled(image.grid.affine, grid.unit / image.grid.unit)
    options = [np.linalg.solve(grid.affine, affine) for affine in affines]
    to_grid = min(options, key=lambda transform: abs(np.linalg.slogdet(transform)[1]))
    orientation = nib.io_orientation(to_grid)
    order = np.argsort(orientation[:, 0])
    shape = tuple(image.grid.shape[axis] for axis in order)
    if shape != grid.shape:
        raise InputError(
            f"{path} has shape {image.grid.shape} but the series has shape {grid.shape}; "
            "resample it to the grid of the series."
        )
    to_grid = to_grid @ nib.orientations.inv_ornt_aff(orientation, image.grid.shape)
    if (distance := _largest_shift(to_grid, shape)) > _SAME_PLACE:
        raise InputError(
            f"{path} lies up to {distance:.2g} voxels off the grid of the series; "
            "resample it to that grid."
        )
    return nib.apply_orientation(image.read(), orientation)


def load_map(path: PathLike, grid: Grid) -> NDArray[np.float32]:
    """Read one real volume that lies on `grid`."""
    values = load_on_grid(path, grid)
    if values.shape[3] != 1 or np.iscomplexobj(values):
        raise InputError(
            f"{path} has {values.shape[3]} {values.dtype} volumes; give one real 3-D image."
        )
    return values[..., 0]


def load_mask(path: PathLike, grid: Grid) -> NDArray[np.bool_]:
    """Read a mask that lies on `grid`; see `binarise` for the voxels that it holds."""
    mask = binarise(load_map(path, grid), f"The mask {Path(path).name}")
    if not mask.any():
        raise InputError(f"The mask {path} is empty; give one that covers the object, or none.")
    return mask


def save_image(
    path: PathLike,
    data: ArrayLike,
    grid: Grid,
    *,
    description: str = "",
    intent: tuple[str, tuple[float, ...]] | None = None,
    num_threads: int | None = None,
) -> None:
    """Write a .nii or .nii.gz file atomically and without scaling.

    Booleans become uint8, real numbers float32 and complex numbers complex64. Integers of up to
    32 bits keep their type, and longer ones become int32. `intent` is a NIfTI intent and its
    parameters, such as `("symmetric matrix", (3,))`.
    """
    values = np.asarray(data)
    if values.shape[:3] != grid.shape:
        raise ValueError(f"Values of shape {values.shape} do not lie on a grid of {grid.shape}.")
    integer = values.dtype if values.itemsize <= 4 else "i4"
    dtype = np.dtype({"b": "u1", "f": "f4", "c": "c8"}.get(values.dtype.kind, integer))
    header = nib.Nifti1Header() if max(values.shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(values.shape)
    header.set_data_dtype(dtype)
    affine = _scaled(grid.affine, 1 / grid.unit)
    header.set_sform(affine, grid.space_code)
    header.set_qform(affine, grid.space_code)
    if _largest_shift(np.linalg.solve(affine, header.get_qform()), grid.shape) > _SAME_PLACE:
        header["qform_code"] = 0  # A qform cannot hold shear.
    header["pixdim"][4] = grid.time_step
    header["xyzt_units"] = grid.units_code
    header["descrip"] = description.encode()
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    if intent is not None:
        header.set_intent(*intent)
    volumes = _volume_bytes(values, dtype.newbyteorder("="), num_threads)
    blocks = chain([header.binaryblock + bytes(4)], volumes)
    write_blocks(path, blocks, gzip=_is_gzip(path), num_threads=num_threads)


def _volume_bytes(values: NDArray, dtype: np.dtype, num_threads: int | None) -> Iterator[Any]:
    """Yield the bytes of each volume in the order of a file.

    Where a voxel's values are neighbours in memory, a cache line's worth of volumes is transposed
    at once.
    """

    def transpose(source: NDArray, target: NDArray, y: int) -> None:
        copy_into(target[:, y], source[:, y])

    series = values.reshape((*values.shape[:3], -1), order="F")
    for first in range(0, series.shape[3], _CACHE_LINE):
        group = series[..., first : first + _CACHE_LINE]
        if not group.flags.f_contiguous:
            source, group = group, np.empty(group.shape, dtype, "F")
            map_items(partial(transpose, source, group), range(group.shape[1]), num_threads)
        for volume in group.T:
            yield volume.astype(dtype, copy=False).reshape(-1).view(np.uint8).data


def _is_gzip(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".gz"


@contextmanager
def explain_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _READ_ERRORS:
        raise InputError(
            f"{path} cannot be read, because it is truncated, damaged or not a NIfTI image; "
            "copy or convert it again."
        ) from None


@np.errstate(all="ignore")
def read_grid(path: Path, image: nib.Nifti1Image, shape: tuple[int, ...]) -> Grid:
    header, affine = image.header, np.array(image.affine)
    if not is_valid_affine(affine):
        raise InputError(f"The affine of {path} is singular or not finite; repair its header.")
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    if sform_code and qform_code:
        try:
            change = np.linalg.solve(affine, header.get_qform())
            shift, is_mirrored = _largest_shift(change, shape), np.linalg.det(change) < 0
        except (HeaderDataError, ValueError):
            shift, is_mirrored = np.inf, False
        if is_mirrored:
            warn(
                f"The qform and the sform of {path.name} are mirror images of each other, so left "
                "and right are in doubt, in the image and in the fibre directions; the sform is "
                "used. Check the sides against a landmark, or convert the scan again."
            )
        elif not shift <= 10 * _SAME_PLACE:  # The quaternion is coarse near a half turn.
            warn(
                f"The qform and the sform of {path.name} disagree; the sform is used. Check the "
                "image's position in a viewer, since the fibre directions follow it."
            )
    elif not sform_code and not qform_code:
        warn(
            f"{path.name} has neither a qform nor an sform; its axes are taken to be LAS, so left "
            "and right are a guess. Convert the scan again."
        )
    step, unit = float(header["pixdim"][4]), _millimetres(path, int(header["xyzt_units"]), affine)
    return Grid(
        shape,
        _scaled(affine, unit),
        sform_code or qform_code or 2,
        int(header["xyzt_units"]),
        step if 0 < step < np.inf else 1.0,
        unit,
    )


def _millimetres(path: Path, code: int, affine: NDArray) -> float:
    """Return the length of the header's unit, unless no scanner has such voxels."""
    name, unit = _UNITS.get(code % 8, ("", 1.0))
    size = float(np.linalg.norm(affine[:3, :3], axis=0).min())
    if name and not _VOXEL_SIZES[0] < size * unit < _VOXEL_SIZES[1]:
        note(
            f"The header of {path.name} gives a voxel size of {size:g} {name}, which is taken to "
            "mean millimetres; correct its xyzt_units."
        )
        return 1.0
    return unit


def _scaled(affine: NDArray, factor: float) -> NDArray:
    return np.diag([factor, factor, factor, 1.0]) @ affine


def _largest_shift(transform: NDArray, shape: tuple[int, ...]) -> float:
    """Return how far a voxel-to-voxel `transform` moves the corners of a grid."""
    corners = np.array(list(np.ndindex(2, 2, 2))) * shape - 0.5
    return float(np.abs(nib.affines.apply_affine(transform, corners) - corners).max())
