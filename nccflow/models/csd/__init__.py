"""Response functions, and constrained spherical deconvolution with them."""

from nccflow.models.csd._conversion import ResponseLike, as_response
from nccflow.models.csd._estimation import estimate_response
from nccflow.models.csd._fit import fit_csd
from nccflow.models.csd._plan import check_b0, csd_order, csd_shells, default_shell, on_shells
from nccflow.models.csd._response import TISSUES, Response
