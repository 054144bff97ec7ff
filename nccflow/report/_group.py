"""The table and the page of a study's quality measures, with outliers marked."""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from nccflow.core import MASK
from nccflow.core.shells import shells
from nccflow.io import Results, Series, write_text, write_tsv
from nccflow.io.bids import Logbook, entities_of
from nccflow.report._page import render
from nccflow.steps import RUN_STEPS, SERIES_STEPS, Step

TABLE, PAGE = "group_dwi.tsv", "group_dwi.html"

MIN_PEERS = 5  # Fewest series of one protocol among which outliers are marked.
# The modified z-score beyond which a measure is an outlier (Iglewicz and Hoaglin 1993).
THRESHOLD = 3.5
_SD_PER_MAD = 1.4826
_LEAST_SPREAD = 0.03  # Least spread over the median, so that tiny differences are not outliers.


_MEASURES = {measure.name: measure for step in SERIES_STEPS for measure in step.measures}
_FIRST_COLUMNS = {
    "series": "The name that the series and its results share.",
    "participant_id": "The subject.",
    "session_id": "The session.",
    "status": "One of done, failed and pending.",
    "protocol": "Voxel size and shells; outliers are judged within one protocol.",
}
_LAST_COLUMNS = {
    "outliers": f"The measures whose modified z-score is beyond {THRESHOLD}, and large motion.",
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


def describe_protocol(*runs: Series) -> str:
    """Return what two series, each of one or more runs, must share to be comparable."""
    size = " x ".join(f"{side:.1f}" for side in runs[0].grid.voxel_size)
    bvals = sorted({b for run in runs if run.gtab is not None for b in shells(run.gtab)})
    return f"{size} mm, b = {', '.join(map(str, bvals))}" if bvals else f"{size} mm"


def measure_quality(results: Results) -> dict[str, float]:
    """Return the measures that the results allow, with those of joined runs pooled."""
    found = {}
    for step in SERIES_STEPS:
        parts = [
            _measure(step, part) for part in (results.runs if step in RUN_STEPS else [results])
        ]
        for x in step.measures:
            if values := [part[x.name] for part in parts if x.name in part]:
                found[x.name] = sum(values) / (1 if x.adds_up else len(values))
    return found


def _measure(step: Step, results: Results) -> dict[str, float]:
    """Those of a run's own steps are within its mask, and the others within that of the fits."""
    mask = results.mask(MASK if step in RUN_STEPS else results.fitted_mask)
    found = {
        x.name: x.value(results, mask) if x.value else results.median(x.source, mask)
        for x in step.measures
        if x.source in results
    }
    return {name: float(x) for name, x in found.items() if x is not None and np.isfinite(x)}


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
        if not measured:
            continue
        values = np.array([entry.quality[name] for entry in measured])
        median = float(np.median(values))
        distances = np.abs(values - median)
        least = max(_LEAST_SPREAD * abs(median), measure.least_spread)
        allowance = 1 + 4 / len(values)  # The spread of a few values is often too small by chance.
        limit = THRESHOLD * max(allowance * _SD_PER_MAD * np.median(distances), least)
        for entry, distance in zip(measured, distances, strict=True):
            is_large = measure.limit is not None and entry.quality[name] > measure.limit
            if is_large or (distance > limit and len(measured) >= MIN_PEERS):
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
