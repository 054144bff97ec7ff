"""The part of a page that shows a kurtosis fit."""

import numpy as np

from nccflow.core import MAGNITUDE, b_values, map_suffix
from nccflow.io import Results
from nccflow.report._page import Section, render
from nccflow.report._slices import Scale, View
from nccflow.report._tensors import FLAGS

_MK, _FLAGS = map_suffix("kurtosis", "mk"), map_suffix("kurtosis", "flags")
_SCALES = {"mk": Scale(0, 1.6, "MK"), "ak": Scale(0, 1.6, "AK"), "rk": Scale(0, 2.4, "RK")}
_REASONS = {
    **FLAGS,
    "LOW_SIGNAL": "The highest shell is lost in the noise",
    "REFITTED": "Fitted again with a prior",
    "IMPLAUSIBLE": "Tissue whose MK is outside 0.3 to 2.5",
}
_MARK = (1.0, 0.45, 0.1)  # Orange.


def section(results: Results) -> Section | None:
    if _MK not in results:
        return None
    mask, about = results.mask(results.fitted_mask), results.sidecars[_FLAGS]
    oriented = results.sidecars.get(MAGNITUDE, {}).get("OrientationKnown", True)
    view = View(results.grid(_MK), mask, oriented=oriented)
    maps = {name: results.volume(map_suffix("kurtosis", name)) for name in _SCALES}
    marked = _SCALES["mk"].paint(maps["mk"]).astype(np.float32)
    marked[results.volume(_FLAGS).astype(np.uint8) & about["Flags"]["REFITTED"] > 0] = _MARK
    medians = {name: float(np.median(values[mask])) for name, values in maps.items()}
    counts, used = about["FlaggedVoxels"], results.parameters(_MK)
    shows = {
        "shells": b_values(used["Shells"]),
        "maps": {x: view.mosaic(maps[x], _SCALES[x], many=x == "mk") for x in maps},
        "medians": medians,
        "refitted": view.mosaic(marked, None) if used["RefitImplausible"] else None,
        "flags": [(_REASONS[name], n, 100 * n / mask.sum()) for name, n in counts.items() if n],
    }
    facts = {"Median MK": f"{medians['mk']:.2f}"}
    return Section(["Kurtosis"], facts, render("kurtosis.html", kurtosis=shows))
