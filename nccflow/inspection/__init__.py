"""Checks of what a series holds against what its gradient table claims."""

from nccflow.inspection._coherence import AS_GIVEN, AxisCheck, check_axes, describe_change
from nccflow.inspection._neighbours import neighbour_correlation
