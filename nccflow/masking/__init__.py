"""The mask of the brain."""

from nccflow.masking._brain import brain_mask, otsu
