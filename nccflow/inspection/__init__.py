"""Checks of what a series holds against what its gradient table claims."""

from nccflow.inspection._coherence import (
    AS_GIVEN,
    AxisCheck,
    arrangements,
    check_axes,
    describe_change,
)
from nccflow.inspection._corrected import inspect_correction
from nccflow.inspection._findings import Finding, Stage, enforce
from nccflow.inspection._gain import find_gain
from nccflow.inspection._inspect import Inspection, inspect_at, inspect_series, kept_volumes
from nccflow.inspection._kind import check_labels
from nccflow.inspection._neighbours import neighbour_correlation
from nccflow.inspection._outliers import judge
from nccflow.inspection._summary import LEAST_SLICES

__all__ = ["Finding", "Inspection", "inspect_series"]
