"""Joining runs, and the correction: it is estimated before denoising, and applied after it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from nccflow.core import (
    ANATOMICAL_ENCODINGS,
    CONFOUNDS,
    CORRECTED,
    CORRECTION,
    DENOISED,
    FIELD,
    FROM_MAP,
    FROM_PAIR,
    PHASE_ENCODINGS,
    listed,
)
from nccflow.steps._step import ListOf, Measure, Memory, Number, Option, Results, Step, Task


def _describe(results: Results) -> Iterator[str]:
    if len(results.runs) > 1:
        yield f"The {len(results.runs)} runs were joined."
    if CONFOUNDS not in results:
        return
    ran = results.sidecars[CORRECTED][CORRECTION]["Steps"]
    yield (
        f"Head motion{' and eddy currents were' if 'eddy' in ran else ' was'} estimated for each "
        "volume by registration to its prediction from the other volumes (after Andersson and "
        "Sotiropoulos 2016), and the gradient directions were rotated with the head (Leemans and "
        "Jones 2009)."
    )
    yield _describe_within(results)
    if DENOISED in results.runs[0]:
        yield "The noise was estimated from uninterpolated values that followed this motion."
    replaced = len(results.sidecars[CORRECTED][CORRECTION]["ReplacedSlices"])
    found = {0: "none was found", 1: "one was replaced"}.get(replaced, f"{replaced} were replaced")
    yield (
        "Slices with lost signal were sought by comparison with their prediction (after Andersson "
        f"et al. 2016), and {found}."
    )
    if (results.columns(CONFOUNDS)["gain"] != 1).any():
        yield "Changes in the signal's level over time were removed (after Vos et al. 2017)."
    origin = results.sidecars[FIELD].get("EstimatedFrom", FROM_PAIR) if "field" in ran else None
    if origin == FROM_MAP:
        yield "The susceptibility field was taken from a measured map (Jezzard and Balaban 1995)."
    elif origin:
        yield (
            f"The susceptibility field was estimated from {origin} "
            "(after Andersson et al. 2003; Ruthotto et al. 2012)."
        )
    if "unring" in ran:
        yield "Gibbs ringing was removed by local subvoxel shifts (Kellner et al. 2016)."
    yield "The series was resampled once, by splines, to the position of its first b=0 image."
    causes = {"eddy": "eddy currents", "field": "susceptibility"}
    if skipped := [cause for step, cause in causes.items() if step not in ran]:
        yield f"Distortion by {listed(skipped)} was not corrected."


def _describe_within(results: Results) -> str:
    within = results.columns(CONFOUNDS).get("within_volume_displacement")
    if within is None or not (within >= 0).any():
        return "Motion within a volume was not corrected."
    count = int((within > 0).sum())
    found = f"it was found and corrected in {count} of them" if count else "none was found"
    return (
        f"Motion within a volume was sought in {(within >= 0).sum()} volumes, as a smooth path "
        f"through the times of excitation (after Andersson et al. 2017), and {found}."
    )


def _summary(key: str, results: Results, mask: Any) -> float | None:
    return results.sidecars[CORRECTED][CORRECTION].get(key)


def _measure(
    name: str,
    label: str,
    text: str,
    key: str,
    units: str,
    spread: float,
    limit: float | None = None,
) -> Measure:
    value = partial(_summary, key)
    return Measure(name, label, text, CONFOUNDS, value, units, least_spread=spread, limit=limit)


JOIN = Step(
    "join",
    options=(Option("join", object, "further runs to join to the series", flag=None),),
    tasks=(Task("JoinRuns", "Joining the runs", Memory(9)),),
    switches=("join",),
)

ALIGN = Step(
    "align",
    options=(
        Option(
            "correct",
            bool,
            "correct motion, eddy currents, lost slices and gain, and susceptibility distortion "
            "if there is a field map or an image with opposite phase encoding",
            False,
        ),
        Option(
            "reverse_file",
            ListOf(Path),
            "a series or b=0 images with the opposite phase encoding, to estimate the distortion",
            flag="--reverse-pe",
            is_port=True,
        ),
        Option(
            "fieldmap_file",
            ListOf(Path),
            "a measured field map with its BIDS sidecar: a phase difference, a map in Hz, rad/s or "
            "tesla, or the phase of each of two echoes",
            flag="--fieldmap",
            is_port=True,
        ),
        Option(
            "fieldmap_magnitude_file",
            Path,
            "the magnitude image of the field map, by which it is aligned and checked",
            flag="--fieldmap-magnitude",
            is_port=True,
        ),
        Option(
            "phase_encoding",
            ListOf((*PHASE_ENCODINGS, *ANATOMICAL_ENCODINGS)),
            "phase-encoding direction, such as j- or AP, of all runs, of each, or of each volume "
            "(default: from the sidecar)",
            flag="--pe-dir",
            metavar="DIR,...",
        ),
        Option(
            "readout_time",
            ListOf(Number()),
            "total readout time in seconds, of all runs or of each (default: from the sidecar)",
            metavar="S,...",
        ),
    ),
    tasks=(Task("EstimateMotion", "Estimating the motion", Memory(14, 400)),),
    switches=("correct",),
)

FIELD_PORTS = tuple(option.name for option in ALIGN.options if option.is_port)

CORRECT = Step(
    "correct",
    options=(Option("unring", bool, "in the correction, also remove Gibbs ringing", False),),
    tasks=(Task("Correcting", "Correcting", Memory(11, 200, thread=30)),),
    switches=("correct",),
    outputs=(FIELD,),
    ports=("field_file", "confounds_file"),
    section="correction",
    methods=_describe,
    measures=(
        _measure(
            "mean_fd",
            "Mean FD, mm",
            "Mean framewise displacement of the head (Power et al. 2012).",
            "MeanFramewiseDisplacement",
            "mm",
            0.1,
            limit=1.0,  # Still heads have 0.1 to 0.2.
        ),
        _measure(
            "max_fd",
            "Largest FD, mm",
            "Largest framewise displacement.",
            "MaxFramewiseDisplacement",
            "mm",
            0.3,
            limit=3.0,  # Still heads stay under 0.6.
        ),
        _measure(
            "replaced_percent",
            "Replaced, %",
            "Share of the slices that were replaced by their prediction.",
            "ReplacedPercent",
            "%",
            0.1,
        ),
        _measure(
            "distortion_mm",
            "Distortion, mm",
            "The 95th percentile in the mask of the displacement by the susceptibility field.",
            "FieldDisplacement",
            "mm",
            0.3,
        ),
    ),
)
