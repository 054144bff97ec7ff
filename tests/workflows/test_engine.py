"""The private parts of Nipype that `nccflow/workflows/_engine.py` relies on."""

import inspect
import re
from pathlib import Path

import nipype
import pytest
from nipype import Workflow
from nipype.pipeline.plugins import LinearPlugin, MultiProcPlugin
from nipype.pipeline.plugins.base import DistributedPluginBase, PluginBase

import nccflow
from nccflow.workflows import _engine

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
# Each attribute that is read or set, with a class that uses it.
ATTRIBUTES = {
    "_status_callback": PluginBase,
    "_run_errors": DistributedPluginBase,
    "proc_done": DistributedPluginBase,
    "proc_pending": DistributedPluginBase,
    "procs": DistributedPluginBase,
    "pool": MultiProcPlugin,
    "processors": MultiProcPlugin,
}


@pytest.mark.parametrize(("cls", "name"), METHODS)
def test_a_method_has_its_arguments_and_is_still_called(cls, name):
    assert hasattr(cls, name), ADVICE
    arguments = list(inspect.signature(getattr(cls, name)).parameters)
    assert arguments == ["self", *METHODS[cls, name].split()], ADVICE
    callers = (cls, DistributedPluginBase)
    assert any(f"self.{name}(" in inspect.getsource(caller) for caller in callers), ADVICE


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_an_attribute_is_still_set(name):
    assert f"self.{name} = " in inspect.getsource(ATTRIBUTES[name]), ADVICE


def test_the_linear_plugin_still_calls_back():
    assert "self._status_callback(node" in inspect.getsource(LinearPlugin), ADVICE


def test_the_lists_are_whole_and_no_other_module_has_such_parts():
    used = set(re.findall(r"(?:\.|def )(_[a-z]\w+)", inspect.getsource(_engine)))
    own = {"_errors", "_parallel", "_multiproc", "_resources", "_slurm"}
    private = {name for _, name in METHODS} | {name for name in ATTRIBUTES if name[0] == "_"}
    assert used - own == private
    pattern = re.compile(rf"nipype\.pipeline|\b({'|'.join(private)})\b")
    sources = Path(nccflow.__file__).parent.rglob("*.py")
    assert [x.name for x in sources if pattern.search(x.read_text("utf-8"))] == ["_engine.py"]
