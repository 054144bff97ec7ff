"""Regularised reconstruction of images from undersampled, multi-coil k-space."""

from nccflow.recon._arguments import sampling_mask, trajectory_points
from nccflow.recon._methods import SENSE, resolve_options
from nccflow.recon._reconstruct import Reconstruction, reconstruct, reconstruct_series, restore
from nccflow.recon._shrinkage import ALGORITHMS
from nccflow.recon._unfolding import odd_even_products

__all__ = ["Reconstruction", "reconstruct", "reconstruct_series", "restore"]
