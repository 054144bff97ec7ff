"""The diffusion tensor: its estimators, their flags and their standard errors."""

from nccflow.models.tensor._design import Design
from nccflow.models.tensor._estimators import LIKELIHOOD_FITS
from nccflow.models.tensor._fit import TensorFit
from nccflow.models.tensor._model import DIPY_NAMES, FIT_METHODS, MAX_DIFFUSIVITY, TensorModel
from nccflow.models.tensor._quality import TensorFlag
