"""Write the pages that are generated from the code: `python -m tests.docs.reference`."""

import importlib
import inspect
import re
from pathlib import Path

import click
import networkx as nx
from nipype import Function, IdentityInterface, Merge, Node

from nccflow import interfaces, workflows
from nccflow.cli import main

DOCS = Path(__file__).parents[2] / "docs"
PACKAGES = (
    "",
    ".inspection",
    ".denoising",
    ".models",
    ".correction",
    ".recon",
    ".ncc",
    ".io",
    ".metrics",
    ".simulate",
    ".workflows",
)
NOTE = "This page is generated from the code by `python -m tests.docs.reference`."


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(str(cell).split()).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join("| " + " | ".join(line) + " |" for line in cells)


def first_paragraph(text):
    return " ".join(text.split("\n\n")[0].split())


def summary(item):
    return first_paragraph(inspect.getdoc(item) or "")


def commands():
    yield "## Commands"
    flags = {}
    for name, command in main.commands.items():
        context = click.Context(command, info_name=name)
        usage = " ".join(command.collect_usage_pieces(context)[1:])
        yield f"`nccflow {name} {usage}`: {first_paragraph(command.help)}"
        for parameter in command.params:
            if isinstance(parameter, click.Option) and (
                record := parameter.get_help_record(context)
            ):
                flags.setdefault(record, []).append(name)
    rows = ([f"`{flag}`", text, ", ".join(names)] for (flag, text), names in flags.items())
    yield table(["Flag", "Meaning", "Commands"], rows)


def ports(spec):
    for name, trait in sorted(spec.traits(transient=None).items()):
        default = trait.default_value()[1] if trait.usedefault else ""
        choices = getattr(trait.trait_type, "values", None)
        text = trait.desc + (f" ({', '.join(map(str, choices))})" if choices else "")
        yield f"`{name}`", text, "required" if trait.mandatory else str(default)


def interface_sections():
    yield "## Interfaces"
    for name in interfaces.__all__:
        interface = getattr(interfaces, name)
        yield f"### {name}"
        yield summary(interface)
        yield table(["Input", "Meaning", "Default"], ports(interface.input_spec()))
        yield table(["Output", "Meaning"], (row[:2] for row in ports(interface.output_spec())))


def call(name, item):
    """Return the signature without its annotations, which differ between Python versions."""
    signature = inspect.signature(item)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    parameters = [p for p in parameters if p.name != "self" and not p.name.startswith("_")]
    return f"`{name}{signature.replace(parameters=parameters, return_annotation=signature.empty)}`"


def python_api():
    yield "## Python"
    yield (
        "`help()` describes the arguments of each, and the attributes of the classes. "
        "Other names are private."
    )
    seen = set()
    for package in PACKAGES:
        module, lines = importlib.import_module(f"nccflow{package}"), []
        for name in module.__all__:
            item = getattr(module, name)
            if not callable(item) or item in seen:
                continue
            seen.add(item)
            plain = inspect.isclass(item) and not (name.endswith("Model") or name == "Response")
            lines.append(f"- {f'`{name}`' if plain else call(name, item)}: {summary(item)}")
            for method, member in vars(item).items() if inspect.isclass(item) else ():
                if inspect.isfunction(member) and not method.startswith("_"):
                    lines.append(f"  - {call(method, member)}: {summary(member)}")
        yield f"### {module.__name__}"
        yield "\n".join(lines)


def graph(workflow):
    """Return a Mermaid chart of the nodes that do work, less the edges that others imply."""
    flat = workflow._create_flat_graph()
    nodes = [node for node in flat if not isinstance(node.interface, IdentityInterface | Merge)]
    order = nx.transitive_reduction(nx.transitive_closure_dag(flat).subgraph(nodes))
    names = {node: re.sub(r"\W", "_", node.fullname.split(".", 1)[1]) for node in nodes}
    lines = []
    for parent in sorted({node._hierarchy for node in nodes}):
        own = (x for x in nodes if x._hierarchy == parent)
        boxes = sorted(f'{names[x]}["{x.name}: {type(x.interface).__name__}"]' for x in own)
        _, *path = parent.split(".")
        lines += (
            [f"subgraph {'.'.join(path)}", *(f"    {x}" for x in boxes), "end"] if path else boxes
        )
    edges = [f"{names[a]} --> {names[b]}" for a, b in order.edges]
    return "\n    ".join(["```mermaid\nflowchart LR", *lines, *sorted(edges)]) + "\n```"


def _lab_step():
    return Node(
        Function(function="def f(in_file): pass", output_names=["out_file", "out_bvec"]), "eddy"
    )


# Each route: its title, the command that takes it, its builder and the builder's arguments.
ROUTES = (
    ("Denoise, correct and fit", "run --correct", "init_dwi_wf", "correct=True"),
    ("Denoise and fit", "run", "init_dwi_wf", ""),
    ("Fit raw data by its likelihood", "run --no-denoise", "init_dwi_wf", "denoise=False"),
    (
        "Fit a series as it is",
        "run --already-denoised",
        "init_dwi_wf",
        "denoise=False, likelihood=False",
    ),
    (
        "Correct without denoising",
        "run --no-denoise --correct",
        "init_dwi_wf",
        "denoise=False, correct=True",
    ),
    ("Correct and join", "run --correct --join", "init_dwi_wf", "correct=True, join=['pa.nii']"),
    ("Join runs as they lie", "run --join", "init_dwi_wf", "join=['run2.nii']"),
    ("Your own correction", "", "init_dwi_wf", "preproc=step"),
    ("Denoise only", "", "init_denoise_wf", ""),
    ("Correct a denoised series", "", "init_correct_wf", ""),
    ("Tensors and kurtosis", "", "init_dti_wf", "kurtosis=True"),
    ("Harmonics and fibre ODFs", "", "init_hardi_wf", "csd=True"),
    ("Reconstruct", "recon", "init_recon_wf", ""),
    ("Reconstruct and fit", "recon --tensor", "init_kspace_dwi_wf", ""),
    (
        "Reconstruct, denoise, correct and fit",
        "recon --method sense --tensor --correct",
        "init_kspace_dwi_wf",
        "method='sense', correct=True",
    ),
)


def graphs():
    yield (
        "Each box is a node, with its name and its interface, and each frame is a nested workflow. "
        "An arrow that others imply is left out. [workflows.md](workflows.md) has the ports."
    )
    for title, command, builder, arguments in ROUTES:
        call = f"{builder}({arguments})"
        yield f"## {title}"
        yield f"`{call}`" + f", or `nccflow {command}`" * bool(command)
        yield graph(eval(call, {**vars(workflows), "step": _lab_step()}))


def pages():
    reference = ["# Reference", NOTE, *commands(), *interface_sections(), *python_api()]
    return {
        DOCS / "reference.md": "\n\n".join(reference) + "\n",
        DOCS / "graphs.md": "\n\n".join(["# Workflow graphs", NOTE, *graphs()]) + "\n",
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
