"""The correction of motion, eddy currents, lost slices, gain and susceptibility distortion."""

from dataclasses import replace

from nccflow.correction import Alignment, Run, check_directions
from nccflow.interfaces.base import (
    Correcting,
    CorrectingInputSpec,
    InputFile,
    out_file_input,
    with_options,
)
from nccflow.io import Acquired, encodings_for_field, load_map, origin_of
from nccflow.steps import ALIGN


@with_options(ALIGN["phase_encoding"], ALIGN["readout_time"])
class _CorrectSeriesInputSpec(CorrectingInputSpec):
    mask_file = InputFile(desc="the brain in the first run, where images are compared")
    field_file = InputFile(desc="susceptibility field in Hz, on the grid of the first run")
    out_file = out_file_input()


class CorrectSeries(Correcting):
    """Correct motion, eddy currents, lost slices and gain, and distortion by a given field.

    Give it denoised data, because the noise floor cannot be removed after resampling. Several runs
    are joined. The result lies where the first b=0 image lay. See `nccflow.correct`.
    """

    input_spec = _CorrectSeriesInputSpec

    def _align(self) -> tuple[Acquired, list[Run], Alignment]:
        given, field = self._open_acquired(), None
        if path := self._input("field_file"):
            encodings = encodings_for_field(path, given.encodings)
            given = replace(given, encodings=encodings, origin=origin_of(path, given.encodings[0]))
            field = load_map(path, given.runs[0].grid)
        runs, brain = given.read_runs(), self._find_brain(given.runs[0])
        check_directions(runs, mask=brain, num_threads=self._num_threads)
        return given, runs, self._estimate_alignment(given, runs, brain, field)
