"""The volumes of a group in the reference, from which each one's slices are predicted.

They are blurred and thinned out in the plane of the slices, but not across them: neighbouring
slices were often excited half a volume apart.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.correction._alignment import Volumes
from nccflow.correction._prediction import fill_missing, learn_precision
from nccflow.correction._splines import QuinticSpline
from nccflow.correction._warps import transform
from nccflow.correction.registration import downsample
from nccflow.correction.slicewise._path import PathFit, Prediction, inside_of
from nccflow.correction.slicewise._stack import Columns, Stack
from nccflow.kernels import map_items

_COLUMNS = 350  # About how many cross the brain. Six times as many give the same maps.
_SAMPLE = 1000  # Points of the brain, from which the predictor is learnt.
_F = np.float32


class Model:
    """The volumes `members`, as their alignment places them. They are named by their index."""

    def __init__(self, volumes: Volumes, members: NDArray[np.intp], threads: int) -> None:
        self.volumes, self.members, self.run = volumes, members, volumes.run(members[0])
        brain, size = volumes.alignment.brain, volumes.runs[0].voxel_size
        axis = Columns.axis_for(volumes, members[0])
        spacing = np.sqrt(brain.any(axis=axis).sum() * size.prod() / size[axis] / _COLUMNS)
        strides, self._strides = (
            np.where(np.arange(3) == k, 1, np.maximum(np.rint(spacing / x), 1)).astype(int)
            for x, k in ((size, axis), (self.run.voxel_size, self.run.slice_axis))
        )
        lattice, region = tuple(slice(None, None, x) for x in strides), np.zeros_like(brain)
        near = ndimage.maximum_filter(brain[lattice], 3)
        region[lattice] = self._around = ndimage.maximum_filter(near, 3)
        self._columns = columns = Columns(region, axis, strides)
        points = columns.points()
        offsets = None if volumes.field is None else volumes.field(points)

        def thinned(volume: int) -> NDArray:
            level = _F(volumes.alignment.levels[volume])
            return downsample(volumes.values(volume), self._strides) / level

        def sample(member: int) -> tuple[NDArray, NDArray]:
            found = volumes.read(members[member], self._reader(member), points, offsets)
            return found.values, found.valid

        self._images = map_items(thinned, members, threads)
        voxels = np.moveaxis(np.indices(self._images[0].shape, _F), self.run.slice_axis + 1, 1)
        self._voxels = voxels.reshape(3, -1) * self._strides[:, None].astype(_F)
        samples = map_items(sample, range(len(members)), threads)
        self._values, known = (np.array(x) for x in zip(*samples, strict=True))
        inside = np.flatnonzero(columns.take(brain))
        inside = inside[:: len(inside) // _SAMPLE + 1]
        table = volumes.bvals[members], volumes.directions()[members]
        precision = learn_precision(self._values[:, inside], known[:, inside], *table)
        fill_missing(self._values, known, precision)
        self._weights = np.eye(len(members), dtype=_F) - precision / precision.diagonal()[:, None]
        self._trusted = near & columns.as_image(2 * known.sum(axis=0) > len(members))

    def _reader(self, member: int) -> Callable[[NDArray], NDArray]:
        spline, scale = QuinticSpline(self._images[member]), (1 / self._strides[:, None]).astype(_F)
        return lambda at: spline(at * scale)

    def update(self, member: int) -> None:
        """Take account of a member's new path."""
        stack, predicted = Stack(self.volumes, self.members[member]), self._predict(member)
        found, _ = stack.resample(self._reader(member), self._columns, predicted)
        self._values[member] = found.ravel()

    def _predict(self, member: int) -> NDArray[np.float32]:
        return self._weights[member] @ self._values

    def prediction(self, member: int) -> Prediction:
        image = self._columns.as_image(self._predict(member))
        return Prediction.of(image, self._trusted, self._columns.strides)

    def fit(self, member: int, eddy: NDArray, cosines: int) -> PathFit:
        """Return the fit of a member's voxels that lie in and around the brain."""
        volume = self.members[member]
        back = np.linalg.inv(self.volumes.warp(volume).matrix)[:3] / self._columns.strides[:, None]
        near = np.flatnonzero(inside_of(self._around, transform(back, self._voxels)))
        values = np.moveaxis(self._images[member], self.run.slice_axis, 0).ravel()[near]
        return PathFit(self.volumes, volume, self._voxels.take(near, 1), values, eddy, cosines)
