"""What is stored of a correction: the alignment, the field, the confounds and the sidecars."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.core import INSPECTION, InputError
from nccflow.correction import USUAL_READOUT, Alignment, Corrected, Run
from nccflow.inspection import Finding
from nccflow.io._encoding import Encoding, owners
from nccflow.io._images import open_image
from nccflow.io._inspection import as_entry
from nccflow.io._series import Series
from nccflow.io._sidecars import read_sidecar
from nccflow.io._tsv import write_tsv

# These name other files of the raw dataset, or tell MRtrix3 how each volume is still distorted.
_RAW_ONLY = ("B0FieldIdentifier", "B0FieldSource", "MultipartID", "pe_scheme")
_SHIFT = "Shift of the brain's centre to the {}, from the first b=0 image"
_TURN = "Right-handed rotation about the scanner's axis that points to the {}"
_SIDES = {"x": "right", "y": "front", "z": "top"}
_COLUMNS = {
    **{f"trans_{axis}": (_SHIFT.format(side), "mm") for axis, side in _SIDES.items()},
    **{f"rot_{axis}": (_TURN.format(side), "rad") for axis, side in _SIDES.items()},
    "framewise_displacement": ("Motion since the previous volume (Power et al. 2012)", "mm"),
    "within_volume_displacement": ("Typical distance of the slices from their mean pose", "mm"),
    "eddy_displacement": ("Typical displacement by eddy currents in the brain", "mm"),
    "replaced_slices": ("Number of slices that were replaced by their prediction", "1"),
    "gain": ("What the volume was divided by", "1"),
    "input_volume": ("Place in the input, counted from 0 through all runs", "1"),
}


def load_alignment(path: str) -> Alignment:
    with np.load(path) as arrays:
        return Alignment.from_arrays(arrays)


def stored_encodings(path: str, number: int, series: Series) -> dict[int, Encoding]:
    """Return the encodings of series `number` of the alignment `path`, by their runs in it."""
    every = [
        Encoding(series.image.path, series.grid.affine, *x) for x in read_sidecar(path)["Encodings"]
    ]
    return {run: every[run] for run, owner in enumerate(owners(every)) if owner == number}


def describe_field(first: Encoding) -> tuple[dict[str, Any], str]:
    """Return a field's sidecar, and a description for its header, which outlives the sidecar."""
    time = first.readout_time or USUAL_READOUT
    sidecar = {
        "Description": "Susceptibility field, where the corrected series lies",
        "Units": "Hz",
        "PhaseEncodingDirection": first.direction,
        "TotalReadoutTime": time,
    }
    return sidecar, f"nccflow field {first.direction} {time!r}"


def origin_of(path: str, first: Encoding) -> dict[str, Any]:
    """Return the entries that say where a field came from, if it was given as the file `path`."""
    sidecar = read_sidecar(path)
    is_assumed = not first.readout_time and bool(sidecar.get("TotalReadoutTimeAssumed"))
    kind = {key: sidecar[key] for key in sidecar.keys() & {"EstimatedFrom"}}
    return {**kind, "Sources": [Path(path).name], "TotalReadoutTimeAssumed": is_assumed}


def encodings_for_field(path: str, encodings: Sequence[Encoding]) -> list[Encoding]:
    """Complete the encodings of runs with those for which the field `path` was estimated.

    Only a field of our own can give the sign: that of another tool's is not tied to the series.
    """
    image, sidecar = open_image(path), read_sidecar(path)
    if (units := sidecar.get("Units", "Hz")) != "Hz":
        raise InputError(f"{path} is in {units}; convert the field to Hz.")
    own = sidecar.get("PhaseEncodingDirection") if "SidecarVersion" in sidecar else None
    mark = re.fullmatch(r"nccflow field ([ijk]-?) ([0-9.e-]+)", image.description)
    direction, time = (mark[1], float(mark[2])) if mark else (own, None)
    found = list(encodings)
    if not all(x.readout_time for x in found):
        if (time := sidecar.get("TotalReadoutTime", time)) is None:
            raise InputError("A field in Hz needs the readout time; give readout_time.")
        found = [replace(x, readout_time=time) for x in found]
    if direction and len(found) == 1 and not found[0].sign:
        used = found[0].towards(Encoding(image.path, image.grid.affine).named(direction).vector)
        return [used] if found[0].axis in (None, used.axis) else found
    return found


