"""The reconstruction without a prior."""

from nccflow.interfaces.base import Recon, ReconInputSpec


class ZeroFilledRecon(Recon):
    """Combine the coils' images without a prior; fully sampled data stays Rician."""

    input_spec = ReconInputSpec
    _method = "zero-filled"
