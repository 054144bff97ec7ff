"""What happened to each volume, as the columns of a table."""

import numpy as np
from numpy.typing import NDArray

from nccflow.core import named, warn
from nccflow.correction._alignment import Volumes
from nccflow.correction._groups import make_groups
from nccflow.correction._motion import apparent_motion
from nccflow.correction._warps import eddy_terms, rigid, rms_displacement, transform

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS = 50.0  # In mm, as framewise displacement is defined (Power et al. 2012).
_SAMPLE = 2000  # Points of the brain, over which a displacement is averaged.
# In mm, as a root mean square over the brain. Still heads step by under 0.4 and drift by under 1.5.
_LARGE_STEP, _LARGE_DISTANCE = 2.0, 4.0


def confounds(volumes: Volumes) -> dict[str, NDArray]:
    """Return the columns. Those of motion hold the head's alone, not all that was corrected."""
    alignment = volumes.alignment
    motion, eddy = alignment.motion(), np.zeros(len(volumes))
    offsets = (_brain_points(volumes) - alignment.centre[:, None]) / alignment.radius
    for number, run in enumerate(volumes.runs):
        own, every = volumes.measured(number), np.flatnonzero(volumes.owner == number)
        if not own.size:
            continue
        moves = alignment.eddy[own] @ np.array(eddy_terms(*run.axes.T @ offsets))
        to_run = np.kron(np.diag([1, alignment.radius]), run.axes)
        shells = [np.isin(own, x) for x in make_groups(own, volumes.bvals) if volumes.bvals[x[0]]]
        apparent = apparent_motion(
            motion[own] @ to_run,
            volumes.eddy_design(own),
            np.reshape(shells, (-1, len(own))).T,
            np.sqrt(np.mean(moves**2, axis=1)),
            [run.axis] if run.axis is not None else [k for k in range(3) if k != run.slice_axis],
            alignment.radius,
        )
        if run.axis is not None:
            eddy[own] = np.sqrt(np.mean((moves + apparent[:, [run.axis]]) ** 2, axis=1))
        if number == 0:
            apparent -= apparent[np.argmin(volumes.bvals[own])]
        motion[own] -= apparent @ np.linalg.inv(to_run)
        # A trace image has no pose of its own.
        motion[every] = motion[own[np.maximum(np.searchsorted(own, every, "right") - 1, 0)]]
    within = alignment.slice_motion
    framewise = np.abs(np.diff(motion, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)
    return {
        **dict(zip(MOTION, motion.T, strict=True)),
        "framewise_displacement": np.r_[np.nan, framewise],
        "within_volume_displacement": np.full(len(eddy), np.nan)
        if within is None
        else within.copy(),
        "eddy_displacement": eddy,
        "replaced_slices": alignment.lost.sum(axis=1),
        "gain": alignment.gains.copy(),
    }


def warn_of_large_motion(volumes: Volumes, motion: NDArray) -> None:
    """Warn if the head moved far within a run. A move between two runs does no harm."""
    centre, spread = volumes.alignment.centre, np.cov(_brain_points(volumes))
    poses = np.array([rigid(step, centre) for step in motion])
    firsts = np.searchsorted(volumes.owner, volumes.owner)
    previous = np.maximum(np.arange(len(poses)) - 1, firsts)
    steps, distances = (
        rms_displacement(np.linalg.solve(poses[x], poses), centre, spread)
        for x in (previous, firsts)
    )
    if steps.max() > _LARGE_STEP or distances.max() > _LARGE_DISTANCE:
        warn(
            f"The subject moved by up to {distances.max():.1f} mm from where the run began, and "
            f"the largest step was {steps.max():.1f} mm, at "
            f"{named('volume', [int(steps.argmax())])}. "
            "No correction undoes all that such motion does to FA; look for stripes in the "
            "corrected series, and leave out such volumes, or the scan."
        )


def _brain_points(volumes: Volumes) -> NDArray[np.float32]:
    brain = np.argwhere(volumes.alignment.brain)
    return transform(volumes.alignment.affine, brain[:: len(brain) // _SAMPLE + 1].T)
