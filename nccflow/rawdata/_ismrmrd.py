"""Raw data in the ISMRMRD format (Inati et al. 2017), sorted into slices and volumes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from nccflow._errors import InputError, warn
from nccflow._fourier import centred_fft, centred_ifft
from nccflow._names import PathLike
from nccflow.io import ExactTable, check_bvals, convert_frame, reading, unit_vectors
from nccflow.rawdata._acquisition import KSpace, central
from nccflow.rawdata._ismrmrd_header import Encoding, Header, locate, parse_header

_NOISE, _CALIBRATION, _ALSO_IMAGING, _REVERSED = 19, 20, 21, 22
# Navigators, phase correction, feedback, dummy scans, the surface-coil scan, phase stabilisation.
_AUXILIARY = (23, 24, 26, 27, 28, 29, 30, 31)
_VOLUME_COUNTERS = ("repetition", "set", "phase", "contrast")
_EMPTIEST = 1000  # Grid points for each sample; beyond this the header is not believed.


@dataclass(frozen=True, eq=False)
class _Readouts:
    """Rows of the file's table of acquisitions."""

    path: PathLike
    rows: NDArray

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def heads(self) -> NDArray:
        return self.rows["head"]

    def where(self, chosen: NDArray) -> "_Readouts":
        return _Readouts(self.path, self.rows[chosen])

    def flagged(self, *flags: int) -> NDArray[np.bool_]:
        return self.heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0

    def counter(self, name: str) -> NDArray[np.intp]:
        counters = self.heads["idx"]
        is_user = name.startswith("user_")
        return (counters["user"][:, int(name[-1])] if is_user else counters[name]).astype(np.intp)

    def kept(self, row: int) -> slice:
        head = self.heads[row]
        stop = int(head["number_of_samples"]) - int(head["discard_post"])
        return slice(int(head["discard_pre"]), stop)

    def samples(self, row: int) -> NDArray[np.complex64]:
        """Return (coils, samples), without those that are to be discarded."""
        values = self.rows["data"][row].view(np.complex64)
        return values.reshape(self.heads["active_channels"][row], -1)[:, self.kept(row)]

    def refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(f"{self.path} {cause}; {remedy}.")


def read_ismrmrd(path: PathLike, b0_threshold: float, *, has_table: bool) -> KSpace:
    """Read an ISMRMRD file, or refuse one that would not give a correct image.

    With `has_table`, the caller has the gradient table, so this is a diffusion scan even if its
    header does not say so.
    """
    header, readouts = _load(path)
    noise = readouts.where(readouts.flagged(_NOISE))
    readouts = readouts.where(~readouts.flagged(_NOISE, *_AUXILIARY))
    only_calibration = readouts.flagged(_CALIBRATION) & ~readouts.flagged(_ALSO_IMAGING)
    imaging = readouts.where(~only_calibration)
    encoding = _check(header, readouts, imaging)
    slices, affine, oriented = locate(path, imaging.heads, encoding)

    counters = _volume_counters(header, imaging, has_table)
    volumes, volume = _number_volumes(imaging, counters)
    arguments: dict[str, Any] = {}
    if encoding.trajectory == "cartesian":
        _refuse_repeats(imaging, volume)
        # Lines from within the scan have its contrast, so they serve the image too.
        joint_volumes, joint_volume = _number_volumes(readouts, counters)
        embedded = not (
            encoding.separate_calibration or np.ptp(readouts.heads["encoding_space_ref"])
        )
        if embedded and len(joint_volumes) == len(volumes):
            data, filled = _fill(readouts, encoding, slices, joint_volume)
        else:
            data, filled = _fill(imaging, encoding, slices, volume)
            if len(reference := readouts.where(readouts.flagged(_CALIBRATION, _ALSO_IMAGING))):
                arguments["calibration"] = _calibration(reference, header, encoding, slices)
        if n_empty := np.count_nonzero(~filled.any(axis=tuple(range(filled.ndim - 2)))):
            warn(
                f"No readout belongs to {n_empty} of the {len(slices) * len(volumes)} images, "
                "as if the scan was stopped early; they are left zero."
            )
        if filled[:, filled.any(axis=0)].all() and "calibration" not in arguments:
            data, filled = _crop_readout(data, encoding.matrix[0]), filled[: encoding.matrix[0]]
        arguments["sampling"] = filled
    else:
        data, arguments["trajectory"] = _gather(imaging, encoding, slices, volume)
        arguments["shape"] = encoding.grid[: 2 + (encoding.grid[2] > 1)]
    if len(noise):
        if (noise.heads["active_channels"] == len(data)).all():
            arguments["noise_scan"] = np.hstack([noise.samples(i) for i in range(len(noise))])
        else:
            warn("The noise readouts come from other channels than the image, and are ignored.")
    gtab = None
    if len(header.bvals) and header.diffusion_counter and not has_table:
        entries = volumes[:, counters.index(header.diffusion_counter)]
        gtab = _gradient_table(imaging, header, entries, b0_threshold)
        gtab = convert_frame(gtab, affine, "world", "voxel")
    matrix = encoding.matrix[: 2 + (encoding.grid[2] > 1)]
    return KSpace(data, arguments, affine, oriented, gtab, matrix)


