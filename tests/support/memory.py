"""The peak memory of a script, or of each node of a workflow, in a new process as on a cluster."""

import pickle
import subprocess
import sys

from nipype.pipeline.engine.utils import topological_sort
from nipype.pipeline.plugins import LinearPlugin

# getrusage would report the parent's peak, which a child inherits.
_PRINT_PEAK = """
import re
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
_RUN = "import pickle, sys; pickle.load(sys.stdin.buffer).run()"


def run_measured(script, *arguments, stdin=None):
    """Run Python in a new process; return the words that it printed, and its peak in bytes."""
    command = [sys.executable, "-c", script + _PRINT_PEAK, *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    *words, kibibytes = done.stdout.split()
    return words, 1024 * int(kibibytes)


class _MeasuringPlugin(LinearPlugin):
    def run(self, graph, config, updatehash=False):
        self.rows = []
        for node in topological_sort(graph)[0]:
            if node.run_without_submitting:
                node.run()
                continue
            estimate = node.mem_gb_runtime
            _, peak = run_measured(_RUN, stdin=pickle.dumps(node))
            self.rows.append((node.name, peak / 2**30, estimate))


def measure(workflow, folder):
    """Run `workflow`, and return the name, the peak and the estimate of each node, in GB."""
    workflow.base_dir = str(folder)
    plugin = _MeasuringPlugin()
    workflow.run(plugin)
    return plugin.rows
