"""The readouts of a file in the ISMRMRD format (Inati et al. 2017)."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import h5py
import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike
from nccflow.io._files import reading
from nccflow.io.kspace import _siemens_conventions as siemens
from nccflow.io.kspace._ismrmrd_header import Header, parse_header
from nccflow.io.kspace._readouts import COUNTERS, HEAD, USER_COUNTERS, Protocol, Readouts

# The format's numbers for its flags.
_NOISE, _CALIBRATION, _ALSO_IMAGING, _REVERSED, _PHASE_CORRECTION = 19, 20, 21, 22, 24
# Motion navigators, feedback, dummy scans, the surface-coil scan, phase stabilisation.
_AUXILIARY = (23, 26, 27, 28, 29, 30, 31)
_FIELDS = {
    "length": "number_of_samples",
    "channels": "active_channels",
    "first": "discard_pre",
    "centre": "center_sample",
    "space": "encoding_space_ref",
    "position": "position",
}
_BLOCK = 512  # Rows read at a time; HDF5 loads their samples even when asked for the heads alone.
# HDF5 crashes if a file is open twice, and one handle is closed while the other reads samples.
_ONE_READER = threading.Lock()


@dataclass(frozen=True, eq=False)
class _Group:
    """One measurement in the file, with the format's own heads of its readouts."""

    name: str
    header: Header
    heads: NDArray

    def flagged(self, *flags: int) -> NDArray[np.bool_]:
        return self.heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def open_ismrmrd(path: PathLike) -> list[Readouts]:
    """Return the measurements of a file, the scan itself last."""
    with _opened(path) as file:
        found = [
            (name, group["xml"][0], _read_heads(group["data"]))
            for name, group in file.items()
            if isinstance(group, h5py.Group) and "xml" in group and "data" in group
        ]
        if not found:
            raise ValueError
    groups = [_Group(name, parse_header(path, text), heads) for name, text, heads in found]
    with _opened(path):
        measurements = [_as_readouts(path, group) for group in groups]
    is_scan = [
        bool(readouts["imaging"].any()) and not siemens.is_adjustment(group.header.protocol_name)
        for readouts, group in zip(measurements, groups, strict=True)
    ]
    if sum(is_scan) > 1:
        raise InputError(f"{path} holds {sum(is_scan)} scans; put each in a file of its own.")
    return [measurements[n] for n in np.argsort(is_scan, kind="stable")]


@contextmanager
def _opened(path: PathLike) -> Iterator[h5py.File]:
    with _ONE_READER, reading(path):
        try:
            with h5py.File(path, "r", locking=False) as file:
                yield file
        except (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError, MemoryError):
            raise InputError(
                f"{path} is truncated, damaged, or not an ISMRMRD file with raw data; "
                "copy or convert it again."
            ) from None


def _read_heads(table: h5py.Dataset) -> NDArray:
    heads = np.empty(len(table), table.dtype["head"])
    for start in range(0, len(table), _BLOCK):
        rows = table[start : start + _BLOCK]
        sizes = 2 * rows["head"]["number_of_samples"].astype(int) * rows["head"]["active_channels"]
        if not sizes.all() or sizes.tolist() != [len(values) for values in rows["data"]]:
            raise ValueError
        heads[start : start + _BLOCK] = rows["head"]
    return heads


def _read_column(path: PathLike, group: str, column: str, addresses: NDArray) -> list[NDArray]:
    runs = np.split(addresses, np.flatnonzero(np.diff(addresses) != 1) + 1)
    with _opened(path) as file:
        table = file[group]["data"]
        return [x for run in runs if len(run) for x in table[run[0] : run[-1] + 1][column]]


def _load(path: PathLike, group: str, heads: NDArray) -> list[NDArray[np.complex64]]:
    values = _read_column(path, group, "data", heads["address"])
    return [
        x.astype(np.float32, copy=False).view(np.complex64).reshape(channels, -1)
        for x, channels in zip(values, heads["channels"].tolist(), strict=True)
    ]


def _load_points(path: PathLike, group: str, heads: NDArray) -> list[NDArray]:
    values = _read_column(path, group, "traj", heads["address"])
    return [
        np.empty((n, 0)) if len(x) % n else x.reshape(n, len(x) // n)
        for x, n in zip(values, heads["length"].tolist(), strict=True)
    ]


def _as_readouts(path: PathLike, group: _Group) -> Readouts:
    header, stored = group.header, group.heads
    heads, names = np.zeros(len(stored), HEAD), stored.dtype.names or ()
    heads["address"] = np.arange(len(stored))
    heads["noise"], heads["reversed"] = group.flagged(_NOISE), group.flagged(_REVERSED)
    heads["navigator"] = group.flagged(_PHASE_CORRECTION) & ~heads["noise"]
    is_line = ~group.flagged(_NOISE, _PHASE_CORRECTION, *_AUXILIARY)
    heads["imaging"] = is_line & (group.flagged(_ALSO_IMAGING) | ~group.flagged(_CALIBRATION))
    heads["calibration"] = group.flagged(_CALIBRATION, _ALSO_IMAGING)
    heads["calibration"] &= is_line | heads["navigator"]
    for ours, theirs in _FIELDS.items():
        heads[ours] = stored[theirs]
    heads["stop"] = heads["length"] - stored["discard_post"]
    heads["dwell"] = header.dwell or (stored["sample_time_us"] if "sample_time_us" in names else 0)
    heads["frame"] = np.stack([stored[f"{x}_dir"] for x in ("read", "phase", "slice")], axis=-1)
    counters = stored["idx"]
    heads["line"], heads["partition"] = (counters[f"kspace_encode_step_{n}"] for n in (1, 2))
    for name in set(COUNTERS) & set(counters.dtype.names or ()):
        heads[name] = counters[name]
    if "user" in (counters.dtype.names or ()):
        for name, column in zip(USER_COUNTERS, counters["user"].T, strict=True):
            heads[name] = column
    heads["origin"] = header.origins[np.minimum(heads["space"], len(header.origins) - 1)]

    heads["bvalue"] = np.nan
    counter = header.diffusion_counter
    protocol = Protocol(header.encodings, False, bool(len(header.bvals)), counter)
    if counter in COUNTERS:
        listed = heads[counter] < len(header.bvals)
        heads["bvalue"][listed] = header.bvals[heads[counter][listed]]
        heads["direction"][listed] = header.bvecs[heads[counter][listed]]
    elif protocol.diffusion and counter is None:
        doubt = (
            "The header names no diffusionDimension, so its diffusion table is ignored; "
            "give the table as files (--bval and --bvec)."
        )
        protocol = replace(protocol, table_doubt=doubt)

    if "siemens" in header.vendor.lower():
        # siemens_to_ismrmrd passes on the scanner's own origin and parameters in spare fields.
        origins = np.stack([heads["user_5"], heads["user_6"]], axis=-1)
        if counter not in ("user_5", "user_6"):
            heads["origin"] = np.where(origins[is_line].any(axis=0), origins, heads["origin"])
        protocol = siemens.adopt(
            protocol, heads, stored["user_int"] if "user_int" in names else None
        )
    elif header.vendor:
        doubt = f"the sign of the Fourier transform is not known for scanners of {header.vendor}"
        protocol = replace(protocol, orientation_doubt=doubt)
    loaders = (partial(load, path, group.name) for load in (_load, _load_points))
    return Readouts(path, protocol, heads, *loaders)
