"""The correction of motion, eddy currents, lost slices, gain and susceptibility distortion."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits
from numpy.typing import NDArray

from nccflow._errors import InputError, warn
from nccflow._masking import brain_mask
from nccflow._names import (
    CONFOUNDS,
    CORRECTED_MASK,
    CORRECTED_SIGMA,
    CORRECTION,
    FIELD,
    VOLUME_SCALES,
    beside,
)
from nccflow.correction import (
    USUAL_READOUT,
    Alignment,
    Corrected,
    Run,
    apply_alignment,
    denoise_aligned,
    estimate_alignment,
    estimate_field,
)
from nccflow.denoising import Denoised
from nccflow.interfaces._base import InputSpec, SeriesOutputSpec
from nccflow.interfaces._corrected import Joining
from nccflow.interfaces._noise import NCCDenoise, _NCCDenoiseInputSpec
from nccflow.interfaces._runs import Acquired, as_run, open_acquired
from nccflow.interfaces._traits import InputFile, out_file_input, with_options
from nccflow.io import (
    Encoding,
    Series,
    load_map,
    load_mask,
    open_series,
    read_sidecar,
    write_tsv,
)
from nccflow.ncc import NoiseModel
from nccflow.steps import ALIGN, CORRECT, READ

_SHIFT = "Shift of the brain's centre to the {}, from the first b=0 image"
_TURN = "Right-handed rotation about the scanner's axis that points to the {}"
_SIDES = {"x": "right", "y": "front", "z": "top"}
_COLUMNS = {
    **{f"trans_{axis}": (_SHIFT.format(side), "mm") for axis, side in _SIDES.items()},
    **{f"rot_{axis}": (_TURN.format(side), "rad") for axis, side in _SIDES.items()},
    "framewise_displacement": ("Motion since the previous volume (Power et al. 2012)", "mm"),
    "eddy_displacement": ("Typical displacement by eddy currents in the brain", "mm"),
    "replaced_slices": ("Number of slices that were replaced by their prediction", "1"),
    "gain": ("What the volume was divided by", "1"),
}


@with_options(ALIGN["phase_encoding"], ALIGN["readout_time"], READ["b0_thres"], READ["bvec_norm"])
class _RunsInputSpec(InputSpec):
    in_file = InputMultiObject(InputFile(), mandatory=True, desc="a series, or several runs")
    in_bval = InputMultiObject(InputFile(), desc="FSL b-values of each (default: beside it)")
    in_bvec = InputMultiObject(InputFile(), desc="FSL directions of each (default: beside it)")
    in_grad = InputMultiObject(InputFile(), desc="MRtrix3 table of each, instead of FSL's files")
    mask_file = InputFile(desc="the brain in the first run, where images are compared")

    def companions(self) -> list[Path]:
        """Add the tables that lie beside later runs and reversed images."""
        endings = (".bval", ".bvec", ".b")
        return super().companions() + [beside(x, end) for x in self.files() for end in endings]


class _OfRuns(Joining):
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
class _EstimateFieldInputSpec(_RunsInputSpec):
    out_file = out_file_input()


class _EstimateFieldOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="the field in Hz, on the grid of the first run")


class EstimateField(_OfRuns):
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


class _EstimateMotionOutputSpec(TraitedSpec):
    alignment_file = File(exists=True, desc="all that was estimated, in a private format")


class EstimateMotion(_OfRuns):
    """Estimate any field, and then the motion, eddy currents, gain and lost slices of runs."""

    input_spec = _EstimateFieldInputSpec
    output_spec = _EstimateMotionOutputSpec

    def _run(self) -> None:
        given, threads = self._open_acquired(), self._num_threads
        runs, brain = given.read_runs(), self._find_brain(given.runs[0])
        field = estimate_field(runs, given.read_reverse(), mask=brain, num_threads=threads)
        alignment = estimate_alignment(runs, mask=brain, field=field, num_threads=threads)
        about = {
            "Encodings": [[x.axis, x.sign, x.readout_time] for x in given.encodings[: len(runs)]],
            "ReversedImages": [x.image.path.name for x in given.reverse],
        }
        path = self._claim(self._path("alignment.npz"), about)
        np.savez(path, allow_pickle=False, **alignment.to_arrays())
        self._results["alignment_file"] = str(path)


def _load_alignment(path: str) -> Alignment:
    with np.load(path) as arrays:
        return Alignment.from_arrays(arrays)


def _stored_encoding(path: str, number: int, series: Series) -> Encoding:
    return Encoding(series.image.path, series.grid.affine, *read_sidecar(path)["Encodings"][number])


class _DenoiseAlignedInputSpec(_NCCDenoiseInputSpec):
    alignment_file = InputFile(mandatory=True, desc="from EstimateMotion")
    run = traits.Range(low=0, usedefault=True, desc="the place of the series among its runs")


class DenoiseAligned(NCCDenoise):
    """Denoise a raw run on its own grid, with patches that follow the tissue as it moves."""

    input_spec = _DenoiseAlignedInputSpec

    def _denoise(self, series: Series, noise: NoiseModel, **options: Any) -> Denoised:
        path, number = self.inputs.alignment_file, self.inputs.run
        if series.image.is_complex:
            options["phase"] = np.angle(series.data)
        options["mask"] = np.ones(series.grid.shape, bool)  # No voxel may keep its noise floor.
        run = as_run(series, _stored_encoding(path, number, series))
        return denoise_aligned(run, _load_alignment(path), number, noise, **options)


@with_options(*CORRECT.options)
class _CorrectSeriesInputSpec(_RunsInputSpec):
    field_file = InputFile(desc="susceptibility field in Hz, on the grid of the first run")
    sigma = InputMultiObject(
        traits.Either(traits.Range(low=0.0, exclude_low=True), InputFile()),
        desc="noise of each raw run: a number or map (default: from a denoised run's sidecar)",
    )
    out_file = out_file_input()


class _CorrectSeriesOutputSpec(SeriesOutputSpec):
    out_file = File(exists=True, desc="the corrected series, on the grid of the first run")
    out_bvec = File(exists=True, desc="its rotated directions, in FSL's frame")
    mask_file = File(exists=True, desc="the brain in it, where enough volumes covered it")
    sigma_file = File(exists=True, desc="the noise of the raw runs on that grid, if it is known")
    field_file = File(exists=True, desc="the field that was applied, if any")
    confounds_file = File(exists=True, desc="table of each volume's motion and replaced slices")


class CorrectSeries(_OfRuns):
    """Correct motion, eddy currents, lost slices and gain, and distortion by a given field.

    Give it denoised data, because the noise floor cannot be removed after resampling. Several runs
    are joined. The result lies where the first b=0 image lay. See `nccflow.correct`.
    """

    input_spec = _CorrectSeriesInputSpec
    output_spec = _CorrectSeriesOutputSpec

    def _align(self) -> tuple[Acquired, list[Run], Alignment]:
        given, path = self._open_acquired(), self._input("field_file")
        runs, first = given.read_runs(), given.runs[0]
        if path and (units := read_sidecar(path).get("Units", "Hz")) != "Hz":
            raise InputError(f"{path} is in {units}; convert the field to Hz.")
        if path and not all(run.readout_time for run in runs):
            time = read_sidecar(path).get("TotalReadoutTime")
            if time is None:
                raise InputError("A field in Hz needs the readout time; give readout_time.")
            timed = [replace(x, readout_time=time) for x in given.encodings]
            runs = (given := replace(given, encodings=timed)).read_runs()
        field = load_map(path, first.grid) if path else None
        brain, threads = self._find_brain(first), self._num_threads
        return given, runs, estimate_alignment(runs, mask=brain, field=field, num_threads=threads)

    def _run(self) -> None:
        given, runs, alignment = self._align()
        first, sigmas = given.runs[0], self._load_sigmas(given.runs)
        self._check_assumptions(given.runs)
        result = apply_alignment(
            runs, alignment, sigmas=sigmas, unring=self.inputs.unring, num_threads=self._num_threads
        )
        mask, method = self._choose_mask(result, first)
        about = {"Description": "Brain mask", "Type": "Brain", "Method": method}
        self._save(CORRECTED_MASK, mask, first.grid, about, port="mask_file")
        carried = self._carry(given.runs) | {CORRECTION: _summarise(result, runs, mask)}
        if result.sigma is not None:
            carried["MedianSigma"] = np.median(result.sigma[mask])
            about = {"Description": "Noise of the raw runs, moved with them", "Units": "arbitrary"}
            self._save(CORRECTED_SIGMA, result.sigma, first.grid, about, port="sigma_file")
        what = "Series after the correction of motion and distortion"
        self._save_series(result.data, result.gtab, first.grid, what, carried)
        if result.field is not None:
            self._save_field(result.field, given.encodings[0], first, "field_file")
        self._save_confounds(result.confounds)

    def _load_sigmas(self, runs: list[Series]) -> list[NDArray | float] | None:
        given = self._input("sigma") or [run.former_noise.get("MedianSigma") for run in runs]
        if len(given) not in (1, len(runs)):
            raise InputError(f"sigma needs one value, or one for each of the {len(runs)} runs.")
        pairs = zip(given * len(runs), runs, strict=False)
        loaded = [_load_sigma(x, run) if isinstance(x, str) else x for x, run in pairs]
        return None if None in given else loaded

    def _check_assumptions(self, runs: list[Series]) -> None:
        if any(run.is_raw for run in runs):
            warn(
                "The series was corrected without denoising, and no likelihood holds after "
                "resampling, so its noise floor stays in and biases fits where the SNR is low; "
                "denoise it to remove the floor."
            )
        shares = [run.sidecar.get("PartialFourier") for run in runs]
        partial = [x for x in shares if isinstance(x, float) and x < 1]
        options = [str(run.sidecar.get("ScanOptions")) for run in runs]
        if self.inputs.unring and (partial or any("PFP" in x for x in options)):
            warn(
                "The series was acquired with partial Fourier, whose ringing the method of Kellner "
                "et al. 2016 does not model, so some ringing remains."
            )

    def _choose_mask(self, result: Corrected, first: Series) -> tuple[NDArray[np.bool_], str]:
        return result.mask, "the brain in the corrected series, where enough volumes covered it"

    def _save_confounds(self, confounds: dict[str, NDArray]) -> None:
        about: dict[str, Any] = {"Description": "One row for each volume of the corrected series"}
        for name in confounds:
            about[name] = dict(zip(("Description", "Units"), _COLUMNS[name], strict=True))
        path = self._claim(self._path(f"{CONFOUNDS}.tsv"), about)
        rows = np.column_stack(list(confounds.values())) + 0.0  # Without negative zeros.
        write_tsv(
            path, list(confounds), ([None if np.isnan(x) else x for x in row] for row in rows)
        )
        self._results["confounds_file"] = str(path)


def _load_sigma(path: str, run: Series) -> NDArray:
    """Return the root mean square over the volumes, each of which may have its own level."""
    scales = read_sidecar(path).get(VOLUME_SCALES, 1)
    return load_map(path, run.grid) * np.float32(np.sqrt(np.mean(np.square(scales))))


def _summarise(result: Corrected, runs: list[Run], mask: NDArray[np.bool_]) -> dict[str, Any]:
    """Return the sidecar's record. A move between two runs is not framewise displacement."""
    starts = np.cumsum([0, *map(len, runs[:-1])])
    moves = np.delete(result.confounds["framewise_displacement"], starts)
    slices = sum(len(run) * run.n_slices for run in runs)
    record = {
        "Steps": list(result.steps),
        "RunVolumes": [len(run) for run in runs],
        "SliceAxes": [run.slice_axis for run in runs],
        "MeanFramewiseDisplacement": moves.mean() if moves.size else None,
        "MaxFramewiseDisplacement": moves.max() if moves.size else None,
        "ReplacedSlices": np.argwhere(result.outliers),
        "ReplacedPercent": 100 * result.outliers.sum() / slices,
    }
    if result.field is not None:
        first = runs[0]
        per_hertz = (first.readout_time or USUAL_READOUT) * first.voxel_size[first.axis]
        record["FieldDisplacement"] = per_hertz * np.percentile(np.abs(result.field[mask]), 95)
    return record


class _ApplyAlignmentInputSpec(_CorrectSeriesInputSpec):
    alignment_file = InputFile(mandatory=True, desc="from EstimateMotion")
    roi_file = InputFile(desc="the voxels to fit, in place of the brain")


class ApplyAlignment(CorrectSeries):
    """Resample runs with what was estimated before they were denoised."""

    input_spec = _ApplyAlignmentInputSpec

    def _align(self) -> tuple[Acquired, list[Run], Alignment]:
        path, series = self.inputs.alignment_file, self._open_runs()
        self._inherit_warnings(about := read_sidecar(path))
        if about["ReversedImages"]:
            self._metadata["ReversedImages"] = about["ReversedImages"]
        given = Acquired(series, [], [_stored_encoding(path, *x) for x in enumerate(series)])
        return given, given.read_runs(), _load_alignment(path)

    def _choose_mask(self, result: Corrected, first: Series) -> tuple[NDArray[np.bool_], str]:
        if path := self._input("roi_file"):
            return load_mask(path, first.grid), "given"
        return super()._choose_mask(result, first)
