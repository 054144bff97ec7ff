"""The second part of the pipeline, which makes the series to be fitted from one or more runs."""

from collections.abc import Sequence

from nipype import Node, Workflow

from nccflow.core import InputError
from nccflow.interfaces import (
    ApplyAlignment,
    CorrectedMask,
    DenoiseAligned,
    EstimateMotion,
    JoinRuns,
    NoiseAligned,
    ReceiveCorrected,
)
from nccflow.steps import CORRECT, DENOISE, NOISE, Options
from nccflow.workflows._nodes import (
    IN,
    NOISE_MODEL,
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

_SERIES = ("in_file", "in_bval", "in_bvec")
_RUN = (*_SERIES, "mask_file")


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
        lists = _each(workflow, runs, _RUN, "each")
        workflow.connect(feed(series | lists, join, same((*_RUN, "out_prefix"))))
        series, results = _after(series, join, (join, "mask_file")), [(join, "out_files")]
    if options["preproc"] is not None:
        series, results = _through_slot(workflow, series, options["preproc"], options)
    return series, results


def connect_correction(
    workflow: Workflow, fronts: Sequence[Workflow], prefix: Source, options: Options
) -> tuple[Stream, list[Source], Stream]:
    """Estimate the motion of the raw runs, denoise each with its help, and resample them as one.

    Return as `connect_runs` does, and then the ports that `init_dwi_wf` offers.
    """
    motion = make_node(EstimateMotion, options)
    correct = make_node(ApplyAlignment, options)
    raw = [stream_of(front) for front in fronts]
    runs = [dict(run) for run in raw]
    results: list[Source] = []
    offered: Stream = {port: (correct, port) for port in CORRECT.ports}
    for number, (front, run) in enumerate(zip(fronts, runs, strict=True)):
        if NOISE.runs(options):
            nodes = _follow_motion(workflow, front, run, motion, number, options)
            results += [(node, "out_files") for node in nodes]
            for node, step in zip(nodes, (NOISE, DENOISE), strict=False):
                offered = {port: (node, port) for port in step.ports} | offered
    carried = [
        *_SERIES,
        *["sigma"] * NOISE.runs(options),
        *["missing_file"] * DENOISE.runs(options),
    ]
    given, inputnode = {"out_prefix": prefix}, workflow.get_node("inputnode")
    workflow.connect([
        *feed(_each(workflow, raw, _SERIES, "raw") | given, motion, same((*_SERIES, *given))),
        *feed(_each(workflow, runs, carried, "each") | given, correct, same((*carried, *given))),
        (inputnode, motion, [("reverse_file", "reverse_file"), ("mask_file", "roi_file")]),
        (inputnode, correct, [("mask_file", "roi_file")]),
        (motion, correct, same(["alignment_file"])),
    ])  # fmt: skip
    series = _after(given, correct, (correct, "mask_file"))
    return series, [*results, (correct, "out_files")], offered


def _follow_motion(
    workflow: Workflow, front: Workflow, run: Stream, motion: Node, number: int, options: Options
) -> list[Node]:
    """Add a run's noise estimate and any denoiser, put their outputs in `run`, and return them."""
    suffix, prepared = f"_{number + 1}" * (number > 0), same((*_SERIES, "out_prefix"))
    noise = make_node(NoiseAligned, options, suffix, run=number)
    workflow.connect([
        *feed(run, noise, prepared),
        (front, noise, same(("mask_file", *NOISE_MODEL, "noise_file"), IN)),
        (motion, noise, same(["alignment_file"])),
    ])  # fmt: skip
    run.update({name: (noise, port) for port, name in TO_NOISE})
    if not DENOISE.runs(options):
        return [noise]
    denoise = make_node(DenoiseAligned, options, suffix, run=number)
    workflow.connect([
        *feed(run, denoise, [*prepared, *same(NOISE_MODEL), ("mask_file", "roi_file")]),
        *((front, node, same(["phase_file"], IN)) for node in (noise, denoise)),
        (motion, denoise, same(["alignment_file"])),
    ])  # fmt: skip
    run.update({name: (denoise, port) for port, name in (*TO_SERIES, *same(["missing_file"]))})
    return [noise, denoise]


def _each(workflow: Workflow, runs: Sequence[Stream], ports: Sequence[str], name: str) -> Stream:
    """Return for each of `ports` a list with an entry for every run."""
    if len(runs) == 1:
        return runs[0]
    return {x: merge(workflow, [run[x] for run in runs], f"{name}_{x}") for x in ports}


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
