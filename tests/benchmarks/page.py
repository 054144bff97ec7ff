"""docs/benchmarks.md: one section for each benchmark, made of its docstring and its output."""

import platform
import re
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
    "harmonics": "Harmonics and responses",
    "recon": "Reconstruction",
    "epi": "Raw EPI",
    "study": "Studies",
}
HEAD = """# Benchmarks

Every figure here comes from one command, which rewrites this page:

```sh
python -m tests.benchmarks --write
```

A name, such as `denoising.speed`, runs one section. A section whose peer or data is missing is
skipped with a message and left as it is; [contributing.md](contributing.md) says how to get them.
Peers run in the same run and on the same threads. Read times as ratios.

Measured on {threads} threads of {cpu}, with {versions}.
"""


def update(order, name, docstring, output):
    """Replace the section of benchmark `name`, and drop those that are not in `order`."""
    old = PAGE.read_text("utf-8") if PAGE.exists() else ""
    sections = dict(re.findall(r"<!-- (\S+) -->\n(.*?)(?=\n<!-- |\n## |\Z)", old, re.DOTALL))
    output = re.sub(r"^met +", "- Met: ", output, flags=re.MULTILINE)
    output = re.sub(r"^MISSED +", "- **Missed:** ", output, flags=re.MULTILINE)
    title, _, method = docstring.partition("\n")
    sections[name] = f"### {title.rstrip('.')}\n\n{method.strip()}\n\n{output.strip()}\n"
    parts = [HEAD.format(threads=harness.THREADS, cpu=_cpu(), versions=_versions())]
    for topic in dict.fromkeys([*TOPICS, *(key.split(".")[0] for key in order)]):
        keys = [key for key in order if key.startswith(f"{topic}.") and key in sections]
        if keys:
            parts.append(f"## {TOPICS.get(topic, topic.capitalize())}\n")
            parts += [f"<!-- {key} -->\n{sections[key].strip()}\n" for key in keys]
    PAGE.write_text(re.sub(r"\n{3,}", "\n\n", "\n".join(parts)), "utf-8")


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
