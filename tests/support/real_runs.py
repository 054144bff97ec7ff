"""The real scans as runs to correct, and the measures by which the correction is scored."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nccflow import TensorModel, read_gradients
from nccflow.correction import Run
from nccflow.correction._splines import QuinticSpline
from nccflow.correction._warps import grid_points, rigid, transform


def load_run(folder, stem):
    path = folder / stem
    image = nib.load(path.with_suffix(".nii.gz"))
    about = json.loads(path.with_suffix(".json").read_text())
    tables = path.with_suffix(".bval"), path.with_suffix(".bvec")
    axis = about.get("PhaseEncodingAxis")
    return Run(
        image.get_fdata(dtype=np.float32),
        read_gradients(*tables, affine=image.affine) if tables[0].exists() else None,
        image.affine,
        phase_encoding=about.get("PhaseEncodingDirection", axis and axis + "?"),
        readout_time=about.get("TotalReadoutTime"),
        slice_times=about.get("SliceTiming"),
    )


def fa_of(data, gtab, mask):
    return TensorModel(gtab).fit(data, mask=mask).fa


def difference(first, second, mask):
    return float(np.sqrt(np.mean((first - second)[mask] ** 2)))


def sharpness(fa, uncorrected, mask):
    """Return the 95th percentile of FA deep in the brain, over that without correction."""
    deep = ndimage.binary_erosion(mask, iterations=3)
    return float(np.percentile(fa[deep], 95) / np.percentile(uncorrected[deep], 95))


def shaken(run, size=2.0, dropouts=3, seed=0):
    """Return the data and table of a run whose volumes moved by up to `size` mm and degrees.

    The first stays. In `dropouts` volumes, a central slice loses 70% of its signal.
    """
    rng, steps, middle = np.random.default_rng(seed), run.voxel_size, (np.array(run.shape) - 1) / 2
    data, bvecs = run.data.copy(), run.bvecs.copy()
    for v in range(1, len(run)):
        turn = Rotation.from_rotvec(rng.uniform(-size, size, 3), degrees=True).as_matrix()
        back = np.diag(1 / steps) @ turn.T @ np.diag(steps)
        offset = middle - back @ middle + rng.uniform(-size, size, 3) / steps
        data[..., v] = ndimage.affine_transform(data[..., v], back, offset, order=5, mode="nearest")
        bvecs[v] = turn @ bvecs[v]
    for v in rng.choice(np.arange(1, len(run)), dropouts, replace=False):
        data[:, :, int(run.shape[2] * rng.uniform(0.3, 0.7)), v] *= 0.3
    return np.abs(data), gradient_table(run.gtab.bvals, bvecs=bvecs)


def moved(run, poses):
    """Return a run whose tissue lay at `poses`, (volumes, 4, 4) in the scanner's coordinates."""
    data, points = np.array(run.data, order="F"), grid_points(run.shape)
    for v, pose in enumerate(poses):
        at = transform(np.linalg.inv(pose @ run.affine) @ run.affine, points)
        data[..., v] = np.abs(QuinticSpline(run.volume(v))(at)).reshape(run.shape)
    bvecs = np.einsum("vij,vj->vi", run.axes.T @ poses[:, :3, :3] @ run.axes, run.bvecs)
    return replace(run, data=data, gtab=gradient_table(run.gtab.bvals, bvecs=bvecs))


def restless_poses(run, size, seed, first=3):
    """Return a new pose of up to `size` mm and degrees at every third volume from `first` on."""
    rng, poses = np.random.default_rng(seed), np.tile(np.eye(4), (len(run), 1, 1))
    middle = run.affine[:3] @ np.r_[(np.array(run.shape) - 1) / 2, 1]
    for v in range(first, len(run), 3):
        poses[v:] = rigid(rng.uniform(-size, size, 6) * np.repeat([1, np.pi / 180], 3), middle)
    return poses


def displacements(alignment, found, true):
    """Return the RMS distance in mm between two sets of poses, over the brain."""
    points = alignment.affine @ np.pad(
        np.argwhere(alignment.brain)[::50].T, ((0, 1), (0, 0)), constant_values=1
    )
    return np.sqrt(np.mean(np.sum(((found - true) @ points) ** 2, axis=-2), axis=-1))
