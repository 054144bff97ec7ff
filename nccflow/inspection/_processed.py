"""Values that are no longer as the coil received them: denoised, or cut off at a ceiling."""

import numpy as np
from numpy.typing import NDArray

from nccflow.core import named
from nccflow.inspection._findings import Finding, numbers
from nccflow.inspection._summary import LEAST_SLICES, SeriesSummary
from nccflow.inspection._table import Table
from nccflow.noise import find_saturated

_PATCH = np.array([8, 8, 3])  # The shape of the patches in which noise correlation is measured.
_PATCHES = 400  # Patches drawn at random.
_LEAST_PATCHES = 15  # With fewer usable patches, the check is skipped.
_MOST_VOLUMES = 24  # Weighted volumes used at most; the test in tissue needs all of them.
_LEAST_VOLUMES = 6  # With fewer weighted volumes, the check is skipped.
_DARK = 0.35  # Background is below this share of the object's mean in its brightest volume.
# Least correlation of neighbours in a denoised background; raw scans are under 0.02.
_CORRELATION = 0.06
_WEAK_CORRELATION = 0.04  # The same in the weaker half of the principal components.

_TISSUE_CORRELATION = 0.08  # The same in tissue.
# Least ratio of the lowest to the highest axis's correlation in tissue. Raw brains of 12 to 20
# volumes reach 0.12 between slices, but under a third of that within them.
_AXIS_RATIO = 0.5

# Least saturated share of the object that gets a warning; less is only flagged.
_SATURATED_SHARE = 1e-3


def check_denoised(summary: SeriesSummary, table: Table) -> list[Finding]:
    """Raw noise is independent between slices and volumes, which shows best in the background.

    A scanner may filter within a slice, so the axis with the least correlation counts.
    """
    volumes = np.concatenate([np.zeros(0, int), *(v for _, v in table.weighted)])[-_MOST_VOLUMES:]
    grid = np.array(summary.data.shape[:3])
    if len(volumes) < _LEAST_VOLUMES or np.any(grid < np.maximum(_PATCH, LEAST_SLICES)):
        return []
    patches, dark = _sample_patches(summary, table, volumes, around=True)
    has_dark = len(patches) >= _LEAST_PATCHES
    is_denoised = has_dark and _shows_in_background(patches, dark)
    if not is_denoised and len(volumes) == _MOST_VOLUMES and not (has_dark and summary.floor.any()):
        patches = _sample_patches(summary, table, volumes, around=False)[0]
        is_denoised = len(patches) >= _LEAST_PATCHES and _shows_in_tissue(patches)
    message = (
        "The series looks denoised, smoothed or resampled, since its noise is shared between "
        "slices and volumes. Its noise floor cannot be measured and stays in the results; give "
        "the raw series, or fit this one as it is with likelihood=False (--already-denoised)."
    )
    return [Finding("denoised", "warning", message)] if is_denoised else []


def _shows_in_background(patches: NDArray, dark: NDArray) -> bool:
    """Faint tissue is correlated too, but only in its few strongest components."""
    # Volumes may differ in gain and in the level of their noise.
    patches /= np.median(patches.mean(axis=(1, 2, 3)), axis=0).clip(1e-30)
    changes = patches - patches.mean(axis=4, keepdims=True)
    changes *= dark  # A patch may reach into the object, whose signal is shared in any series.
    changes -= dark * np.sum(changes / dark.sum((1, 2, 3), keepdims=True), (1, 2, 3), keepdims=True)
    changes /= np.maximum(np.linalg.norm(changes, axis=4, keepdims=True), 1e-30)
    if np.quantile(_correlations(changes), 0.1, axis=1).min() < _CORRELATION:
        return False
    correlations, is_low_rank = _weak_components(patches)
    return bool(correlations.min() > _WEAK_CORRELATION or is_low_rank)


