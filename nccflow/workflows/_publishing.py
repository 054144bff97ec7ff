"""End a workflow with the node that fills the output folder, and guard what lies there."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.utils.misc import flatten

from nccflow.core import PathLike, joined_stems, stem_of
from nccflow.interfaces import Publish
from nccflow.io import find_gradients
from nccflow.io.kspace import bart_pair
from nccflow.steps import (
    Fit,
    Options,
    Step,
    find_task,
    ports_of,
)
from nccflow.workflows._nodes import SERIES, build, make_node
from nccflow.workflows._settings import (
    fingerprint,
    note_left_over,
    refuse_replacing,
    setting_defaults,
)

_REUSED = ("mask_file", "sigma", "n_coils")  # A result may only repeat one of these inputs.


def with_publishing(
    builder: Callable[..., Workflow],
    steps: Sequence[Step],
    asked: dict[str, Any],
    out_dir: PathLike,
    force: bool,
    notes: list[str],
    found: Options | None = None,
) -> Workflow:
    """Follow the workflow of `builder` with the node that fills `out_dir`.

    `found` holds the settings that come from sidecars.
    """
    inner = build(builder, asked, compress=False)
    # No later step reads the many maps of a fit whole, so they are compressed as they are written.
    for node in map(inner.get_node, inner.list_node_names()):
        if isinstance(find_task(type(node.interface))[0], Fit):
            node.inputs.compress = True
    ports = {port: asked[port] for port in ports_of(steps) if port in asked}
    inner.get_node("inputnode").inputs.trait_set(**ports)

    given = {**asked, **(found or {}), "gradients": _tables(asked)}
    stems = [stem_of(asked["in_file"])]
    if runs := asked.get("join"):
        given["join"] = [[*(x for x in run.values() if x), *_tables(run)] for run in runs]
        stems = joined_stems([run["in_file"] for run in (asked, *runs)], asked["out_prefix"])
    used = {key: given[key] for key in setting_defaults(steps) if given.get(key) is not None}
    used.update({key: bart_pair(x) or x for key, x in used.items() if isinstance(x, Path)})
    settings = {key: fingerprint(value) for key, value in used.items()}
    reused = [used[key] for key in _REUSED if isinstance(used.get(key), Path)]
    others = flatten([value for key, value in used.items() if key not in _REUSED])
    for stem in stems:
        if force:
            notes = notes + note_left_over(Path(out_dir, stem), steps, asked, settings, reused)
        else:
            refuse_replacing(Path(out_dir, stem), steps, asked, settings, reused)
    if report := inner.get_node("report"):
        report.inputs.notes = notes
    publish = make_node(
        Publish,
        asked,
        out_dir=str(Path(out_dir).absolute()),
        protected=[str(path) for path in others if isinstance(path, Path)],
        reused=list(map(str, reused)),
        settings=settings,
        notes=notes,
    )
    workflow = Workflow("nccflow_wf")
    workflow.connect(inner, "outputnode.out_files", publish, "in_files")
    return workflow


def _tables(inputs: Options) -> list[Path]:
    return list(find_gradients(inputs["in_file"], *map(inputs.get, SERIES[1:])))
