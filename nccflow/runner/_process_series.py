"""The node of a study, which runs the whole workflow of one series."""

from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits

from nccflow.core import muted_warnings
from nccflow.runner._job import Job


class _ProcessSeriesInputSpec(BaseInterfaceInputSpec):
    job = traits.Instance(Job, mandatory=True, nohash=True, desc="the series and what to do")
    num_threads = traits.Range(low=1, nohash=True, desc="number of threads")


class ProcessSeries(SimpleInterface):
    """Run the workflow of one series of a study, and record its results."""

    input_spec = _ProcessSeriesInputSpec
    output_spec = TraitedSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        with muted_warnings():  # The record has them.
            self.inputs.job.run(self.inputs.num_threads)
        return runtime
