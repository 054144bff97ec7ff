"""Non-local shrinkage."""

from nipype.interfaces.base import traits

from nccflow.core import PENALTIES
from nccflow.interfaces.base import PatchInputSpec, Recon, as_trait
from nccflow.recon import ALGORITHMS
from nccflow.steps import RECON


class _ShrinkageInputSpec(PatchInputSpec):
    penalty = as_trait(RECON["penalty"], PENALTIES[0])
    p = traits.Range(
        0.0, 1.0, 0.5, exclude_low=True, usedefault=True, desc="exponent of the lp penalties"
    )
    algorithm = traits.Enum(*ALGORITHMS, usedefault=True, desc="reweighted is the slow baseline")


class NonLocalShrinkageRecon(Recon):
    """Reconstruct by shrinking the differences between patches (Mohsin et al. 2015).

    The result is not non-central chi data, and its sidecar says so.
    """

    input_spec = _ShrinkageInputSpec
    _method = "nls"
