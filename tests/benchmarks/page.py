"""docs/benchmarks.md: one section for each benchmark, made of its docstring and its tables.

The docstring's first line is the section's title, by which it is found again. In the rest,
`{column}` stands for the range of a printed column, and `{column|cell|...}` for its range in the
rows that have those cells. The tables follow in full, unless the benchmark is `condensed`.
"""

import inspect
import platform
import re
import textwrap
from importlib import metadata
from pathlib import Path

from tests.benchmarks import harness

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
TOPICS = {
    "pipeline": "The whole job",
    "inspection": "Inspection",
    "noise": "Noise estimation",
    "brains": "Denoising of brains",
    "denoising": "Denoising of phantoms, and its speed",
    "correction": "Motion, eddy currents and susceptibility",
    "tensor": "Tensors",
    "kurtosis": "Kurtosis",
    "harmonics": "Harmonics and responses",
    "deconvolution": "Deconvolution",
    "recon": "Reconstruction",
    "epi": "Raw EPI",
    "study": "Studies",
}
HEAD = """# Benchmarks

`python -m tests.benchmarks --write` prints every result in full and rewrites this page. A name,
such as `denoising.speed`, runs one section. One that lacks its [peer or data](contributing.md) is
left as it is. A range covers all the cases of a test. Peers run in the same run and on the same
threads; read times as ratios.

*Tuning data* helped to choose nccflow's constants, so expect less on your own scans. *Development
data* was in use while the method was written, and may have helped too. *Held-out data* did not.
The question does not arise for times and memory. Errors are root mean squares (RMS) unless stated,
MD is in µm²/ms, white matter has a reference FA above 0.45, and N is the effective number of coils.

Measured on {threads} threads of {cpu}, with {versions}.
"""
WIDTH = 100


def condensed(*columns, keys=1):
    """Show only these columns of a benchmark, or with none, no table at all.

    Rows that agree in the first `keys` columns become one row of ranges.
    """

    def mark(benchmark):
        benchmark.condensed = columns, keys
        return benchmark

    return mark


def update(benchmarks, name, output):
    """Replace the section of `benchmarks[name]`, and drop those of no benchmark."""
    old = PAGE.read_text("utf-8") if PAGE.exists() else ""
    sections = dict(re.findall(r"^### (.*?)\n(.*?)(?=^##|\Z)", old, re.DOTALL | re.MULTILINE))
    titles = {key: inspect.getdoc(x).partition("\n")[0] for key, x in benchmarks.items()}
    assert len(set(titles.values())) == len(titles), "two benchmarks share a title"
    sections[titles[name]] = _section(benchmarks[name], output)
    parts = [HEAD.format(threads=harness.THREADS, cpu=_cpu(), versions=_versions())]
    for topic in dict.fromkeys([*TOPICS, *(key.split(".")[0] for key in titles)]):
        own = [x for key, x in titles.items() if key.startswith(f"{topic}.") and x in sections]
        if own:
            parts.append(f"## {TOPICS.get(topic, topic.capitalize())}\n")
            parts += [f"### {title}\n\n{sections[title].strip()}\n" for title in own]
    PAGE.write_text("\n".join(parts), "utf-8")


def _section(benchmark, output):
    tables = re.findall(r"(?:^\|.*\n)+", output, re.MULTILINE)
    rows = [row for table in tables for row in _rows(table)]

    def figure(field):
        column, *cells = field[1].split("|")
        return _range([x[column] for x in rows if column in x and set(cells) <= set(x.values())])

    parts = []
    for paragraph in inspect.getdoc(benchmark).split("\n\n")[1:]:
        text = re.sub(r"\{(.*?)\}", figure, " ".join(paragraph.split()))
        parts.append(textwrap.fill(text, WIDTH, break_on_hyphens=False) + "\n")
    if hasattr(benchmark, "condensed"):
        columns, keys = benchmark.condensed
        tables = [_merged(tables, columns, keys)] if columns else []
    return "\n".join(parts + tables)


def _cells(table):
    return [[x.strip() for x in line[1:-1].split("|")] for line in table.splitlines()]


def _rows(table):
    header, _, *rows = _cells(table)
    return [dict(zip(header, row, strict=True)) for row in rows]


def _merged(tables, columns, keys):
    matching = [x for x in tables if set(columns) <= set(_cells(x)[0])]
    if not matching:
        raise LookupError(f"no printed table has the columns {columns}")
    groups = {}
    for row in _rows(matching[0]):
        groups.setdefault(tuple(row[x] for x in columns[:keys]), []).append(row)
    merged = [
        [*key, *(_range([row[x] for row in group]) for x in columns[keys:])]
        for key, group in groups.items()
    ]
    return harness.markdown(columns, merged) if merged else ""


def _range(cells):
    """Return "least to most" as they were printed; cells such as "1 / 2" give a range for each."""
    cells = set(cells) - {""}
    if not cells:
        raise LookupError("the docstring names a figure that the benchmark did not print")
    if len(cells) == 1:
        return cells.pop()
    ranges = []
    for part in zip(*(cell.split(" / ") for cell in sorted(cells)), strict=True):
        ordered = sorted(part, key=lambda x: float(x.rstrip("%")))
        ranges.append(" to ".join(dict.fromkeys([ordered[0], ordered[-1]])))
    return " / ".join(ranges)


def _cpu():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.machine()


def _versions():
    versions = [f"Python {platform.python_version()}"]
    for package in ("NumPy", "numba", "DIPY", "autodmri"):
        versions += [
            f"{package} {found.version}" for found in metadata.distributions(name=package)
        ][:1]
    for name, command in {"MRtrix3": ("mrinfo", "-version"), "BART": ("bart", "version")}.items():
        try:
            versions.append(name + " " + re.search(r"\d+\.\d+\.\d+", harness.run(*command))[0])
        except harness.Skip:
            continue
    return ", ".join(versions)
