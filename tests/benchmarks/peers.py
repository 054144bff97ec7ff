"""The denoisers that labs use today, called on arrays."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from tests.benchmarks.harness import THREADS, run, timed


def dwidenoise(data, mask, *more):
    """Return MRtrix3's denoised series, its noise map, and its time on uncompressed files."""
    with tempfile.TemporaryDirectory() as folder:
        series, inside, out, noise = (Path(folder, f"{name}.nii") for name in "abcd")
        nib.save(nib.Nifti1Image(data, np.eye(4)), series)
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)), inside)
        options = ("-mask", inside, "-noise", noise, "-nthreads", THREADS, "-quiet", *more)
        seconds, _ = timed(lambda: run("dwidenoise", series, out, *options), repeats=1)
        images = (nib.load(path, mmap=False).get_fdata(dtype=np.float32) for path in (out, noise))
        return *images, seconds


def mppca(data, mask):
    from dipy.denoise.localpca import mppca

    with np.errstate(invalid="ignore"):  # It divides by zero outside the mask.
        return mppca(data, mask=mask, patch_radius=2)
