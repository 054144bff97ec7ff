"""The quality measures of one series, from its input and its results."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow._gradients import shells, usable_volumes
from nccflow.io import DENOISED, MASK, RESIDUAL, Series, map_suffix
from nccflow.report._results import Results


def describe_protocol(series: Series) -> str:
    """Return what two series must share for their measures to be comparable."""
    size = " x ".join(f"{side:.1f}" for side in series.grid.voxel_size)
    if series.gtab is None:
        return f"{size} mm"
    return f"{size} mm, b = {', '.join(map(str, shells(series.gtab)))}"


def measure_quality(series: Series, files: Iterable[Path], stem: str) -> dict[str, float]:
    """Return the measures that the results in `files` allow, named as in the group's table."""
    results = Results(files, stem)
    mask = results.volume(MASK) > 0
    found: dict[str, Any] = {
        "volumes": series.image.n_volumes,
        "mask_ml": mask.sum() * np.prod(series.grid.voxel_size) / 1000,
        "neighbour_correlation": _neighbour_correlation(series, mask),
    }
    if map_suffix("noise", "sigma") in results:
        sigma = results.volume(map_suffix("noise", "sigma"))
        found["sigma"] = np.median(sigma[mask])
        found["n_coils"] = np.median(results.volume(map_suffix("noise", "ncoils"))[mask])
    if DENOISED in results:
        snr = list(results.sidecars[DENOISED].get("SNR", {}).values()) or [None]
        found.update(snr_lowest_b=snr[0], snr_highest_b=snr[-1])
        power = [np.mean((x[mask.T] / sigma.T[mask.T]) ** 2) for x in results.vectors(RESIDUAL).T]
        found["residual_rms"] = np.sqrt(np.mean(power))
    if map_suffix("tensor", "fa") in results:
        for name, param in (("fa", "fa"), ("md", "md"), ("fa_std", "fastd")):
            if map_suffix("tensor", param) in results:
                found[name] = np.median(results.volume(map_suffix("tensor", param))[mask])
        flags = results.volume(map_suffix("tensor", "flags"))[mask]
        found["flagged_percent"] = 100 * np.mean(flags > 0)
    return {name: float(x) for name, x in found.items() if x is not None and np.isfinite(x)}


def _neighbour_correlation(series: Series, mask: NDArray[np.bool_]) -> float | None:
    """Correlate each raw weighted volume with its nearest in q-space (Yeh et al. 2019)."""
    from dipy.stats.qc import find_qspace_neighbors

    gtab = series.gtab
    if gtab is None or np.count_nonzero(usable_volumes(gtab) & ~gtab.b0s_mask) < 2:
        return None
    volumes, usable = series.image.read().T, usable_volumes(gtab)
    with np.errstate(all="ignore"):
        correlations = [
            np.corrcoef([np.nan_to_num(np.abs(volumes[i][mask.T]), posinf=0) for i in pair])[0, 1]
            for pair in find_qspace_neighbors(gtab)
            if usable[list(pair)].all()
        ]
    return float(np.nan_to_num(correlations).mean()) if correlations else None
