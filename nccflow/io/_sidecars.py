"""JSON sidecars, and the record of whether an image still holds its noise floor."""

import json
import math
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

import nccflow
from nccflow.core import InputError, PathLike, beside, warn
from nccflow.io._files import write_text
from nccflow.io._images import ImageFile
from nccflow.io._text import read_text

SIDECAR_VERSION = 1

# Under NoiseFloor: raw magnitudes, denoised data, or data smoothed with its floor left in.
FLOORS = ("present", "removed", "altered")


def read_sidecar(path: PathLike) -> dict[str, Any]:
    """Return the sidecar of the file `path`, which is empty if there is none."""
    sidecar = beside(path, ".json")
    if not sidecar.is_file():
        return {}
    try:
        content = json.loads(read_text(sidecar))
    except json.JSONDecodeError as error:
        warn(
            f"{sidecar.name} is not valid JSON at line {error.lineno}, column {error.colno}, and "
            "is ignored; repair it."
        )
        return {}
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        warn(f"{sidecar.name} is not a JSON object, and is ignored; repair it.")
        return {}
    version = content.get("SidecarVersion", SIDECAR_VERSION)
    if not isinstance(version, int) or version > SIDECAR_VERSION:
        raise InputError(
            f"{sidecar} has format version {version!r} and this nccflow reads up to "
            f"{SIDECAR_VERSION}; upgrade nccflow."
        )
    return content


def write_sidecar(path: PathLike, content: Mapping[str, Any]) -> None:
    """Write the sidecar of the file `path` as strict JSON, stamped with both versions."""
    stamp = {
        "GeneratedBy": [{"Name": "nccflow", "Version": nccflow.__version__}],
        "SidecarVersion": SIDECAR_VERSION,
    }
    text = json.dumps(_plain({**content, **stamp}), indent=2, allow_nan=False)
    write_text(beside(path, ".json"), text + "\n")


def describe_floor(floor: str) -> str:
    """Return the header's description of a series whose noise floor is in the state `floor`."""
    return f"nccflow NoiseFloor={floor}"


def read_floor(image: ImageFile, sidecar: Mapping[str, Any]) -> str:
    """Return the state of an image's noise floor; an image that does not say is raw.

    The header repeats what the sidecar says, because Nipype deletes, and people leave behind,
    the files that the next step does not name.
    """
    mark = re.search(describe_floor(r"(\w+)"), image.description)
    floor = sidecar.get("NoiseFloor", mark[1] if mark else "present")
    if floor not in FLOORS:
        raise InputError(
            f"The sidecar of {image.path} has NoiseFloor {floor!r}; "
            f"make it one of {', '.join(FLOORS)}."
        )
    return str(floor)


def _plain(value: Any) -> Any:
    """Convert NumPy values and paths to JSON's types, with null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
