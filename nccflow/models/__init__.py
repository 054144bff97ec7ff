"""Models of the diffusion signal, with the Model and Fit classes that DIPY uses."""

from nccflow.models.csd import Response, estimate_response, fit_csd
from nccflow.models.kurtosis import KurtosisFit, KurtosisFlag, KurtosisModel
from nccflow.models.sh import SphHarmFit, SphHarmModel, find_peaks
from nccflow.models.tensor import TensorFit, TensorFlag, TensorModel

__all__ = [
    "KurtosisFit",
    "KurtosisFlag",
    "KurtosisModel",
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
