"""The inspection of a series that has been opened, and its record for the sidecars."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nccflow.core import CORRECTION, INSPECTION, SLICE_SIGNAL
from nccflow.inspection import Finding, Stage, check_labels, enforce, inspect_at, kept_volumes
from nccflow.io._series import Series
from nccflow.noise import as_series, rounding_step

_BLANK = 0.01  # A background below this share of the image's mean holds no noise.


def inspected(
    series: Series, leave_out: Sequence[int], *, fit: bool, as_raw: bool, stage: Stage | None
) -> Series:
    """Refuse or warn of what is found, and return the series without what is left out.

    `fit` says that a model will be fitted, and `as_raw` that the noise will be modelled.
    Without a `stage`, and in a series that it has made, the correction alone judges motion,
    slices and gain.
    """
    if not series.image.is_complex:
        enforce(check_labels(series.sidecar), fit=fit, name=series.image.path.name)
    stage, size = None if CORRECTION in series.sidecar else stage, series.grid.voxel_size
    found = inspect_at(
        stage, series.data, series.gtab, series.mask, size, series.slice_axis, leave_out
    )
    findings = [x for x in found.findings if x.kind != "denoised" or (as_raw and series.is_raw)]
    # What was said of the raw runs comes along with what is made of them, and is not said twice.
    told = [*series.sidecar.get("Warnings", []), *series.sidecar.get("Notes", [])]
    records = [series.inspection, *(x.get(INSPECTION, {}) for x in series.sidecar.get("Runs", []))]
    known = [x for record in records for x in record.get("Findings", [])]
    said = {(x["Kind"], x["Action"]) for x in known if any(x["Message"] in y for y in told)}
    new = [
        x for x in findings if x.action not in ("warning", "note") or (x.kind, x.action) not in said
    ]
    enforce(new, fit=fit, name=series.image.path.name)
    record = {"SliceAxis": found.slice_axis, "Findings": list(map(as_entry, findings))}
    series = _keeping(series, found.volumes.tolist(), found.ceiling, record)
    series.inspection["Table"] = _checksum(series)
    series.sidecar[SLICE_SIGNAL] = found.slice_signal.round(2)
    return series


def is_cleared(series: Series, *, fit: bool) -> bool:
    """Return whether an earlier step inspected the series with this table, and let it pass.

    Joining runs and correcting motion both change the table, so their result is inspected anew.
    """
    record = series.inspection
    if record.get("Table") != _checksum(series):
        return False
    return not fit or all(finding["Action"] != "no fit" for finding in record["Findings"])


def looks_denoised(sidecar: Mapping[str, Any]) -> bool:
    """Return whether the series that was taken for raw had been denoised by another tool."""
    findings = sidecar.get(INSPECTION, {}).get("Findings", [])
    return any(finding["Kind"] == "denoised" for finding in findings)


def has_noise_floor(series: Series) -> bool:
    """Return whether a series is raw. Other tools drop our mark, so without it the values tell.

    Raw values are a scanner's integers, or at least have a noisy background.
    """
    if not series.is_raw or "NoiseFloor" in series.sidecar or series.image.is_complex:
        return series.is_raw
    last = np.nan_to_num(series.data[..., -1], posinf=0)
    has_background = np.percentile(last, 10) > _BLANK * last.mean()
    if not (has_background or rounding_step(as_series(series.data, series.gtab, None, None))):
        return False
    found = inspect_at(None, series.data, series.gtab, None, series.grid.voxel_size, None)
    return all(finding.kind != "denoised" for finding in found.findings)


def _checksum(series: Series) -> str:
    gtab = series.gtab
    columns = [series.data.shape[3]] if gtab is None else [gtab.bvals, *gtab.bvecs.T, gtab.b0s_mask]
    return f"crc32:{zlib.crc32(np.rint(1000 * np.array(columns)).astype('<i8').tobytes()):08x}"


def without_inspection(series: Series, leave_out: Sequence[int]) -> Series:
    """Return the series without the volumes that the user leaves out."""
    return _keeping(series, kept_volumes(series.image.n_volumes, leave_out).tolist(), None, {})


def _keeping(series: Series, kept: list[int], ceiling: float | None, more: dict) -> Series:
    record = {
        "Volumes": series.image.n_volumes,
        "LeftOut": sorted(set(range(series.image.n_volumes)) - set(kept)),
        "Ceiling": ceiling or series.inspection.get("Ceiling"),
        **more,
    }
    return series.select(kept, {**series.sidecar, INSPECTION: record})


def as_entry(finding: Finding) -> dict[str, Any]:
    return {name.capitalize(): value for name, value in vars(finding).items()}
