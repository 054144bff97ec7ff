"""Replace lost slices, where they were acquired, by their prediction from the other volumes."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from nccflow.correction._alignment import Volumes
from nccflow.correction._groups import make_groups
from nccflow.correction._prediction import fill_missing, learn_precision
from nccflow.correction._splines import interpolate_quintic
from nccflow.kernels import map_items

_SAMPLE = 3000  # Points of the brain, from which the predictor is learnt.
_F = np.float32


class Repaired:
    """The values of `volumes`, with their lost slices replaced."""

    def __init__(self, volumes: Volumes, threads: int) -> None:
        self._volumes, self._threads = volumes, threads
        self._slices: dict[int, NDArray[np.float32]] = {}
        for number in range(len(volumes.runs)):
            for members in make_groups(volumes.measured(number), volumes.bvals):
                self._predict(members)

    def __call__(self, volume: int) -> NDArray[np.float32]:
        values = self._volumes.values(volume)
        if volume in self._slices:
            slices = np.moveaxis(values, self._volumes.run(volume).slice_axis, 0)
            slices[self._volumes.lost(volume)] = self._slices[volume]
        return values

    def _predict(self, members: NDArray[np.intp]) -> None:
        volumes, run = self._volumes, self._volumes.run(members[0])
        counts = volumes.alignment.lost[members].sum(axis=1)
        if not counts.any():
            return
        voxels = np.moveaxis(np.indices(run.shape, _F), run.slice_axis + 1, 1)
        brain = np.argwhere(volumes.alignment.brain)
        brain = brain[:: len(brain) // _SAMPLE + 1].T.astype(_F)
        table = volumes.bvals[members], volumes.directions()[members]
        # A volume's worth of slices at a time bounds the memory.
        batches = np.where(counts > 0, np.cumsum(counts) // run.n_slices, -1)
        for batch in np.unique(batches[batches >= 0]):
            chosen = np.flatnonzero(batches == batch)
            traced = [
                volumes.warp(v).trace_back(voxels[:, volumes.lost(v)].reshape(3, -1), volumes.field)
                for v in members[chosen]
            ]
            values, known = self._sample(members, np.hstack([brain, *(x for x, _ in traced)]))
            first = brain.shape[1]
            fill_missing(
                values, known, learn_precision(values[:, :first], known[:, :first], *table)
            )
            for k, (_, jacobian) in zip(chosen, traced, strict=True):
                level = _F(volumes.alignment.levels[members[k]])
                part = np.maximum(values[k, first : first + len(jacobian)] * level / jacobian, 0)
                self._slices[int(members[k])] = part.reshape(-1, *voxels.shape[2:])
                first += len(jacobian)

    def _sample(self, members: NDArray[np.intp], points: NDArray) -> tuple[NDArray, NDArray]:
        volumes = self._volumes
        values = np.empty((len(members), points.shape[1]), _F)
        known = np.empty(values.shape, bool)
        offsets = None if volumes.field is None else volumes.field(points)

        def sample(member: int) -> None:
            volume = members[member]
            image = volumes.interpolated(volume)
            found = volumes.read(volume, partial(interpolate_quintic, image), points, offsets)
            values[member] = found.values / _F(volumes.alignment.levels[volume])
            known[member] = found.valid

        map_items(sample, range(len(members)), self._threads)
        return values, known
