"""Estimation of sigma and N from the air, the tissue or a noise scan."""

from nccflow.noise._ceiling import find_saturated
from nccflow.noise._correlation import shared_noise
from nccflow.noise._estimate import estimate_noise
from nccflow.noise._phase import check_phase, real_part
from nccflow.noise._rounding import rounding_offset, rounding_step
from nccflow.noise._scales import describe_scales, equalised, estimate_scales
from nccflow.noise._series import Series, as_series

__all__ = ["estimate_noise"]