def joined_sidecar(runs: Sequence[Series]) -> dict[str, Any]:
    """Return the entries that runs share, their pooled sigma, and under "Runs" the rest."""
    entries = [
        {key: x for key, x in (run.acquisition | run.former_noise).items() if key not in _RAW_ONLY}
        for run in runs
    ]
    shared = {k: x for k, x in entries[0].items() if all(e.get(k) == x for e in entries)}
    shared["NoiseFloor"] = "removed" if all(x.floor == "removed" for x in runs) else "altered"
    if len(runs) == 1:
        return shared
    counts = [run.image.n_volumes for run in runs]
    shared.pop(INSPECTION, None)
    own = [
        {key: x for key, x in entry.items() if key not in shared} | {"Volumes": count}
        for entry, count in zip(entries, counts, strict=True)
    ]
    if all("MedianSigma" in x for x in entries):
        variances = [x["MedianSigma"] ** 2 for x in entries]
        shared["MedianSigma"] = np.sqrt(np.average(variances, weights=counts))
    return {**shared, "Runs": own}


def describe_confounds(names: Sequence[str]) -> dict[str, Any]:
    """Return the sidecar of a confounds table with these columns."""
    columns = {x: dict(zip(("Description", "Units"), _COLUMNS[x], strict=True)) for x in names}
    return {"Description": "One row for each volume of the corrected series", **columns}


def write_confounds(path: Path, confounds: dict[str, NDArray]) -> None:
    rows = np.column_stack(list(confounds.values())) + 0.0  # Without negative zeros.
    write_tsv(path, list(confounds), ([None if np.isnan(x) else x for x in row] for row in rows))


def input_numbers(runs: list[Series]) -> list[int]:
    """Return each volume's place in the user's input, counted through all runs."""
    counts = [run.inspection.get("Volumes", run.image.n_volumes) for run in runs]
    starts = np.cumsum([0, *counts])
    return [int(x) for start, run in zip(starts, runs, strict=False) for x in start + run.numbers]


def summarise_correction(
    result: Corrected,
    runs: list[Run],
    mask: NDArray[np.bool_],
    findings: list[Finding],
    given: list[Series],
) -> dict[str, Any]:
    """Return the sidecar's record. A move between two runs is not framewise displacement.

    Volumes are counted as in the corrected series.
    """
    starts = np.cumsum([0, *map(len, runs[:-1])])
    moves = np.delete(result.confounds["framewise_displacement"], starts)
    slices = sum(len(run) * run.n_slices for run in runs)
    record = {
        "Steps": list(result.steps),
        "RunVolumes": [series.image.n_volumes for series in given],
        "SliceAxes": [run.slice_axis for run in runs],
        "MeanFramewiseDisplacement": moves.mean() if moves.size else None,
        "MaxFramewiseDisplacement": moves.max() if moves.size else None,
        "ReplacedSlices": np.argwhere(result.outliers),
        "ReplacedPercent": 100 * result.outliers.sum() / slices,
        "Findings": list(map(as_entry, findings)),
        "Renumbered": any(run.inspection.get("LeftOut") for run in given),
    }
    if result.field is not None:
        first = runs[0]
        per_hertz = (first.readout_time or USUAL_READOUT) * first.voxel_size[first.axis]
        record["FieldDisplacement"] = per_hertz * np.percentile(np.abs(result.field[mask]), 95)
    return record
