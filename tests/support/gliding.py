"""A head that moves while its slices are acquired. The scanner is modelled with SciPy alone."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import gradient_table
from scipy import ndimage
from scipy.spatial.transform import Rotation


def slice_times(count, bands=1, *, interleaved=True):
    """Return the SliceTiming of `count` slices, of which `bands` are excited at once."""
    shots = np.arange(-(-count // bands))
    order = np.argsort(np.r_[shots[::2], shots[1::2]]) if interleaved else shots
    return 0.1 * np.tile(order, bands)[:count]


def glides(run, size=3.0, *, every=3, seed=0):
    """Return (volumes, slices, 6) shifts in mm and turns in degrees, along the array's axes.

    During every `every`-th volume the head glides to a new pose of up to `size`, and stays there.
    """
    rng, times = np.random.default_rng(seed), np.asarray(run.slice_times)
    shares = np.sin(np.pi / 2 * (times - times.min()) / np.ptp(times))[:, None] ** 2
    steps, start = np.zeros((len(run), len(times), 6)), np.zeros(6)
    for v in range(1, len(run)):
        end = start if v % every else rng.uniform(-size, size, 6)
        steps[v], start = start + shares * (end - start), end
    return steps


def acquired(run, steps):
    """Return the run as it is recorded if each slice sees the head moved by its `steps`."""
    data, bvecs, size = np.array(run.data, np.float32), run.bvecs.copy(), run.voxel_size[:, None]
    middle = (np.array(run.shape)[:, None] - 1) / 2
    planes = np.moveaxis(np.indices(run.shape), run.slice_axis + 1, 0)
    for v in np.flatnonzero(steps.any(axis=(1, 2))):
        spline = ndimage.spline_filter(run.data[..., v], 5, mode="nearest")
        turns = Rotation.from_rotvec(steps[v, :, 3:], degrees=True)
        for plane, turn, shift in zip(planes, turns.as_matrix(), steps[v, :, :3], strict=True):
            voxels = plane.reshape(3, -1)
            at = turn.T @ ((voxels - middle) * size - shift[:, None]) / size + middle
            found = ndimage.map_coordinates(spline, at, order=5, mode="nearest", prefilter=False)
            data[(*voxels, v)] = np.abs(found)
        bvecs[v] = turns.mean().apply(bvecs[v])
    return replace(run, data=data, gtab=gradient_table(run.gtab.bvals, bvecs=bvecs))
