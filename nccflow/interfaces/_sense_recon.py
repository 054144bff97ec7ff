"""SENSE."""

from nipype.interfaces.base import File

from nccflow.interfaces.base import Recon, ReconInputSpec, ReconOutputSpec
from nccflow.recon import SENSE


class _SenseOutputSpec(ReconOutputSpec):
    sigma_file = File(exists=True, desc="map of the standard deviation of one real channel")


class SenseRecon(Recon):
    """Unfold whole Cartesian lines by least squares (Pruessmann et al. 1999).

    The noise stays Gaussian, so the images can be denoised with the sigma map that comes with them.
    """

    input_spec = ReconInputSpec
    output_spec = _SenseOutputSpec
    _method = SENSE
