"""The resampling at the end of the pipeline's correction."""

import numpy as np
from nipype.interfaces.base import InputMultiObject
from numpy.typing import NDArray

from nccflow.core import InputError, note
from nccflow.correction import Alignment, Corrected, Run
from nccflow.interfaces.base import Correcting, CorrectingInputSpec, InputFile, with_options
from nccflow.io import Acquired, Series, load_alignment, load_mask, read_sidecar, stored_encodings
from nccflow.steps import INSPECT


@with_options(INSPECT["inspect"])
class _ApplyAlignmentInputSpec(CorrectingInputSpec):
    alignment_file = InputFile(mandatory=True, desc="from EstimateMotion")
    roi_file = InputFile(desc="the voxels to fit, in place of the brain")
    missing_file = InputMultiObject(InputFile(), desc="from DenoiseForResampling, for each run")


class ApplyAlignment(Correcting):
    """Resample runs with what was estimated before they were denoised."""

    input_spec = _ApplyAlignmentInputSpec

    def _align(self) -> tuple[Acquired, list[Run], Alignment]:
        path, series = self.inputs.alignment_file, self._open_runs()
        if names := read_sidecar(path)["ReversedImages"]:
            self._metadata["ReversedImages"] = names
        for run, file in zip(series, self._input("missing_file") or (), strict=False):
            run.data[tuple(np.load(file).T)] = np.nan
        encodings = [
            x for each in enumerate(series) for x in stored_encodings(path, *each).values()
        ]
        given = Acquired(series, [], encodings, origin=read_sidecar(path).get("Field", {}))
        return given, given.read_runs(), load_alignment(path)

    def _choose_mask(self, result: Corrected, first: Series) -> tuple[NDArray[np.bool_], str]:
        if not (path := self._input("roi_file")):
            return super()._choose_mask(result, first)
        given = load_mask(path, first.grid)
        if outside := np.count_nonzero(given & ~result.covered):
            if outside == given.sum():
                raise InputError(
                    f"All of the mask {path} moved out of the field of view; check it."
                )
            note(f"{outside} voxels of the mask moved out of the field of view, and are left out.")
        return given & result.covered, "given"
