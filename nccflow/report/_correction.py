"""The part of a page that shows the motion over time, and the series before and after."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.core import (
    CONFOUNDS,
    CORRECTED,
    CORRECTED_MASK,
    CORRECTION,
    DENOISED,
    FIELD,
    FROM_MAP,
    MASK,
    number,
)
from nccflow.core.shells import shells
from nccflow.io import Results, read_volume
from nccflow.report._charts import course_chart
from nccflow.report._page import Section, render
from nccflow.report._slices import HEAT, SIGNED, Mosaic, Scale, View, scale_of

_SIDES = {"x": "Left-right", "y": "Back-front", "z": "Down-up"}
_LEAST_SPAN = 0.5  # Least range of a chart in mm or degrees, so that tiny motion is not magnified.
_SPREAD_VOLUMES = 24  # Volumes read at most for the map of the standard deviation.
_SPREAD = Scale(0, 50, "% of the shell's mean", HEAT)


def section(results: Results) -> Section | None:
    if CONFOUNDS not in results:
        return None
    record, columns = results.sidecars[CORRECTED][CORRECTION], results.columns(CONFOUNDS)
    view = View(results.grid(CORRECTED), results.mask(CORRECTED_MASK))
    starts = np.cumsum(record["RunVolumes"])[:-1]
    framewise = columns["framewise_displacement"]
    framewise[starts] = np.nan
    moves = {"Head": framewise}
    if "eddy" in record["Steps"]:
        moves["Eddy currents"] = columns["eddy_displacement"]
    within = columns.get("within_volume_displacement", np.full(len(framewise), np.nan))
    shifts = {side: columns[f"trans_{axis}"] for axis, side in _SIDES.items()}
    rotations = {side: np.degrees(columns[f"rot_{axis}"]) for axis, side in _SIDES.items()}
    html = render(
        "correction.html",
        record=record,
        shifts=course_chart(shifts, "Shift (mm)", _LEAST_SPAN, starts),
        rotations=course_chart(rotations, "Rotation (degrees)", _LEAST_SPAN, starts),
        moves=course_chart(moves, "Displacement (mm)", _LEAST_SPAN, starts),
        within=_within(results, view, record, within),
        gains=course_chart({"": 100 * (columns["gain"] - 1)}, "Change (%)", 2, starts),
        unweighted=_before_and_after(results, view, _first_b0(results)),
        spread=_spread(results, view),
        replaced=_replaced(results, view, record),
        field=_field(results, view) if FIELD in results else None,
        field_sources=_field_sources(results) if FIELD in results else None,
    )
    facts = {"Replaced slices": str(len(record["ReplacedSlices"]))}
    if (mean := record["MeanFramewiseDisplacement"]) is not None:
        facts = {"Mean FD, mm": number(mean, 2), **facts}
    return Section(["Correction"], facts, html)


def _before(run: Results, volume: int) -> NDArray:
    """Return a volume as the resampling was given it, so that denoising is in no comparison."""
    if DENOISED in run:
        return run.volume(DENOISED, volume)
    return read_volume(run.series.image.path, volume)


def _first_b0(results: Results) -> int:
    gtab = results.runs[0].series.gtab
    return 0 if gtab is None else int(next(iter(shells(gtab).values()))[0])


def _compared(view: View, images: list[NDArray], scale: Scale) -> Mosaic:
    rows = [view.outlined(image, scale).rows[0] for image in images]
    named = zip(rows, ("Before", "After"), strict=True)
    return Mosaic([[row[0].named(name), *row[1:]] for row, name in named], [])


def _before_and_after(results: Results, view: View, volume: int) -> Mosaic:
    images = [_before(results.runs[0], volume), results.volume(CORRECTED, volume)]
    return _compared(view, images, scale_of(0.8 * images[1][view.mask]))


def _spread(results: Results, view: View) -> dict[str, Any] | None:
    """Show how much the volumes of the first run's largest shell differ from each other."""
    run = results.runs[0]
    groups = {} if run.series.gtab is None else shells(run.series.gtab)
    b = max(groups, key=lambda b: len(groups[b]), default=None)
    if b is None or len(groups[b]) < 3:
        return None
    volumes = groups[b][:: -(-len(groups[b]) // _SPREAD_VOLUMES)].tolist()
    spreads = [
        np.std([_before(run, v) for v in volumes], axis=0),
        np.std(after := [results.volume(CORRECTED, v) for v in volumes], axis=0),
    ]
    level = np.mean(after, axis=0)[view.mask].mean() or 1
    mosaic = _compared(view, [100 * x / level for x in spreads], _SPREAD)
    rows = [[replace(tile, outline="") for tile in row] for row in mosaic.rows]
    return {"b": b, "mosaic": Mosaic(rows, [_SPREAD])}


def _replaced(results: Results, view: View, record: dict[str, Any]) -> dict[str, Any] | None:
    """Show the volume with the most replaced slices, as it was acquired and as it is now."""
    if not record["ReplacedSlices"]:
        return None
    pairs = np.array(record["ReplacedSlices"])
    volume = int(np.bincount(pairs[:, 0]).argmax())
    slices = pairs[pairs[:, 0] == volume, 1].tolist()
    return {"volume": volume, "slices": slices, "mosaic": _mended(results, view, record, volume)}


def _within(
    results: Results, view: View, record: dict[str, Any], within: NDArray
) -> dict[str, Any] | None:
    """Show the motion within each volume, and the volume that had the most."""
    if not np.isfinite(within).any():
        return None
    volume, starts = int(np.nanargmax(within)), np.cumsum(record["RunVolumes"])[:-1]
    return {
        "chart": course_chart({"": within}, "Displacement (mm)", _LEAST_SPAN, starts),
        "count": int(np.sum(within > 0)),
        "volume": volume,
        "largest": within[volume],
        "mosaic": _mended(results, view, record, volume) if within[volume] else None,
    }


def _mended(results: Results, view: View, record: dict[str, Any], volume: int) -> Mosaic:
    """Show a volume as it was acquired and as it is now."""
    starts = np.cumsum([0, *record["RunVolumes"]])
    place = int(np.searchsorted(starts, volume, side="right")) - 1
    run, after = results.runs[place], results.volume(CORRECTED, volume)
    raw = read_volume(run.series.image.path, volume - starts[place])
    own, scale = View(run.series.grid, run.mask(MASK)), scale_of(after[view.mask])
    if place == 0:
        own = view
    rows = [
        [x.tile(image, scale, where).named(name) for where in x.few]
        for x, image, name in ((own, raw, "As acquired"), (view, after, "After"))
    ]
    return Mosaic(rows, [])


def _field_sources(results: Results) -> str:
    about = results.sidecars[FIELD]
    if about.get("EstimatedFrom") == FROM_MAP:  # Its last source is the series.
        return f"{FROM_MAP} ({', '.join(about['Sources'][:-1])})"
    return " and ".join(results.sidecars[CORRECTED].get("ReversedImages", ["the opposite runs"]))


def _field(results: Results, view: View) -> Mosaic:
    hertz = results.volume(FIELD)
    top = max(float(np.percentile(np.abs(hertz[view.mask]), 99)), 10)
    return view.mosaic(hertz, Scale(-top, top, "Hz", SIGNED), many=True)
