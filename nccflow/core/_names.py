"""The one naming scheme: an output is the input's stem, an underscore and a suffix."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

PathLike = str | os.PathLike[str]

_EXTENSION = re.compile(r"\.nii(\.gz)?$|\.[a-z][a-z0-9]*$", re.IGNORECASE)

MASK = "desc-brain_mask"
DENOISED = "desc-denoised_dwi"
RESIDUAL = "desc-residual_dwi"
CORRECTED, CORRECTED_MASK = "desc-preproc_dwi", "desc-preproc_mask"
FIELD, CONFOUNDS = "desc-preproc_fieldmap", "desc-confounds_timeseries"
REGION_TABLE, REGION_LABELS = "desc-regions_stats", "desc-regions_dseg"
ANAT_TRANSFORM = "from-T1w_to-dwi_mode-image_xfm"
# These stay in the working directory.
ALIGNMENT, MISSING, WHOLE_BRAIN = "alignment.npz", "missing.npy", "whole-brain.nii"
MAGNITUDE, PHASE = "part-mag_desc-recon_dwi", "part-phase_desc-recon_dwi"


def stem_of(path: PathLike) -> str:
    """Return the file's name less its extension and a final `_dwi`."""
    return _EXTENSION.sub("", Path(path).name).removesuffix("_dwi")


def joined_stems(paths: Sequence[PathLike], stem: str | None = None) -> list[str]:
    """Return the stem of joined runs, which is the words that they share, and then their own."""
    own = [stem_of(path) for path in paths]
    words = [x for x in own[0].split("_") if all(x in other.split("_") for other in own)]
    if len({name.lower() for name in own}) < len(own):  # They lie in different folders.
        own = [f"{name}_run-{number}" for number, name in enumerate(own, start=1)]
    return [stem or "_".join(words) or "joined", *own]


def beside(path: PathLike, extension: str) -> Path:
    """Return the path with another `extension`, such as ".json" in place of ".nii.gz"."""
    return Path(path).parent / (_EXTENSION.sub("", Path(path).name) + extension)


def with_one_desc(name: str) -> str:
    """Merge the `desc-` entities of a result made from a result, since BIDS allows only one.

    "a_desc-denoised_desc-brain_mask.nii" becomes "a_desc-denoisedBrain_mask.nii".
    """
    *words, suffix = name.split("_")
    places = [place for place, word in enumerate(words) if place and word.startswith("desc-")]
    if len(places) < 2:
        return name
    first, *others = (words[place].removeprefix("desc-") for place in places)
    words[places[-1]] = "desc-" + first + "".join(x[:1].upper() + x[1:] for x in others)
    return "_".join([x for place, x in enumerate(words) if place not in places[:-1]] + [suffix])


def map_suffix(model: str, param: str, desc: str | None = None) -> str:
    """Return the suffix of a parameter map, as in the BIDS draft for diffusion derivatives."""
    return f"model-{model}_param-{param}{f'_desc-{desc}' if desc else ''}_dwimap"


SIGMA, N_COILS = map_suffix("noise", "sigma"), map_suffix("noise", "ncoils")
RECON_SIGMA = map_suffix("noise", "sigma", "recon")
CORRECTED_SIGMA = map_suffix("noise", "sigma", "preproc")
FA = map_suffix("tensor", "fa")

# Keys of a sidecar. The second, a number for each slice of each volume, is never published.
INSPECTION, SLICE_SIGNAL = "Inspection", "SliceSignal"
# The record of a correction, and what the warnings about one of several runs start with.
CORRECTION, RUN_NAME = "Correction", "RunName"
TABLES_AGREE = "GradientTablesAgree"
VOLUME_SCALES = "VolumeScales"  # The factor on sigma for each volume, if they differ.

# What the sidecar of a field says under EstimatedFrom.
FROM_MAP = "a measured field map"
FROM_UNDISTORTED = "the series and an undistorted b=0 image"
FROM_PAIR = "images with opposite phase encoding"
