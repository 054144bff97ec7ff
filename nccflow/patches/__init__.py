"""Patches of a series as small matrices, and their spectra."""

from nccflow.patches._linalg import Spectrum, gauss_jordan, padded_length
from nccflow.patches._patches import (
    Bar,
    Patches,
    Shape,
    centre,
    gather,
    gram,
    occupied,
    optimal_gains,
    origins,
    patch_means,
    patch_shape,
    shrink,
)
