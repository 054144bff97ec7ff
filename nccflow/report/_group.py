"""The table and the page of a study's quality measures, with outliers marked."""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from nccflow.io import Logbook, entities_of, write_text, write_tsv
from nccflow.report._page import render

TABLE, PAGE = "group_dwi.tsv", "group_dwi.html"

MIN_PEERS = 5
THRESHOLD = 3.5  # Of the modified z-score (Iglewicz and Hoaglin 1993).
_SD_PER_MAD = 1.4826
_LEAST_SPREAD = 0.03  # Of the median: a uniform study does not turn trifles into outliers.


class _Measure(NamedTuple):
    label: str
    description: str
    units: str = "1"
    shown_times: float = 1
    least_spread: float = 0


_MEASURES = {
    "volumes": _Measure("Volumes", "Number of volumes; an aborted scan has fewer."),
    "mask_ml": _Measure("Mask, ml", "Volume of the brain mask.", "mL"),
    "sigma": _Measure("Sigma", "Median noise of one real channel.", "arbitrary"),
    "n_coils": _Measure("Coils, N", "Median effective number of coils.", least_spread=0.1),
    "snr_lowest_b": _Measure("SNR, lowest b", "Median signal of the lowest shell over sigma."),
    "snr_highest_b": _Measure("SNR, highest b", "Median signal of the highest shell over sigma."),
    "residual_rms": _Measure(
        "Residual", "What denoising removed, in units of sigma; above 1 it was more than noise."
    ),
    "neighbour_correlation": _Measure(
        "Neighbour correlation",
        "Correlation of raw volumes with their nearest in q-space (Yeh et al. 2019); "
        "motion and lost slices lower it.",
    ),
    "fa": _Measure("FA", "Median fractional anisotropy."),
    "md": _Measure("MD, µm²/ms", "Median mean diffusivity.", "mm^2/s", shown_times=1000),
    "fa_std": _Measure("Error of FA", "Median standard error of FA."),
    "flagged_percent": _Measure(
        "Flagged, %", "Share of the mask that the tensor fit flagged.", "%", least_spread=0.5
    ),
}
_FIRST_COLUMNS = {
    "series": "The name that the series and its results share.",
    "participant_id": "The subject.",
    "session_id": "The session.",
    "status": "One of done, failed and pending.",
    "protocol": "Voxel size and shells; outliers are judged within one protocol.",
}
_LAST_COLUMNS = {
    "outliers": f"The measures whose modified z-score is beyond {THRESHOLD}.",
    "warnings": "The warnings of all steps.",
    "cause": "Why the series failed.",
}


@dataclass
class Entry:
    """One series of the study."""

    stem: str
    status: str
    cause: str | None
    protocol: str | None
    quality: dict[str, float]
    warnings: list[str]
    link: str | None
    outliers: dict[str, float] = field(default_factory=dict)
    """For each outlying measure, the median of the protocol."""


def write_group(out_dir: Path, stems: Iterable[str]) -> list[Entry]:
    """Write the table, its sidecar and the page for the series `stems`; no image is read."""
    entries = [_read_entry(Logbook(out_dir, stem)) for stem in stems]
    protocols, warnings = defaultdict(list), defaultdict(list)
    for entry in entries:
        for warning in entry.warnings:
            warnings[warning].append(entry)
        if entry.protocol is not None:
            protocols[entry.protocol].append(entry)
    for peers in protocols.values():
        _mark_outliers(peers)
    _write_table(out_dir / TABLE, entries)
    groups = [
        {"name": name, "entries": peers, "strips": _strips(peers)}
        for name, peers in sorted(protocols.items(), key=lambda item: -len(item[1]))
    ]
    page = render(
        "group.html",
        entries=entries,
        groups=groups,
        warnings=warnings,
        measures=_MEASURES,
        table=TABLE,
        min_peers=MIN_PEERS,
        threshold=THRESHOLD,
    )
    write_text(out_dir / PAGE, page)
    return entries


def _read_entry(logbook: Logbook) -> Entry:
    record, cause = logbook.record(), logbook.failure()
    status = "failed" if cause is not None else "done" if record else "pending"
    pages = [path for path in record.get("Outputs", []) if path.endswith(".html")]
    return Entry(
        logbook.stem,
        status,
        cause,
        record.get("Protocol"),
        record.get("Quality", {}),
        record.get("Warnings", []),
        quote(pages[0], errors="surrogateescape") if pages else None,
    )


def _mark_outliers(peers: list[Entry]) -> None:
    for name, measure in _MEASURES.items():
        measured = [entry for entry in peers if name in entry.quality]
        if len(measured) < MIN_PEERS:
            continue
        values = np.array([entry.quality[name] for entry in measured])
        median = float(np.median(values))
        distances = np.abs(values - median)
        least = max(_LEAST_SPREAD * abs(median), measure.least_spread)
        allowance = 1 + 4 / len(values)  # The spread of a few values is often too small by chance.
        limit = THRESHOLD * max(allowance * _SD_PER_MAD * np.median(distances), least)
        for entry, distance in zip(measured, distances, strict=True):
            if distance > limit:
                entry.outliers[name] = median


def _strips(peers: list[Entry]) -> dict[str, Any]:
    """Return for each measure its range, and a dot for each series at percentages of the strip."""
    strips = {}
    for name, measure in _MEASURES.items():
        if measured := [entry for entry in peers if name in entry.quality]:
            values = measure.shown_times * np.array([entry.quality[name] for entry in measured])
            median = float(np.median(values))
            margin = THRESHOLD * _LEAST_SPREAD * abs(median) or 1
            low, high = min(values.min(), median - margin), max(values.max(), median + margin)
            *places, middle = 3 + 94 * (np.r_[values, median] - low) / (high - low)
            heights = (20 + zlib.crc32(ascii(entry.stem).encode()) % 61 for entry in measured)
            dots = list(zip(measured, values, places, heights, strict=True))
            strips[name] = {
                **{"low": low, "high": high, "median": median},
                **{"middle": middle, "dots": dots},
            }
    return strips


def _write_table(path: Path, entries: list[Entry]) -> None:
    rows = []
    for entry in entries:
        entities = entities_of(entry.stem)
        ids = [f"{key}-{entities[key]}" if key in entities else None for key in ("sub", "ses")]
        values = [entry.quality.get(name) for name in _MEASURES]
        notes = [",".join(entry.outliers), " ".join(entry.warnings), entry.cause]
        rows.append([entry.stem, *ids, entry.status, entry.protocol, *values, *notes])
    columns = {
        **{name: {"Description": text} for name, text in _FIRST_COLUMNS.items()},
        **{name: {"Description": x.description, "Units": x.units} for name, x in _MEASURES.items()},
        **{name: {"Description": text} for name, text in _LAST_COLUMNS.items()},
    }
    write_text(path.with_suffix(".json"), json.dumps(columns, indent=2) + "\n")
    write_tsv(path, list(columns), rows)
