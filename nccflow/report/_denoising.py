"""The part of a page that shows what denoising did."""

import numpy as np

from nccflow.core import DENOISED, MASK, RESIDUAL, SIGMA, VOLUME_SCALES
from nccflow.core.shells import shells
from nccflow.io import Results, read_volume
from nccflow.report._page import Section, render
from nccflow.report._slices import Mosaic, Scale, View, scale_of

_MOST_ROWS = 4  # Shells that are shown before and after denoising.
_RESIDUAL = Scale(-3, 3, "residual, in sigmas")


def section(results: Results) -> Section | None:
    """Show the first volume of a few shells, from the lowest to the highest."""
    if DENOISED not in results:
        return None
    series, sigma = results.series, results.volume(SIGMA)
    view = View(series.grid, results.mask(MASK))
    groups = {} if series.gtab is None else shells(series.gtab)
    chosen: list[tuple[int | None, int]] = [(b, int(groups[b][0])) for b in groups] or [(None, 0)]
    scales, rows = results.sidecars[RESIDUAL].get(VOLUME_SCALES), []
    for place in np.unique(np.linspace(0, len(chosen) - 1, _MOST_ROWS).round().astype(int)):
        b, index = chosen[place]
        raw = read_volume(series.image.path, index)
        residual = results.volume(RESIDUAL, index) / sigma / (scales[index] if scales else 1)
        scale = scale_of(raw[view.mask], "signal")
        tiles = [
            view.tile(raw, scale, view.middle).named("Before"),
            view.tile(results.volume(DENOISED, index), scale, view.middle).named("After"),
            view.tile(residual, _RESIDUAL, view.middle, masked=True).named("Residual"),
        ]
        rms = np.sqrt(np.mean(residual[view.mask] ** 2))
        mosaic = Mosaic([tiles], [scale, _RESIDUAL])
        rows.append({"b": b, "volume": series.numbers[index], "mosaic": mosaic, "rms": rms})
    return Section(["Denoising"], {}, render("denoising.html", rows=rows))
