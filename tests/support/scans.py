"""The public scans that tests and benchmarks use, by name."""

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table

from nccflow import read_gradients

SCANS = {
    "prisma ap": ["brain_prisma/ap"],
    "prisma hf": ["brain_prisma/hf"],
    "water": [f"water/part{part}" for part in (1, 2, 3, 4)],
    "cima": ["phantom_sos/cima"],
    "terra": ["phantom_sos/terra"],
    "philips": ["brain_philips/dwi"],
    "quantised": ["brain_quantised/dwi"],
    "multishell": ["brain_multishell/dwi"],
    "32dir": ["brain_32dir/dwi"],
    "ap": ["brain_ap_pa/ap"],
    "pa": ["brain_ap_pa/pa"],
    "straight": ["brain_turned/straight"],
    "turned": ["brain_turned/turned"],
}
CORRUPTED_SCANS = {"dropout": ["brain_prisma/dropout"]}
WATER_ROI = np.s_[40:52, 48:60, 10:15]
# Boxes of that size, well inside the water, by their first voxel.
_CORNERS = (40, 48, 10), (40, 48, 4), (40, 48, 16), (28, 54, 10), (52, 54, 10), (40, 35, 10)
WATER_BOXES = {(x, y, z): np.s_[x : x + 12, y : y + 12, z : z + 5] for x, y, z in _CORNERS}


def water_at_high_b(series, gtab, box):
    """Return the mean at b=2000 in a box, and the value that b=700 and 1400 predict for it."""
    low, middle, high = (series[box][..., gtab.bvals == b].mean() for b in (700, 1400, 2000))
    return float(high), float(middle * (middle / low) ** (600 / 700))


def load_scan(folder, name):
    """Return the series, its gradient table and its voxel size."""
    stems = [folder / stem for stem in (SCANS | CORRUPTED_SCANS)[name]]
    images = [nib.load(stem.with_suffix(".nii.gz")) for stem in stems]
    tables = [
        read_gradients(stem.with_suffix(".bval"), stem.with_suffix(".bvec")) for stem in stems
    ]
    gtab = gradient_table(
        np.concatenate([table.bvals for table in tables]),
        bvecs=np.concatenate([table.bvecs for table in tables]),
    )
    data = np.concatenate([image.get_fdata(dtype=np.float32) for image in images], axis=-1)
    return data, gtab, images[0].header.get_zooms()[:3]
