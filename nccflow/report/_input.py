"""The part of a page that shows the input: its mask, its gradient table and its SNR."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.core import DENOISED, MASK, N_COILS, SIGMA
from nccflow.core.shells import count_directions, shells
from nccflow.io import Results, Series, read_volume
from nccflow.report._charts import direction_marks, order_chart, shell_colours
from nccflow.report._page import Section, render
from nccflow.report._slices import View, scale_of

_SNR_VOLUMES = 32  # Volumes of a raw series that are read for its SNR, over all shells.


def section(results: Results) -> Section:
    series = results.series
    view = View(series.grid, results.mask(MASK))
    groups = {} if series.gtab is None else shells(series.gtab)
    first = read_volume(series.image.path, int(next(iter(groups.values()))[0]) if groups else 0)
    snr = _snr(results, view.mask, groups) if groups and SIGMA in results else {}
    html = render(
        "input.html",
        mask={
            "mosaic": view.outlined(first, scale_of(0.8 * first[view.mask])),
            "given": results.sidecars[MASK].get("Method") == "given",
            "volume": view.mask.sum() * abs(np.linalg.det(series.grid.affine)) / 1000,
        },
        scheme=_scheme(series, groups, snr) if groups else None,
        denoised=DENOISED in results,
    )
    facts = {f"SNR at b={b}": f"{snr[b]:.1f}" for b in snr if b in (min(snr), max(snr))}
    return Section(["Mask", "Gradients"] if groups else ["Mask"], facts, html)


def _snr(results: Results, mask: NDArray, groups: dict[int, NDArray]) -> dict[int, float]:
    """Return the denoiser's SNR, or else one from the power of a few raw volumes of each shell."""
    if DENOISED in results:
        return {int(b): snr for b, snr in results.sidecars[DENOISED]["SNR"].items()}
    sigma, floor = results.volume(SIGMA)[mask], 2 * results.volume(N_COILS)[mask]
    count, snr = max(_SNR_VOLUMES // len(groups), 1), {}
    for b, volumes in groups.items():
        sample = volumes[:: -(-len(volumes) // count)].tolist()
        raw = (read_volume(results.series.image.path, index)[mask] for index in sample)
        power = np.mean([(values / sigma) ** 2 for values in raw], axis=0)
        snr[b] = float(np.sqrt(max(np.median(power - floor), 0)))
    return snr


def _scheme(series: Series, groups: dict[int, NDArray], snr: dict[int, float]) -> dict[str, Any]:
    gtab = series.gradients("world")
    return {
        "shells": [
            {
                "b": b,
                "volumes": len(groups[b]),
                "directions": count_directions(gtab.bvecs[groups[b]]) if b else None,
                "snr": snr.get(b),
                "colour": colour,
            }
            for b, colour in shell_colours(groups).items()
        ],
        "best_snr": max(snr.values(), default=None),
        "traces": len(gtab.bvals) - sum(map(len, groups.values())),
        "directions": direction_marks(gtab.bvecs, groups),
        "order": order_chart(series.numbers, gtab.bvals, groups),
    }
