"""What happened to each volume, as the columns of a table."""

import numpy as np
from numpy.typing import NDArray

from nccflow.correction._alignment import Volumes
from nccflow.correction._warps import eddy_terms, transform

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS = 50.0  # In mm, as framewise displacement is defined (Power et al. 2012).
_SAMPLE = 2000  # Points of the brain, over which a displacement is averaged.
_LEAST_VOLUMES = 10
_WALK_VARIANCES = (0.0, 0.3, 3.0, 30.0)  # Of a head's random walk, over that of its jitter.
_EVIDENCE = 20.0  # Twice a log likelihood ratio, which motion alone reaches in under 2% of runs.


def confounds(volumes: Volumes) -> dict[str, NDArray]:
    alignment = volumes.alignment
    motion, eddy = alignment.motion(), np.zeros(len(volumes))
    brain = np.argwhere(alignment.brain)
    world = transform(alignment.affine, brain[:: len(brain) // _SAMPLE + 1].T)
    offsets = (world - alignment.centre[:, None]) / alignment.radius
    for number, run in enumerate(volumes.runs):
        own = volumes.measured(number)
        if alignment.eddy[own].any():
            along = run.axes[:, run.axis or 0]
            strengths = np.sqrt(volumes.bvals[own] / volumes.bvals[own].max())
            shifts = eddy_shifts(
                motion[own, :3] @ along, volumes.gradients[own] * strengths[:, None]
            )
            motion[own, :3] -= np.outer(shifts, along)
            moves = alignment.eddy[own] @ np.array(eddy_terms(*run.axes.T @ offsets))
            eddy[own] = np.sqrt(np.mean((moves + shifts[:, None]) ** 2, axis=1))
    framewise = np.abs(np.diff(motion, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)
    return {
        **dict(zip(MOTION, motion.T, strict=True)),
        "framewise_displacement": np.r_[np.nan, framewise],
        "eddy_displacement": eddy,
        "replaced_slices": alignment.lost.sum(axis=1),
        "gain": alignment.gains.copy(),
    }


def eddy_shifts(shifts: NDArray, gradients: NDArray) -> NDArray[np.float64]:
    """Return the part of the `shifts` along the phase-encoding axis that follows the `gradients`.

    Eddy currents move a whole image just as the head does, by millimetres in a head at rest. The
    correction need not tell the two apart, but a measure of motion must.
    """
    count = len(shifts)
    if count < _LEAST_VOLUMES:
        return np.zeros(count)
    walk = np.minimum.outer(np.arange(count), np.arange(count))
    # A shift that all weighted volumes share may be either, and is left to count as motion.
    design, fits = np.column_stack([np.ones(count), gradients.any(axis=1), gradients]), []
    for variance in _WALK_VARIANCES:
        root = np.linalg.cholesky(np.eye(count) + variance * walk)
        white = np.linalg.solve(root, np.column_stack([design, shifts]))
        for terms, penalty in ((2, 0.0), (5, _EVIDENCE)):
            weights = np.linalg.lstsq(white[:, :terms], white[:, -1])[0]
            residual = np.sum((white[:, -1] - white[:, :terms] @ weights) ** 2) + 1e-12
            cost = count * np.log(residual) + 2 * np.log(np.diag(root)).sum() + penalty
            fits.append((cost, design[:, 2:terms] @ weights[2:]))
    return min(fits, key=lambda fit: fit[0])[1]
