"""Volumes that hold no measurement of the object: empty ones, noise, and computed maps."""

import numpy as np
from numpy.typing import NDArray

from nccflow.core import MAX_DIFFUSIVITY, named
from nccflow.core.shells import count_directions
from nccflow.inspection._findings import Finding, numbers
from nccflow.inspection._statistics import correlation, robust_std
from nccflow.inspection._summary import Cells, SeriesSummary
from nccflow.inspection._table import Table

LEAST_PEERS = 9  # With fewer directions, one of them may be the only one along a spinal cord.

_MOSTLY = 0.5  # The share of the voxels, or of the range, that counts as most of an image.
_NO_CONTRAST = 1.25  # The ratio of object to background below which a volume is only noise.
_LOW_CORRELATION = 0.35  # Images that correlate less than this inside the object are unrelated.
_HIGH_CORRELATION = 0.6  # Images that correlate more than this show the same contrast.
_ADC_TOLERANCE = 0.15  # An ADC map correlates with the computed ADC by more than 1 minus this.
_LEAST_VOXELS = 100  # With fewer positive voxels, ADC maps are not looked for.
_LEAST_DIRECTIONS = 6  # The fewest that determine a tensor.


def find_empty(cells: Cells, volumes: NDArray) -> list[Finding]:
    """Find the volumes of zeros, of one value or of NaN."""
    # NaN outside a mask is in all volumes, and makes none of them empty.
    missing, highest = cells.missing[volumes], cells.highest[volumes]
    flat = cells.lowest[volumes] == highest
    # Simulated voxels may all have one b=0 signal, but the other volumes then show no object.
    summed = cells.values[volumes[~flat]].sum(axis=0)
    empty = flat & ((highest == 0) | (summed.min() < _MOSTLY * summed.max()))
    empty |= missing - missing.min() > _MOSTLY * (1 - missing.min())
    if empty.all():
        message = "The image holds no signal, only zeros or NaN; check that it is the right one."
        return [Finding("empty", "refused", message, numbers(volumes))]
    return _left_out("empty", volumes[empty], "an empty image (zeros, NaN or one value)")


def find_unmeasured(summary: SeriesSummary, table: Table) -> list[Finding]:
    """Find the volumes that show only noise, or that were computed and not measured."""
    adc = _adc_maps(summary, table)
    noise = _noise_only(summary, table.without(adc))
    computed = _without_noise(summary, table.without([*adc, *noise]))
    return [
        *_left_out("noise-only", noise, "only noise where the table promises signal"),
        *_left_out("computed", adc, "an ADC map and not a measurement"),
        *_left_out(
            "computed",
            computed,
            "a computed image such as an ADC map, whose background lacks the noise of the others",
        ),
    ]


def check_remainder(whole: Table, rest: Table) -> list[Finding]:
    """Say so if the volumes that were left out are needed for any fit."""
    before, after = (
        count_directions(table.bvecs[np.setdiff1d(table.volumes, table.b0s)])
        for table in (whole, rest)
    )
    if len(rest.groups) < 2 <= len(whole.groups):
        lack = "no diffusion-weighted image" if len(rest.b0s) else "no b=0 image"
    elif after < _LEAST_DIRECTIONS <= before:
        lack = f"only {after} directions"
    else:
        return []
    message = (
        f"That leaves {lack}, so diffusion cannot be measured; convert the series again, in case "
        "the scanner's files are whole."
    )
    return [Finding("too-few", "no fit", message)]


def _left_out(kind: str, volumes: NDArray | list[int], content: str) -> list[Finding]:
    if not len(volumes):
        return []
    many = len(volumes) > 1
    message = (
        f"{named('Volume', volumes)} {'hold' if many else 'holds'} {content}, so "
        f"{'they are' if many else 'it is'} left out of every step."
    )
    return [Finding(kind, "left out", message, numbers(sorted(volumes)))]


