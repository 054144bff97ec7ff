"""Run the benchmarks: every `bench_*` function of every `bench_*.py`."""

import argparse
import contextlib
import importlib
import io
import os
import pkgutil
import sys
from pathlib import Path

from tests.benchmarks import harness, page

os.environ.setdefault("NIPYPE_NO_ET", "1")


def benchmarks():
    found = {}
    for entry in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if entry.name.startswith("bench_"):
            module = importlib.import_module(f"tests.benchmarks.{entry.name}")
            for name, function in vars(module).items():
                if name.startswith("bench_"):
                    found[f"{entry.name}.{name}".replace("bench_", "")] = function
    return found


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="run only those whose name contains one of these")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    arguments = parser.parse_args()
    known = benchmarks()
    chosen = [name for name in known if any(part in name for part in arguments.names or [""])]
    if not chosen:
        parser.error("no benchmark has such a name; there are " + ", ".join(known))
    for name in chosen:
        print(f"\n## {name} ({harness.THREADS} threads)", flush=True)
        try:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                known[name]()
        except harness.Skip as reason:
            print(f"skipped: {reason}")
            continue
        print(output.getvalue(), flush=True)
        if arguments.write:
            page.update(known, name, output.getvalue())
    print(f"\n{len(harness.missed)} targets missed", *harness.missed, sep="\n")
    return 1 if harness.missed else 0


if __name__ == "__main__":
    sys.exit(main())
