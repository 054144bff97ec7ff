"""The second part of the pipeline, which makes the series to be fitted from one or more runs."""

from collections.abc import Sequence

from nipype import Node, Workflow

from nccflow._errors import InputError
from nccflow.interfaces import CorrectedMask, JoinRuns, ReceiveCorrected
from nccflow.steps import Options
from nccflow.workflows._nodes import (
    IN,
    OUT,
    TO_NOISE,
    TO_SERIES,
    Source,
    feed,
    make_node,
    merge,
    same,
)

Stream = dict[str, Source]
"""The ports of a series and of all that travels with it, named as the inputs that they feed.

The maps `sigma` and `n_coils` are there while the series is on their grid. The median noise, the
acquisition's metadata and the warnings always go along, in the sidecar of `in_file`.
"""

_RUN = ("in_file", "in_bval", "in_bvec", "mask_file")


def stream_of(front: Workflow) -> Stream:
    """Return what a run's front end hands on."""
    pairs = (*TO_SERIES, *TO_NOISE, *same(["mask_file", "out_prefix"]))
    return {name: (front, OUT + port) for port, name in pairs}


def connect_runs(
    workflow: Workflow, runs: Sequence[Stream], options: Options
) -> tuple[Stream, list[Source]]:
    """Join `runs` and apply any `preproc` step; return the series, and the ports of new results.

    The nodes go straight into `workflow`, where a lab finds its own step under its own name.
    """
    series: Stream = runs[0]
    results: list[Source] = []
    if len(runs) > 1:
        join = make_node(JoinRuns, options)
        lists = {x: merge(workflow, [run[x] for run in runs], f"each_{x}") for x in _RUN}
        workflow.connect(feed(series | lists, join, same((*_RUN, "out_prefix"))))
        series, results = _after(series, join, (join, "mask_file")), [(join, "out_files")]
    if options["preproc"] is not None:
        series, results = _through_slot(workflow, series, options["preproc"], options)
    return series, results


def _after(series: Stream, node: Node, mask: Source) -> Stream:
    files: Stream = {name: (node, port) for port, name in TO_SERIES}
    return {**files, "mask_file": mask, "out_prefix": series["out_prefix"]}


def _through_slot(
    workflow: Workflow, series: Stream, step: Workflow | Node, options: Options
) -> tuple[Stream, list[Source]]:
    nested = isinstance(step, Workflow)
    into, out_of = (IN, OUT) if nested else ("", "")
    first, last = (step.get_node(name) if nested else step for name in ("inputnode", "outputnode"))
    takes = first.inputs.copyable_trait_names() if first else []
    gives = last.outputs.copyable_trait_names() if last else []
    if "in_file" not in takes or not {"out_file", "out_bvec"} <= set(gives):
        raise InputError(
            f"The preproc step {step.name} must take in_file and return out_file and out_bvec; "
            "wrap it in a workflow whose inputnode and outputnode have these fields."
        )
    receive, mask = make_node(ReceiveCorrected, options), make_node(CorrectedMask, options)
    returned = {name: (step, out_of + port) for port, name in TO_SERIES if port in gives}
    workflow.connect([
        *feed(series, step, same([port for port in _RUN if port in takes], target=into)),
        *feed(series | returned, receive, same(("in_file", "in_bval", "in_bvec", "out_prefix"))),
        *feed(series, receive, [("in_file", "before_file")]),
        *feed(series, mask, same(["out_prefix"])),
        (receive, mask, TO_SERIES),
    ])  # fmt: skip
    if "mask_file" in gives:
        workflow.connect(step, out_of + "mask_file", mask, "mask_file")
    return _after(series, receive, (mask, "out_file")), [(receive, "out_files"), (mask, "out_file")]
