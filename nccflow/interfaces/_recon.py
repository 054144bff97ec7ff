"""Reconstruction from a k-space file."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, OutputMultiObject, TraitedSpec, traits

from nccflow._choices import FORMS, NORM_RULES, PENALTIES, TRAJECTORY_UNITS
from nccflow._errors import InputError
from nccflow.interfaces._base import InputSpec, Interface, out_file_input
from nccflow.io import Grid, find_gradients, stem_of
from nccflow.rawdata import KSpace, bart_pair, read_kspace
from nccflow.recon import ALGORITHMS, reconstruct_series, resolve_options

MAGNITUDE = "part-mag_desc-recon_dwi"
PHASE = "part-phase_desc-recon_dwi"

_PLAIN = ("zero-filled", "Cartesian", 1.0)


def _file(desc: str, **metadata: Any) -> File:
    return File(exists=True, resolve=True, desc=desc, **metadata)


def _positive(desc: str, **metadata: Any) -> traits.Range:
    return traits.Range(low=0.0, exclude_low=True, desc=desc, **metadata)


class _KSpaceInputSpec(InputSpec):
    in_file = _file("k-space: ISMRMRD, BART, NumPy or complex NIfTI", mandatory=True)
    in_bval = _file("FSL b-values (default: beside in_file, or in its header)")
    in_bvec = _file("FSL directions, for the reconstructed image")
    in_grad = _file("MRtrix3 table, instead of in_bval and in_bvec")
    sampling_file = _file("mask of the measured points (default: those that are not zero)")
    trajectory_file = _file("coordinates of non-Cartesian samples")
    coil_maps_file = _file("coil sensitivities (default: estimated by ESPIRiT)")
    noise_file = _file("noise samples of each coil, for prewhitening")
    axes = traits.Str(desc="order of an array's axes, from the letters c, x, y, z, s and v")
    shape = traits.List(
        traits.Range(low=1), minlen=2, maxlen=3, desc="shape of the image, for a trajectory"
    )
    trajectory_units = traits.Enum(
        *TRAJECTORY_UNITS, usedefault=True, desc="units of the trajectory; auto goes by its range"
    )
    voxel_size = traits.List(
        _positive("size"), minlen=3, maxlen=3, desc="in mm, for a file without geometry"
    )
    b0_thres = traits.Range(low=0.0, value=50.0, usedefault=True, desc="highest b that is a b=0")
    bvec_norm = traits.Enum(
        *NORM_RULES,
        usedefault=True,
        desc="for vectors whose length is not 1: refuse them, keep b, or scale b by the square",
    )
    require_gradients = traits.Bool(
        False, usedefault=True, desc="refuse k-space that has no gradient table"
    )
    sigma = _positive("noise standard deviation of one real channel (default: estimated)")
    out_file = out_file_input()

    def companions(self) -> list[Path]:
        pairs = [half for path in self.files() for half in bart_pair(path)]
        tables = [self.get_traitsfree().get(f"in_{x}") for x in ("file", "bval", "bvec", "grad")]
        with suppress(InputError):  # The run reports it.
            pairs += find_gradients(*tables) if tables[0] else []
        return super().companions() + pairs


class _RegularisedInputSpec(_KSpaceInputSpec):
    weight = _positive("multiple of the weight that the data suggests", value=1.0, usedefault=True)
    iterations = traits.Range(low=1, desc="number of iterations (default: that of the method)")


class _TVInputSpec(_RegularisedInputSpec):
    tolerance = traits.Range(low=0.0, desc="RMS change, in sigmas, below which a stage ends early")
    smooth_phase = traits.Bool(True, usedefault=True, desc="favour a smooth phase where it holds")
    joint = traits.Bool(
        True, usedefault=True, desc="refine five or more volumes together; needs smooth_phase"
    )


class _PatchInputSpec(_TVInputSpec):
    patch_size = traits.Enum(*range(1, 16, 2), desc="side of a patch (default: 3)")
    search_size = traits.Enum(
        *range(3, 16, 2), desc="side of the window of compared patches (default: by the method)"
    )


class _NLTVInputSpec(_PatchInputSpec):
    neighbours = traits.Range(low=1, desc="edges for each pixel (default: 10, or 12 in 3-D)")


class _ShrinkageInputSpec(_PatchInputSpec):
    penalty = traits.Enum(*PENALTIES, usedefault=True, desc="distance between patches")
    p = _positive("exponent of the lp penalties", high=1.0, value=0.5, usedefault=True)
    algorithm = traits.Enum(*ALGORITHMS, usedefault=True, desc="reweighted is the slow baseline")


class _GemanYangInputSpec(_RegularisedInputSpec):
    form = traits.Enum(*FORMS, usedefault=True, desc="form of the half-quadratic construction")
    delta = _positive("where the penalty turns linear, in sigmas", value=0.5, usedefault=True)


class _ReconOutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="magnitude image or series")
    phase_file = File(exists=True, desc="its phase in radians")
    out_bval = File(exists=True, desc="its b-values, if it has a gradient table")
    out_bvec = File(exists=True, desc="its unit directions, in FSL's frame")
    out_prefix = traits.Str(desc="the stem for the names of later outputs")
    out_files = OutputMultiObject(File(exists=True), desc="every file above")


class _Recon(Interface):
    output_spec = _ReconOutputSpec
    _method: str

    def _read(self) -> KSpace:
        return read_kspace(
            self.inputs.in_file,
            axes=self._input("axes"),
            sampling=self._input("sampling_file"),
            trajectory=self._input("trajectory_file"),
            shape=self._input("shape"),
            coil_maps=self._input("coil_maps_file"),
            noise_scan=self._input("noise_file"),
            voxel_size=self._input("voxel_size"),
            bval=self._input("in_bval"),
            bvec=self._input("in_bvec"),
            grad=self._input("in_grad"),
            b0_threshold=self.inputs.b0_thres,
            bvec_norm=self.inputs.bvec_norm,
        )

    def _run(self) -> None:
        path, kspace = self.inputs.in_file, self._read()
        if kspace.gtab is None and self.inputs.require_gradients:
            raise InputError(f"{path} has no gradient table; give the bval and bvec or grad files.")
        try:
            result = reconstruct_series(
                kspace.data,
                **kspace.arguments,
                trajectory_units=self._input("trajectory_units") or "auto",
                sigma=self._input("sigma"),
                method=self._method,
                num_threads=self._num_threads,
                **{name: self._input(name) for name in resolve_options(self._method, {}, 2)},
            )
        except InputError as error:
            raise InputError(f"{path} cannot be reconstructed: {error}") from None

        parameters = result.parameters
        image = kspace.to_volumes(result.image)
        image = image[..., 0] if image.shape[3] == 1 else image
        grid = Grid(image.shape[:3], kspace.affine, space_code=1 if kspace.oriented else 2)
        # Only the plain sum over fully sampled coils leaves the noise Rician.
        is_raw = (self._method, parameters["Trajectory"], parameters["SampledFraction"]) == _PLAIN
        self._metadata.update(Reconstruction=parameters, OrientationKnown=kspace.oriented)
        magnitude = {
            "Description": "Magnitude reconstructed from k-space",
            "Units": "signal",
            "NoiseFloor": "present" if is_raw else "altered",
        }
        saved = self._save(MAGNITUDE, np.abs(image), grid, magnitude, port="out_file")
        phase = {"Description": "Phase reconstructed from k-space", "Units": "rad"}
        self._save(PHASE, np.angle(image), grid, phase, port="phase_file")
        if kspace.gtab is not None:
            self._save_gradients(saved, kspace.gtab, grid)
        self._results["out_prefix"] = self._input("out_prefix") or stem_of(path)


class NLTVBregmanRecon(_Recon):
    """Reconstruct with non-local total variation, by split Bregman iteration (Gopi et al. 2013).

    The result is not non-central chi data, and its sidecar says so.
    """

    input_spec = _NLTVInputSpec
    _method = "nltv"


class NonLocalShrinkageRecon(_Recon):
    """Reconstruct by shrinking the differences between patches (Mohsin et al. 2015).

    The result is not non-central chi data, and its sidecar says so.
    """

    input_spec = _ShrinkageInputSpec
    _method = "nls"


class GemanYangRecon(_Recon):
    """Reconstruct with a convex edge-preserving penalty, in Geman and Yang's half-quadratic form.

    This is the lightest method, and suits large 3-D images (Husse et al. 2004). The result is not
    non-central chi data, and its sidecar says so.
    """

    input_spec = _GemanYangInputSpec
    _method = "geman-yang"


class TVRecon(_Recon):
    """Reconstruct with local total variation, the baseline of `NLTVBregmanRecon`."""

    input_spec = _TVInputSpec
    _method = "tv"


class ZeroFilledRecon(_Recon):
    """Combine the coils' images without a prior; fully sampled data stays Rician."""

    input_spec = _KSpaceInputSpec
    _method = "zero-filled"


BY_METHOD = {
    cls._method: cls
    for cls in (NLTVBregmanRecon, NonLocalShrinkageRecon, TVRecon, GemanYangRecon, ZeroFilledRecon)
}
