"""The susceptibility field from a measured map."""

from nipype.interfaces.base import File

from nccflow.correction import align_field_map
from nccflow.interfaces.base import (
    InputFile,
    InputSpec,
    OutputSpec,
    RunsInputSpec,
    RunsInterface,
    as_trait,
    out_file_input,
    with_options,
)
from nccflow.steps import ALIGN


@with_options(*ALIGN.without("correct", "reverse_file", "fieldmap_file"))
class _AlignFieldMapInputSpec(RunsInputSpec, InputSpec):
    fieldmap_file = as_trait(ALIGN["fieldmap_file"], mandatory=True)
    mask_file = InputFile(desc="the brain in the first run, where images are compared")
    out_file = out_file_input()


class _AlignFieldMapOutputSpec(OutputSpec):
    out_file = File(exists=True, desc="the field in Hz, on the grid of the first run")


class AlignFieldMap(RunsInterface):
    """Unwrap a measured field map, align it to a series, and check its sign and its units.

    The map's sidecar gives its units or its echo times, as in BIDS. The field lies where the first
    b=0 image of `in_file` lay, undistorted, as `CorrectSeries` takes it.
    """

    input_spec = _AlignFieldMapInputSpec
    output_spec = _AlignFieldMapOutputSpec

    def _run(self) -> None:
        given = self._open_acquired(prefer_pair=False)
        assert given.measured is not None
        run, brain = given.read_runs()[0], self._find_brain(given.runs[0])
        field = align_field_map(
            given.measured.read(), run, mask=brain, num_threads=self._num_threads
        )
        self._save_field(field, given, "out_file")
