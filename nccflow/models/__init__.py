"""Models of the diffusion signal, with the Model and Fit classes that DIPY uses."""

import sys

from nccflow.models import csd, sh, tensor
from nccflow.models.csd import Response, estimate_response, fit_csd
from nccflow.models.sh import SphHarmFit, SphHarmModel, find_peaks
from nccflow.models.tensor import TensorFit, TensorFlag, TensorModel

__all__ = [
    "Response",
    "SphHarmFit",
    "SphHarmModel",
    "TensorFit",
    "TensorFlag",
    "TensorModel",
    "estimate_response",
    "find_peaks",
    "fit_csd",
]

# Stored pickles of models, fits and responses name these modules.
for _family, _names in (
    (tensor, ("_tensor", "_tensor_design", "_tensor_fit", "_tensor_quality")),
    (sh, ("_sh_model", "_sh_fit", "_sh_solver")),
    (csd, ("_response",)),
):
    sys.modules.update({f"{__name__}.{name}": _family for name in _names})
