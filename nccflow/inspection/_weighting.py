"""Whether each volume is as strongly weighted as the table says."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nccflow.core import named, spans
from nccflow.inspection._findings import LEAVE_OUT, OVERRIDE, Finding, numbers
from nccflow.inspection._summary import SeriesSummary
from nccflow.inspection._table import Table

_LEAST_B = 300  # Least b that is judged, in s/mm². Below it, fixed tissue is attenuated too little.
_LOWEST_ADC = 0.04e-3  # In mm²/s: a third of the diffusivity of cold, fixed white matter.
# Highest plausible ADC in mm²/s: free water at 37 °C has 3e-3, and perfusion adds.
_HIGHEST_ADC = 5e-3
_LEAST_FALL = 0.04  # A fall in log signal of this much always counts as attenuation.
_LEAST_GAP = 0.15  # Least difference in log signal, or log contrast, that tells two shells apart.
_LEAST_CONTRAST = 0.3  # Least change in the log ratio of fluid to tissue for that ratio to be used.


def find_misplaced(summary: SeriesSummary, table: Table) -> list[Finding]:
    """Find b=0 images that are listed as weighted, and the reverse.

    Brightness alone would take a run with another gain for one of these. So the contrast must
    agree, between the parts of the object that weighting darkens most and least, where it has
    such parts.
    """
    strong = [volumes for b, volumes in table.weighted if b >= _LEAST_B]
    if not strong:
        return []
    volumes, levels = table.volumes, summary.levels
    top = volumes[levels[volumes].argmax()]
    contrast = _contrast(summary, top, volumes[levels[volumes] <= np.median(levels[volumes])])
    measures = [levels] if contrast is None else [levels, contrast]

    bright: list[int] = []
    for members in strong:
        near_top = np.all(
            [_relative_decay(m, members, top, members) < 0.2 for m in measures], axis=0
        )
        rest = members[~near_top]
        # A direction across a spinal cord is bright too, but has others close below it.
        if len(rest) and _relative_decay(levels, rest, top, members).min() > 0.55:
            bright += numbers(members[near_top])
    nearest = max(strong, key=lambda members: np.median(levels[members]))
    attenuated = np.all(
        [_relative_decay(m, table.b0s, top, nearest) > 0.6 for m in measures], axis=0
    )
    dark = numbers(table.b0s[attenuated])
    if not bright and not dark:
        return []
    unweighted = [*bright, *np.setdiff1d(table.b0s, dark)] or [top]
    message = (
        f"The table does not match the series: it puts b=0 at {_where(table.b0s)}, but the images "
        f"look unweighted in {spans('volume', unweighted)}"
        + (f" and weighted in {spans('volume', dark)}" if dark else "")
        + "; give the table of this series in the order of its volumes, or drop volumes that do "
        f"not belong with {LEAVE_OUT}."
    )
    return [Finding("table-order", "no fit", message, numbers(sorted([*bright, *dark])))]


def _where(b0s: NDArray) -> str:
    return named("volume", b0s) if len(b0s) else "no volume (counted from 0)"


def _relative_decay(measure: NDArray, volumes: NDArray, top: int, shell: NDArray) -> NDArray:
    """Place `volumes` from 0 at the brightest volume to 1 at a shell; NaN if those are alike."""
    gap = measure[top] - np.median(measure[shell])
    return (measure[top] - measure[volumes]) / (gap if gap > _LEAST_GAP else np.nan)


def _contrast(summary: SeriesSummary, top: int, dim: NDArray) -> NDArray | None:
    """Return the logarithm of fluid over tissue in each volume, or None in a uniform object."""
    tissue = np.maximum(summary.tissue, 1e-6 * np.abs(summary.means).max())
    order = np.argsort(tissue[top] / tissue[dim].mean(axis=0))
    slow, fast = order[: len(order) // 3 + 1], order[-(len(order) // 8 + 1) :]
    contrast = np.log(tissue[:, fast].mean(axis=1) / tissue[:, slow].mean(axis=1))
    return contrast if contrast[top] - np.median(contrast[dim]) > _LEAST_CONTRAST else None


def check_decay(summary: SeriesSummary, table: Table, gain: NDArray) -> list[Finding]:
    """Check that the signal, less the logarithm of its `gain`, falls with b as diffusion can."""
    levels = summary.levels - gain
    shells = [(b, v, float(np.median(levels[v]))) for b, v in table.groups]
    if len(shells) < 2:
        return []
    (low, _, first), (high, _, last) = shells[0], shells[-1]
    if high - low >= _LEAST_B and first - last < min(_LOWEST_ADC * (high - low), _LEAST_FALL):
        volumes = table.volumes
        unweighted = volumes[levels[volumes] > levels[volumes].max() - 2 * _LEAST_FALL]
        looks = (
            f"the brightest, which may be the unweighted, are {named('volume', unweighted)}"
            if len(unweighted) < len(volumes)
            else "all volumes look equally weighted, or unweighted"
        )
        message = (
            f"The signal does not fall with b: at b={high} it is {np.exp(last - first):.0%} of "
            f"that at b={low}, and {looks}; give the table of this series, or {OVERRIDE} if the "
            "object hardly diffuses."
        )
        return [Finding("no-decay", "no fit", message, numbers(unweighted))]

    # A few directions do not give a shell's level, nor does a shell that is lost in the noise.
    above_noise = summary.above_noise
    full = [s for s in shells if s[0] == 0 or (len(s[1]) >= 6 and above_noise[s[1]].mean() > 0.5)]
    for (low, below, _), (high, above, _) in pairwise(full):
        rise = np.log(np.exp(levels[above]).mean() / np.exp(levels[below]).mean())
        if high > 1.3 * low and rise > _LEAST_GAP:
            message = (
                f"The signal does not fall with b: at b={high}, in {named('volume', above)}, it is "
                f"{np.exp(rise):.0%} of that at b={low}; give the table of this series, and if "
                "runs were joined, bring them to one gain."
            )
            return [Finding("no-decay", "no fit", message, numbers(above))]

    high, _, last = next((shell for shell in shells if shell[0] >= _LEAST_B), shells[0])
    if high and shells[0][0] == 0 and first - last > _HIGHEST_ADC * high:
        message = (
            f"The signal falls faster than diffusion allows, to {np.exp(last - first):.2%} at "
            f"b={high}; check the b-values, and that b=0, in {named('volume', table.b0s)}, was "
            "measured with the gain of the other volumes."
        )
        return [Finding("fast-decay", "warning", message, numbers(table.b0s))]
    return []
