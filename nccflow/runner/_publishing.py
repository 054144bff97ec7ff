"""End a workflow with the node that fills the output folder, and guard what lies there."""

from collections.abc import Sequence
from pathlib import Path

from nipype import Workflow
from nipype.utils.misc import flatten

from nccflow.core import PathLike, joined_stems, stem_of
from nccflow.interfaces import Publish, StepNode
from nccflow.io import find_gradients, find_label_names
from nccflow.io.kspace import bart_pair
from nccflow.kernels import resolve_threads
from nccflow.runner._guard import (
    describe_left_over,
    fingerprint,
    refuse_replacing,
    setting_defaults,
)
from nccflow.steps import (
    Fit,
    Options,
    Step,
    find_task,
    ports_of,
)

_REUSED = ("mask_file", "sigma", "n_coils")  # A result may only repeat one of these inputs.


def with_publishing(
    inner: Workflow,
    steps: Sequence[Step],
    options: Options,
    out_dir: PathLike,
    force: bool,
    warnings: Sequence[str] = (),
    notes: Sequence[str] = (),
    found: Options | None = None,
    originals: Sequence[Path] = (),
) -> Workflow:
    """Give a builder's workflow its inputs, and follow it with the node that fills `out_dir`.

    `found` holds the settings that come from sidecars.
    """
    # No later step reads the many maps of a fit whole, so they are compressed as they are written.
    for node in map(inner.get_node, inner.list_node_names()):
        if isinstance(find_task(type(node.interface))[0], Fit):
            node.inputs.compress = True
    ports = {port: options[port] for port in ports_of(steps) if port in options}
    inner.get_node("inputnode").inputs.trait_set(**ports)
    if "labels_file" in ports:  # The progress bar counts this node only if it has them.
        inner.get_node("regions").inputs.labels_file = ports["labels_file"]

    given = {**options, **(found or {}), "gradients": _tables(options)}
    if labels := options.get("labels_file"):
        given["names_file"] = options.get("names_file") or find_label_names(labels)
    stems = [stem_of(options["in_file"])]
    if runs := options.get("join"):
        given["join"] = [[*(x for x in run.values() if x), *_tables(run)] for run in runs]
        stems = joined_stems([run["in_file"] for run in (options, *runs)], options["out_prefix"])
    used = {key: given[key] for key in setting_defaults(steps) if given.get(key) is not None}
    used.update({key: bart_pair(x) or x for key, x in used.items() if isinstance(x, Path)})
    settings = {key: fingerprint(value) for key, value in used.items()}
    reused = [used[key] for key in _REUSED if isinstance(used.get(key), Path)]
    others = flatten([value for key, value in used.items() if key not in _REUSED])
    warnings = list(warnings)
    for stem in stems:
        if force:
            warnings += describe_left_over(Path(out_dir, stem), steps, options, settings, reused)
        else:
            refuse_replacing(Path(out_dir, stem), steps, options, settings, reused)
    if report := inner.get_node("report"):
        report.inputs.trait_set(warnings=warnings, notes=list(notes))
    publish = Publish(
        out_dir=str(Path(out_dir).absolute()),
        protected=[str(path) for path in (*others, *originals) if isinstance(path, Path)],
        reused=list(map(str, reused)),
        settings=settings,
        warnings=warnings,
        notes=list(notes),
        num_threads=resolve_threads(options.get("num_threads")),
    )
    workflow = Workflow("nccflow_wf")
    workflow.connect(inner, "outputnode.out_files", StepNode(publish, "publish"), "in_files")
    return workflow


def _tables(inputs: Options) -> list[Path]:
    return list(
        find_gradients(inputs["in_file"], *map(inputs.get, ("in_bval", "in_bvec", "in_grad")))
    )
