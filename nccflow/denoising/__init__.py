"""Denoising under the non-central chi likelihood, which also removes the noise floor."""

from nccflow.denoising._denoise import LEAST_VOLUMES, denoise, denoise_with_diagnostics
from nccflow.denoising._lowrank import shrink_patches
from nccflow.denoising._result import Denoised
from nccflow.denoising._traces import denoise_traces

__all__ = ["Denoised", "denoise", "denoise_with_diagnostics"]
