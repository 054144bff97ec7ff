"""Running a workflow with its resources, so that it fails in the words of the node that failed."""

import errno
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from traceback import format_exc
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.base import isdefined
from nipype.pipeline import plugins
from nipype.pipeline.engine.utils import topological_sort
from nipype.pipeline.plugins.base import DistributedPluginBase

from nccflow._errors import InputError
from nccflow.interfaces import Interface
from nccflow.workflows._multiproc import GuardedMultiProcPlugin
from nccflow.workflows._resources import MemoryEstimator
from nccflow.workflows._slurm import RequestingSLURMPlugin

_FULL_DISK = re.compile(rf"OSError: \[Errno ({errno.ENOSPC}|{errno.EDQUOT})\]")
_NIPYPE_DEFAULT_GB = 0.2

_OnFailure = Callable[[Node, Exception], None]


class WorkerKilledError(RuntimeError):
    """A worker process or a cluster's job ended without a result."""


def run_workflow(
    workflow: Workflow,
    *,
    plugin: str = "Linear",
    plugin_args: Mapping[str, Any] | None = None,
    on_status: Callable[[Node, str], None] | None = None,
    on_failure: _OnFailure | None = None,
) -> Any:
    """Run `workflow` in its `base_dir` and return the executed graph, as `Workflow.run` does.

    The first failure ends the run. A node's `InputError`, or a full disk, is raised as an
    `InputError` with its one sentence. Under MultiProc a killed worker is a failure, where Nipype
    would wait for ever, and workers end when their parent does. Under SLURM each job requests its
    node's threads and memory. Running again resumes.

    Parameters
    ----------
    plugin, plugin_args
        One of Nipype's execution plugins, and its arguments. Linear suits one series, because
        each node uses every core and Python starts only once.
    on_status
        Called with a node and "start", "end" or "exception".
    on_failure
        Called with each node that fails and its error, which is then not raised: the run goes on
        with all that does not depend on the node.
    """
    runner = _make_runner(plugin, {**(plugin_args or {}), "status_callback": on_status}, on_failure)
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
    for kind in (InputError, WorkerKilledError):
        pattern = rf"^\s*(?:RuntimeError: |nccflow\.)?{kind.__name__}: (.*)"
        if sentences := re.findall(pattern, traceback, re.MULTILINE):
            return kind(sentences[-1])
    if _FULL_DISK.search(traceback):
        return InputError(
            "The disk that holds the working directory is full; "
            "free some space or choose another directory, and run again."
        )
    if re.search(r"^\s*[\w.]*MemoryError\b", traceback, re.MULTILINE):
        return InputError("The series does not fit in memory; crop it, or use a larger machine.")
    return None


def _make_runner(plugin: str, arguments: dict, on_failure: _OnFailure | None) -> Any:
    own = {"MultiProc": GuardedMultiProcPlugin, "SLURM": RequestingSLURMPlugin}
    base = own.get(plugin) or getattr(plugins, f"{plugin}Plugin", None)
    if base is None:
        raise InputError(f"Nipype has no plugin {plugin!r}; choose Linear, MultiProc or SLURM.")
    if issubclass(base, DistributedPluginBase):
        runner = type(f"{plugin}Plugin", (_Distributed, base), {})(plugin_args=arguments)
    elif on_failure is None:
        return base(plugin_args=arguments)
    elif plugin == "Linear":
        runner = _KeepGoingLinearPlugin(arguments)
    else:
        raise InputError(
            f"The {plugin} plugin does not wait for its jobs, so it cannot report on them; "
            "choose one that does, such as SLURM."
        )
    runner.on_failure = on_failure
    return runner


def _error_of(traceback: str) -> Exception:
    return explain_failure(traceback) or RuntimeError(traceback)


class _Distributed(DistributedPluginBase):
    """What the runner adds to any plugin that runs nodes side by side."""

    on_failure: _OnFailure | None

    def _prerun_check(self, graph: Any) -> None:
        for node in graph:
            # Without a limit, a node would use every CPU and be counted as one.
            if hasattr(node.inputs, "num_threads") and not isdefined(node.inputs.num_threads):
                node.n_procs = getattr(self, "processors", 1)
            undeclared = node.ram_estimator is None and node.mem_gb == _NIPYPE_DEFAULT_GB
            if undeclared and isinstance(node.interface, Interface):
                node.ram_estimator = MemoryEstimator(type(node.interface))
        super()._prerun_check(graph)

    def _report_crash(self, node: Node, result: Any = None) -> str | None:
        if self.on_failure is None:
            return super()._report_crash(node, result)
        self.on_failure(node, _error_of("".join(result["traceback"])))
        return None

    def _postrun_check(self) -> None:
        super()._postrun_check()
        if self.on_failure is not None:
            self._run_errors.clear()


class _KeepGoingLinearPlugin(plugins.LinearPlugin):
    on_failure: _OnFailure

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        tell = self._status_callback or (lambda node, status: None)
        lost: set[Node] = set()
        for node in topological_sort(graph)[0]:
            if not lost.isdisjoint(graph.predecessors(node)):
                lost.add(node)
                continue
            tell(node, "start")
            try:
                node.run(updatehash=updatehash)
            except Exception:
                lost.add(node)
                tell(node, "exception")
                self.on_failure(node, _error_of(format_exc()))
            else:
                tell(node, "end")
