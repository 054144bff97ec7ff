"""The k-space of a scanner's raw file, in stages: readouts, their sorting, and their grid."""

from dataclasses import replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike, note, warn
from nccflow.io._gradients import ExactTable, check_bvals, convert_frame, unit_vectors
from nccflow.io.kspace._acquisition import KSpace, Slices, central
from nccflow.io.kspace._arrays import kind_of
from nccflow.io.kspace._epi import LEAST_BLOCK
from nccflow.io.kspace._geometry import LPS_TO_RAS, describe_train, locate, matching_slices
from nccflow.io.kspace._ghosts import has_mirrored_lines
from nccflow.io.kspace._gridding import Lines, gather
from nccflow.io.kspace._ismrmrd import open_ismrmrd
from nccflow.io.kspace._ramps import knows_ramps
from nccflow.io.kspace._readouts import Readouts
from nccflow.io.kspace._siemens import open_siemens
from nccflow.io.kspace._sorting import Layout, sort_readouts, with_oversampling

FORMATS = {"ismrmrd": open_ismrmrd, "siemens": open_siemens}
_MOST_NOISE = 256  # Readouts; more would not improve the coils' covariance.


def open_measurements(path: PathLike) -> list[Readouts]:
    """Return the measurements in a file of one of the `FORMATS`, the scan itself last."""
    return FORMATS[kind_of(path)](path)


def open_scan(path: PathLike, b0_threshold: float, *, has_table: bool) -> KSpace:
    """Open a scanner's file, or refuse one that would not give a correct image.

    With `has_table`, the caller has the gradient table, so this is a diffusion scan even if its
    header does not say so. Cartesian samples are read only when their slice is asked for.
    """
    measurements = open_measurements(path)
    layout = sort_readouts(measurements[-1], has_table)
    lines, encoding = layout.lines, layout.encoding
    slices, affine, oriented = locate(lines.where(lines["imaging"]), encoding)
    data: Any
    if layout.is_cartesian:
        data, arguments = _cartesian(layout, slices)
    else:
        data, points = gather(lines, encoding, slices, layout.volume)
        arguments = {"trajectory": points, "shape": encoding.grid[: encoding.ndim]}
        if encoding.encoded != encoding.grid:
            arguments["encoded_shape"] = encoding.encoded[: encoding.ndim]
    if (noise := _noise(measurements, data.shape[0])) is not None:
        arguments["noise_scan"] = noise
    elif any(readouts["noise"].any() for readouts in measurements):
        note("The noise readouts come from other channels than the image, and are ignored.")
    gtab = None if has_table else _gradient_table(layout, affine, b0_threshold)
    acquisition = _describe(layout) if layout.is_epi else {}
    matrix = encoding.matrix[: encoding.ndim]
    return KSpace(data, arguments, affine, oriented, gtab, matrix, acquisition)


def read_noise(path: PathLike, n_coils: int) -> NDArray[np.complex64]:
    """Return the noise readouts (coils, samples) in a scanner's file."""
    if (noise := _noise(open_measurements(path), n_coils)) is None:
        raise InputError(
            f"{path} holds no noise readouts of {n_coils} channels; "
            "give the noise measurement that was made for this scan."
        )
    return noise


def _noise(measurements: list[Readouts], n_coils: int) -> NDArray[np.complex64] | None:
    """Return the noise of the last measurement that has some from these coils."""
    for readouts in reversed(measurements):
        if len(noise := readouts.where(readouts["noise"] & (readouts["channels"] == n_coils))):
            return np.hstack(noise.where(np.s_[:_MOST_NOISE]).samples())
    return None


