"""Score a method on a real brain: a clear scan is the reference for a noisier copy of itself.

The reference keeps its own noise, which slightly favours methods that change nothing.
"""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from nccflow import DataWarning, TensorModel, estimate_noise
from nccflow.masking._brain import brain_mask
from nccflow.simulate import make_phantom
from tests.support.scans import load_scan

CLEAR_SCANS = ("32dir", "ap", "pa", "straight", "turned")
SLICES = 12
TISSUE_MD = (0.3e-3, 1.2e-3)  # In mm²/s. Fluid lies above it.
WHITE_FA, GREY_FA = 0.45, 0.15
LARGEST_MD = 3e-3  # Free water. A few runaway voxels must not decide the score.


class Slab(NamedTuple):
    """The central slices of a scan, with the map of the scan's own sigma."""

    data: np.ndarray
    gtab: GradientTable
    mask: np.ndarray
    voxel_size: tuple
    sigma: np.ndarray


@cache
def load_slab(folder, name):
    """Return the central slices of a scan in `tests.support.scans`. Callers share the arrays."""
    data, gtab, voxel_size = load_scan(folder, name)
    first = max((data.shape[2] - SLICES) // 2, 0)
    middle = np.s_[:, :, first : first + SLICES]
    mask = brain_mask(data, gtab, voxel_size=voxel_size)[middle].copy()
    data = data[middle].copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        noise = estimate_noise(data, gtab, mask=mask, n_coils=1, voxel_size=voxel_size)
    return Slab(data, gtab, mask, voxel_size, np.broadcast_to(noise.sigma, mask.shape))


def phantom_slab(shape, b, directions, seed=0):
    """Return the brain phantom with one b=0 volume and one shell, as a scan without noise."""
    phantom = make_phantom(shape, shells=((b, directions),), n_b0=1, texture="brain", seed=seed)
    return Slab(phantom.signal, phantom.gtab, phantom.mask, (2.0, 2.0, 2.0), np.zeros(shape))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


class AddedNoise:
    """A `slab` with complex noise added, so that its highest shell has about this `snr`.

    A Rician magnitude stays Rician, and the two variances add. `noisy` is the new series and
    `sigma` the 3-D map of its true noise. `tissue`, `white` and `grey` are the regions scored.
    """

    def __init__(self, slab, snr, seed=0):
        self.gtab, self.mask, self.voxel_size = slab.gtab, slab.mask, slab.voxel_size
        highest = slab.gtab.bvals > 0.9 * slab.gtab.bvals.max()
        added = np.median(slab.data[slab.mask][:, highest].mean(axis=1)) / snr
        channels = added * np.random.default_rng(seed).standard_normal((2, *slab.data.shape))
        self.noisy = np.hypot(slab.data + channels[0], channels[1]).astype(np.float32)
        self.sigma = np.hypot(slab.sigma, added)
        self.reference = self.fit(slab.data)
        fa, md = self.reference.fa, self.reference.md
        self.tissue = slab.mask & (TISSUE_MD[0] < md) & (md < TISSUE_MD[1])
        self.white, self.grey = self.tissue & (fa > WHITE_FA), self.tissue & (fa < GREY_FA)

    def fit(self, data):
        """Return the CNLS fit of a series, raw or denoised."""
        data = np.maximum(data, 0).astype(np.float32)
        return TensorModel(self.gtab, "CNLS").fit(data, self.mask)

    def estimate_noise(self):
        """Return the noise of `noisy` as a user would get it, with nothing given."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return estimate_noise(self.noisy, self.gtab, mask=self.mask, voxel_size=self.voxel_size)

    def score(self, fit):
        """Return the RMS errors and biases of FA and of MD (µm²/ms), and V1's median angle."""
        fa_error = fit.fa - self.reference.fa
        md_error = 1e3 * (np.minimum(fit.md, LARGEST_MD) - self.reference.md)[self.tissue]
        axes = (each.evecs[self.white][..., 0] for each in (fit, self.reference))
        cosines = np.abs(np.einsum("vi,vi->v", *axes))
        return {
            "fa": rms(fa_error[self.tissue]),
            "white fa": rms(fa_error[self.white]),
            "white bias": float(fa_error[self.white].mean()),
            "grey bias": float(fa_error[self.grey].mean()),
            "md": rms(md_error),
            "md bias": float(md_error.mean()),
            "angle": float(np.degrees(np.arccos(min(np.median(cosines), 1.0)))),
        }
