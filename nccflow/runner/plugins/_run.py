"""Running a workflow with its resources, so that it fails in the words of the node that failed."""

import errno
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from nccflow.core import InputError, ResourceError
from nccflow.runner.plugins._engine import make_plugin

_FULL_DISK = re.compile(rf"OSError: \[Errno ({errno.ENOSPC}|{errno.EDQUOT})\]")
_NO_MEMORY = re.compile(
    rf"^\s*([\w.]*MemoryError\b|OSError: \[Errno {errno.ENOMEM}\]|.*: can't start new thread)", re.M
)


class WorkerKilledError(RuntimeError):
    """A worker process or a cluster's job ended without a result."""


def run_workflow(
    workflow: Workflow,
    *,
    plugin: str = "Linear",
    plugin_args: Mapping[str, Any] | None = None,
    on_status: Callable[[Node, str], None] | None = None,
    on_failure: Callable[[Node, Exception], None] | None = None,
) -> Any:
    """Run `workflow` in its `base_dir` and return the executed graph, as `Workflow.run` does.

    The first failure ends the run. A node's `InputError`, a full disk or a lack of memory is
    raised as an `InputError` with one sentence. Under MultiProc a killed worker is a failure, where
    Nipype would wait for ever, and workers end when their parent does. Under SLURM each job
    requests its node's threads and memory. Running again resumes.

    Parameters
    ----------
    plugin, plugin_args
        One of Nipype's execution plugins, and its arguments. Linear suits one series, because
        each node uses every core and Python starts only once.
    on_status
        Called with a node and "start", "end" or "exception", after any `status_callback` among
        the plugin's arguments.
    on_failure
        Called with each node that fails and its error, which is then not raised: the run goes on
        with all that does not depend on the node.
    """
    arguments = dict(plugin_args or {})
    listeners = [x for x in (arguments.pop("status_callback", None), on_status) if x is not None]

    def tell(node: Node, status: str) -> None:
        for listener in listeners:
            listener(node, status)

    def report(node: Node, traceback: str) -> None:
        assert on_failure is not None
        on_failure(node, explain_failure(traceback) or RuntimeError(traceback))

    runner = make_plugin(plugin, arguments, tell, report if on_failure else None)
    execution = workflow.config.setdefault("execution", {})
    execution.update(
        stop_on_first_crash=on_failure is None, crashfile_format="txt", create_report=False
    )
    if plugin == "MultiProc":
        execution["poll_sleep_duration"] = 0.05
    if workflow.base_dir is not None:
        workflow.base_dir = execution["crashdump_dir"] = str(Path(workflow.base_dir).absolute())
    try:
        return workflow.run(runner)
    except Exception as error:
        explained = explain_failure(f"{type(error).__name__}: {error}")
        if explained is None:
            raise
        raise explained from None


def explain_failure(traceback: str) -> Exception | None:
    """Return the error for the user that a node's traceback stands for, or None for a bug."""
    for kind in (InputError, ResourceError, WorkerKilledError):
        pattern = rf"^\s*(?:RuntimeError: |nccflow[\w.]*\.)?{kind.__name__}: (.*)"
        if sentences := re.findall(pattern, traceback, re.MULTILINE):
            return kind(sentences[-1])
    if _FULL_DISK.search(traceback):
        return ResourceError(
            "The disk that holds the working directory is full; "
            "free some space or choose another directory, and run again."
        )
    if _NO_MEMORY.search(traceback):
        return ResourceError(
            "The series does not fit in memory; run again with more memory to resume, or crop it."
        )
    return None
