"""Lint: docs/warnings.md quotes every warning in the source, and nothing that is not there."""

import ast
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
ISSUERS = ("warn", "warnings.append", "skipped.append")
LEAST_LETTERS = 15  # With fewer, a call only passes on a message that was written elsewhere.
LEAST_WARNINGS = 50  # Finding no more means that `messages` misses a way to warn.

ROWS = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
QUOTES = [quote for row in ROWS for quote in re.findall(r"`(.*?)`", row)]
TREES = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "nccflow").rglob("*.py")}


def text_of(node):
    """Return the literal parts of the strings in and below `node`."""
    parts = (x.value for x in ast.walk(node) if isinstance(x, ast.Constant))
    return "|".join(part for part in parts if isinstance(part, str))


def messages():
    """Yield the text of each warning, and of each finding that does not stop the work."""
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ISSUERS:
                yield path.name, text_of(node)
            if isinstance(node, ast.FunctionDef) and path.parent.name == "inspection":
                words = text_of(node).split("|")
                source = ast.unparse(node)
                is_finding = "Finding(" in source and {"warning", "no fit"} & set(words)
                if (is_finding and node.name != "finding") or "stage.finding(" in source:
                    yield path.name, text_of(node)


def problems():
    written = [(name, text) for name, text in messages() if len(text) >= LEAST_LETTERS]
    if len(written) <= LEAST_WARNINGS:
        yield f"Only {len(written)} warnings were found in the source; update ISSUERS."
    for name, text in written:
        if not any(quote in text for quote in QUOTES):
            yield f"{name}: this warning has no row in docs/warnings.md: {text}"
    source = "|".join(map(text_of, TREES.values()))
    for quote in QUOTES:
        if quote not in source:
            yield f"docs/warnings.md: no warning says `{quote}`"


if __name__ == "__main__":
    sys.exit("\n".join(problems()) or 0)
