import subprocess
import sys

import pytest
from nipype import Function, MapNode, Merge, Node, Workflow

from nccflow import InputError
from nccflow.interfaces import BrainMask
from nccflow.runner.plugins import WorkerKilledError
from nccflow.workflows import run_workflow
from tests.support.cluster import require_slurm
from tests.support.study import load, write_study

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def fail(how):
    import errno
    import os
    import signal
    import time

    import nccflow

    if how == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "linger":
        time.sleep(60)
    raise {
        "input": nccflow.InputError("The table is short; give another."),
        "disk": OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
        "memory": MemoryError(),
        "bug": ZeroDivisionError("oops"),
    }[how]


def failing(folder, *ways):
    workflow = Workflow("lab", base_dir=str(folder))
    for how in ways:
        node = Node(Function(function=fail), how)
        node.inputs.how = how
        workflow.add_nodes([node])
    return workflow


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
@pytest.mark.parametrize(
    ("how", "error", "message"),
    [
        ("input", InputError, r"^The table is short; give another\.$"),
        ("disk", InputError, "^The disk .* is full"),
        ("memory", InputError, "does not fit in memory"),
        ("bug", RuntimeError, "ZeroDivisionError: oops"),
    ],
)
def test_a_failure_reaches_the_user_in_its_own_words(tmp_path, plugin, how, error, message):
    with pytest.raises(error, match=message):
        run_workflow(failing(tmp_path, how), plugin=plugin)


@pytest.mark.parametrize(("how", "error"), [("kill", WorkerKilledError), ("input", InputError)])
def test_a_dead_or_failed_worker_ends_the_run_without_waiting_for_the_others(tmp_path, how, error):
    with pytest.raises(error):
        workflow = failing(tmp_path, "linger", how)
        run_workflow(workflow, plugin="MultiProc", plugin_args={"n_procs": 2})
    assert not (tmp_path / "lab/linger/result_linger.pklz").exists()


_ORPHANING = """
import sys
from nipype import Function, Node, Workflow
from nccflow.workflows import run_workflow

def kill_parent():
    import os, signal, time
    os.kill(os.getppid(), signal.SIGKILL)
    time.sleep(60)
    print("survived", flush=True)
    os._exit(0)

workflow = Workflow("lab", base_dir=sys.argv[1])
workflow.add_nodes([Node(Function(function=kill_parent), "node")])
run_workflow(workflow, plugin="MultiProc", plugin_args={"n_procs": 2, "mp_context": "fork"})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_workers_end_with_their_parent(tmp_path):
    (tmp_path / "script.py").write_text(_ORPHANING)
    command = [sys.executable, tmp_path / "script.py", tmp_path]
    result = subprocess.run(command, capture_output=True, check=False)  # Awaits every worker.
    assert result.returncode == -9
    assert b"survived" not in result.stdout


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc", "SLURM"])
def test_with_on_failure_the_run_goes_on(tmp_path, plugin):
    if plugin == "SLURM":
        require_slurm()
    expected = {"input": InputError, "bug": RuntimeError}
    if plugin != "Linear":
        expected["kill"] = WorkerKilledError
    workflow, errors, ended = failing(tmp_path, *expected), {}, []
    workflow.config["execution"].update(job_finished_timeout=1, poll_sleep_duration=0.5)
    later, apart = (Node(Merge(1), name) for name in ("later", "apart"))
    workflow.connect(workflow.get_node("input"), "out", later, "in1")
    workflow.add_nodes([apart])
    run_workflow(
        workflow,
        plugin=plugin,
        on_status=lambda node, status: status == "end" and ended.append(node.name),
        on_failure=lambda node, error: errors.update({node.name: type(error)}),
    )
    assert errors == expected and ended == ["apart"]


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc", "SLURM"])
def test_a_failure_in_a_map_node_reaches_the_user_and_both_callbacks(tmp_path, plugin):
    if plugin == "SLURM":
        require_slurm()
    workflow, own, ours = Workflow("lab", base_dir=str(tmp_path)), [], []
    node = MapNode(Function(function=fail), ["how"], "each")
    node.inputs.how = ["input", "input"]
    workflow.add_nodes([node])
    with pytest.raises(InputError, match=r"^The table is short; give another\.$"):
        run_workflow(
            workflow,
            plugin=plugin,
            plugin_args={"status_callback": lambda node, status: own.append(status)},
            on_status=lambda node, status: ours.append(status),
        )
    assert own == ours and (own[0], own[-1]) == ("start", "exception")


def test_slurm_runs_an_interface_in_a_map_node(tmp_path):
    require_slurm()
    workflow, node = (
        Workflow("lab", base_dir=str(tmp_path)),
        MapNode(BrainMask(), ["in_file"], "map"),
    )
    node.inputs.in_file = [write_study(tmp_path, name).dwi for name in "ab"]
    workflow.add_nodes([node])
    (done,) = run_workflow(workflow, plugin="SLURM")
    assert [load(path).any() for path in done.result.outputs.out_file] == [True, True]


def test_a_job_that_slurm_refuses_gives_its_reason(tmp_path):
    require_slurm()
    arguments = {"sbatch_args": "--partition=absent", "max_tries": 0}
    with pytest.raises(InputError, match=r"^SLURM refused .*partition"):
        run_workflow(failing(tmp_path, "bug"), plugin="SLURM", plugin_args=arguments)
