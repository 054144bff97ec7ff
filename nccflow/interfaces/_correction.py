"""The correction of motion, eddy currents, lost slices, gain and susceptibility distortion."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    File,
    InputMultiObject,
    traits,
)
from numpy.typing import NDArray

from nccflow.core import (
    CONFOUNDS,
    CORRECTED_MASK,
    CORRECTED_SIGMA,
    CORRECTION,
    VOLUME_SCALES,
    InputError,
    briefly,
    warn,
)
from nccflow.correction import (
    USUAL_READOUT,
    Alignment,
    Corrected,
    Run,
    apply_alignment,
    estimate_alignment,
)
from nccflow.interfaces._base import SeriesOutputSpec
from nccflow.interfaces._motion import OfRuns, RunsInputSpec, load_alignment, stored_encoding
from nccflow.interfaces._runs import Acquired
from nccflow.interfaces._traits import InputFile, out_file_input, with_options
from nccflow.io import (
    Series,
    load_map,
    load_mask,
    read_sidecar,
    write_tsv,
)
from nccflow.masking import brain_mask
from nccflow.steps import CORRECT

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
    "input_volume": ("Place in the input, counted from 0 through all runs", "1"),
}


@with_options(*CORRECT.options)
class _CorrectSeriesInputSpec(RunsInputSpec):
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


class CorrectSeries(OfRuns):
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
        carried[CORRECTION]["Renumbered"] = self._renumbered
        if result.sigma is not None:
            carried["MedianSigma"] = np.median(result.sigma[mask])
            about = {"Description": "Noise of the raw runs, moved with them", "Units": "arbitrary"}
            self._save(CORRECTED_SIGMA, result.sigma, first.grid, about, port="sigma_file")
        what = "Corrected series"
        self._save_series(result.data, result.gtab, first.grid, what, carried)
        if result.field is not None:
            self._save_field(result.field, given.encodings[0], first, "field_file")
        self._save_confounds({**result.confounds, "input_volume": _input_numbers(given.runs)})
        _warn_of_leftovers(given.runs, result)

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
        """A new mask is closer than the raw one, which motion blurred and the field stretched."""
        brain = brain_mask(result.data, result.gtab, voxel_size=first.grid.voxel_size)
        return brain & result.covered, "the brain in the corrected series, where volumes covered it"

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


def _input_numbers(runs: list[Series]) -> NDArray[np.intp]:
    counts = [run.inspection.get("Volumes", run.image.n_volumes) for run in runs]
    starts = np.cumsum([0, *counts])
    return np.concatenate([start + run.numbers for start, run in zip(starts, runs, strict=False)])


def _warn_of_leftovers(runs: list[Series], result: Corrected) -> None:
    """Name the lost slices that the inspection kept quiet about, but that were not replaced."""
    start, places = 0, []
    for run in runs:
        rows = {number: start + row for row, number in enumerate(run.numbers.tolist())}
        for finding in run.inspection.get("Findings", []):
            pairs = zip(finding["Volumes"], finding["Slices"], strict=False)
            places += [(rows[volume], index) for volume, index in pairs if volume in rows]
        start += len(rows)
    if left := [f"slice {k} of volume {v}" for v, k in places if not result.outliers[v, k]]:
        warn(
            f"The correction did not replace {briefly(left)} (counted from 0), where signal was "
            "lost, so the maps are wrong there; leave such a volume out if the series can spare it."
        )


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
    missing_file = InputMultiObject(InputFile(), desc="from DenoiseAligned, for each run")


class ApplyAlignment(CorrectSeries):
    """Resample runs with what was estimated before they were denoised."""

    input_spec = _ApplyAlignmentInputSpec

    def _align(self) -> tuple[Acquired, list[Run], Alignment]:
        path, series = self.inputs.alignment_file, self._open_runs()
        self._inherit_warnings(about := read_sidecar(path))
        if about["ReversedImages"]:
            self._metadata["ReversedImages"] = about["ReversedImages"]
        for run, file in zip(series, self._input("missing_file") or (), strict=False):
            run.data[tuple(np.load(file).T)] = np.nan
        given = Acquired(series, [], [stored_encoding(path, *x) for x in enumerate(series)])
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
            warn(f"{outside} voxels of the mask moved out of the field of view, and are left out.")
        return given & result.covered, "given"
