"""Non-local total variation."""

from nipype.interfaces.base import traits

from nccflow.interfaces.base import PatchInputSpec, Recon


class _NLTVInputSpec(PatchInputSpec):
    neighbours = traits.Range(low=1, desc="edges for each pixel (default: 10, or 12 in 3-D)")


class NLTVBregmanRecon(Recon):
    """Reconstruct with non-local total variation, by split Bregman iteration (Gopi et al. 2013).

    The result is not non-central chi data, and its sidecar says so.
    """

    input_spec = _NLTVInputSpec
    _method = "nltv"
