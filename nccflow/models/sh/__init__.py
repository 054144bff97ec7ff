"""Spherical harmonics (SH) of one shell: the basis, the fit and its peaks."""

from nccflow.models.sh._basis import (
    DEFAULT_ORDER,
    check_order,
    order_of,
    orders,
    rotation_matrix,
    sh_matrix,
    supported_order,
)
from nccflow.models.sh._fit import SphHarmFit
from nccflow.models.sh._model import FIT_METHODS, PENALTIES, SphHarmModel
from nccflow.models.sh._peaks import find_peaks
from nccflow.models.sh._shells import (
    check_volumes,
    fittable_shells,
    select_shell,
    subtable,
    weighted_shells,
)
from nccflow.models.sh._solver import Modes
