"""The XML header of an ISMRMRD file: the grids, the echo train and the diffusion table."""

from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike
from nccflow.io.kspace._readouts import Encoding, Ramps, derive_sizes


@dataclass(frozen=True, eq=False)
class Header:
    """`bvecs` are in LPS, and entry i of the table belongs to value i of `diffusion_counter`."""

    encodings: list[Encoding]
    origins: NDArray[np.intp]  # For each encoding, the line and partition at k-space's origin.
    dwell: float  # That of an echo train in µs, or 0.
    vendor: str
    protocol_name: str
    diffusion_counter: str | None
    bvals: NDArray[np.float64]
    bvecs: NDArray[np.float64]


def parse_header(path: PathLike, text: bytes | str) -> Header:
    try:
        root = ElementTree.fromstring(text)
        entries = root.findall("{*}sequenceParameters/{*}diffusion")
        bvecs = [_numbers(entry, "gradientDirection", ("rl", "ap", "fh")) for entry in entries]
        elements = root.findall("{*}encoding")
        spacing = 1e3 * _number(root, "sequenceParameters/echo_spacing", 0)
        encodings = [_parse_encoding(element, spacing) for element in elements]
        return Header(
            encodings,
            np.array(list(map(_origin, elements, encodings))),
            _timing(elements[0]).get("dwellTime", 0),
            _text(root, "acquisitionSystemInformation/systemVendor"),
            _text(root, "measurementInformation/protocolName"),
            _text(root, "sequenceParameters/diffusionDimension") or None,
            np.array([_number(entry, "bvalue") for entry in entries]),
            np.reshape(bvecs, (-1, 3)),
        )
    except (ElementTree.ParseError, ValueError, OverflowError, IndexError):
        raise InputError(
            f"The ISMRMRD header of {path} is damaged or lacks a matrix size or field of view; "
            "convert the raw data again."
        ) from None


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext("/".join("{*}" + name for name in path.split("/")), "").strip()


def _number(element: ElementTree.Element, path: str, default: float = np.nan) -> float:
    value = float(_text(element, path) or default)
    if not np.isfinite(value):
        raise ValueError(path)
    return value


def _numbers(element: ElementTree.Element, path: str, names: tuple[str, ...]) -> NDArray:
    return np.array([_number(element, f"{path}/{name}") for name in names])


def _timing(element: ElementTree.Element) -> dict[str, float]:
    """Return the numbers that describe the trajectory, by name."""
    return {
        _text(entry, "name"): _number(entry, "value", 0)
        for kind in ("Long", "Double")
        for entry in element.findall(f"{{*}}trajectoryDescription/{{*}}userParameter{kind}")
    }


def _origin(element: ElementTree.Element, encoding: Encoding) -> list[int]:
    limits = "encodingLimits/kspace_encoding_step_{}/center"
    return [int(_number(element, limits.format(n), encoding.encoded[n] // 2)) for n in (1, 2)]


def _parse_encoding(element: ElementTree.Element, echo_spacing: float) -> Encoding:
    sizes = (
        _numbers(element, f"{space}/{entry}", ("x", "y", "z"))
        for space in ("encodedSpace", "reconSpace")
        for entry in ("matrixSize", "fieldOfView_mm")
    )
    timing, ramps = _timing(element), None
    if "rampUpTime" in timing:  # The names are those of Gadgetron's "ConventionalEPI".
        up = timing["rampUpTime"]
        flat, down = timing.get("flatTopTime", 0), timing.get("rampDownTime", up)
        ramps = Ramps(up, flat, down, timing.get("acqDelayTime"))
    last_slice = int(_number(element, "encodingLimits/slice/maximum", -1))
    return Encoding(
        _text(element, "trajectory"),
        *derive_sizes(*sizes),
        multiband=int(_number(element, "parallelImaging/multiband/multiband_factor", 1)),
        separate_calibration=_text(element, "parallelImaging/calibrationMode")
        in ("separate", "external"),
        ramps=ramps,
        echo_spacing=echo_spacing or timing.get("echoSpacing"),
        n_slices=last_slice + 1 or None,
    )
