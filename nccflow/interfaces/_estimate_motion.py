"""What the correction estimates on the raw runs."""

import numpy as np
from nipype.interfaces.base import File, TraitedSpec

from nccflow.core import ALIGNMENT
from nccflow.correction import align_field_map, check_directions, estimate_field
from nccflow.interfaces.base import InputFile, RunsInputSpec, RunsInterface, with_options
from nccflow.steps import ALIGN


@with_options(*ALIGN.without("correct"))
class _EstimateMotionInputSpec(RunsInputSpec):
    mask_file = InputFile(desc="the brain in the first run, where images are compared")


class _EstimateMotionOutputSpec(TraitedSpec):
    alignment_file = File(exists=True, desc="all that was estimated, in a private format")


class EstimateMotion(RunsInterface):
    """Estimate any field, and then the motion, eddy currents, gain and lost slices of runs."""

    input_spec = _EstimateMotionInputSpec
    output_spec = _EstimateMotionOutputSpec

    def _run(self) -> None:
        given, threads = self._open_acquired(), self._num_threads
        runs, brain = given.read_runs(), self._find_brain(given.runs[0])
        check_directions(runs, mask=brain, num_threads=threads)
        field = (
            align_field_map(given.measured.read(), runs[0], mask=brain, num_threads=threads)
            if given.measured
            else estimate_field(runs, given.read_reverse(), mask=brain, num_threads=threads)
        )
        alignment = self._estimate_alignment(given, runs, brain, field)
        about = {
            "Encodings": [
                [x.axis, x.sign, x.readout_time, x.start, x.stop]
                for x in given.encodings[: len(runs)]
            ],
            "ReversedImages": [x.image.path.name for x in given.reverse],
            "Field": given.origin,
        }
        path = self._claim(self._path(ALIGNMENT), about)
        np.savez(path, allow_pickle=False, **alignment.to_arrays())
        self._results["alignment_file"] = str(path)
