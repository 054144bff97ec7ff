"""The part of a page that shows where the regions lie, and their table."""

import numpy as np

from nccflow.core import ANAT_TRANSFORM, FA, REGION_LABELS, REGION_TABLE
from nccflow.io import Results
from nccflow.report._page import Section, render
from nccflow.report._slices import Scale, View

_TINT = 0.3  # How much of a pixel is its region's colour; the map must show through.
_GOLDEN = (5**0.5 - 1) / 2  # Steps of this much around the hues keep neighbouring labels apart.
_SHOWN = {  # For each column: its heading, and the factor to the units that are shown.
    "volume_ml": ("Volume, ml", 1),
    "in_mask_percent": ("In the mask, %", 1),
    "flagged_percent": ("Flagged, %", 1),
    "fa_mean": ("Mean FA", 1),
    "md_mean": ("Mean MD, µm²/ms", 1000),
}


def section(results: Results) -> Section | None:
    if REGION_TABLE not in results:
        return None
    mask, labels = results.mask(results.fitted_mask), results.volume(REGION_LABELS)
    view = View(results.grid(REGION_LABELS), mask)
    grey = Scale(0, 0.8).paint(results.volume(FA) if FA in results else 0.4 * mask)
    hues = _GOLDEN * np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    colours = 0.5 + 0.5 * np.cos(2 * np.pi * (hues[..., None] + np.arange(3) / 3))
    picture = grey + _TINT * (labels > 0)[..., None] * (colours - grey)
    rows = results.rows(REGION_TABLE)
    html = render(
        "regions.html",
        mosaic=view.outlined(picture, None, labels),
        over="FA" if FA in results else "the mask",
        correlation=results.sidecars.get(ANAT_TRANSFORM, {}).get("Correlation"),
        rows=rows,
        shown={name: x for name, x in _SHOWN.items() if name in rows[0]},
    )
    return Section(["Regions"], {}, html)
