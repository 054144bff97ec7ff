"""What the two interfaces that resample runs share."""

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits
from numpy.typing import NDArray

from nccflow.core import (
    CONFOUNDS,
    CORRECTED,
    CORRECTED_MASK,
    CORRECTED_SIGMA,
    CORRECTION,
    InputError,
    note,
    volumes_numbered,
    warn,
)
from nccflow.correction import Alignment, Corrected, Run, apply_alignment
from nccflow.inspection import enforce, inspect_correction
from nccflow.interfaces.base._runs import RunsInterface
from nccflow.interfaces.base._specs import InputSpec, RunsInputSpec, SeriesOutputSpec
from nccflow.interfaces.base._traits import InputFile, with_options
from nccflow.io import (
    Acquired,
    Series,
    describe_confounds,
    has_noise_floor,
    input_numbers,
    joined_sidecar,
    load_rms_sigma,
    owners,
    summarise_correction,
    write_confounds,
)
from nccflow.masking import brain_mask
from nccflow.steps import CORRECT


@with_options(*CORRECT.options)
class CorrectingInputSpec(RunsInputSpec, InputSpec):
    sigma = InputMultiObject(
        traits.Either(traits.Range(low=0.0, exclude_low=True), InputFile()),
        desc="noise of each raw run: a number or map (default: from a denoised run's sidecar)",
    )


class _CorrectSeriesOutputSpec(SeriesOutputSpec):
    out_file = File(exists=True, desc="the corrected series, on the grid of the first run")
    out_bvec = File(exists=True, desc="its rotated directions, in FSL's frame")
    mask_file = File(exists=True, desc="the brain in it, where enough volumes covered it")
    sigma_file = File(exists=True, desc="the noise of the raw runs on that grid, if it is known")
    field_file = File(exists=True, desc="the field that was applied, if any")
    confounds_file = File(exists=True, desc="table of each volume's motion and replaced slices")


class Correcting(RunsInterface):
    """Applies the alignment that `_align` gives, and saves the series and what goes with it."""

    output_spec = _CorrectSeriesOutputSpec

    def _align(self) -> tuple[Acquired, list[Run], Alignment]:
        raise NotImplementedError

    def _run(self) -> None:
        given, runs, alignment = self._align()
        first, sigmas = given.runs[0], self._load_sigmas(given.runs)
        sigmas = sigmas and [sigmas[n] for n in owners(given.encodings)]
        self._check_assumptions(given.runs)
        numbers, unring = input_numbers(given.runs), self.inputs.unring
        with volumes_numbered(numbers):
            result = apply_alignment(
                runs, alignment, sigmas=sigmas, unring=unring, num_threads=self._num_threads
            )
            mask, method = self._choose_mask(result, first)
            findings = inspect_correction(result, runs, alignment.radius)
        if self._input("inspect") is not False:
            enforce(findings, fit=False)
        self._save_mask(CORRECTED_MASK, mask, first.grid, method, "mask_file")
        record = summarise_correction(result, runs, mask, findings, given.runs)
        sidecar = joined_sidecar(given.runs) | {CORRECTION: record}
        sidecar |= self._compare_tables(given.runs, result.data, mask, alignment.poses)
        if result.sigma is not None:
            sidecar["MedianSigma"] = np.median(result.sigma[mask])
            about = {"Description": "Noise of the raw runs, moved with them", "Units": "arbitrary"}
            self._save(CORRECTED_SIGMA, result.sigma, first.grid, about, port="sigma_file")
        sidecar["Description"] = "Corrected series"
        self._save_series(CORRECTED, result.data, result.gtab, first.grid, sidecar)
        if result.field is not None:
            self._save_field(result.field, given, "field_file")
        else:
            note(
                "Susceptibility distortion was not corrected, because there are no images with the "
                "opposite phase encoding, and no field map."
            )
        confounds = {**result.confounds, "input_volume": np.array(numbers)}
        path = self._claim(self._path(f"{CONFOUNDS}.tsv"), describe_confounds(list(confounds)))
        write_confounds(path, confounds)
        self._results["confounds_file"] = str(path)

    def _load_sigmas(self, runs: list[Series]) -> list[NDArray | float] | None:
        given = self._input("sigma") or [run.former_noise.get("MedianSigma") for run in runs]
        if len(given) not in (1, len(runs)):
            raise InputError(f"sigma needs one value, or one for each of the {len(runs)} runs.")
        pairs = zip(given * len(runs), runs, strict=False)
        loaded = [load_rms_sigma(x, run.grid) if isinstance(x, str) else x for x, run in pairs]
        return None if None in given else loaded

    def _check_assumptions(self, runs: list[Series]) -> None:
        if any(map(has_noise_floor, runs)):
            warn(
                "The series was corrected without denoising, and no likelihood holds after "
                "resampling, so its noise floor stays in and biases fits where the SNR is low; "
                "denoise it to remove the floor."
            )
        shares = [run.sidecar.get("PartialFourier") for run in runs]
        partial = [x for x in shares if isinstance(x, float) and x < 1]
        options = [str(run.sidecar.get("ScanOptions")) for run in runs]
        # DICOM has one mark for each direction, and GE writes PFF for both.
        if self.inputs.unring and (partial or any("PFP" in x or "PFF" in x for x in options)):
            warn(
                "The series was acquired with partial Fourier, whose ringing the method of Kellner "
                "et al. 2016 does not model, so some ringing remains; check the edges of the "
                "ventricles, or leave out unring (--unring)."
            )

    def _choose_mask(self, result: Corrected, first: Series) -> tuple[NDArray[np.bool_], str]:
        """A new mask is closer than the raw one, which motion blurred and the field stretched."""
        brain = brain_mask(result.data, result.gtab, voxel_size=first.grid.voxel_size)
        return brain & result.covered, "the brain in the corrected series, where volumes covered it"
