"""The susceptibility field."""

from nipype.interfaces.base import File

from nccflow.core import InputError
from nccflow.correction import check_directions, estimate_field
from nccflow.interfaces.base import (
    InputFile,
    InputSpec,
    OutputSpec,
    RunsInputSpec,
    RunsInterface,
    out_file_input,
    with_options,
)
from nccflow.steps import ALIGN


@with_options(*ALIGN.without("correct", "fieldmap_file", "fieldmap_magnitude_file"))
class _EstimateFieldInputSpec(RunsInputSpec, InputSpec):
    mask_file = InputFile(desc="the brain in the first run, where images are compared")
    out_file = out_file_input()


class _EstimateFieldOutputSpec(OutputSpec):
    out_file = File(exists=True, desc="the field in Hz, on the grid of the first run")


class EstimateField(RunsInterface):
    """Estimate the susceptibility field from b=0 images with opposite phase encoding.

    The opposite images are `reverse_file`, or one of several runs in `in_file`. The head may have
    moved between them. The field lies where the first b=0 image of `in_file` lay, undistorted.
    """

    input_spec = _EstimateFieldInputSpec
    output_spec = _EstimateFieldOutputSpec

    def _run(self) -> None:
        given = self._open_acquired()
        runs, brain = given.read_runs(), self._find_brain(given.runs[0])
        check_directions(runs, mask=brain, num_threads=self._num_threads)
        field = estimate_field(
            runs, given.read_reverse(), mask=brain, num_threads=self._num_threads
        )
        if field is None:
            raise InputError(
                "No b=0 images have opposite phase encoding; give reverse_file, and the direction "
                "in a sidecar or as phase_encoding."
            )
        self._save_field(field, given, "out_file")
