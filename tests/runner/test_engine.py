"""The private parts of Nipype that `nccflow/runner/plugins/_engine.py` relies on."""

import inspect

import nipype
import pytest
from nipype import Merge, Node, Workflow
from nipype.pipeline.plugins import LinearPlugin, MultiProcPlugin
from nipype.pipeline.plugins.base import DistributedPluginBase

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")

ADVICE = f"Nipype {nipype.__version__} changed this; adapt _engine.py before raising its bound."

# Each method that is overridden or called, with its arguments.
METHODS = {
    (DistributedPluginBase, "_prerun_check"): "graph",
    (DistributedPluginBase, "_postrun_check"): "",
    (DistributedPluginBase, "_report_crash"): "node result",
    (DistributedPluginBase, "_submit_job"): "node updatehash",
    (DistributedPluginBase, "_get_result"): "taskid",
    (DistributedPluginBase, "_clear_task"): "taskid",
    (MultiProcPlugin, "_send_procs_to_workers"): "updatehash graph",
    (Workflow, "_create_flat_graph"): "",
}
# Each attribute that is read or set.
ATTRIBUTES = "_status_callback _run_errors proc_done proc_pending procs pool processors"


def workflow_in(folder, *inputs):
    workflow = Workflow("lab", base_dir=str(folder))
    workflow.config["execution"].update(poll_sleep_duration=0.01, crashdump_dir=str(folder))
    workflow.add_nodes([Node(Merge(1, in1=x), f"node{n}") for n, x in enumerate(inputs)])
    return workflow


@pytest.mark.parametrize(("cls", "name"), METHODS)
def test_a_method_has_its_arguments(cls, name):
    assert hasattr(cls, name), ADVICE
    arguments = list(inspect.signature(getattr(cls, name)).parameters)
    assert arguments == ["self", *METHODS[cls, name].split()], ADVICE


def test_a_run_calls_each_method_and_sets_each_attribute(tmp_path, monkeypatch):
    plugin, workflow, called = MultiProcPlugin({"n_procs": 1}), workflow_in(tmp_path, 1), set()
    failing = Node(nipype.Function(function="def fail():\n    raise ValueError"), "failing")
    workflow.add_nodes([failing])
    for cls, name in METHODS:
        owner = Workflow if cls is Workflow else MultiProcPlugin

        def spy(*arguments, method=getattr(owner, name), name=name, **options):  # noqa: B008
            called.add(name)
            return method(*arguments, **options)

        monkeypatch.setattr(owner, name, spy)
    with pytest.raises(RuntimeError):
        workflow.run(plugin)
    assert called == {name for _, name in METHODS}, ADVICE
    assert set(ATTRIBUTES.split()) <= vars(plugin).keys(), ADVICE


def test_the_linear_plugin_calls_back(tmp_path):
    plugin, seen = LinearPlugin(), []
    plugin._status_callback = lambda node, status: seen.append(status)
    workflow_in(tmp_path, 1).run(plugin)
    assert seen == ["start", "end"], ADVICE
