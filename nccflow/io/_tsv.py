"""Tab-separated tables in which text stays text, also in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Sequence

from nccflow.core import PathLike
from nccflow.io._files import write_text
from nccflow.io._text import read_text

Cell = str | int | float | None


def write_tsv(
    path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Cell]], missing: str = "n/a"
) -> None:
    """Write one line for each row, with `missing` for None, for NaN and for empty text."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([_cell(x) or missing for x in row] for row in (header, *rows))
    write_text(path, text.getvalue())


def read_tsv(path: PathLike, text: Collection[str]) -> list[dict[str, Cell]]:
    """Read what `write_tsv` wrote; all but the columns `text` hold numbers."""
    return [
        {key: None if x == "n/a" else x if key in text else float(x) for key, x in row.items()}
        for row in csv.DictReader(io.StringIO(read_text(path)), delimiter="\t")
    ]


def _cell(value: Cell) -> str:
    if isinstance(value, int):
        return f"{value:d}"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    text = re.sub(r"[\s\x00-\x1f]+", " ", value or "").strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
