"""The XML header of an ISMRMRD file: the grids, the diffusion table, and where the image lies."""

from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from nccflow._errors import InputError, warn
from nccflow._names import PathLike

_LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Encoding:
    """One encoding space. `grid` spans the encoded field of view, and `matrix` is what is kept."""

    trajectory: str
    grid: tuple[int, ...]
    matrix: tuple[int, ...]
    voxel_size: NDArray[np.float64]
    centre: tuple[int, int]  # The two phase-encoding counters at the origin of k-space.
    multiband: int
    separate_calibration: bool


@dataclass(frozen=True, eq=False)
class Header:
    """`bvecs` are in RAS, and entry i of the table belongs to value i of `diffusion_counter`."""

    encodings: list[Encoding]
    diffusion_counter: str | None
    bvals: NDArray[np.float64]
    bvecs: NDArray[np.float64]


def parse_header(path: PathLike, text: bytes | str) -> Header:
    try:
        root = ElementTree.fromstring(text)
        entries = root.findall("{*}sequenceParameters/{*}diffusion")
        bvals = np.array([_number(entry, "bvalue") for entry in entries])
        bvecs = [_numbers(entry, "gradientDirection", ("rl", "ap", "fh")) for entry in entries]
        encodings = [_parse_encoding(element) for element in root.findall("{*}encoding")]
    except (ElementTree.ParseError, ValueError, OverflowError):
        encodings = []
    if not encodings:
        raise InputError(
            f"The ISMRMRD header of {path} is damaged or lacks a matrix size or field of view; "
            "convert the raw data again."
        )
    counter = _text(root, "sequenceParameters/diffusionDimension") or None
    return Header(encodings, counter, bvals, np.reshape(bvecs, (-1, 3)) * _LPS_TO_RAS)


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext("/".join("{*}" + name for name in path.split("/")), "").strip()


def _number(element: ElementTree.Element, path: str, default: float = np.nan) -> float:
    value = float(_text(element, path) or default)
    if not np.isfinite(value):
        raise ValueError(path)
    return value


def _numbers(element: ElementTree.Element, path: str, names: tuple[str, ...]) -> NDArray:
    return np.array([_number(element, f"{path}/{name}") for name in names])


def _parse_encoding(element: ElementTree.Element) -> Encoding:
    encoded, encoded_fov, wanted, wanted_fov = (
        _numbers(element, f"{space}/{entry}", ("x", "y", "z"))
        for space in ("encodedSpace", "reconSpace")
        for entry in ("matrixSize", "fieldOfView_mm")
    )
    if min(*encoded, *wanted) < 1 or min(*encoded_fov, *wanted_fov) <= 0:
        raise ValueError("size")
    # A finer grid is asked for by a reduced phase resolution, or by partial Fourier.
    grid = np.where(encoded > 1, np.maximum(encoded, np.rint(encoded_fov * wanted / wanted_fov)), 1)
    voxel_size = encoded_fov / grid
    matrix = np.clip(np.rint(wanted_fov / voxel_size), 1, grid)
    line, partition = (
        int(_number(element, f"encodingLimits/kspace_encoding_step_{n}/center", encoded[n] // 2))
        for n in (1, 2)
    )
    return Encoding(
        _text(element, "trajectory"),
        tuple(map(int, grid)),
        tuple(map(int, matrix)),
        voxel_size,
        (line, partition),
        int(_number(element, "parallelImaging/multiband/multiband_factor", 1)),
        _text(element, "parallelImaging/calibrationMode") in ("separate", "external"),
    )


def locate(path: PathLike, heads: NDArray, encoding: Encoding) -> tuple[NDArray, NDArray, bool]:
    """Return the slice counters in spatial order, the affine, and whether the file orients it."""
    slices, first = np.unique(heads["idx"]["slice"], return_index=True)
    frames = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=-1)
    frame = frames[0].astype(float)
    oriented = bool(np.allclose(frame.T @ frame, np.eye(3), atol=1e-2))
    if not oriented:
        warn("The file does not orient its image, so its axes are taken to be LPS.")
        frame = np.eye(3)
    elif not np.allclose(frames, frames[0], atol=1e-3):
        raise InputError(f"The slices of {path} are not parallel; put each stack in its own file.")
    positions = np.nan_to_num(heads["position"][first].astype(float))
    order = np.argsort(positions @ frame[:, 2], kind="stable")
    axes = frame * encoding.voxel_size
    steps = np.diff(positions[order], axis=0)
    if steps.any():
        axes[:, 2] = steps.mean(axis=0)
        uneven = np.abs(steps - axes[:, 2]).max() > 0.02 * np.linalg.norm(axes[:, 2])
        if uneven or abs(axes[:, 2] @ frame[:, 2]) < 1e-3:
            raise InputError(
                f"The slices of {path} are unevenly spaced, which a NIfTI image cannot show; "
                "put each stack in its own file."
            )
    affine = np.eye(4)
    affine[:3, :3] = axes
    affine[:3, 3] = positions[order[0]] - axes @ (np.array(encoding.matrix) // 2)
    affine[:3] *= _LPS_TO_RAS[:, None]
    return slices[order], affine, oriented
