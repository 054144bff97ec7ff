"""Correction of motion, eddy currents, lost slices, gain and susceptibility distortion."""

from nccflow.correction._alignment import Alignment
from nccflow.correction._correct import correct
from nccflow.correction._denoise import denoise_for_resampling, gather_aligned
from nccflow.correction._estimate import estimate_alignment
from nccflow.correction._groups import LEAST_VOLUMES
from nccflow.correction._runs import USUAL_READOUT, Run
from nccflow.correction._tables import check_tables
from nccflow.correction.resampling import Corrected, apply_alignment
from nccflow.correction.susceptibility import (
    FieldMap,
    align_field_map,
    check_directions,
    choose_pair,
    estimate_field,
)

__all__ = ["Corrected", "correct"]