def _load(path: PathLike) -> tuple[Header, _Readouts]:
    with reading(path):
        try:
            with h5py.File(path, "r", locking=False) as file:
                groups = [g for g in file.values() if isinstance(g, h5py.Group) and "xml" in g]
                (group,) = [g for g in groups if "data" in g]
                text, rows = group["xml"][0], group["data"][:]
            heads = rows["head"]
            sizes = 2 * heads["number_of_samples"].astype(int) * heads["active_channels"]
            if not sizes.all() or sizes.tolist() != [len(values) for values in rows["data"]]:
                raise ValueError
        except (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError, MemoryError):
            raise InputError(
                f"{path} is truncated, damaged, or not an ISMRMRD file with one set of raw data; "
                "copy or convert it again."
            ) from None
    return parse_header(path, text), _Readouts(path, rows)


def _check(header: Header, readouts: _Readouts, imaging: _Readouts) -> Encoding:
    """Refuse what needs a correction that is not made here, and return the image's encoding."""
    refusal, split = readouts.refusal, "put each in a file of its own"
    if not len(imaging):
        raise refusal("holds no imaging readouts", "give the file of the scan itself")
    spaces = np.unique(imaging.heads["encoding_space_ref"])
    if len(spaces) > 1:
        raise refusal("holds images in several encoding spaces", split)
    if readouts.heads["encoding_space_ref"].max() >= len(header.encodings):
        raise refusal("refers to an encoding space that its header lacks", "convert it again")
    encoding = header.encodings[spaces[0]]
    if encoding.trajectory == "epi" or readouts.flagged(_REVERSED).any():
        raise refusal(
            "holds raw EPI or other reversed readouts, which would give a ghosted image",
            "regrid and ghost-correct them first, and save them as Cartesian lines",
        )
    if encoding.multiband > 1:
        raise refusal(
            "holds multiband (simultaneous multi-slice) data", "separate the slices first"
        )
    if np.ptp(readouts.heads["active_channels"]):
        raise refusal("holds readouts with different numbers of channels", split)
    if encoding.grid[2] > 1 and np.ptp(imaging.counter("slice")):
        raise refusal("holds several 3-D slabs", split)
    return encoding


def _volume_counters(header: Header, imaging: _Readouts, has_table: bool) -> list[str]:
    """Return the counters that tell volumes apart, the slowest first.

    Motion gives each diffusion-weighted shot a phase of its own, so shots cannot be merged:
    averages stay volumes of their own, and segments are refused.
    """
    counter = header.diffusion_counter
    if not (len(header.bvals) or has_table):
        return list(_VOLUME_COUNTERS)
    if counter != "segment" and np.ptp(imaging.counter("segment")):
        raise imaging.refusal(
            "holds multi-shot diffusion data, whose shots differ in phase",
            "correct their phases and merge the segments first",
        )
    counters = ["average", *_VOLUME_COUNTERS]
    if counter is None:
        if not has_table:
            warn("The header names no diffusionDimension, so its diffusion table is ignored.")
        return counters
    if counter not in (*counters, "segment", *(f"user_{n}" for n in range(8))):
        raise imaging.refusal(f"has the unknown diffusionDimension {counter!r}", "repair it")
    return [name for name in counters if name != counter] + [counter]


def _gradient_table(
    imaging: _Readouts, header: Header, entries: NDArray, b0_threshold: float
) -> GradientTable:
    if entries.max() >= len(header.bvals):
        raise imaging.refusal(
            f"counts diffusion encodings up to {entries.max()} but lists {len(header.bvals)}",
            "repair its header",
        )
    bvals, bvecs = header.bvals[entries], header.bvecs[entries]
    check_bvals(imaging.path, bvals, bvecs)
    bvals, bvecs = unit_vectors(imaging.path, bvals, bvecs, b0_threshold, "normalise")
    return ExactTable(bvals, bvecs, b0_threshold)


def _places(readouts: _Readouts, slices: NDArray) -> NDArray[np.intp]:
    """Return the place of each readout's slice in the stack."""
    matches = readouts.counter("slice")[:, None] == slices
    if not matches.any(axis=1).all():
        raise readouts.refusal("has calibration lines of a slice without an image", "remove them")
    return np.asarray(matches.argmax(axis=1))


def _refuse_repeats(imaging: _Readouts, volume: NDArray) -> None:
    names = ("slice", "average", "kspace_encode_step_1", "kspace_encode_step_2")
    lines = np.stack([volume, *map(imaging.counter, names)], axis=1)
    if len(np.unique(lines, axis=0)) < len(lines):
        raise imaging.refusal(
            "measures a line twice with no counter to tell the two apart",
            "number its volumes with repetition, set, phase or contrast",
        )


