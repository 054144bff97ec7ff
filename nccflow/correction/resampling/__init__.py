"""The one resampling that makes the corrected series."""

from nccflow.correction.resampling._apply import Corrected, apply_alignment
