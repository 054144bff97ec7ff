"""How the builders make their nodes, and hand a series from one part to the next."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from nccflow.steps import FITTING, ListOf, Options, find_task, options_of
from nccflow.workflows._resources import BASE_GB, MemoryEstimator

IN, OUT = "inputnode.", "outputnode."
SERIES = ("in_file", "in_bval", "in_bvec", "in_grad")
SERIES_OUTPUTS = ("out_file", "out_bval", "out_bvec")
NOISE_MODEL = ("sigma", "n_coils")
TO_SERIES = list(zip(SERIES_OUTPUTS, SERIES, strict=False))
TO_NOISE = [(f"{name}_file", name) for name in NOISE_MODEL]
_SHARED = ("b0_thres", "inspect", "compress", "num_threads")

Source = tuple[Node | Workflow, str]


def make_node(interface: Any, options: Options, suffix: str = "", **inputs: Any) -> Node:
    """Return the node that a step describes, with its `options` and `inputs` that are not None.

    `num_threads` is also its `n_procs`. Its `mem_gb` is settled once its input file exists.
    """
    step, task = find_task(interface)
    given = {name: options.get(name) for name in _SHARED}
    for name, option in options_of([step, FITTING]).items():
        if not option.is_port and (value := options.get(name)) is not None:
            given[name] = as_list(value) if isinstance(option.kind, ListOf) else value
    given = {key: x for key, x in given.items() if key in interface.input_spec.class_trait_names()}
    given.update(inputs, **({"num_threads": 1} if task.serial else {}))
    chosen = {key: value for key, value in given.items() if value is not None}
    node = Node(interface(**chosen), task.name + suffix, mem_gb=BASE_GB)
    node.ram_estimator = MemoryEstimator(node)
    return keeping_files(node)


def as_list(value: Any) -> list:
    """Return the items of a sequence, or a single value as the only one."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def build(builder: Callable[..., Workflow], options: Options, /, **others: Any) -> Workflow:
    """Call `builder` with those of `options` that it takes, apart from its name."""
    taken = inspect.signature(builder).parameters.keys() - {"name"}
    return builder(**{name: options[name] for name in taken & options.keys()} | others)


def make_ports(name: str, fields: Iterable[str]) -> Node:
    """Return an `inputnode` or `outputnode` whose fields are all optional."""
    return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name)


def same(fields: Iterable[str], source: str = "", target: str = "") -> list[tuple[str, str]]:
    """Return connections between ports of one name, each side behind its prefix."""
    return [(source + field, target + field) for field in fields]


def feed(sources: Mapping[str, Source], target: Any, pairs: Iterable[tuple[str, str]]) -> list:
    """Return the rows of a connection table from named `sources` to the ports of `target`."""
    return [(sources[name][0], target, [(sources[name][1], port)]) for name, port in pairs]


def merge(workflow: Workflow, sources: list[Source], name: str) -> Source:
    """Return a port with one flat list of what is on the ports `sources`."""
    node = keeping_files(Node(Merge(len(sources)), name, run_without_submitting=True))
    for number, (source, port) in enumerate(sources, start=1):
        workflow.connect(source, port, node, f"in{number}")
    return node, "out"


def collect_files(
    workflow: Workflow, sources: list[Source], outputnode: Node, report: Node | None = None
) -> None:
    """Join the files on the ports `sources`, and a `report` of them, on `outputnode.out_files`."""
    files = merge(workflow, sources, "collect")
    if report is None:
        workflow.connect(*files, outputnode, "out_files")
    else:
        workflow.connect(*files, report, "result_files")
        workflow.connect([(report, outputnode, same(["report_file", "out_files"]))])


def keeping_files(node: Node) -> Node:
    """Stop Nipype from deleting sidecars, and from rerunning whenever another port is connected."""
    node.config = {"execution": {"remove_unnecessary_outputs": False}}
    return node