def _fill(
    readouts: _Readouts, encoding: Encoding, slices: NDArray, volume: NDArray
) -> tuple[NDArray[np.complex64], NDArray[np.bool_]]:
    """Put lines on the grid and average their repeats; return k-space and where it is filled."""
    grid, heads = encoding.grid, readouts.heads
    lines = [
        readouts.counter(f"kspace_encode_step_{n}") - encoding.centre[n - 1] + grid[n] // 2
        for n in (1, 2)
    ]
    places = np.stack([volume, _places(readouts, slices), lines[1], lines[0]], axis=1)
    lengths = heads["number_of_samples"].astype(int)
    unset = (heads["center_sample"] == 0) & (lengths == grid[0])
    starts = np.where(unset, 0, grid[0] // 2 - heads["center_sample"].astype(int))
    starts, stops = starts + heads["discard_pre"], starts + lengths - heads["discard_post"]
    shape = (int(volume.max()) + 1, len(slices), *grid[::-1])
    if (
        min(places.min(), starts.min(), (stops - starts).min()) < 0
        or (places >= shape[:-1]).any()
        or stops.max() > grid[0]
        or math.prod(shape) > _EMPTIEST * int(lengths.sum())
    ):
        raise readouts.refusal(
            f"has readouts that do not fit the encoded matrix {grid}", "repair its header"
        )
    data = np.zeros((heads["active_channels"][0], *shape), np.complex64)
    counts = np.zeros(shape, np.uint16)
    for row, place in enumerate(places.tolist()):
        line = (*place, slice(starts[row], stops[row]))
        data[(slice(None), *line)] += readouts.samples(row)
        counts[line] += 1
    data /= np.maximum(counts, 1)
    data, filled = data.transpose(0, 5, 4, 3, 2, 1), (counts > 0).T
    return (data, filled) if grid[2] > 1 else (data[:, :, :, 0], filled[:, :, 0])


def _calibration(
    reference: _Readouts, header: Header, encoding: Encoding, slices: NDArray
) -> NDArray[np.complex64]:
    """Return a separate calibration scan; of several, the first."""
    own = header.encodings[reference.heads["encoding_space_ref"][0]]
    if not np.allclose(own.voxel_size * own.grid, encoding.voxel_size * encoding.grid, rtol=0.01):
        raise reference.refusal(
            "has a calibration scan with another field of view", "remove it and give coil maps"
        )
    first = reference.where(_number_volumes(reference, _VOLUME_COUNTERS)[1] == 0)
    return _fill(first, own, slices, np.zeros(len(first), int))[0][..., 0]


def _number_volumes(readouts: _Readouts, counters: Sequence[str]) -> tuple[NDArray, NDArray]:
    """Return the counters of each volume, and the volume of each readout."""
    keys = np.stack([readouts.counter(name) for name in counters], axis=1)
    return np.unique(keys, axis=0, return_inverse=True)


def _crop_readout(data: NDArray, width: int) -> NDArray:
    """Remove the oversampling of whole readouts, which halves the work that follows."""
    if data.shape[1] == width:
        return data
    cropped = np.empty((*data.shape[:1:-1], len(data), width), np.complex64)
    for volume, target in enumerate(cropped):
        profiles = centred_ifft(data[..., volume].T.swapaxes(-1, -2), 1)
        target[:] = centred_fft(profiles[..., central(data.shape[1], width)], 1)
    return cropped.swapaxes(-1, -2).T


def _gather(
    readouts: _Readouts, encoding: Encoding, slices: NDArray, volume: NDArray
) -> tuple[NDArray[np.complex64], NDArray]:
    """Return (coils, samples, slices, volumes), and the trajectory that the images share."""
    ndim, heads = 2 + (encoding.grid[2] > 1), readouts.heads
    sizes = heads["trajectory_dimensions"].astype(int) * heads["number_of_samples"]
    if heads["trajectory_dimensions"].min() < ndim or sizes.tolist() != [
        len(points) for points in readouts.rows["traj"]
    ]:
        raise readouts.refusal(
            f"has a {encoding.trajectory} trajectory without {ndim} coordinates for each sample",
            "store them with the readouts",
        )
    place = _places(readouts, slices)
    images, shared = [], None
    for index in np.ndindex(len(slices), volume.max() + 1):
        rows = np.flatnonzero((place == index[0]) & (volume == index[1])).tolist()
        # A column beyond the coordinates holds density weights, which are not needed.
        parts = [
            readouts.rows["traj"][i].reshape(heads["number_of_samples"][i], -1)[readouts.kept(i)]
            for i in rows
        ]
        points = np.vstack([part[:, :ndim] for part in parts] or [np.empty((0, ndim))])
        shared = points if shared is None else shared
        if not rows or points.shape != shared.shape or not np.allclose(points, shared):
            raise readouts.refusal(
                "has a trajectory that differs between slices or volumes",
                "put each in a file of its own",
            )
        images.append(np.hstack([readouts.samples(i) for i in rows]))
    assert shared is not None
    return np.stack(images, axis=-1).reshape(*images[0].shape, len(slices), -1), shared
