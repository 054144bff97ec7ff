"""The part of a page that shows the signal of each slice in each volume."""

import numpy as np
from numpy.typing import NDArray

from nccflow.core import SLICE_SIGNAL
from nccflow.io import Results
from nccflow.report._charts import ticks
from nccflow.report._page import Section, render
from nccflow.report._slices import Scale, picture

# Valid slices stay within about a sixth of their shell's signal, and so are pale.
_COLOURS = ("#a50f26", "#e0735a", "#f8e3da", "#f9f9f9", "#dfebf3", "#5ba2cb", "#134b87")
_SCALE = Scale(55, 145, "% of the usual signal", _COLOURS)
_NOT_JUDGED, _LEFT_OUT = 0.85, 0.15  # Shades of grey.
_MOST_TICKS = 12


def paint(signal: NDArray, left_out: list[int]) -> NDArray:
    """Return the colours of (volumes, slices) shares, with a column for each volume."""
    colours = np.where(np.isnan(signal)[..., None], _NOT_JUDGED, _SCALE.paint(100 * signal))
    colours[left_out] = _LEFT_OUT
    return colours.swapaxes(0, 1)[::-1]


def section(results: Results) -> Section | None:
    record = results.series.inspection
    signal = np.array(results.series.sidecar.get(SLICE_SIGNAL, np.nan), float)
    if np.isnan(signal).all():
        return None
    volumes, slices = signal.shape
    html = render(
        "inspection.html",
        image=picture(paint(signal, record["LeftOut"]), 1, 1, most=max(signal.shape)).png,
        volumes=volumes,
        slices=slices,
        volume_ticks=[int(x) for x in ticks(0, max(volumes - 1, 6), _MOST_TICKS) if x % 1 == 0],
        slice_ticks=[int(x) for x in ticks(0, max(slices - 1, 6)) if x % 1 == 0],
        axis="ijk"[record["SliceAxis"]],
        lost=results.faults("lost-slice") or [],
        left_out=record["LeftOut"],
        scale=_SCALE,
    )
    return Section(["Slices"], {}, html)
