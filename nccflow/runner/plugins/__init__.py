"""Nipype's execution plugins, mended so that a run neither hangs nor hides why it failed."""

from nccflow.runner.plugins._engine import flat_graph
from nccflow.runner.plugins._run import WorkerKilledError, run_workflow
