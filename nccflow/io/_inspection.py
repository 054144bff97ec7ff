"""The inspection of a series that has been opened, and its record for the sidecars."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nccflow.core import CORRECTION, INSPECTION, SLICE_SIGNAL, in_corrected
from nccflow.inspection import Finding, check_labels, enforce, inspect_series, kept_volumes
from nccflow.io._series import Series
from nccflow.noise import as_series, rounding_step

_BLANK = 0.01  # A background below this share of the image's mean holds no noise.
_CORRECTED = ("motion", "eddy", "lost-slice", "gain-step", "drift")


def inspected(
    series: Series, leave_out: Sequence[int], *, fit: bool, as_raw: bool, correct: bool = False
) -> Series:
    """Refuse or warn of what is found, and return the series without what is left out.

    `fit` says that a model will be fitted, and `as_raw` that the noise will be modelled.
    With `correct`, what the correction removes is only recorded.
    """
    if not series.image.is_complex:
        enforce(check_labels(series.sidecar), fit=fit, name=series.image.path.name)
    found = inspect_series(
        series.data,
        series.gtab,
        mask=series.mask,
        voxel_size=series.grid.voxel_size,
        slice_axis=series.slice_axis,
        leave_out=leave_out,
    )
    findings = [x for x in found.findings if x.kind != "denoised" or (as_raw and series.is_raw)]
    if CORRECTION in series.sidecar:
        findings = [_uncorrected(x) if x.kind in _CORRECTED else x for x in findings]
    if series.sidecar.get(CORRECTION, {}).get("Renumbered"):
        findings = [replace(x, message=in_corrected(x.message)) for x in findings]
    # What was said of the raw series comes along with its denoised copy, and is not said twice.
    known = series.inspection.get("Findings", [])
    said = {x["Kind"] for x in known if x["Message"] in series.sidecar.get("Warnings", [])}
    said.update(_CORRECTED if correct else ())
    new = [x for x in findings if x.action != "warning" or x.kind not in said]
    enforce(new, fit=fit, name=series.image.path.name)
    record = {"SliceAxis": found.slice_axis, "Findings": list(map(_as_entry, findings))}
    series = _keeping(series, found.volumes.tolist(), found.ceiling, record)
    series.inspection["Table"] = _checksum(series)
    series.sidecar[SLICE_SIGNAL] = found.slice_signal.round(2)
    return series


def _uncorrected(finding: Finding) -> Finding:
    """Replace the last sentence, which advises the correction that has just left this fault."""
    fault = finding.message.rpartition(". ")[0]
    return replace(finding, message=f"{fault}. This is after the correction, so check its result.")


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
    found = inspect_series(series.data, series.gtab, voxel_size=series.grid.voxel_size)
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


def _as_entry(finding: Finding) -> dict[str, Any]:
    return {name.capitalize(): value for name, value in vars(finding).items()}
