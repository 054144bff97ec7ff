"""Patches of a series as small matrices, and their spectra."""

from nccflow.patches._linalg import Spectrum
from nccflow.patches._patches import (
    Bar,
    Patches,
    Shape,
    gather,
    gram,
    occupied,
    optimal_gains,
    origins,
    patch_means,
    patch_shape,
    shrink,
)
