"""The readouts of a Siemens `.dat` file, parsed by twixtools."""

import contextlib
import io
import struct
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike
from nccflow.io._files import reading
from nccflow.io.kspace import _siemens_conventions as siemens
from nccflow.io.kspace._readouts import HEAD, Encoding, Protocol, Ramps, Readouts, derive_sizes

_COUNTERS = {
    "line": "Lin",
    "partition": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
    **{f"user_{n}": f"Id{letter}" for n, letter in enumerate("abcde")},
}
_AUXILIARY = ("RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "REFPHASESTABSCAN", "RETRO_DUMMYSCAN")

# The protocol's codes.
_CARTESIAN = 1  # ucTrajectory, which EPI has too.
_THREE_D = 4  # ucDimension.
_SEPARATE = (4, 8, 256)  # ucRefScanMode: a scan of its own, a prescan, or gradient echoes.
_TRAPEZOID, _SINUSOID = 2, 4  # alRegridMode.
_NO_DIFFUSION = 1  # sDiffusion.ulMode.


def open_siemens(path: PathLike) -> list[Readouts]:
    """Return the measurements of a file, the scan itself last."""
    twixtools = _library(path)
    with _opened(path) as file:
        size = file.seek(0, io.SEEK_END)
        is_multiple, count = twixtools.helpers.idea_version_check(file)
        spans = [(0, size)]
        if is_multiple:  # From software VD on, adjustments come before the scan.
            file.seek(0)
            entries = np.fromfile(file, twixtools.hdr_def.MultiRaidFileHeader, 1)[0]["entry"]
            spans = [(int(x["off_"]), int(x["off_"] + x["len_"])) for x in entries[:count]]
        if not spans or max(stop for _, stop in spans) > size:
            raise EOFError
        return [
            _measurement(path, file, start, stop if stop > start else size, bool(is_multiple))
            for start, stop in spans
        ]


def _library(path: PathLike) -> ModuleType:
    try:
        import twixtools
    except ImportError:
        raise InputError(
            f"{path} is a Siemens file, which needs the extra siemens; "
            'install it with: pip install "nccflow[siemens]"'
        ) from None
    return twixtools


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[BinaryIO]:
    damage = (ValueError, LookupError, TypeError, EOFError, OSError, MemoryError, struct.error)
    with reading(path) as file:
        try:
            yield file
        except (*damage, ArithmeticError):
            raise InputError(
                f"{path} is truncated, damaged, or not the raw data of a Siemens imaging scan; "
                "export or copy it again."
            ) from None


def _measurement(path: PathLike, file: BinaryIO, start: int, stop: int, modern: bool) -> Readouts:
    twixtools = _library(path)
    file.seek(start)
    address = start + int.from_bytes(file.read(4), "little")
    if address >= stop:
        raise EOFError
    file.seek(start)
    with contextlib.redirect_stdout(io.StringIO()):  # It prints what it cannot parse.
        sections = twixtools.twixprot.parse_twix_hdr(file)

    # The blocks are walked here, as `read_twix` would keep an object for each channel of each.
    addresses, stored = [], bytearray()
    while True:
        file.seek(address)
        block = twixtools.mdb.Mdb(file, modern)
        if block.is_flag_set("ACQEND"):
            break
        length = int(block.dma_len)
        if not block.is_flag_set("SYNCDATA"):
            if not block.mdh.SamplesInScan or not block.mdh.UsedChannels:
                raise EOFError
            addresses.append(address)
            stored += block.mdh
        address += length
        if length == 0 or address > stop:
            raise EOFError
        if stop - address < len(bytes(block.mdh)):  # An aborted scan has no closing block.
            break
    blocks = np.frombuffer(stored, np.dtype(type(block.mdh)))

    def flagged(*names: str) -> NDArray[np.bool_]:
        bits = sum(1 << twixtools.mdh_def.mask_dict[name] for name in names)
        return blocks["EvalInfoMask"] & np.uint64(bits) != 0

    heads = _heads(blocks, flagged)
    heads["address"] = addresses
    load = partial(_load, path, modern)
    if not heads["imaging"].any() or siemens.is_adjustment(_protocol_name(sections)):
        heads["imaging"] = heads["calibration"] = False
        return Readouts(path, Protocol([]), heads, load)
    heads["dwell"] = 1e-3 * sections["MeasYaps"]["sRXSPEC"]["alDwellTime"][0]
    protocol = _protocol(sections, multiband=bool(flagged("SLICE_ACCEL_REFSCAN").any()))
    return Readouts(path, siemens.adopt(protocol, heads, _parameters(blocks)), heads, load)


def _protocol_name(sections: Mapping[str, Any]) -> str:
    return str(sections["MeasYaps"].get("tProtocolName", ""))


def _parameters(blocks: NDArray) -> NDArray:
    """Return the sequence's free parameters, which software VB keeps in two fields."""
    fields = [name for name in ("IceProgramPara", "FreePara") if name in (blocks.dtype.names or ())]
    return np.hstack([blocks[name] for name in fields])


def _heads(blocks: NDArray, flagged: Callable[..., NDArray[np.bool_]]) -> NDArray:
    from scipy.spatial.transform import Rotation

    heads = np.zeros(len(blocks), HEAD)
    heads["noise"], heads["reversed"] = flagged("NOISEADJSCAN"), flagged("REFLECT")
    heads["navigator"] = flagged("PHASCOR") & ~heads["noise"]
    is_line = ~flagged("NOISEADJSCAN", "PHASCOR", *_AUXILIARY)
    heads["imaging"] = is_line & (flagged("PATREFANDIMASCAN") | ~flagged("PATREFSCAN"))
    heads["calibration"] = flagged("PATREFSCAN", "PATREFANDIMASCAN")
    heads["calibration"] &= is_line | heads["navigator"]
    for ours, theirs in _COUNTERS.items():
        heads[ours] = blocks["Counter"][theirs]
    heads["origin"] = np.stack([blocks["CenterLin"], blocks["CenterPar"]], axis=-1)
    heads["channels"], heads["length"] = blocks["UsedChannels"], blocks["SamplesInScan"]
    heads["first"], heads["centre"] = blocks["CutOff"]["Pre"], blocks["CenterCol"]
    heads["stop"] = heads["length"] - blocks["CutOff"]["Post"]
    heads["bvalue"] = np.nan
    place, turns = blocks["SliceData"]["SlicePos"], blocks["SliceData"]["Quaternion"].astype(float)
    heads["position"] = np.stack([place[axis] for axis in ("Sag", "Cor", "Tra")], axis=-1)
    if (known := np.linalg.norm(turns, axis=1) > 0).any():
        # The rotation's columns are the phase, readout and slice directions.
        rotations = Rotation.from_quat(turns[known], scalar_first=True)
        heads["frame"][known] = rotations.as_matrix()[:, :, [1, 0, 2]]
    return heads


def _protocol(sections: Mapping[str, Any], multiband: bool) -> Protocol:
    yaps, meas = sections["MeasYaps"], sections["Meas"]
    kspace, stack = yaps["sKSpace"], yaps["sSliceArray"]
    settings = {**meas, **sections.get("Phoenix", {}).get("sKSpace", {}), **kspace}

    def number(*names: str, default: float = 0.0) -> float:
        """Return the first that is set; the protocol leaves out what is zero."""
        values = (np.ravel(settings.get(name, 0)) for name in names)
        return next((float(x[0]) for x in values if len(x) and x[0]), default)

    fov = np.array([stack["asSlice"][0][f"d{x}"] for x in ("ReadoutFOV", "PhaseFOV", "Thickness")])
    base, is_3d = kspace["lBaseResolution"], kspace.get("ucDimension") == _THREE_D
    oversampling = [
        number("flReadoutOSFactor", default=2),
        1 + number("flPhaseOS", "dPhaseOversamplingForDialog", "phaseOversampling"),
        1 + is_3d * number("flSliceOS", "dSliceOversamplingForDialog"),
    ]
    partitions, images = (kspace[x] if is_3d else 1 for x in ("lPartitions", "lImagesPerSlab"))
    encoded = [base * oversampling[0], kspace["lPhaseEncodingLines"], partitions]
    wanted = [base, round(base * fov[1] / fov[0]), images]

    ramps = Ramps(0, 0, 0)
    if (mode := number("alRegridMode")) in (_TRAPEZOID, _SINUSOID):
        up, flat, down, delay = (
            number(f"alRegrid{x}Time") for x in ("Rampup", "Flattop", "Rampdown", "DelaySamples")
        )
        ramps = Ramps(up, flat, down, delay, mode == _SINUSOID)
    factor = yaps.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1)
    encoding = Encoding(
        "cartesian" if kspace.get("ucTrajectory", _CARTESIAN) == _CARTESIAN else "non-Cartesian",
        *derive_sizes(encoded, fov * oversampling, wanted, fov),
        multiband=max(factor, 1 + multiband),
        separate_calibration=yaps.get("sPat", {}).get("ucRefScanMode") in _SEPARATE,
        ramps=ramps,
        echo_spacing=number("lEchoSpacing") or None,
        n_slices=stack.get("lSize"),
    )
    # Software VB writes this code in hexadecimal, which twixtools leaves as text.
    weighted = int(str(yaps.get("sDiffusion", {}).get("ulMode", _NO_DIFFUSION)), 0) != _NO_DIFFUSION
    protocol = Protocol([encoding], diffusion=weighted)
    if "pulseq" in str(yaps.get("tSequenceFileName")).lower():
        return replace(protocol, orientation_doubt="a Pulseq sequence chooses its own axes")
    return protocol


def _load(path: PathLike, modern: bool, heads: NDArray) -> list[NDArray[np.complex64]]:
    block_at, samples = _library(path).mdb.Mdb, []
    with _opened(path) as file:
        for address in heads["address"].tolist():
            file.seek(address)
            samples.append(block_at(file, modern).data)
    return samples
