"""What the reconstructions from a k-space file share."""

import numpy as np
from nipype.interfaces.base import File, traits

from nccflow.core import MAGNITUDE, PHASE, RECON_SIGMA, InputError, stem_of
from nccflow.interfaces.base._interface import Interface
from nccflow.interfaces.base._specs import InputSpec, SeriesOutputSpec, ThreadsInputSpec
from nccflow.interfaces.base._traits import as_trait, out_file_input, with_options
from nccflow.io import Grid
from nccflow.io.kspace import FORMATS, KSpace, kind_of, open_kspace
from nccflow.recon import reconstruct_series, resolve_options
from nccflow.steps import METHOD_OPTIONS, RECON

_PLAIN = ("zero-filled", "Cartesian", 1.0)
_NO_GEOMETRY = (
    "The file holds no geometry, so left, right, front and back in the image are arbitrary; "
    "compare it with the scanner's image before you rely on them."
)


@with_options(*RECON.without("method", "weight", "sigma", *(x.name for x in METHOD_OPTIONS)))
class KSpaceInputSpec(ThreadsInputSpec):
    """The inputs that say how k-space is read."""

    in_file = as_trait(RECON["in_file"], mandatory=True)


@with_options(RECON["sigma"])
class ReconInputSpec(KSpaceInputSpec, InputSpec):
    require_gradients = traits.Bool(
        False, usedefault=True, desc="refuse k-space that has no gradient table"
    )
    out_file = out_file_input()


class RegularisedInputSpec(ReconInputSpec):
    weight = as_trait(RECON["weight"], 1)
    iterations = as_trait(RECON["iterations"])


class TVInputSpec(RegularisedInputSpec):
    tolerance = traits.Range(low=0.0, desc="RMS change, in sigmas, below which a stage ends early")
    smooth_phase = as_trait(RECON["smooth_phase"], True)
    joint = as_trait(RECON["joint"], True)


class PatchInputSpec(TVInputSpec):
    patch_size = traits.Enum(*range(1, 16, 2), desc="side of a patch (default: 3)")
    search_size = traits.Enum(
        *range(3, 16, 2), desc="side of the window of compared patches (default: by the method)"
    )


class ReconOutputSpec(SeriesOutputSpec):
    out_file = File(exists=True, desc="magnitude image or series")
    phase_file = File(exists=True, desc="its phase in radians")
    out_prefix = traits.Str(desc="the stem for the names of later outputs")


def read_inputs(inputs: KSpaceInputSpec) -> KSpace:
    given = inputs.get_traitsfree()
    return open_kspace(
        inputs.in_file,
        axes=given.get("axes"),
        sampling=given.get("sampling_file"),
        trajectory=given.get("trajectory_file"),
        shape=given.get("shape"),
        coil_maps=given.get("coil_maps_file"),
        noise_scan=given.get("noise_file"),
        voxel_size=given.get("voxel_size"),
        bval=given.get("in_bval"),
        bvec=given.get("in_bvec"),
        grad=given.get("in_grad"),
        b0_threshold=inputs.b0_thres,
        bvec_norm=inputs.bvec_norm,
    )


class Recon(Interface):
    """The reconstruction by the `_method` of a subclass."""

    output_spec = ReconOutputSpec
    _method: str

    def _run(self) -> None:
        path, kspace = self.inputs.in_file, read_inputs(self.inputs)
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
        self._save_series(MAGNITUDE, np.abs(image), kspace.gtab, grid, magnitude)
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
        self._results["out_prefix"] = self._input("out_prefix") or stem_of(path)
