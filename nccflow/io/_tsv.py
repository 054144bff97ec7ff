"""Tab-separated tables in which text stays text, also in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from nccflow.core import PathLike
from nccflow.io._files import write_text

Cell = str | int | float | None


def write_tsv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """Write one line for each row, with BIDS's "n/a" for None and for empty text."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(map(_cell, row) for row in (header, *rows))
    write_text(path, text.getvalue())


def _cell(value: Cell) -> str:
    if isinstance(value, int | float):
        return f"{value:.6g}"
    text = re.sub(r"[\s\x00-\x1f]+", " ", value or "").strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text or "n/a"
