"""k-space from any supported file, with the files that describe its sampling, coils and noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.core import B0_THRESHOLD, InputError, PathLike, warn
from nccflow.io._frames import is_valid_affine
from nccflow.io._gradients import find_gradients, read_gradients
from nccflow.io.kspace._acquisition import KSpace
from nccflow.io.kspace._arrays import kind_of, read_cfl, read_nifti, read_numpy
from nccflow.io.kspace._scanner import FORMATS, open_scan, read_noise

_ORDER = "cxyzsv"  # Coils, up to three encoded axes, slices and volumes.
_NUMPY_AXES = {2: "xy", 3: "cxy", 4: "cxyz", 5: "cxysv", 6: "cxyzsv"}
_NIFTI_AXES = "xysvc"
_BART_AXES = {0: "x", 1: "y", 2: "z", 3: "c", 13: "s"}
_BART_MAPS = 4
_ENTRIES = ("sampling", "trajectory", "shape", "coil_maps", "noise_scan", "affine")
_MAX_COILS = 128


def read_kspace(
    path: PathLike,
    *,
    axes: str | None = None,
    sampling: PathLike | None = None,
    trajectory: PathLike | None = None,
    shape: Sequence[int] | None = None,
    coil_maps: PathLike | None = None,
    noise_scan: PathLike | None = None,
    voxel_size: Sequence[float] | None = None,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    grad: PathLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
    bvec_norm: str = "check",
) -> KSpace:
    """Read ISMRMRD, Siemens, BART, NumPy or complex NIfTI k-space.

    The lines of EPI come evenly sampled, and with their ghost corrected.

    Parameters
    ----------
    axes
        One letter for each axis of a NumPy or NIfTI array: c for coils, x, y and z for encoded
        axes, s for slices and v for volumes.
    sampling, trajectory, coil_maps, noise_scan
        NumPy, BART or NIfTI files with these arguments of `nccflow.reconstruct`. A NumPy mask or
        NumPy maps follow `axes`. The noise may also be in an ISMRMRD or Siemens file.
    shape
        The image's shape, for a trajectory. One in a BART file implies it.
    voxel_size
        In millimetres, for a file without geometry.
    bval, bvec, grad, b0_threshold, bvec_norm
        The gradient table. By default it is that beside the file, or else that of its header.
    """
    kspace = open_kspace(
        path,
        axes=axes,
        sampling=sampling,
        trajectory=trajectory,
        shape=shape,
        coil_maps=coil_maps,
        noise_scan=noise_scan,
        voxel_size=voxel_size,
        bval=bval,
        bvec=bvec,
        grad=grad,
        b0_threshold=b0_threshold,
        bvec_norm=bvec_norm,
    )
    if "calibration" in kspace.arguments:
        kspace.arguments["calibration"] = np.asarray(kspace.arguments["calibration"])[..., 0]
    return replace(kspace, data=np.asarray(kspace.data))


def open_kspace(
    path: PathLike,
    *,
    axes: str | None = None,
    sampling: PathLike | None = None,
    trajectory: PathLike | None = None,
    shape: Sequence[int] | None = None,
    coil_maps: PathLike | None = None,
    noise_scan: PathLike | None = None,
    voxel_size: Sequence[float] | None = None,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    grad: PathLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
    bvec_norm: str = "check",
) -> KSpace:
    """Like `read_kspace`, but a scanner's Cartesian `data` and calibration come as `Slices`."""
    kind = kind_of(path)
    if axes is not None and kind in (*FORMATS, "bart"):
        raise InputError(f"{path} names its own axes; leave out axes (--axes).")
    tables = find_gradients(path, bval, bvec, grad)
    if kind in FORMATS:
        if any(value is not None for value in (sampling, trajectory, shape, voxel_size)):
            raise InputError(
                f"{path} describes its own sampling and geometry; "
                "leave out sampling, trajectory, shape and voxel size."
            )
        kspace = open_scan(path, b0_threshold, has_table=bool(tables))
        if coil_maps is not None:
            kspace.arguments["coil_maps"] = _read_coils_first(coil_maps)
    else:
        kspace = _read_array(path, axes, sampling, trajectory, shape, coil_maps)
    if voxel_size is not None:
        if kspace.oriented or np.shape(voxel_size) != (3,) or not min(voxel_size) > 0:
            raise InputError(
                f"The voxel size {voxel_size} does not suit {path}; give three positive sizes, "
                "and only for a file without geometry."
            )
        kspace = replace(kspace, affine=kspace.affine @ np.diag([*voxel_size, 1]))
    if noise_scan is not None and kind_of(noise_scan) in FORMATS:
        kspace.arguments["noise_scan"] = read_noise(noise_scan, kspace.data.shape[0])
    elif noise_scan is not None:
        kspace.arguments["noise_scan"] = _read_coils_first(noise_scan)
    if tables:
        gtab = read_gradients(
            *tables,
            affine=kspace.affine,
            b0_threshold=b0_threshold,
            bvec_norm=bvec_norm,
            n_volumes=kspace.data.shape[-1],
        )
        kspace = replace(kspace, gtab=gtab)
    return kspace


