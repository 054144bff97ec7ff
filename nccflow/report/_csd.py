"""The part of a page that shows a deconvolution, and the voxels of its responses."""

from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from nccflow.core import MAGNITUDE, map_suffix
from nccflow.io import Grid, Results
from nccflow.report._page import Section, render
from nccflow.report._slices import Mosaic, View, scale_of

# In the order of their labels. The colours are those that MRtrix3's users know.
_TISSUES = {
    "wm": ("White matter", (0.1, 0.35, 1.0)),
    "gm": ("Grey matter", (0.0, 0.85, 0.0)),
    "csf": ("Fluid", (1.0, 0.1, 0.0)),
}
_FOD, _VOXELS = map_suffix("csd", "wm"), map_suffix("csd", "voxels")
_BACKGROUND = 0.55  # The brightness of the anatomy behind the chosen voxels.


def section(results: Results) -> Section | None:
    if _FOD not in results:
        return None
    mask, grid = results.mask(results.fitted_mask), results.grid(_FOD)
    oriented = results.sidecars.get(MAGNITUDE, {}).get("OrientationKnown", True)
    view = View(grid, mask, oriented=oriented)
    densities = {
        tissue: np.sqrt(4 * np.pi) * results.volume(map_suffix("csd", tissue))
        for tissue in _TISSUES
        if map_suffix("csd", tissue) in results
    }
    scale = scale_of(densities["wm"][mask])
    shows: dict[str, Any] = {
        "density": view.mosaic(densities["wm"], scale),
        "fractions": None,
        "chosen": [],
    }
    if len(densities) > 1:
        # Dividing by the sum removes the coils' shading.
        total = np.maximum(sum(densities.values()), np.finfo(np.float32).tiny)
        fractions = {tissue: density / total for tissue, density in densities.items()}
        colour = np.stack(list(fractions.values()), -1) @ [_TISSUES[x][1] for x in fractions]
        shows["fractions"] = view.mosaic(colour, None, many=True)
        shows["shares"] = [(_TISSUES[x][0], 100 * f[mask].mean()) for x, f in fractions.items()]
    if _VOXELS in results:
        labels, anatomy = results.volume(_VOXELS), _BACKGROUND * scale.paint(densities["wm"])
        shows["chosen"] = [
            (name, int(chosen.sum()), _projected(view, grid, anatomy, chosen, colour))
            for label, (tissue, (name, colour)) in enumerate(_TISSUES.items(), 1)
            if tissue in densities and (chosen := labels == label).any()
        ]
    return Section(["Fibre ODFs"], {}, render("csd.html", csd=shows))


def _projected(view: View, grid: Grid, anatomy: NDArray, chosen: NDArray, colour: tuple) -> Mosaic:
    """Draw the chosen voxels of all slices on each slice that is shown; one would hold few."""
    axes = np.argsort(nib.io_orientation(grid.affine)[:, 0])
    row = []
    for where in dict(view.few).items():
        seen = np.max(chosen, axis=axes[where[0]], keepdims=True)[..., None]
        row.append(view.tile(np.where(seen, colour, anatomy), None, where))
    return Mosaic([row], [])
