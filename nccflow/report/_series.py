"""The page of one diffusion series."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from nccflow._gradients import count_directions, shells
from nccflow.inspection import AxisCheck
from nccflow.io import CORRECTED, DENOISED, MASK, RESIDUAL, Series, map_suffix
from nccflow.report._charts import direction_marks, noise_chart, order_chart, shell_colours
from nccflow.report._methods import SIGMA, describe_series
from nccflow.report._page import render
from nccflow.report._references import cited_in
from nccflow.report._results import Results, read_volume
from nccflow.report._slices import LEVEL, Mosaic, Scale, View, scale_of
from nccflow.report._tensors import tensor_section

_MOST_ROWS = 4  # Shells that are shown before and after denoising.
_SNR_VOLUMES = 32  # Of a raw series, in all.
_RESIDUAL = Scale(-3, 3, "residual, in sigmas")

_Reader = Callable[[int], NDArray]


def series_page(
    series: Series, results: Results, check: AxisCheck | None, warnings: Sequence[str]
) -> str:
    """Return the HTML that shows the input `series` and the `results` that came from it."""
    view = View(series.grid, results.volume(MASK) > 0)
    raw = lru_cache(1)(partial(read_volume, series.image.path))
    groups = {} if series.gtab is None else shells(series.gtab)
    first = raw(int(next(iter(groups.values()))[0]) if groups else 0)
    sigma = results.volume(SIGMA) if SIGMA in results else None
    typical = None if sigma is None else float(np.median(sigma[view.mask]))
    methods = describe_series(results, typical, check)
    context: dict[str, Any] = dict.fromkeys(("noise", "denoising", "scheme"))
    if sigma is not None:
        context["noise"] = _noise(results, view, sigma)
        if DENOISED in results:
            context["denoising"] = _denoising(results, view, sigma, raw, groups)
    if groups:
        snr = {} if sigma is None else _snr(results, view.mask, sigma, raw, groups)
        context["scheme"] = _scheme(series, groups, snr)
    return render(
        "series.html",
        **context,
        stem=results.stem,
        grid=series.grid,
        n_volumes=series.image.n_volumes,
        axes="".join(nib.aff2axcodes(series.grid.affine)),
        warnings=warnings,
        mask={
            "mosaic": view.outlined(first, scale_of(0.8 * first[view.mask])),
            "given": results.sidecars[MASK].get("Method") == "given",
            "volume": view.mask.sum() * abs(np.linalg.det(series.grid.affine)) / 1000,
        },
        corrected=CORRECTED in results,
        tensors=tensor_section(results, check),
        methods=methods,
        references=cited_in(methods),
    )


def _noise(results: Results, view: View, sigma: NDArray) -> dict[str, Any]:
    found = results.sidecars[SIGMA]
    low, high = np.percentile(sigma[view.mask], [1, 99])
    histogram = found.get("AirHistogram")
    return {
        "sigma": float(np.median(sigma[view.mask])),
        "range": (low, high),
        "n_coils": found["MedianNCoils"],
        "source": found["Source"],
        "fit": found["GoodnessOfFit"],
        "chart": noise_chart(histogram) if histogram else None,
        "mosaic": view.mosaic(sigma, Scale(0.8 * low, 1.1 * high, "sigma", LEVEL)),
    }


def _denoising(
    results: Results, view: View, sigma: NDArray, raw: _Reader, groups: dict[int, NDArray]
) -> list[dict[str, Any]]:
    """Show the first volume of a few shells, from the lowest to the highest."""
    chosen: list[tuple[int | None, int]] = [(b, int(groups[b][0])) for b in groups] or [(None, 0)]
    rows = []
    for place in np.unique(np.linspace(0, len(chosen) - 1, _MOST_ROWS).round().astype(int)):
        b, index = chosen[place]
        residual = results.volume(RESIDUAL, index) / sigma
        scale = scale_of(raw(index)[view.mask], "signal")
        tiles = [
            view.tile(raw(index), scale, view.middle).named("Before"),
            view.tile(results.volume(DENOISED, index), scale, view.middle).named("After"),
            view.tile(residual, _RESIDUAL, view.middle, masked=True).named("Residual"),
        ]
        rms = np.sqrt(np.mean(residual[view.mask] ** 2))
        mosaic = Mosaic([tiles], [scale, _RESIDUAL])
        rows.append({"b": b, "volume": index, "mosaic": mosaic, "rms": rms})
    return rows


def _snr(
    results: Results, mask: NDArray, sigma: NDArray, raw: _Reader, groups: dict[int, NDArray]
) -> dict[int, float]:
    """Return the denoiser's SNR, or else one from the power of a few raw volumes of each shell."""
    if DENOISED in results:
        return {int(b): snr for b, snr in results.sidecars[DENOISED]["SNR"].items()}
    floor = 2 * results.volume(map_suffix("noise", "ncoils"))[mask]
    count, snr = max(_SNR_VOLUMES // len(groups), 1), {}
    for b, volumes in groups.items():
        sample = volumes[:: -(-len(volumes) // count)].tolist()
        power = np.mean([(raw(index)[mask] / sigma[mask]) ** 2 for index in sample], axis=0)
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
        "order": order_chart(gtab.bvals, groups),
    }
