"""The mask of the brain."""

from nccflow.masking._arguments import brain_mask
from nccflow.masking._brain import otsu
