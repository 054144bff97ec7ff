"""The one resampling, which undoes motion, eddy currents and the field, and removes the gain."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.correction._alignment import Volumes
from nccflow.correction._groups import LEAST_VOLUMES, make_groups
from nccflow.correction._prediction import fill_missing, learn_precision, levels_of
from nccflow.correction._splines import interpolate_quintic, linear
from nccflow.correction._warps import grid_points
from nccflow.correction.outliers import Repaired
from nccflow.correction.resampling._unring import unring_volume
from nccflow.correction.slicewise import Columns, Stack
from nccflow.kernels import map_chunks, map_items
from nccflow.ncc import fill_nearest

_SAMPLE = 3000  # Points of the brain, from which the predictor is learnt.
_LEAST_SHARE = 1 / 3  # A voxel that fewer of a shell's volumes covered is left out of the mask.
_FULL_WEIGHT = 0.9  # A value with this much of the best weight is left as it is.
_UNDERSHOOT = 0.5  # Floor, over the linear value: a spline rings to zero beside fluid.
_LEAST_OF_GUESS = 0.1  # The same floor across slices that moved, over the prediction.
_MISSING = 0.25  # A value that draws this much on one that is not a number is missing too.
_CHUNK = 4096
_F = np.float32


def resample(
    volumes: Volumes, *, unring: bool, masked: bool, threads: int
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    """Return the series on the reference grid, and the voxels that enough volumes covered.

    A value that is missing or out of view is predicted from the other volumes. So, in part, is one
    that was compressed where a run with another phase encoding was not.
    """
    alignment, repaired = volumes.alignment, Repaired(volumes, threads)
    shape = alignment.brain.shape
    wanted = alignment.brain if masked else np.ones(shape, bool)
    points, brain = np.array(np.nonzero(wanted), _F), alignment.brain[wanted]
    offsets = None if volumes.field is None else volumes.field.maps[:, wanted]
    # Each volume's values are packed at the start of its row until the last step.
    series, enough = np.zeros((len(volumes), wanted.size), _F), np.ones(len(brain), bool)
    out = series[:, : len(brain)]
    weights, directions = _run_weights(volumes, points, offsets), volumes.directions()

    @cache
    def nearest() -> tuple[NDArray, ...]:
        return tuple(ndimage.distance_transform_edt(~wanted, None, False, True))

    def place(volume: int, predicted: NDArray | None = None) -> NDArray[np.bool_]:
        values, missing = repaired(volume), volumes.missing(volume)
        if missing.any() and not missing.all():  # A hole would make the spline ring.
            values = fill_nearest(values, ~missing)
        if unring:
            values = unring_volume(values, volumes.run(volume).slice_axis)
        values /= _F(alignment.gains[volume])
        warp = volumes.warp(volume)

        def usable(at: NDArray) -> NDArray[np.bool_]:
            return warp.covers(at) & (linear(missing, at) < _MISSING if missing.any() else True)

        if predicted is None:
            at, jacobian = warp.locate(points, offsets)
            read = linear if volumes.path(volume).any() else _read  # Only a first guess.
            np.multiply(read(values, at), jacobian, out=out[volume])
            return usable(at)
        columns = Columns(wanted, Columns.axis_for(volumes, volume), np.ones(3, int))
        guess = np.zeros(shape, _F)
        guess[wanted] = predicted
        if masked:  # A step to zero at the edge of the mask would make the spline ring.
            guess = guess[nearest()]
        found, seen = Stack(volumes, volume).resample(
            partial(_read, values), columns, columns.take(guess), usable
        )
        out[volume] = np.maximum(columns.as_image(found), _F(_LEAST_OF_GUESS) * guess)[wanted]
        return columns.as_image(seen)[wanted]

    measured = volumes.measured()
    map_items(place, np.setdiff1d(np.arange(len(volumes)), measured), threads)
    for members in make_groups(measured, volumes.bvals):
        covered = np.array(map_items(place, members, threads))
        least = 1 if len(members) < LEAST_VOLUMES else _LEAST_SHARE * len(members)
        enough &= covered.sum(axis=0, dtype=np.int16) >= least
        if len(members) > 1:
            table = volumes.bvals[members], directions[members]
            moved = np.flatnonzero([volumes.path(v).any() for v in members])
            if moved.size:  # Their gaps are filled from the others, now that all are in place.
                guesses = _predict(out, members, moved, covered, brain, table, threads)
                covered[moved] |= map_items(
                    lambda x: place(*x), list(zip(members[moved], guesses, strict=True)), threads
                )
            shares = None if weights is None else weights[np.unique(volumes.owner[members])]
            rows = np.unique(volumes.owner[members], return_inverse=True)[1]
            _fill(out, members, covered, shares, rows, brain, table, threads)

    places = np.ravel_multi_index(np.nonzero(wanted), shape, order="F")  # As in NIfTI.
    mask = np.zeros(shape, bool)
    mask[wanted] = enough

    def finish(volume: int) -> None:
        values = np.maximum(out[volume], 0)
        out[volume] = 0
        series[volume, places] = values * enough if masked else values

    map_items(finish, range(len(out)), threads)
    return series.T.reshape((*shape, -1), order="F"), mask


def _read(values: NDArray, at: NDArray) -> NDArray[np.float32]:
    return np.maximum(interpolate_quintic(values, at), _F(_UNDERSHOOT) * linear(values, at))


def _learn(
    out: NDArray, members: NDArray, covered: NDArray, brain: NDArray, table: tuple[NDArray, NDArray]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return the (members, 1) levels of a group, and the predictor of its values over them."""
    sample = np.flatnonzero(brain)
    sample = sample[:: len(sample) // _SAMPLE + 1]
    values, known = out[np.ix_(members, sample)], covered[:, sample]
    levels = levels_of(values, known).astype(_F)[:, None]
    return levels, learn_precision(values / levels, known, *table)


def _predict(
    out: NDArray,
    members: NDArray[np.intp],
    chosen: NDArray[np.intp],
    covered: NDArray[np.bool_],
    brain: NDArray[np.bool_],
    table: tuple[NDArray, NDArray],
    threads: int,
) -> NDArray[np.float32]:
    """Return the prediction of each of `members[chosen]` from the other members."""
    levels, precision = _learn(out, members, covered, brain, table)
    weights = (np.eye(len(members), dtype=_F) - precision / precision.diagonal()[:, None])[chosen]
    predicted = np.empty((len(chosen), out.shape[1]), _F)

    def predict(part: slice) -> None:
        values = np.ascontiguousarray(out[members, part] / levels)
        fill_missing(values, np.ascontiguousarray(covered[:, part]), precision)
        predicted[:, part] = np.maximum(weights @ values, 0) * levels[chosen]

    map_chunks(predict, out.shape[1], _CHUNK, threads)
    return predicted


def _run_weights(volumes: Volumes, points: NDArray, offsets: NDArray | None) -> NDArray | None:
    """Return (runs, voxels): the squared Jacobian by the field, which is the inverse variance."""
    if offsets is None or len(volumes.runs) == 1:
        return None
    found = []
    for number in range(len(volumes.runs)):
        warp = volumes.warp(int(np.argmax(volumes.owner == number)))
        found.append(warp.locate(points, offsets)[1] ** 2)
    return np.array(found)


def _fill(
    out: NDArray,
    members: NDArray[np.intp],
    covered: NDArray[np.bool_],
    weights: NDArray | None,
    rows: NDArray[np.intp],
    brain: NDArray[np.bool_],
    table: tuple[NDArray, NDArray],
    threads: int,
) -> None:
    """Blend the values of a group with their prediction. `rows` picks each volume's `weights`.

    Of two runs with the same table, the mean then weighs each by its inverse variance.
    """
    incomplete = ~covered.all(axis=0)
    if weights is not None:
        incomplete |= weights.min(axis=0) < _FULL_WEIGHT**2 * weights.max(axis=0)
    chosen = np.flatnonzero(incomplete)
    if not chosen.size:
        return
    levels, precision = _learn(out, members, covered, brain, table)

    def blend(part: slice) -> None:
        where = chosen[part]
        values, shares = out[np.ix_(members, where)], covered[:, where].astype(_F)
        if weights is not None:
            shares *= weights[:, where][rows]
            shares *= 2 / np.maximum(shares + shares.max(axis=0), _F(1e-6))
        known = np.ascontiguousarray(shares >= _FULL_WEIGHT)
        predicted = np.ascontiguousarray(values / levels)
        fill_missing(predicted, known, precision)
        np.maximum(predicted, _F(_UNDERSHOOT) * values.min(axis=0) / levels.max(), out=predicted)
        values += ~known * (1 - shares) * (predicted * levels - values)
        out[np.ix_(members, where)] = values

    map_chunks(blend, len(chosen), _CHUNK, threads)


def carry_sigma(volumes: Volumes, sigmas: Sequence[NDArray | float]) -> NDArray[np.float32]:
    """Return the root mean square over the volumes of each run's sigma, on the reference grid."""
    shape = volumes.alignment.brain.shape
    points, total = grid_points(shape), np.zeros(shape, _F).ravel()
    offsets = None if volumes.field is None else volumes.field.maps.reshape(4, -1)
    for number, (run, sigma) in enumerate(zip(volumes.runs, sigmas, strict=True)):
        own = np.flatnonzero(volumes.owner == number)
        at, jacobian = volumes.warp(own[np.argmin(run.bvals)]).locate(points, offsets)
        moved = linear(np.broadcast_to(sigma, run.shape), at) * jacobian
        total += moved**2 * _F(np.sum(volumes.alignment.gains[own] ** -2.0) / len(volumes))
    return np.sqrt(total).reshape(shape)
