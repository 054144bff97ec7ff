"""Tables of numbers in text files, as people, scanners and spreadsheets write them."""

import codecs
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike
from nccflow.io._files import reading

MAX_TEXT_BYTES = 16 * 2**20

_BYTE_ORDER_MARKS = (  # The marks of UTF-32 come first, because one of them starts like UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x1A: None, 0: None}
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan)", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # A spreadsheet's #DIV/0! is a faulty cell.
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """The (rows, columns) `values` of a file, its `#` comments and the words above its numbers."""

    values: NDArray[np.float64]
    comments: list[str]
    header: list[str]


def read_text(path: PathLike) -> str:
    """Decode a small text file by its byte-order mark, or else as UTF-16, UTF-8 or Latin-1."""
    with reading(path) as file:
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over 16 MiB, too large for a text table; check the path.")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if abs(even - odd) > len(raw) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def read_table(path: PathLike) -> Table:
    """Read a rectangular table of numbers, in which NaN may occur.

    Spaces, tabs, commas or semicolons separate the cells. A comma is a decimal mark where it cannot
    be the separator. Blank lines, `#` comments and lines of words above the numbers are skipped.
    What could be read in two ways, such as `1,000`, is refused.
    """
    text = unicodedata.normalize("NFKC", read_text(path)).translate(_LOOKALIKES)
    comments: list[str] = []
    header: list[str] = []
    lines: dict[int, str] = {}
    for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        content, *comment = _COMMENT.split(line, maxsplit=1)
        comments += map(str.strip, comment)
        words = re.findall(r"""[^\s,;|"']+""", content)
        if words and not lines and _is_header(words):
            header = words
        elif words:
            lines[number] = content
    if not lines:
        raise InputError(f"{path} holds no numbers; give a text table.")

    lines = _unquote(lines)
    rows = _split(lines)
    _refuse_grouped_digits(path, rows, ",")
    if any(";" in line for line in lines.values()) or _may_group_by_points(rows):
        _refuse_grouped_digits(path, rows, ".")
    values = [[_parse(path, number, cell) for cell in row] for number, row in rows.items()]
    first = next(iter(rows))
    for number, row in rows.items():
        if len(row) != len(rows[first]):
            raise InputError(
                f"{path} has {len(rows[first])} numbers on line {first} but {len(row)} on line "
                f"{number}; give every line the same count."
            )
    return Table(np.array(values), comments, header)


def format_table(values: NDArray) -> str:
    """Return one line a row, with the cells separated by spaces."""
    return "".join(" ".join(f"{x + 0.0:.10g}" for x in row) + "\n" for row in np.atleast_2d(values))


def _is_header(words: list[str]) -> bool:
    numeric = [bool(_NUMBER.fullmatch(word)) for word in words]
    starts_as_number = numeric[0] or re.match(r"[+-]?\.?\d", words[0])
    return not starts_as_number and 2 * sum(numeric) <= len(words)


def _unquote(lines: dict[int, str]) -> dict[int, str]:
    """Drop quotes; if they protect commas, semicolons replace the commas between cells."""
    pieces = {number: line.replace("|", ";").split('"') for number, line in lines.items()}
    if any("," in quoted for parts in pieces.values() for quoted in parts[1::2]):
        for parts in pieces.values():
            parts[::2] = [part.replace(",", ";") for part in parts[::2]]
    return {number: "".join(parts).strip() for number, parts in pieces.items()}


def _split(lines: dict[int, str]) -> dict[int, list[str]]:
    texts = [line.strip(",; \t") for line in lines.values()]
    one_column = all(text.count(",") <= 1 and not re.search(r"[.\s]", text) for text in texts)
    decimal_commas = (
        any(";" in line for line in lines.values())
        or any(re.search(r"[^,\s]\s+[^,\s]", text) for text in texts)
        or (one_column and len(texts) > 1)
    )
    separator = r"\s*;\s*|,?\s+" if decimal_commas else r"\s*,\s*"
    return {number: re.split(separator, text) for number, text in zip(lines, texts, strict=True)}


def _may_group_by_points(rows: dict[int, list[str]]) -> bool:
    """Return whether decimals have commas, or a list has cells such as 500 without any decimals."""
    cells = [cell for row in rows.values() for cell in row]
    is_list = len(rows) == 1 or len(cells) == len(rows)
    is_whole = (re.fullmatch(r"[1-9]\d{1,2}", cell) for cell in cells)
    return any("," in cell for cell in cells) or (is_list and any(is_whole))


def _refuse_grouped_digits(path: PathLike, rows: dict[int, list[str]], mark: str) -> None:
    """Refuse a table in which each `mark` could as well separate thousands."""
    marked = [(number, cell) for number, row in rows.items() for cell in row if mark in cell]
    if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
        number, cell = marked[0]
        raise InputError(
            f"{path} has {cell!r} on line {number}, where {mark!r} could mark decimals or "
            "thousands; write the numbers without separators of thousands."
        )


def _parse(path: PathLike, number: int, cell: str) -> float:
    plain = cell.replace(",", ".")
    if not _NUMBER.fullmatch(plain) or np.isinf(float(plain)):
        found = repr(cell[:20]) if cell else "an empty cell"
        raise InputError(f"{path} has {found} on line {number}; put a number there.")
    return float(plain)
