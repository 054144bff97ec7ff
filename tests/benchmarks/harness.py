"""What the benchmarks share: timing, peers, real data, and tables with targets."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from nccflow.kernels._threads import resolve_threads

THREADS = resolve_threads(None)

missed = []


class Skip(Exception):
    """A peer or a data set is missing; the runner reports it and goes on."""


def require(*programs):
    for program in programs:
        if shutil.which(program) is None:
            raise Skip(f"{program} is not installed")


def real_data():
    folder = os.environ.get("NCCFLOW_TEST_DATA")
    if not folder:
        raise Skip("NCCFLOW_TEST_DATA does not name the folder of real scans")
    return Path(folder)


def run(*command):
    """Run a peer and return what it printed."""
    require(str(command[0]))
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


def timed(function, repeats=3):
    """Return the shortest wall time of `function()` in seconds, and its last result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def markdown(header, rows):
    lines = (
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        for row in [header, ["---"] * len(header), *rows]
    )
    return "".join(f"| {line} |\n" for line in lines)


def table(header, rows):
    """Print a Markdown table, from which the docs take their figures."""
    print(f"\n{markdown(header, rows)}", flush=True)


def target(description, met):
    """Record whether a stated target holds; the runner's exit status reports any miss."""
    print(f"{'met   ' if met else 'MISSED'} {description}", flush=True)
    if not met:
        missed.append(description)
