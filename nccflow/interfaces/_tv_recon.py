"""Total variation."""

from nccflow.interfaces.base import Recon, TVInputSpec


class TVRecon(Recon):
    """Reconstruct with local total variation, the baseline of `NLTVBregmanRecon`."""

    input_spec = TVInputSpec
    _method = "tv"