def _noise_only(summary: SeriesSummary, table: Table) -> list[int]:
    """Strong weighting can empty a volume too, so it must also be darker than it should be."""
    levels, found = summary.levels, []
    typical = [float(np.median(levels[volumes])) for _, volumes in table.weighted]
    brightest = max(typical, default=-np.inf)
    unweighted = np.median(levels[table.b0s]) if len(table.b0s) else -np.inf
    for b, volumes in table.groups:
        own = levels[volumes]
        if b == 0:
            dark = own < max(own.max() - np.log(2), brightest + 0.1)
        else:
            dark = own < unweighted - MAX_DIFFUSIVITY * b - np.log(2)
            if len(volumes) > LEAST_PEERS:
                dark |= own < np.median(own) - max(6 * robust_std(own), 0.4)
        for volume in volumes[dark]:
            if b == 0 and _looks_weighted(summary, table, volume):
                continue
            others = volumes[~dark] if not dark.all() else np.setdiff1d(table.volumes, volumes)
            if b and not dark.all():  # Along a fibre, the nearest directions are dark too.
                others = others[np.argsort(-np.abs(table.bvecs[others] @ table.bvecs[volume]))[:3]]
            if len(others) and _lacks_object(summary, volume, others, 0.9 if b else 0):
                found.append(int(volume))
    return found


def _looks_weighted(summary: SeriesSummary, table: Table, volume: int) -> bool:
    means = (summary.tissue[volumes].mean(axis=0) for _, volumes in table.weighted)
    is_alike = any(correlation(summary.tissue[volume], mean) > _HIGH_CORRELATION for mean in means)
    return bool(summary.above_noise[volume] and is_alike)


def _lacks_object(summary: SeriesSummary, volume: int, others: NDArray, enough: float) -> bool:
    """Return whether a volume lacks what more than a share `enough` of the `others` show."""
    means, floor = summary.means, summary.floor
    if means[volume] < _NO_CONTRAST * floor[volume]:
        return bool(np.mean(means[others] > 1.5 * _NO_CONTRAST * floor[others]) > enough)
    # The background may be blanked, or noise may be higher inside the object than around it.
    images = summary.tissue[others]
    usual = images.mean(axis=0)
    if np.median(correlation(images, usual)) < _HIGH_CORRELATION:
        return False
    if correlation(summary.tissue[volume], usual) > _LOW_CORRELATION:
        return False
    # A b=0 image is unlike a weighted one too, but it has more contrast than noise, not less.
    return bool(means[volume] < 0.8 * np.median(means[others]) and _is_rough(summary, volume))


def _is_rough(summary: SeriesSummary, volume: int) -> bool:
    """Return whether near voxels differ about as much as distant ones."""
    x, y, z = summary.voxels_of(summary.inside)
    beside = np.minimum(x + 2, summary.data.shape[0] - 1)
    here, there = (np.nan_to_num(np.abs(summary.data[i, y, z, volume])) for i in (x, beside))
    return bool(correlation(here.astype(float), there.astype(float)) < _LOW_CORRELATION)


def _adc_maps(summary: SeriesSummary, table: Table) -> list[int]:
    """An ADC map resembles the logarithm of a b=0 image over a shell more than that image."""
    if not table.weighted:
        return []
    volumes = table.volumes
    values = np.abs(summary.data[summary.voxels_of(summary.inside)]).T.astype(float)
    values = values[:, np.all((values[volumes] > 0) & (values[volumes] < np.inf), axis=0)]
    if values.shape[1] < _LEAST_VOXELS:
        return []
    shell = np.log(np.median(values[max((v for _, v in table.weighted), key=len)], axis=0))
    like_adc, repeats = np.zeros((2, len(volumes)), bool)
    for b0 in table.b0s[:: len(table.b0s) // 8 + 1]:
        adc = np.log(values[b0]) - shell
        as_map, as_image = (1 - correlation(values[volumes], x) for x in (adc, values[b0]))
        like_adc |= (as_map < _ADC_TOLERANCE) & (as_map < 0.5 * as_image)
        repeats |= (volumes != b0) & (as_image < 0.1 * _ADC_TOLERANCE)
    return list(numbers(volumes[like_adc & ~repeats]))


def _without_noise(summary: SeriesSummary, table: Table) -> list[int]:
    """Find a few volumes whose background is blank, or is as bright as their object."""
    volumes = table.volumes
    blank = np.mean(summary.background[volumes] == 0, axis=1)
    floor, means = summary.floor[volumes], summary.means[volumes]
    if len(volumes) < 4 or np.median(blank) > _MOSTLY:
        return []
    odd = blank > 0.99
    odd |= (floor > 4 * np.median(floor)) & (floor > 0.25 * means)
    # A volume that ends early has lost slices, and a run of its own may be scaled or masked.
    rising = np.sort(summary.tissue[volumes], axis=1)
    odd &= rising[:, rising.shape[1] // 10] > 0
    return list(numbers(volumes[odd])) if odd.sum() <= min(3, len(volumes) // 4) else []
