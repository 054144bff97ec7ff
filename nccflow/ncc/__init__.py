"""Non-central chi (NCC) noise: its model, density and moments.

In every function `sigma` is the standard deviation of one real channel, `n_coils` is the
effective N, and the arguments broadcast against each other.
"""

from nccflow.ncc._bessel import bessel_ratio, ratio
from nccflow.ncc._likelihood import log_density
from nccflow.ncc._mm import Estimate, majorize_minimize, overwrite_with_target
from nccflow.ncc._model import NoiseModel, check_noise, fill_nearest, scales_of
from nccflow.ncc._moments import (
    invert_ncc_mean,
    ncc_mean,
    ncc_variance,
    variance_of_mean,
    xi_of_mean,
    xi_of_signal,
    xi_tables,
)

__all__ = [
    "NoiseModel",
    "bessel_ratio",
    "invert_ncc_mean",
    "log_density",
    "ncc_mean",
    "ncc_variance",
]
