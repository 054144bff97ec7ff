"""Multi-shell series whose kurtosis is known."""

import nibabel as nib
import numpy as np
from dipy.reconst.utils import dki_design_matrix
from scipy import ndimage

from nccflow.simulate import Phantom, make_phantom
from nccflow.simulate._tissue import plain_tissue
from tests.support.scans import load_scan

SHELLS = ((1000, 30), (2000, 30))
_FINER = 3  # Odd, so that a voxel of the fine grid lies at the centre of each coarse one.


def ringing_phantom(shape=(48, 48, 12), shells=SHELLS, *, fluid=3.5, seed=0):
    """Return a phantom with Gibbs ringing, and its signal without the ringing.

    Sharp sheets of tissue are drawn on a finer grid, and each slice's k-space is cropped. The
    truth is the mean over each voxel. At b=0, fluid is `fluid` times as bright as white matter.
    """
    rng, (nx, ny, nz) = np.random.default_rng(seed), shape
    plain = make_phantom(shape, shells=shells)
    bvals, drawn = plain.gtab.bvals, []

    def field(width):
        widths = 2 * width * np.array([_FINER, _FINER, 0.5])
        noise = rng.standard_normal((_FINER * nx, _FINER * ny, nz))
        values = ndimage.gaussian_filter(noise, widths, mode="wrap")
        drawn.append((values - values.mean()) / values.std())
        return drawn[-1]

    fine = plain_tissue(field, bvals, plain.gtab.bvecs, thin=True)
    fine[np.abs(drawn[0]) < 0.12] *= fluid / 2
    fine *= 1000 * ndimage.zoom(plain.mask, (_FINER, _FINER, 1), order=0)[..., None]
    truth = fine.reshape(nx, _FINER, ny, _FINER, nz, -1).mean(axis=(1, 3))
    kspace = np.fft.fft2(np.roll(fine, -(_FINER // 2), axis=(0, 1)), axes=(0, 1), norm="forward")
    kept = np.ix_(*(np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in (nx, ny)))
    signal = np.abs(np.fft.ifft2(kspace[kept], axes=(0, 1), norm="forward"))
    mask = ndimage.binary_erosion(plain.mask, np.ones((3, 3, 1)))
    return Phantom(signal.astype(np.float32), plain.gtab, mask), truth.astype(np.float32)


def unclipped_mk(fit):
    return fit.mk(min_kurtosis=None, max_kurtosis=None)


def implausible_share(fit, mask):
    """Return the share of the tissue whose MK is outside 0.3 to 2.5."""
    mk = unclipped_mk(fit)
    return float(((mk < 0.3) | (mk > 2.5))[mask & (fit.md < 1.5e-3)].mean())


def mk_errors(fit, truth, mask):
    """Return the errors of MK in the true tissue; one black voxel counts for -3/7 at most."""
    return (fit.mk(max_kurtosis=3) - truth.mk())[mask & (truth.md < 1.5e-3)]


def with_lesion(signal, fit, where, factor):
    """Return `signal` with the kurtosis tensor of its `fit` multiplied by `factor` in `where`."""
    quartic = dki_design_matrix(fit.model.gtab)[:, 6:21]
    changed = signal.copy()
    changed[where] *= np.exp((factor - 1) * (fit.kt * fit.md[..., None] ** 2)[where] @ quartic.T)
    return changed


def ball(shape, centre, radius):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1) <= radius


def load_multishell(folder):
    """Return the series, the table and the mask of `brain_multishell`."""
    mask = nib.load(folder / "brain_multishell/mask.nii.gz").get_fdata() > 0
    return *load_scan(folder, "multishell")[:2], mask