def _read_array(
    path: PathLike,
    axes: str | None,
    sampling: PathLike | None,
    trajectory: PathLike | None,
    shape: Sequence[int] | None,
    coil_maps: PathLike | None,
) -> KSpace:
    kind, stated = kind_of(path), axes
    entries: dict[str, Any] = {}
    if kind == "bart":
        values, axes = _read_bart(path)
    elif kind == "nifti":
        values, grid = read_nifti(path)
        entries["affine"] = grid.affine
        axes = axes or _nifti_axes(path, values)
    else:
        values, entries = _split_archive(path)
    if values.dtype.kind != "c" or values.size == 0:
        raise InputError(
            f"{path} holds {values.size} values of type {values.dtype}, so it is not k-space; "
            "give complex samples."
        )
    if trajectory is not None:
        entries["trajectory"] = _read_trajectory(trajectory)
    if shape is not None:
        entries["shape"] = shape
    elif "shape" not in entries and trajectory is not None and kind_of(trajectory) == "bart":
        entries["shape"] = _implied_shape(trajectory, entries["trajectory"])
    points = entries.get("trajectory")
    if points is not None:
        axes = axes or _sample_axes(values.ndim, points.ndim - 1)
    axes = axes or _NUMPY_AXES.get(values.ndim, "")
    data = _arrange(path, values, axes)
    guessed = kind == "numpy" and stated is None and points is None
    if len(data) > _MAX_COILS or (guessed and _coils_look_encoded(data)):
        raise InputError(
            f"{path} of shape {values.shape} would have {len(data)} coils; "
            "give the order of its axes (--axes), such as xyc."
        )
    if sampling is not None:
        entries["sampling"] = _read_sampling(sampling, axes)
    elif "sampling" in entries:
        entries["sampling"] = _like_kspace(path, entries["sampling"], axes)
    if coil_maps is not None:
        entries["coil_maps"] = _read_coils_first(coil_maps)
    if points is None:
        _warn_of_an_image(path, data)
        if stated and "coil_maps" in entries and kind_of(coil_maps or path) == "numpy":
            entries["coil_maps"] = _like_coils(path, entries["coil_maps"], axes, data)
    else:
        samples = [n for n in data.shape[1:-2] if n > 1]
        data = data.reshape(len(data), *samples, *data.shape[-2:])
        entries["trajectory"] = points.squeeze()
    if "shape" in entries:
        entries["shape"] = tuple(np.ravel(entries["shape"]).tolist())
    affine = entries.pop("affine", None)
    if affine is None:
        return KSpace(data, entries)
    if affine.dtype.kind not in "fiu" or not is_valid_affine(affine):
        raise InputError(f"The affine in {path} is not an invertible 4 x 4 matrix; repair it.")
    return KSpace(data, entries, affine.astype(float), oriented=True)


def _arrange(path: PathLike, values: NDArray, axes: str) -> NDArray:
    """Return (coils, x, y, slices, volumes), with z after y if it is longer than 1."""
    if len(axes) != values.ndim or len(set(axes) & set(_ORDER)) != len(axes):
        raise InputError(
            f"{path} has shape {values.shape}, which the axes {axes!r} do not describe; give "
            "axes (--axes) as one of c (coil), x, y, z, s (slice) or v (volume) for each."
        )
    named = axes + "".join(letter for letter in _ORDER if letter not in axes)
    values = values.reshape(values.shape + (1,) * (len(named) - len(axes)))
    values = values.transpose([named.index(letter) for letter in _ORDER])
    sizes: dict[str, int] = dict(zip(_ORDER, values.shape, strict=True))
    if sizes["z"] > 1 and sizes["s"] > 1:
        raise InputError(f"{path} has several 3-D slabs; put each in a file of its own.")
    return values if sizes["z"] > 1 else values[:, :, :, 0]


def _read_bart(path: PathLike) -> tuple[NDArray, str]:
    """Take any one dimension that is not space, coil or slice for the volumes."""
    values = read_cfl(path)
    others = [d for d, n in enumerate(values.shape) if n > 1 and d not in _BART_AXES]
    if len(others) > 1 or _BART_MAPS in others:
        raise InputError(
            f"{path} uses BART's dimensions {others}; give one set of maps, and keep volumes in "
            "dimension 10 and slices in dimension 13."
        )
    letters = dict(sorted({**_BART_AXES, **dict.fromkeys(others, "v")}.items()))
    return values.reshape([values.shape[d] for d in letters]), "".join(letters.values())


def _nifti_axes(path: PathLike, values: NDArray) -> str:
    if values.ndim >= 3 and values.dtype.kind == "c" and _peaks_at_centre(values, 2):
        raise InputError(
            f"The third axis of {path} peaks at its centre, as if it were encoded; give axes "
            "(--axes), starting with xyz if it is, or with xys if it holds slices."
        )
    return _NIFTI_AXES[: values.ndim]


