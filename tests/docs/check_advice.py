"""Lint: a message names only flags that the commands which can print it accept."""

import ast
import re
import sys
from pathlib import Path

import nccflow
from nccflow.cli import main

PACKAGE = Path(nccflow.__file__).parent
LEAST_MENTIONS = 30  # Finding no more means that `advice` is broken.
# A message is printed by the commands of the first pattern that its file and function match.
COMMANDS = {
    r"^recon/|kspace|reversed_images": ["recon"],
    r"^noise/|^io/_gradients": ["noise", "denoise", "run", "bids"],
    r"_require_raw": ["noise", "denoise"],  # The commands that fit take such a series as it is.
    r"^models/csd/": ["csd", "run", "bids"],
    r"^models/sh/": ["sh", "csd", "run", "bids"],
    r"^models/tensor/": ["tensor", "recon", "run", "bids"],
    r"^runner/plugins/": [],  # These flags are the scheduler's.
    r"^io/bids/": ["bids"],
    # A study finds these files itself, so those messages also name the input.
    r"_region_statistics|_check_labels|_checks.py:check_options": ["run"],
    r"": ["run", "bids"],
}


def advice():
    """Yield the place and the flag of each mention in a string that is neither help nor a flag."""
    for path in PACKAGE.rglob("*.py"):
        name, tree = path.relative_to(PACKAGE).as_posix(), ast.parse(path.read_text("utf-8"))
        parts = [x for top in tree.body for x in (top.body if type(top) is ast.ClassDef else [top])]
        for part in parts:
            is_function = isinstance(part, ast.FunctionDef)
            if name.startswith("cli/") or (name.startswith("steps/") and not is_function):
                continue
            docstrings = [x.value for x in ast.walk(part) if isinstance(x, ast.Expr)]
            for node in ast.walk(part):
                if isinstance(node, ast.Constant) and node not in docstrings:
                    for flag in re.findall(r"(?<=[ (])--[a-z][a-z0-9-]*", str(node.value)):
                        yield f"{name}:{getattr(part, 'name', '')}", flag


def misleading():
    flags = {name: {x for p in c.params for x in p.opts} for name, c in main.commands.items()}
    found = list(advice())
    wrong = [
        (place, flag, command)
        for place, flag in found
        for command in next(names for key, names in COMMANDS.items() if re.search(key, place))
        if flag not in flags[command]
    ]
    return wrong if len(found) > LEAST_MENTIONS else ["hardly any advice was found"]


if __name__ == "__main__":
    sys.exit("\n".join(f"A command lacks this flag: {x}" for x in misleading()) or None)
