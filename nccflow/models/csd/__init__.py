"""Response functions, and constrained spherical deconvolution with them."""

from nccflow.models.csd._conversion import ResponseLike, as_response
from nccflow.models.csd._estimation import estimate_response
from nccflow.models.csd._fit import csd_shells, default_shell, fit_csd
from nccflow.models.csd._response import TISSUES, Response
