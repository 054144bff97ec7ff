"""One table of the regions of all series of a study, with covariates."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nccflow.core import REGION_TABLE
from nccflow.io import read_sidecar, read_tsv, write_text, write_tsv
from nccflow.io.bids import Logbook, entities_of
from nccflow.report._group import Entry
from nccflow.steps import SERIES_STEPS

REGIONS_TABLE = "group_regions.tsv"

_MISSING = "NA"  # Both R and pandas know it; R takes BIDS's n/a for text.
_COVARIATES = (
    *("mean_fd", "max_fd", "displaced_volumes", "left_out_volumes"),
    *("snr_lowest_b", "snr_highest_b", "anat_correlation"),
)
_FIRST_COLUMNS = {
    "participant_id": "The subject.",
    "session_id": "The session.",
    "series": "The name that the series and its results share.",
}
_LAST_COLUMNS = {
    "protocol": "Voxel size and shells.",
    "labels_file": "The label image.",
    "n_warnings": "How many warnings the series has; group_dwi.tsv quotes them.",
}


def write_group_regions(out_dir: Path, entries: Sequence[Entry]) -> set[str]:
    """Write one row for each region of each series that is done; return the stems that have any."""
    rows: list[dict[str, Any]] = []
    columns: dict[str, Any] = {name: {"Description": x} for name, x in _FIRST_COLUMNS.items()}
    for entry in (entry for entry in entries if entry.status == "done"):
        record, entities = Logbook(out_dir, entry.stem).record(), entities_of(entry.stem)
        for path in (out_dir / x for x in record["Outputs"] if x.endswith(f"{REGION_TABLE}.tsv")):
            shared = {
                "participant_id": f"sub-{entities['sub']}",
                "session_id": entities.get("ses") and f"ses-{entities['ses']}",
                "series": entry.stem,
                **{name: entry.quality.get(name) for name in _COVARIATES},
                "protocol": entry.protocol,
                "labels_file": record["Inputs"]["labels_file:0"]["Name"],
                "n_warnings": len(entry.warnings),
            }
            own, sidecar = read_tsv(path, ("index", "name")), read_sidecar(path)
            columns |= {name: sidecar.get(name, {}) for name in own[0]}
            rows += [row | shared for row in own]
    measures = {x.name: x for step in SERIES_STEPS for x in step.measures}
    for name in _COVARIATES:
        columns[name] = {"Description": measures[name].description, "Units": measures[name].units}
    columns |= {name: {"Description": text} for name, text in _LAST_COLUMNS.items()}
    path = out_dir / REGIONS_TABLE
    if rows or path.exists():  # An earlier table must not outlive its series.
        write_text(path.with_suffix(".json"), json.dumps(columns, indent=2) + "\n")
        write_tsv(path, list(columns), (list(map(row.get, columns)) for row in rows), _MISSING)
    return {row["series"] for row in rows}
