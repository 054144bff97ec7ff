"""Reconstruction from a k-space file."""

from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from nccflow.core import FORMS, MAGNITUDE, PENALTIES, PHASE, RECON_SIGMA, InputError, stem_of
from nccflow.interfaces._base import InputSpec, Interface, SeriesOutputSpec
from nccflow.interfaces._traits import as_trait, out_file_input, with_options
from nccflow.io import Grid
from nccflow.io.kspace import FORMATS, KSpace, kind_of, open_kspace
from nccflow.recon import ALGORITHMS, SENSE, reconstruct_series, resolve_options
from nccflow.steps import METHOD_OPTIONS, RECON

_PLAIN = ("zero-filled", "Cartesian", 1.0)
_NO_GEOMETRY = (
    "The file holds no geometry, so left, right, front and back in the image are arbitrary; "
    "compare it with the scanner's image before you rely on them."
)


def _positive(desc: str, **metadata: Any) -> traits.Range:
    return traits.Range(low=0.0, exclude_low=True, desc=desc, **metadata)


@with_options(*RECON.without("method", "weight", *(option.name for option in METHOD_OPTIONS)))
class _KSpaceInputSpec(InputSpec):
    in_file = as_trait(RECON["in_file"], mandatory=True)
    require_gradients = traits.Bool(
        False, usedefault=True, desc="refuse k-space that has no gradient table"
    )
    out_file = out_file_input()


class _RegularisedInputSpec(_KSpaceInputSpec):
    weight = as_trait(RECON["weight"], 1)
    iterations = as_trait(RECON["iterations"])


class _TVInputSpec(_RegularisedInputSpec):
    tolerance = traits.Range(low=0.0, desc="RMS change, in sigmas, below which a stage ends early")
    smooth_phase = as_trait(RECON["smooth_phase"], True)
    joint = as_trait(RECON["joint"], True)


class _PatchInputSpec(_TVInputSpec):
    patch_size = traits.Enum(*range(1, 16, 2), desc="side of a patch (default: 3)")
    search_size = traits.Enum(
        *range(3, 16, 2), desc="side of the window of compared patches (default: by the method)"
    )


class _NLTVInputSpec(_PatchInputSpec):
    neighbours = traits.Range(low=1, desc="edges for each pixel (default: 10, or 12 in 3-D)")


class _ShrinkageInputSpec(_PatchInputSpec):
    penalty = as_trait(RECON["penalty"], PENALTIES[0])
    p = _positive("exponent of the lp penalties", high=1.0, value=0.5, usedefault=True)
    algorithm = traits.Enum(*ALGORITHMS, usedefault=True, desc="reweighted is the slow baseline")


class _GemanYangInputSpec(_RegularisedInputSpec):
    form = as_trait(RECON["form"], FORMS[0])
    delta = _positive("where the penalty turns linear, in sigmas", value=0.5, usedefault=True)


class _ReconOutputSpec(SeriesOutputSpec):
    out_file = File(exists=True, desc="magnitude image or series")
    phase_file = File(exists=True, desc="its phase in radians")
    out_prefix = traits.Str(desc="the stem for the names of later outputs")


class _SenseOutputSpec(_ReconOutputSpec):
    sigma_file = File(exists=True, desc="map of the standard deviation of one real channel")


class _Recon(Interface):
    output_spec = _ReconOutputSpec
    _method: str

    def _read(self) -> KSpace:
        return open_kspace(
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
        # Only SENSE and the plain sum over fully sampled coils leave the noise Rician.
        used = (self._method, parameters["Trajectory"], parameters["SampledFraction"])
        is_raw = result.sigma is not None or used == _PLAIN
        self._metadata.update(
            kspace.acquisition, Reconstruction=parameters, OrientationKnown=kspace.oriented
        )
        if not kspace.oriented and kind_of(path) not in FORMATS:  # Their readers give the reason.
            self._warnings.append(_NO_GEOMETRY)
        magnitude = {
            "Description": "Magnitude reconstructed from k-space",
            "Units": "signal",
            "NoiseFloor": "present" if is_raw else "altered",
        }
        saved = self._save(MAGNITUDE, np.abs(image), grid, magnitude, port="out_file")
        phase = {"Description": "Phase reconstructed from k-space", "Units": "rad"}
        self._save(PHASE, np.angle(image), grid, phase, port="phase_file")
        if result.sigma is not None:
            noise = {
                "Description": "Standard deviation of one real channel of the reconstruction",
                "Units": "signal",
                "MedianNCoils": 1.0,
            }
            sigma = kspace.to_volumes(result.sigma[..., None])[..., 0]
            self._save(RECON_SIGMA, sigma, grid, noise, port="sigma_file")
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


class SenseRecon(_Recon):
    """Unfold whole Cartesian lines by least squares (Pruessmann et al. 1999).

    The noise stays Gaussian, so the images can be denoised with the sigma map that comes with them.
    """

    input_spec = _KSpaceInputSpec
    output_spec = _SenseOutputSpec
    _method = SENSE


class ZeroFilledRecon(_Recon):
    """Combine the coils' images without a prior; fully sampled data stays Rician."""

    input_spec = _KSpaceInputSpec
    _method = "zero-filled"


BY_METHOD = {
    cls._method: cls
    for cls in (
        NLTVBregmanRecon,
        NonLocalShrinkageRecon,
        TVRecon,
        GemanYangRecon,
        SenseRecon,
        ZeroFilledRecon,
    )
}
