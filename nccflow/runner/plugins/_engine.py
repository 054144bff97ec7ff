"""The one module that uses private parts of Nipype: its schedulers, with our own ways to run a job.

`tests/runner/test_engine.py` lists those parts, and fails when a release of Nipype changes one.
"""

from collections.abc import Callable, Mapping
from traceback import format_exc
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.base import isdefined
from nipype.pipeline import plugins
from nipype.pipeline.engine.utils import topological_sort
from nipype.pipeline.plugins.base import DistributedPluginBase

from nccflow.core import InputError
from nccflow.interfaces import Interface, MemoryEstimator
from nccflow.kernels import resolve_threads
from nccflow.runner.plugins._multiproc import Workers
from nccflow.runner.plugins._slurm import Cluster

_NIPYPE_DEFAULT_GB = 0.2

_Callback = Callable[[Node, str], None]


def flat_graph(workflow: Workflow) -> Any:
    """Return a copy of the graph of nodes, with those of nested workflows in it."""
    return workflow._create_flat_graph()


def make_plugin(
    name: str, arguments: Mapping[str, Any], on_status: _Callback, on_crash: _Callback | None
) -> Any:
    """Return the plugin `name`. With `on_crash`, which gets a traceback, a failure ends no run."""
    base = {"MultiProc": _MultiProc, "SLURM": _SLURM}.get(name) or getattr(
        plugins, f"{name}Plugin", None
    )
    if base is None:
        raise InputError(f"Nipype has no plugin {name!r}; choose Linear, MultiProc or SLURM.")
    if issubclass(base, DistributedPluginBase):
        base = type(f"{name}Plugin", (_Distributed, base), {})
    elif on_crash and name == "Linear":
        base = _KeepGoingLinearPlugin
    elif on_crash:
        raise InputError(
            f"The {name} plugin does not wait for its jobs, so it cannot report on them; "
            "choose one that does, such as SLURM."
        )
    plugin = base(plugin_args=dict(arguments))
    # Nipype pickles the arguments with each MapNode, so a callback cannot be among them.
    plugin._status_callback, plugin.on_crash = on_status, on_crash
    return plugin


class _Distributed(DistributedPluginBase):
    """What the runner adds to any plugin that runs nodes side by side."""

    on_crash: _Callback | None

    def _prerun_check(self, graph: Any) -> None:
        for node in graph:
            # Without a limit, a node would use every CPU and be counted as one.
            if hasattr(node.inputs, "num_threads") and not isdefined(node.inputs.num_threads):
                node.n_procs = getattr(self, "processors", 1)
            undeclared = node.ram_estimator is None and node.mem_gb == _NIPYPE_DEFAULT_GB
            if undeclared and isinstance(node.interface, Interface):
                node.ram_estimator = MemoryEstimator(node)
        super()._prerun_check(graph)

    def _report_crash(self, node: Node, result: Any = None) -> str | None:
        if self.on_crash is None:
            return super()._report_crash(node, result)
        self.on_crash(node, "".join(result["traceback"]))
        return None

    def _postrun_check(self) -> None:
        super()._postrun_check()
        if self.on_crash is not None:
            self._run_errors.clear()


class _KeepGoingLinearPlugin(plugins.LinearPlugin):
    on_crash: _Callback

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        tell = self._status_callback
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
                self.on_crash(node, format_exc())
            else:
                tell(node, "end")


class _Delegating(DistributedPluginBase):
    """A scheduler whose nodes are run by `jobs`."""

    jobs: Workers | Cluster

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        try:
            super().run(graph, config, updatehash)
        finally:
            self.jobs.close()

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        return self.jobs.submit(node, updatehash)

    def _get_result(self, taskid: int) -> dict | None:
        outcome = self.jobs.outcome(taskid)
        return None if outcome is None else {"result": None, "traceback": outcome and [outcome]}

    def _clear_task(self, taskid: int) -> None:
        """Nothing is left of a task once its outcome has been taken."""


class _SLURM(_Delegating):
    def __init__(self, plugin_args: Mapping[str, Any]) -> None:
        super().__init__(plugin_args)
        self.jobs = Cluster(plugin_args)


class _MultiProc(_Delegating, plugins.MultiProcPlugin):
    jobs: Workers

    def __init__(self, plugin_args: Mapping[str, Any]) -> None:
        defaults = {"n_procs": resolve_threads(None), "raise_insufficient": False}
        super().__init__({**defaults, **plugin_args})
        self.pool.shutdown()
        self.jobs = Workers(plugin_args.get("mp_context"))
        self.progress: tuple[int, ...] | None = None

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """While nothing has changed, wait for a worker: each search takes a CPU from them."""
        progress = (self.proc_done.sum(), self.proc_pending.sum(), len(self.procs))
        if progress == self.progress:
            self.jobs.wait()
        else:
            self.progress = progress
            super()._send_procs_to_workers(updatehash=updatehash, graph=graph)
