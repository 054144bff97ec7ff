"""The part of a page that shows a tensor fit, and the check of the gradient table's axes."""

import numpy as np

from nccflow.core import CORRECTED, DENOISED, FA, MAGNITUDE, TENSOR_METHODS, map_suffix
from nccflow.inspection import AS_GIVEN, AxisCheck, check_axes, describe_change
from nccflow.io import FRAMES, Results, frame_matrix
from nccflow.report._page import Section, render
from nccflow.report._slices import HEAT, Scale, View
from nccflow.steps import BY_THE_LAB

_V1 = map_suffix("tensor", "v1")
_FULL_COLOUR = 0.7  # The FA that is shown at full brightness.
_ANISOTROPIC = 0.3  # The cone of uncertainty is summarised over voxels with a higher FA.

# For each map: the factor to the units that are shown, and its scale.
_MAPS = {
    "fa": (1, Scale(0, 1, "FA")),
    "md": (1e3, Scale(0, 3, "µm²/ms")),
    "fastd": (1, Scale(0, 0.15, "FA", HEAT)),
    "cone": (1, Scale(0, 60, "degrees", HEAT)),
}
FLAGS = {
    "NOT_FITTED": "Could not be fitted",
    "CLIPPED": "Saturated, or zero at b=0",
    "NOT_POSITIVE": "An eigenvalue is not positive",
    "TOO_FAST": "Faster than free water",
    "LOW_SIGNAL": "Lost in the noise",
    "NOT_CONVERGED": "Did not converge",
}


def check_gradients(results: Results, frame: str) -> AxisCheck | None:
    """Score the axes of a table that is stored in `frame`, if tensors were fitted."""
    if FA not in results:
        return None
    affine = results.grid(FA).affine
    reference = results.sidecars[_V1]["OrientationEncoding"]["Reference"]
    stored = next(name for name, label in FRAMES.items() if label == reference)
    return check_axes(
        results.vectors(_V1) @ frame_matrix(affine, stored, frame).T.astype(np.float32),
        results.volume(FA),
        frame_matrix(affine, "world", frame) @ affine[:3, :3],
    )


def misfit(check: AxisCheck, table: str) -> str:
    """Return the warning for a suspect `table`, such as "bvec file"."""
    best, *others = check.plausible
    alternative = f" (or perhaps {describe_change(others[0])})" if others else ""
    return (
        "The gradient table does not seem to match the image: the fibres are more coherent "
        f"after {describe_change(best)}{alternative} in the {table}. FA and MD do not depend on "
        "this, but all directions do; correct the table and run again."
    )


def section(results: Results) -> Section | None:
    if (check := results.axes) is None:
        return None
    mask = results.mask(results.fitted_mask)
    oriented = results.sidecars.get(MAGNITUDE, {}).get("OrientationKnown", True)
    view = View(results.grid(FA), mask, oriented=oriented)
    maps = {
        name: factor * results.volume(map_suffix("tensor", name))
        for name, (factor, _) in _MAPS.items()
        if map_suffix("tensor", name) in results
    }
    colour = results.vectors(map_suffix("tensor", "colorfa")) / _FULL_COLOUR
    fibres = mask & (maps["fa"] > _ANISOTROPIC)
    flagged = results.sidecars[map_suffix("tensor", "flags")]["FlaggedVoxels"]
    shown = dict.fromkeys([*list(check.coherence)[:4], AS_GIVEN] if check.coherence else [])
    medians = {name: float(np.median(values[mask])) for name, values in maps.items()}
    shows = {
        "by_the_lab": results.sidecars.get(CORRECTED, {}).get("Description") == BY_THE_LAB,
        "as_given": DENOISED not in results.runs[0] and MAGNITUDE not in results,
        "method": TENSOR_METHODS[results.parameters(FA)["FitMethod"]],
        "oriented": oriented,
        "colour": view.mosaic(colour, None, many=True),
        "maps": {name: view.mosaic(values, _MAPS[name][1]) for name, values in maps.items()},
        "medians": medians,
        "anisotropic": _ANISOTROPIC,
        "cone": np.median(maps["cone"][fibres]) if "cone" in maps and fibres.any() else None,
        "flags": [(FLAGS[name], n, 100 * n / mask.sum()) for name, n in flagged.items() if n],
        "verdict": check.verdict,
        "coherence": [(describe_change(name), check.coherence[name]) for name in shown],
    }
    facts = {"Median FA": f"{medians['fa']:.2f}", "Gradient axes": check.verdict.capitalize()}
    return Section(["Tensors", "Uncertainty"], facts, render("tensors.html", tensors=shows))
