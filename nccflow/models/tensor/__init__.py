"""The diffusion tensor: its estimators, their flags and their standard errors."""

from nccflow.models.tensor._design import Design, select_shells, shells_up_to
from nccflow.models.tensor._eigen import eigensystem
from nccflow.models.tensor._estimators import INNER_TOLERANCE, LIKELIHOOD_FITS, first_target
from nccflow.models.tensor._fit import TensorFit
from nccflow.models.tensor._model import DIPY_NAMES, FIT_METHODS, MAX_DIFFUSIVITY, TensorModel
from nccflow.models.tensor._newton import LANES, Solution, newton
from nccflow.models.tensor._quality import TensorFlag, screen