def _cartesian(layout: Layout, slices: NDArray) -> tuple[Slices, dict[str, Any]]:
    encoding = layout.encoding
    surroundings = layout.all_readouts if layout.is_epi else None
    lines = Lines(layout.lines, encoding, slices, layout.volume, surroundings)
    filled = lines.sampling()
    if n_empty := np.count_nonzero(~filled.any(axis=tuple(range(filled.ndim - 2)))):
        warn(
            f"No readout belongs to {n_empty} of the {len(slices) * layout.n_volumes} images, "
            "as if the scan was stopped early; they are left zero, so leave them out of any fit."
        )
    _check_directions(layout, slices[len(slices) // 2])
    arguments: dict[str, Any] = {"sampling": filled}
    if len(layout.reference):
        arguments["calibration"] = _calibration(layout, slices)
    elif not layout.is_epi and np.array_equal(filled.any(axis=0), filled.all(axis=0)):
        lines = lines.cut(encoding.matrix[0])
        arguments["sampling"] = filled[: encoding.matrix[0]]
    if layout.is_epi:
        lines = _prepare_epi(layout, lines, filled, arguments.get("calibration"))
    return lines.kspace(), arguments


def _check_directions(layout: Layout, counter: int) -> None:
    """Warn if the lines of one image of a slice do not run as their flags say."""
    lines = layout.lines
    central_plane = lines["partition"] == lines["origin"][:, 1]
    shot = lines.where((lines["slice"] == counter) & (layout.volume == 0) & central_plane)
    if len(np.unique(shot["stop"] - shot["first"])) != 1:
        return
    pairs = zip(shot.samples(), shot["reversed"], strict=True)
    samples = np.array([line[:, ::-1] if backwards else line for line, backwards in pairs])
    if has_mirrored_lines(np.nan_to_num(samples, posinf=0, neginf=0)):
        warn(
            "Every second line seems to run against its flag, which lays a mirrored ghost over "
            "the image; flag as reversed the EPI lines that are stored backwards, and no others."
        )


def _prepare_epi(layout: Layout, lines: Lines, filled: NDArray, scan: Slices | None) -> Lines:
    """Say what the file lacks, and give the calibration scan to a ghost that needs it."""
    if not knows_ramps(layout.lines, layout.encoding):
        warn(
            "The header has no timing of the EPI gradient, so the samples are taken to be evenly "
            "spaced; if they were taken on its ramps too, the image is stretched and blurred, and "
            "the file must be converted with that timing."
        )
    rows = np.asarray(filled.any(axis=0))
    blocks = np.lib.stride_tricks.sliding_window_view(rows, min(LEAST_BLOCK, len(rows)), axis=0)
    if scan is None or blocks.all(axis=-1).any():
        return lines

    def on_image_grid(position: int) -> NDArray:
        values = scan.read_slice(position)[..., 0]
        padded = np.zeros((len(values), *filled.shape[:2]), np.complex64)
        shared = np.minimum(values.shape[1:], filled.shape[:2])
        (a, b), (c, d) = (map(central, x.shape[1:], shared) for x in (padded, values))
        padded[:, a, b] = values[:, c, d]
        return padded

    return replace(lines, calibration=on_image_grid)


def _calibration(layout: Layout, slices: NDArray) -> Slices:
    """Return a separate calibration scan, with the image's field of view, as one volume."""
    reference, encoding = layout.reference, layout.encoding
    space, is_epi = reference["space"][0], bool(np.ptp(reference["reversed"].astype(int)))
    reference = reference.where(reference["space"] == space)
    own = encoding
    if space != layout.lines["space"][0]:
        own = with_oversampling(reference.protocol.encodings[space], reference)
    fov, wanted = (x.voxel_size * x.grid for x in (own, encoding))
    if layout.is_epi:  # Its lines come without their oversampling.
        wanted[0] = encoding.voxel_size[0] * encoding.matrix[0]
    width = round(wanted[0] / own.voxel_size[0])
    if not np.allclose(fov[1:], wanted[1:], rtol=0.01) or width > own.grid[0]:
        raise reference.refusal(
            "has a calibration scan with another field of view", "remove it and give coil maps"
        )
    own = replace(own, matrix=(width, *own.matrix[1:]))
    surroundings = layout.all_readouts if is_epi else None
    volume = np.zeros(len(reference), np.intp)
    slices = matching_slices(reference, layout.lines, slices, encoding)
    return Lines(_centred(reference), own, slices, volume, surroundings, width).kspace()


def _centred(reference: Readouts) -> Readouts:
    """Put the origin in the middle of a calibration block, if that has its own line numbers.

    An error of a few lines would only add a phase ramp that all coils share.
    """
    heads = reference.heads.copy()
    for axis, name in enumerate(("line", "partition")):
        low, high, origin = heads[name].min(), heads[name].max(), heads["origin"][0, axis]
        if not low + (high - low) / 4 <= origin <= high - (high - low) / 4:
            heads["origin"][:, axis] = (low + high + 1) // 2
    return replace(reference, heads=heads)


def _gradient_table(layout: Layout, affine: NDArray, b0_threshold: float) -> GradientTable | None:
    lines = layout.lines
    protocol, imaging = lines.protocol, np.flatnonzero(lines["imaging"])
    if protocol.table_doubt:
        warn(protocol.table_doubt)
    firsts = lines.where(imaging[np.unique(layout.volume[imaging], return_index=True)[1]])
    bvals, bvecs = firsts["bvalue"].astype(float), firsts["direction"] * LPS_TO_RAS
    if np.isnan(bvals).any():
        if protocol.diffusion and protocol.diffusion_counter:
            raise lines.refusal(
                f"counts diffusion encodings up to {firsts[protocol.diffusion_counter].max()} "
                "but lists fewer",
                "repair its header",
            )
        return None
    check_bvals(lines.path, bvals, bvecs)
    bvals, bvecs = unit_vectors(lines.path, bvals, bvecs, b0_threshold, "normalise")
    return convert_frame(ExactTable(bvals, bvecs, b0_threshold), affine, "world", "voxel")


def _describe(layout: Layout) -> dict[str, Any]:
    lines = layout.lines
    shot = layout.volume * (lines["slice"].max() + 1) + lines["slice"]
    _, starts, counts = np.unique(shot, return_index=True, return_counts=True)
    ends = len(shot) - 1 - np.unique(shot[::-1], return_index=True)[1]
    ascending = (lines["line"][ends] > lines["line"][starts])[counts > 1].astype(int)
    longest = lines.where(shot == shot[starts[counts.argmax()]])
    return describe_train(longest, layout.encoding, ascending)
