"""The one naming scheme: an output is the input's stem, an underscore and a suffix."""

import os
import re
from pathlib import Path

PathLike = str | os.PathLike[str]

_EXTENSION = re.compile(r"\.nii(\.gz)?$|\.[a-z][a-z0-9]*$", re.IGNORECASE)

MASK = "desc-brain_mask"
DENOISED = "desc-denoised_dwi"
RESIDUAL = "desc-residual_dwi"
CORRECTED, CORRECTED_MASK = "desc-preproc_dwi", "desc-preproc_mask"
MAGNITUDE, PHASE = "part-mag_desc-recon_dwi", "part-phase_desc-recon_dwi"


def stem_of(path: PathLike) -> str:
    """Return the file's name less its extension and a final `_dwi`."""
    return _EXTENSION.sub("", Path(path).name).removesuffix("_dwi")


def beside(path: PathLike, extension: str) -> Path:
    """Return the path with another `extension`, such as ".json" in place of ".nii.gz"."""
    return Path(path).parent / (_EXTENSION.sub("", Path(path).name) + extension)


def map_suffix(model: str, param: str, desc: str | None = None) -> str:
    """Return the suffix of a parameter map, as in the BIDS draft for diffusion derivatives."""
    return f"model-{model}_param-{param}{f'_desc-{desc}' if desc else ''}_dwimap"


SIGMA, N_COILS = map_suffix("noise", "sigma"), map_suffix("noise", "ncoils")
RECON_SIGMA = map_suffix("noise", "sigma", "recon")
FA = map_suffix("tensor", "fa")

# Keys of a sidecar. The second, a number for each slice of each volume, is never published.
INSPECTION, SLICE_SIGNAL = "Inspection", "SliceSignal"