def _peaks_at_centre(values: NDArray, axis: int) -> bool:
    if values.shape[axis] < 4 or values.size == 0:
        return False
    peaks = np.array([np.abs(plane).max() for plane in np.moveaxis(values, axis, 0)])
    return bool(peaks[len(peaks) // 2] > 4 * np.median(peaks))


def _coils_look_encoded(data: NDArray) -> bool:
    """One strong coil can make a peak too, so the axis must also be as long as an encoded one."""
    return any(1 < n <= len(data) for n in data.shape[1:-2]) and _peaks_at_centre(data, 0)


def _warn_of_an_image(path: PathLike, data: NDArray) -> None:
    """The energy of k-space lies in few points and that of an image in many; compare the two."""

    def concentration(values: NDArray) -> float:
        power = np.abs(values).astype(float) ** 2
        return float(np.sum((power / power.sum()) ** 2))

    sample = data[0, ..., data.shape[-2] // 2, 0]
    with np.errstate(all="ignore"):  # Zeros and NaN are refused later, by name.
        sample = (sample / np.abs(sample).max()).astype(np.complex64)
        own, other = concentration(sample), concentration(np.fft.ifftn(sample))
    is_flat = own * np.count_nonzero(sample) < 1.05  # The k-space of a point.
    if other > 10 * own and not is_flat:
        warn(
            f"{Path(path).name} looks like an image and not like k-space; "
            "if it is one, the result is wrong, and nccflow denoise is the command for it."
        )


def _split_archive(path: PathLike) -> tuple[NDArray, dict[str, Any]]:
    arrays = read_numpy(path)
    if len(arrays) == 1:
        return arrays.popitem()[1], {}
    if "kspace" not in arrays:
        raise InputError(f"{path} holds {sorted(arrays)}; call the array of samples kspace.")
    values = arrays.pop("kspace")
    if unknown := sorted(set(arrays) - set(_ENTRIES)):
        warn(
            f"The arrays {unknown} are ignored; beside kspace, only {_ENTRIES} are read. "
            "Rename them if they are meant to be used."
        )
    return values, {name: arrays[name] for name in _ENTRIES if name in arrays}


def _read_one(path: PathLike) -> NDArray:
    if kind_of(path) == "numpy" and len(arrays := read_numpy(path)) == 1:
        return arrays.popitem()[1]
    raise InputError(f"{path} does not hold one plain array; give a .npy or .cfl file.")


def _read_coils_first(path: PathLike) -> NDArray:
    """Read (coils, *grid, slices). A NIfTI file with more than three axes has the coils last."""
    if kind_of(path) == "bart":
        values = _arrange(path, *_read_bart(path))
        return values[..., 0] if values.shape[-1] == 1 else values
    if kind_of(path) == "nifti":
        values = read_nifti(path)[0]
        return np.moveaxis(values, -1, 0) if values.ndim > 3 else values[None]
    return _read_one(path)


def _read_sampling(path: PathLike, axes: str) -> NDArray:
    if kind_of(path) == "bart":
        return _arrange(path, *_read_bart(path))[0]
    values = read_nifti(path)[0] if kind_of(path) == "nifti" else _read_one(path)
    return _like_kspace(path, values, axes)


def _like_kspace(path: PathLike, mask: NDArray, axes: str) -> NDArray:
    """Arrange a mask that has the axes of k-space, with or without the coils; pass on others."""
    for letters in (axes, axes.replace("c", "")):
        if mask.ndim == len(letters):
            return _arrange(path, mask, letters)[0]
    return mask


def _like_coils(path: PathLike, maps: NDArray, axes: str, data: NDArray) -> NDArray:
    """Arrange maps that have the axes of k-space, less volumes or slices too; pass on others."""
    for letters in (axes, axes.replace("v", ""), axes.replace("v", "").replace("s", "")):
        if maps.ndim == len(letters):
            arranged = _arrange(path, maps, letters)
            if arranged.shape[:-2] == data.shape[:-2] and arranged.shape[-1] == 1:
                return arranged[..., 0]
    return maps


def _read_trajectory(path: PathLike) -> NDArray:
    if kind_of(path) != "bart":
        return _read_one(path)
    points = read_cfl(path)
    if len(points) != 3 or math.prod(points.shape[3:]) > 1:
        raise InputError(
            f"{path} has dimensions {points.squeeze().shape}; give a trajectory of "
            "(3, samples, lines) that all slices and volumes share."
        )
    return np.moveaxis(points.reshape(points.shape[:3]), 0, -1)


def _sample_axes(ndim: int, n_sample_axes: int) -> str:
    samples = "xyz"[:n_sample_axes]
    return {0: samples, 1: "c" + samples, 3: f"c{samples}sv"}.get(ndim - n_sample_axes, "")


def _implied_shape(path: PathLike, points: NDArray) -> list[int]:
    """BART counts in cycles per field of view, so a trajectory reaches half the image's size."""
    reach = np.abs(points.real).max(axis=(0, 1))
    if not math.pi + 0.1 < reach.max() < math.inf:
        raise InputError(
            f"{path} reaches {reach.max():.4g}, so it is not in BART's cycles per field of view; "
            "give the image's shape (--shape)."
        )
    return [2 * math.ceil(k - 1e-3) for k in reach if k > 1e-3]
