"""Small series on disk, for the tests of interfaces, workflows and commands."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from nccflow.simulate import Phantom, add_noise, make_phantom

SIGMA = 40.0

# LAS, so that the bvec file is in the voxel frame; oblique, and with unequal voxel sides.
AFFINE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.2, 0.1, -0.15) @ np.diag([-2.0, 2.0, 2.5]), [20, -30, 5]
)

STORAGES = {
    "LAS": np.diag([-2.0, 2, 2, 1]),
    "RAS": np.diag([2.0, 2, 2, 1]),
    "PSL": nib.affines.from_matvec([[0, 0, -3.0], [-2, 0, 0], [0, 2, 0]]),
    "oblique": nib.affines.from_matvec(
        nib.eulerangles.euler2mat(np.radians(20), 0, np.radians(20)) @ np.diag([2.0, 2, 4])
    ),
}


@dataclass(frozen=True)
class Study:
    folder: Path
    dwi: Path
    bval: Path
    bvec: Path
    mask: Path
    phantom: Phantom


def save(path, data, affine=AFFINE):
    nib.Nifti1Image(np.asarray(data), affine).to_filename(path)
    return Path(path)


def load(path):
    return np.asarray(nib.load(path).dataobj)


def sidecar(path):
    return json.loads(Path(str(path).split(".nii")[0] + ".json").read_text())


def write_study(folder, name="sub-01_dwi", *, shape=(24, 24, 8), shells=((1500, 30),), n_b0=2):
    """Write a phantom with Rician noise, its gradient files and its true mask."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    phantom = make_phantom(shape, shells=shells, n_b0=n_b0)
    bval, bvec = folder / f"{name}.bval", folder / f"{name}.bvec"
    np.savetxt(bval, phantom.gtab.bvals[None], fmt="%g")
    np.savetxt(bvec, phantom.gtab.bvecs.T, fmt="%.8f")
    dwi = save(folder / f"{name}.nii.gz", add_noise(phantom.signal, SIGMA))
    mask = save(folder / "mask.nii.gz", phantom.mask.astype(np.uint8))
    return Study(folder, dwi, bval, bvec, mask, phantom)
