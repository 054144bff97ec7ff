"""The part of a page that shows the noise."""

import numpy as np

from nccflow.core import MASK, SIGMA, VOLUME_SCALES, number
from nccflow.io import Results
from nccflow.report._charts import noise_chart
from nccflow.report._page import Section, render
from nccflow.report._slices import LEVEL, Scale, View


def section(results: Results) -> Section | None:
    if SIGMA not in results:
        return None
    view, sigma = View(results.series.grid, results.mask(MASK)), results.volume(SIGMA)
    found, typical = results.sidecars[SIGMA], results.median(SIGMA, view.mask)
    low, high = np.percentile(sigma[view.mask], [1, 99])
    html = render(
        "noise.html",
        sigma=typical,
        spread=(low, high),
        scales=found.get(VOLUME_SCALES),
        source=found["Source"],
        fit=found["GoodnessOfFit"],
        chart=noise_chart(found["AirHistogram"]) if found.get("AirHistogram") else None,
        mosaic=view.mosaic(sigma, Scale(0.8 * low, 1.1 * high, "sigma", LEVEL)),
    )
    facts = {"Noise sigma": number(typical), "Effective coils, N": number(found["MedianNCoils"])}
    return Section(["Noise"], facts, html)
