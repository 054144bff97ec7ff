"""The half-quadratic reconstruction."""

from nipype.interfaces.base import traits

from nccflow.core import FORMS
from nccflow.interfaces.base import Recon, RegularisedInputSpec, as_trait
from nccflow.steps import RECON


class _GemanYangInputSpec(RegularisedInputSpec):
    form = as_trait(RECON["form"], FORMS[0])
    delta = traits.Range(
        0.0,
        None,
        0.5,
        exclude_low=True,
        usedefault=True,
        desc="where the penalty turns linear, in sigmas",
    )


class GemanYangRecon(Recon):
    """Reconstruct with a convex edge-preserving penalty, in Geman and Yang's half-quadratic form.

    This is the lightest method, and suits large 3-D images (Husse et al. 2004). The result is not
    non-central chi data, and its sidecar says so.
    """

    input_spec = _GemanYangInputSpec
    _method = "geman-yang"
