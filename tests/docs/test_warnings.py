"""docs/warnings.md quotes every warning in the source, and nothing that is no longer there."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
ISSUERS = ("warn", "notes.append")
LEAST_LETTERS = 15  # With fewer, a call only passes on a message that was written elsewhere.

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
                if "Finding(" in ast.unparse(node) and {"warning", "no fit"} & set(words):
                    yield path.name, text_of(node)


def test_each_warning_has_a_row():
    written = [(name, text) for name, text in messages() if len(text) >= LEAST_LETTERS]
    assert len(written) > 50
    assert [x for x in written if not any(quote in x[1] for quote in QUOTES)] == []


def test_each_row_quotes_the_source():
    source = "|".join(map(text_of, TREES.values()))
    assert [quote for quote in QUOTES if quote not in source] == []
