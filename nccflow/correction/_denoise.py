"""Denoise a head that moved, without interpolating its measurements.

Misaligned volumes raise the rank of every patch, so less noise is removed. Here each voxel of a
patch takes, from each volume, the measurement nearest to where its tissue lay. What the rest of
the distance changes is read off the shell's mean image, taken out, and put back afterwards. So
each value keeps the noise of one measurement.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.correction._alignment import Alignment, Volumes
from nccflow.correction._groups import LEAST_VOLUMES, make_groups
from nccflow.correction._runs import Run
from nccflow.correction._splines import QuinticSpline, interpolate_quintic
from nccflow.correction.outliers import Repaired
from nccflow.denoising import Denoised, denoise_with_diagnostics
from nccflow.kernels import kernel, map_chunks, map_items, resolve_threads, serial_blas
from nccflow.ncc import NoiseModel
from nccflow.noise import as_series, equalised, rounding_step

_RIM = 1  # Voxels around the mask that are denoised too, since the resampling draws on them.
_MARGIN = 2  # Voxels around those, which the denoiser reads as their neighbours.
_MEAN_VOLUMES = 16  # Volumes in a shell's mean image. More would hardly lower its noise.
_MOST_CHANGE = 2.0  # The largest factor by which a value is adjusted: splines ring beside CSF.
_F = np.float32


def denoise_aligned(
    run: Run,
    alignment: Alignment,
    number: int,
    noise: NoiseModel,
    *,
    mask: ArrayLike | None = None,
    num_threads: int | None = None,
    **options: Any,
) -> Denoised:
    """Denoise the raw run `number` of an alignment, and return it on the grid of its acquisition.

    Values outside the moving `mask` stay as they were measured, and tissue with a missing value
    is NaN. `options` are those of `denoise`.
    """
    threads, brain = resolve_threads(num_threads), run.brain(mask)
    options = {"gtab": run.gtab, "voxel_size": run.voxel_size, **options}
    volumes = Volumes([run], alignment.within(number, run, brain))
    inside = ndimage.binary_dilation(brain, iterations=_RIM)
    with serial_blas():
        samples = _NearestSamples(volumes, inside, threads)
        phase = options.get("phase")
        if phase is not None:
            options["phase"] = samples.take(np.asarray(phase))
        found = denoise_with_diagnostics(
            samples.data, noise, mask=inside, num_threads=threads, **options
        )
        image = samples.scatter(found.image)
    problem = found._problem
    if phase is None:  # The residual is that of the measurements as they were acquired.
        series = replace(problem.series, data=run.data)
        if noise.volume_scales is not None:
            series = equalised(series, noise.volume_scales, found.parameters["RoundingOffset"])
        problem = replace(problem, series=series)
    parameters = {**found.parameters, "PatchesFollowMotion": True}
    return replace(found, image=image, parameters=parameters, _problem=problem)


def gather_aligned(
    run: Run,
    alignment: Alignment,
    number: int,
    *,
    mask: ArrayLike | None = None,
    num_threads: int | None = None,
) -> NDArray[np.float32]:
    """Return the raw run as the denoiser gathers it, in which motion does not pass for noise.

    The background stays as it was measured, because N and each volume's level are read from it.
    """
    brain = run.brain(mask)
    volumes = Volumes([run], alignment.within(number, run, brain))
    with serial_blas():
        data = _NearestSamples(volumes, brain, resolve_threads(num_threads)).data
    np.copyto(data, run.data, where=~brain[..., None])
    return data


class _NearestSamples:
    """The values of a run that lie nearest to the voxels in and around `inside`.

    Volumes are flattened in the order of NIfTI, in which `data` is stored.
    """

    def __init__(self, volumes: Volumes, inside: NDArray[np.bool_], threads: int) -> None:
        self.volumes, self.run, self.threads = volumes, volumes.runs[0], threads
        self.inside, self.region = inside, ndimage.binary_dilation(inside, iterations=_MARGIN)
        self.points = np.array(np.nonzero(self.region), _F)
        self.places = self._flat(self.points)
        self.levels = volumes.alignment.levels.astype(_F)
        self.repaired = Repaired(volumes, threads)
        series = as_series(self.run.data, self.run.gtab, None, None)
        self.step, self.top = _F(rounding_step(series)), _F(series.unit)
        self.data = np.array(self.run.data, _F, order="F")
        self.added: dict[int, NDArray[np.float16]] = {}
        """To each value, over the volume's level."""
        self.corrupted = np.zeros(len(self.places), bool)
        """Where a value is not finite, so that the denoiser gives no estimate for any volume."""
        self.means: dict[int, tuple[NDArray, QuinticSpline]] = {}
        for members in make_groups(volumes.measured(), volumes.bvals):
            if len(members) >= LEAST_VOLUMES:
                mean = np.asfortranarray(self._mean(members))
                self.means |= dict.fromkeys(members, (mean, QuinticSpline(mean)))
        map_items(self._gather, volumes.measured(), threads)

    def _flat(self, voxels: NDArray) -> NDArray[np.int32]:
        (i, j, k), (nx, ny, _) = voxels.astype(np.int32), self.run.shape
        return i + nx * (j + ny * k)

    def _nearest(self, at: NDArray) -> NDArray[np.float32]:
        return np.clip(np.rint(at), 0, np.array(self.run.shape, _F)[:, None] - 1)

    def _change(self, volume: int, voxels: NDArray, there: NDArray) -> NDArray[np.float32]:
        """Return how much brighter a volume is expected to be at whole `voxels` than `there`."""
        if volume not in self.means:
            return np.zeros(there.shape[1], _F)
        mean, spline = self.means[volume]
        change = mean.ravel("F")[self._flat(voxels)] - spline(there)
        return change * self.levels[volume]

    def _sources(self, volume: int) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """Return the nearest measurements, and whether the tissue lay in the field of view."""
        warp = self.volumes.warp(volume)
        at = warp.locate(self.points, None)[0]
        return self._flat(self._nearest(at)), warp.covers(at)

    def _gather(self, volume: int) -> None:
        warp, image = self.volumes.warp(volume), self.data[..., volume]
        if self.volumes.lost(volume).any():
            image[:] = self.repaired(volume)
        at, jacobian = warp.locate(self.points, None)
        nearest, flat = self._nearest(at), image.ravel("F")
        values = flat[self._flat(nearest)]
        self.corrupted[~np.isfinite(values)] = True
        there = self.points + np.linalg.inv(warp.matrix)[:3, :3].astype(_F) @ (nearest - at)
        added = self._change(volume, self.points, there) / jacobian
        added = np.fmax(added, (1 / _MOST_CHANGE - 1) * np.abs(values))
        if self.step:  # The denoiser must still see how the scanner rounded, and its ceiling.
            added = np.rint(added / self.step) * self.step
        added[~(np.maximum(values, values + added) < self.top) | (values == 0)] = 0
        flat[self.places] = values + added
        self.added[volume] = np.clip(added / self.levels[volume], -1e4, 1e4).astype(np.float16)

    def _mean(self, members: NDArray[np.intp]) -> NDArray[np.float32]:
        volumes, (total, count) = self.volumes, np.zeros((2, self.points.shape[1]), _F)

        def sample(volume: int) -> tuple[NDArray, NDArray]:
            image = partial(interpolate_quintic, self.repaired(volume))
            found = volumes.read(volume, image, self.points, None)
            weights = found.covered + _F(1e-3)
            return weights * found.values / self.levels[volume], weights

        members = members[:: -(-len(members) // _MEAN_VOLUMES)]
        for first in range(0, len(members), 8):
            for values, weights in map_items(sample, members[first : first + 8], self.threads):
                total += values
                count += weights
        mean = volumes.values(members[0]) / self.levels[members[0]]
        mean[self.region] = total / count
        return mean

    def take(self, series: NDArray) -> NDArray:
        """Return another series of the run, such as its phase, gathered alike."""
        if series.shape != self.data.shape:
            return series  # The denoiser refuses it.
        out = np.array(series, order="F")
        for volume in self.added:
            flat = out[..., volume].ravel("F")
            flat[self.places] = flat[self._sources(volume)[0]]
        return out

    def scatter(self, estimate: NDArray) -> NDArray[np.float32]:
        """Return the run with each measurement in the head replaced by its `estimate`.

        The result takes the place of `data` in memory.
        """
        out, wanted = self.data, self.inside[self.region]
        out[:] = self.run.data
        estimate[tuple(self.points[:, self.corrupted].astype(int))] = np.nan
        rows, columns = np.flatnonzero(self.inside), estimate.reshape(-1, len(self.run))

        def put(volume: int, found: NDArray) -> None:
            sources, seen = (x[wanted] for x in self._sources(volume))
            flat, added = out[..., volume].ravel("F"), self.added[volume][wanted].astype(_F)
            flat[sources[seen]] = _without_offset(found, added * self.levels[volume])[seen]
            # Under a rotation a few measurements are nearest to no voxel, and borrow from one.
            gaps = _gaps(sources[seen], *self.run.shape)
            at = np.array(np.unravel_index(gaps, self.run.shape, order="F"), _F)
            there, jacobian = self.volumes.warp(volume).trace_back(at, None)
            voxels = self._nearest(there)
            added = self._change(volume, voxels, there) / jacobian
            index = tuple(voxels.astype(int))
            values, has_estimate = (
                _without_offset(estimate[..., volume][index], added),
                self.inside[index],
            )
            flat[gaps[has_estimate]] = values[has_estimate]

        def put_several(part: slice) -> None:
            for volume, found in enumerate(columns[rows, part].T, part.start):
                if volume in self.added:
                    put(volume, found)

        map_chunks(put_several, len(self.run), 4, self.threads)
        return out


def _without_offset(estimates: NDArray, added: NDArray) -> NDArray:
    return np.maximum(estimates - added, estimates / _MOST_CHANGE)


@kernel
def _gaps(sources: NDArray, nx: int, ny: int, nz: int) -> NDArray:
    """Return the voxels that are not among `sources`, but lie between two that are."""
    state, gaps, count = np.zeros(nx * ny * nz, np.int8), np.empty(3 * len(sources), np.int32), 0
    for source in sources:
        state[source] = 1
    for source in sources:
        for step in (1, nx, nx * ny):
            gap, beyond = source + step, source + 2 * step
            if beyond < len(state) and state[gap] == 0 and state[beyond] == 1:
                state[gap], gaps[count] = 2, gap
                count += 1
    return gaps[:count]
