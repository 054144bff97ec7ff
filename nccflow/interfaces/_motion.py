"""What is estimated on the raw runs: the field, the motion, and the steps that follow it."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    TraitedSpec,
    traits,
)
from numpy.typing import NDArray

from nccflow.core import (
    ALIGNMENT,
    FIELD,
    MISSING,
    InputError,
    beside,
    in_corrected,
)
from nccflow.correction import (
    USUAL_READOUT,
    Alignment,
    denoise_aligned,
    estimate_alignment,
    estimate_field,
    gather_aligned,
)
from nccflow.denoising import Denoised
from nccflow.interfaces._base import InputSpec
from nccflow.interfaces._corrected import Joining
from nccflow.interfaces._noise import (
    EstimateNoise,
    NCCDenoise,
    _EstimateNoiseInputSpec,
    _NCCDenoiseInputSpec,
    _NCCDenoiseOutputSpec,
)
from nccflow.interfaces._runs import Acquired, as_run, open_acquired
from nccflow.interfaces._traits import InputFile, out_file_input, with_options
from nccflow.io import (
    Encoding,
    Series,
    load_mask,
    open_series,
    read_sidecar,
)
from nccflow.masking import brain_mask
from nccflow.ncc import NoiseModel
from nccflow.steps import ALIGN, READ

_WHOLE_BRAIN = 0.5  # Of the automatic mask. A smaller one is a region, too little to align by.


@with_options(ALIGN["phase_encoding"], ALIGN["readout_time"], READ["b0_thres"], READ["bvec_norm"])
class RunsInputSpec(InputSpec):
    in_file = InputMultiObject(InputFile(), mandatory=True, desc="a series, or several runs")
    in_bval = InputMultiObject(InputFile(), desc="FSL b-values of each (default: beside it)")
    in_bvec = InputMultiObject(InputFile(), desc="FSL directions of each (default: beside it)")
    in_grad = InputMultiObject(InputFile(), desc="MRtrix3 table of each, instead of FSL's files")
    mask_file = InputFile(desc="the brain in the first run, where images are compared")

    def companions(self) -> list[Path]:
        """Add the tables that lie beside later runs and reversed images."""
        endings = (".bval", ".bvec", ".b")
        return super().companions() + [beside(x, end) for x in self.files() for end in endings]


class OfRuns(Joining):
    _renumbered = False

    def _word(self, warning: str) -> str:
        return in_corrected(warning) if self._renumbered else warning

    def _open_runs(self) -> list[Series]:
        paths, tables = self.inputs.in_file, {}
        for kind in ("bval", "bvec", "grad"):
            tables[kind] = self._input(f"in_{kind}") or [None] * len(paths)
            if len(tables[kind]) != len(paths):
                raise InputError(f"in_{kind} needs one file for each of the {len(paths)} runs.")
        options = {"b0_threshold": self.inputs.b0_thres, "bvec_norm": self.inputs.bvec_norm}
        runs = [
            open_series(path, **{kind: files[n] for kind, files in tables.items()}, **options)
            for n, path in enumerate(paths)
        ]
        for run in runs:
            self._inherit_warnings(run.sidecar)
        self._metadata["B0Threshold"] = self.inputs.b0_thres
        self._renumbered = any(run.inspection.get("LeftOut") for run in runs)
        return runs

    def _open_acquired(self) -> Acquired:
        return open_acquired(self._open_runs(), self.inputs.get_traitsfree())

    def _find_brain(self, series: Series) -> NDArray[np.bool_]:
        if path := self._input("mask_file"):
            return load_mask(path, series.grid)
        return brain_mask(series.data, series.gtab, voxel_size=series.grid.voxel_size)

    def _save_field(self, field: NDArray, first: Encoding, series: Series, port: str) -> None:
        about = {
            "Description": "Susceptibility field, where the corrected series lies",
            "Units": "Hz",
            "PhaseEncodingDirection": first.direction,
            "TotalReadoutTime": first.readout_time or USUAL_READOUT,
        }
        self._save(FIELD, field, series.grid, about, port=port)


@with_options(ALIGN["reverse_file"])
class _EstimateFieldInputSpec(RunsInputSpec):
    out_file = out_file_input()


class _EstimateFieldOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the field in Hz, on the grid of the first run")


class EstimateField(OfRuns):
    """Estimate the susceptibility field from b=0 images with opposite phase encoding.

    The opposite images are `reverse_file`, or one of several runs in `in_file`. The head may have
    moved between them. The field lies where the first b=0 image of `in_file` lay, undistorted.
    """

    input_spec = _EstimateFieldInputSpec
    output_spec = _EstimateFieldOutputSpec

    def _run(self) -> None:
        given = self._open_acquired()
        runs, brain = given.read_runs(), self._find_brain(given.runs[0])
        field = estimate_field(
            runs, given.read_reverse(), mask=brain, num_threads=self._num_threads
        )
        if field is None:
            raise InputError(
                "No b=0 images have opposite phase encoding; give reverse_file, and the direction "
                "in a sidecar or as phase_encoding."
            )
        self._save_field(field, given.encodings[0], given.runs[0], "out_file")


class _EstimateMotionInputSpec(_EstimateFieldInputSpec):
    roi_file = InputFile(desc="the voxels to fit, which stand for the brain unless they are few")


class _EstimateMotionOutputSpec(TraitedSpec):
    alignment_file = File(exists=True, desc="all that was estimated, in a private format")


class EstimateMotion(OfRuns):
    """Estimate any field, and then the motion, eddy currents, gain and lost slices of runs."""

    input_spec = _EstimateMotionInputSpec
    output_spec = _EstimateMotionOutputSpec

    def _find_brain(self, series: Series) -> NDArray[np.bool_]:
        brain = super()._find_brain(series)
        given = load_mask(path, series.grid) if (path := self._input("roi_file")) else brain
        return given if given.sum() >= _WHOLE_BRAIN * brain.sum() else brain

    def _run(self) -> None:
        given, threads = self._open_acquired(), self._num_threads
        runs, brain = given.read_runs(), self._find_brain(given.runs[0])
        field = estimate_field(runs, given.read_reverse(), mask=brain, num_threads=threads)
        alignment = estimate_alignment(runs, mask=brain, field=field, num_threads=threads)
        about = {
            "Encodings": [[x.axis, x.sign, x.readout_time] for x in given.encodings[: len(runs)]],
            "ReversedImages": [x.image.path.name for x in given.reverse],
        }
        path = self._claim(self._path(ALIGNMENT), about)
        np.savez(path, allow_pickle=False, **alignment.to_arrays())
        self._results["alignment_file"] = str(path)


def load_alignment(path: str) -> Alignment:
    with np.load(path) as arrays:
        return Alignment.from_arrays(arrays)


def stored_encoding(path: str, number: int, series: Series) -> Encoding:
    return Encoding(series.image.path, series.grid.affine, *read_sidecar(path)["Encodings"][number])


class _AlignedInputSpec(BaseInterfaceInputSpec):
    alignment_file = InputFile(mandatory=True, desc="from EstimateMotion")
    run = traits.Range(low=0, usedefault=True, desc="the place of the series among its runs")


class _NoiseAlignedInputSpec(_EstimateNoiseInputSpec, _AlignedInputSpec):
    pass


class NoiseAligned(EstimateNoise):
    """Estimate the noise of a raw run from measurements that follow the tissue as it moves.

    Motion would otherwise pass for noise. A phase does not follow, so complex data stays as it is.
    """

    input_spec = _NoiseAlignedInputSpec

    def _values(self, series: Series) -> NDArray:
        if series.image.is_complex or self._input("phase_file") or self._input("sigma"):
            return series.data
        path, number = self.inputs.alignment_file, self.inputs.run
        run = as_run(series, stored_encoding(path, number, series))
        return gather_aligned(run, load_alignment(path), number, num_threads=self._num_threads)


class _DenoiseAlignedInputSpec(_NCCDenoiseInputSpec, _AlignedInputSpec):
    pass


class _DenoiseAlignedOutputSpec(_NCCDenoiseOutputSpec):
    missing_file = File(exists=True, desc="the indices of the values that have no estimate")


class DenoiseAligned(NCCDenoise):
    """Denoise a raw run on its own grid, with patches that follow the tissue as it moves."""

    input_spec = _DenoiseAlignedInputSpec
    output_spec = _DenoiseAlignedOutputSpec

    def _denoise(self, series: Series, noise: NoiseModel, **options: Any) -> Denoised:
        path, number = self.inputs.alignment_file, self.inputs.run
        if series.image.is_complex:
            options["phase"] = np.angle(series.data)
        options["mask"] = np.ones(series.grid.shape, bool)  # No voxel may keep its noise floor.
        run = as_run(series, stored_encoding(path, number, series))
        result = denoise_aligned(run, load_alignment(path), number, noise, **options)
        # The saved series must be finite, and the resampling must not take its zeros for signal.
        places = np.flatnonzero(np.isnan(result.image.T))  # NumPy is slow against memory order.
        missing = np.column_stack(np.unravel_index(places, result.image.shape, "F"))
        missing = missing.astype(np.int32)
        result.image[tuple(missing.T)] = 0
        self._results["missing_file"] = str(self._path(MISSING))
        np.save(self._results["missing_file"], missing)
        return result