def _shows_in_tissue(patches: NDArray) -> bool:
    """Signal leaks into the weak components of raw tissue too, so every sign must be there."""
    correlations, is_low_rank = _weak_components(patches)
    is_correlated = correlations.min() > max(_TISSUE_CORRELATION, _AXIS_RATIO * correlations.max())
    return bool(is_low_rank and is_correlated)


def _weak_components(patches: NDArray) -> tuple[NDArray, bool]:
    """Return the weaker half's correlation along each axis, and whether it is of low rank."""
    count = patches.shape[4]
    rows = patches.reshape(len(patches), -1, count)
    rows = rows - rows.mean(axis=1, keepdims=True)
    variances, components = np.linalg.eigh(rows.mT @ rows)
    quarter = count // 4
    weakest, weak = variances[:, :quarter].mean(1), variances[:, quarter : 2 * quarter].mean(1)
    if np.median(weak / variances[:, -1].clip(1e-300)) < 1e-8:  # Simulated without any noise.
        return np.zeros(3), False
    remains = (rows @ components[:, :, : 2 * quarter]).reshape(*patches.shape[:4], -1)
    # The eigenvalues of noise are equal but for chance (Marchenko and Pastur 1967).
    chance = np.sqrt(count / _PATCH.prod())
    is_low_rank = np.quantile(weakest / weak.clip(1e-300), 0.75) < 1 - 1.4 * chance
    return np.median(_correlations(remains), axis=1), bool(is_low_rank)


def _sample_patches(
    summary: SeriesSummary, table: Table, volumes: NDArray, *, around: bool
) -> tuple[NDArray, NDArray]:
    """Return (patches, x, y, z, volumes) values `around` or in the object, and the dark voxels."""
    data = summary.data
    top = table.volumes[summary.means[table.volumes].argmax()]
    corners = np.random.default_rng(0).integers(0, data.shape[:3] - _PATCH + 1, (_PATCHES, 3))
    patches, dark = [], []
    for corner in corners:
        region = data[tuple(map(slice, corner, corner + _PATCH))]
        share = np.abs(region[..., top, None]) / summary.means[top]
        if share.mean() < _DARK if around else share.min() > 0:
            dark.append(share < _DARK)
            patches.append(np.abs(region[..., volumes]))
    values = np.array(patches, float).reshape(-1, *_PATCH, len(volumes))
    filled = values > 1e-6 * summary.means[top]
    usable = (filled.mean(axis=(1, 2, 3, 4)) > 0.5) & (filled.any(4).mean(axis=(1, 2, 3)) > 0.9)
    usable &= np.isfinite(values).all(axis=(1, 2, 3, 4))
    return values[usable] / summary.means[top], np.reshape(dark, (-1, *_PATCH, 1))[usable]


def _correlations(patches: NDArray) -> NDArray:
    """Return the (3, patches) correlations between neighbours along each axis."""
    power = np.maximum(np.mean(patches**2, axis=(1, 2, 3, 4)), 1e-300)
    turned = (np.moveaxis(patches, axis, 1) for axis in (1, 2, 3))
    return np.array([np.mean(x[:, 1:] * x[:, :-1], axis=(1, 2, 3, 4)) for x in turned]) / power


def check_saturation(summary: SeriesSummary, used: NDArray) -> tuple[list[Finding], float | None]:
    """Return a finding if many voxels are saturated, and the ceiling if any are."""
    highest = summary.cells.highest
    top = highest[used].max()
    volumes = used[highest[used] == top]
    hit = find_saturated(summary.data, volumes, top)
    if hit is None:
        return [], None
    count = int(hit.sum())
    if count < _SATURATED_SHARE * summary.inside.mean() * hit.size:
        return [], float(top)
    message = (
        f"{count} voxels are saturated at {top:g}, in {named('volume', volumes)}, so their "
        "diffusivities are too low. The tensor's flags mark them; lower the scanner's gain or "
        "image scale in later scans."
    )
    return [Finding("saturated", "warning", message, numbers(volumes))], float(top)
