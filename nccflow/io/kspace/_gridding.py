"""Readouts put in their places in k-space, one slice at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nccflow.io.kspace import _epi
from nccflow.io.kspace._acquisition import Slices, central
from nccflow.io.kspace._ramps import Sweep, sweep_of
from nccflow.io.kspace._readouts import Encoding, Readouts
from nccflow.kernels import centred_fft, centred_ifft

# Most grid points for each sample; a header that implies more is refused.
_MOST_UNDERSAMPLING = 1000
_EXTRA_LINES = 2  # Lines beyond the matrix, which a scanner adds to complete its pattern.


@dataclass(frozen=True, eq=False)
class Lines:
    """Cartesian or EPI `readouts`, with the `volume` of each, of the `slices` in their order.

    `surroundings` holds them among their navigators, if they are EPI. With `width`, the readout
    is cut to that many pixels. `calibration` gives a slice's scan for `_epi.correct`.
    """

    readouts: Readouts
    encoding: Encoding
    slices: NDArray
    volume: NDArray[np.intp]
    surroundings: Readouts | None = None
    width: int | None = None
    calibration: Callable[[int], NDArray] | None = None

    @cached_property
    def _sweep(self) -> Sweep:
        return sweep_of(self.readouts, self.encoding)

    @cached_property
    def _grid(self) -> tuple[int, ...]:
        """The grid that the lines fill; those of EPI come without their oversampling."""
        x, y, z = self.encoding.grid
        return (x if self.surroundings is None else self._sweep.width, y, z)

    @cached_property
    def _places(self) -> NDArray[np.intp]:
        """For each readout: its volume, slice, partition, line, first column and end column."""
        readouts, grid = self.readouts, self._grid
        steps = np.stack([readouts["line"], readouts["partition"]], axis=1) - readouts["origin"]
        steps = (steps + np.array(grid[1:]) // 2)[:, ::-1]
        if self.surroundings is None:
            lengths, backwards = readouts["length"], readouts["reversed"]
            unset = (readouts["centre"] == 0) & (lengths == grid[0])
            starts = np.where(unset, 0, grid[0] // 2 - readouts["centre"])
            starts = starts + np.where(backwards, lengths - readouts["stop"], readouts["first"])
            stops = starts + readouts["stop"] - readouts["first"]
        else:
            starts, stops = (np.full(len(readouts), n) for n in (0, grid[0]))
        size = (int(self.volume.max()) + 1) * len(self.slices) * math.prod(grid)
        if (
            min(steps[:, 0].min(), steps[:, 1].min() + _EXTRA_LINES, starts.min()) < 0
            or (steps >= [grid[2], grid[1] + _EXTRA_LINES]).any()
            or (stops <= starts).any()
            or stops.max() > grid[0]
            or size > _MOST_UNDERSAMPLING * int(readouts["length"].sum(dtype=int))
        ):
            raise readouts.refusal(
                f"has readouts that do not fit the encoded matrix {grid}", "repair its header"
            )
        return np.column_stack(
            [self.volume, positions_of(readouts, self.slices), steps, starts, stops]
        )

    @cached_property
    def _on_grid(self) -> NDArray[np.bool_]:
        return (self._places[:, 3] >= 0) & (self._places[:, 3] < self._grid[1])

    def cut(self, width: int) -> "Lines":
        return replace(self, width=width)

    def sampling(self) -> NDArray[np.bool_]:
        """Return which points were measured, as (*grid, slices, volumes)."""
        places = self._places[self._on_grid]
        filled = np.zeros((int(self.volume.max()) + 1, len(self.slices), *self._grid[::-1]), bool)
        for start, stop in np.unique(places[:, 4:], axis=0):
            chosen = places[(places[:, 4] == start) & (places[:, 5] == stop)]
            filled[(*chosen[:, :4].T, slice(start, stop))] = True
        if self.surroundings is not None:
            filled &= self._sweep.measured
        return self._without_thin_axis(filled[..., self._kept_columns()].T, 2)

    def kspace(self) -> Slices:
        x, y, z = self._grid
        grid = (self.width or x, y, z)[: self.encoding.ndim]
        coils, n_volumes = int(self.readouts["channels"][0]), int(self.volume.max()) + 1
        return Slices((coils, *grid, len(self.slices), n_volumes), self._read_slice)

    def _kept_columns(self) -> NDArray | slice:
        """Return the columns at which a cut readout has its samples."""
        x = self._grid[0]
        if self.width in (None, x):
            return slice(None)
        assert self.width is not None
        return np.maximum(x // 2 + (np.arange(self.width) - self.width // 2) * x // self.width, 0)

    def _without_thin_axis(self, values: NDArray, axis: int) -> NDArray:
        return values if self.encoding.ndim == 3 else values.squeeze(axis)

    def _read_slice(self, position: int) -> NDArray[np.complex64]:
        """Return (coils, *grid, volumes), with the mean of any lines that were repeated."""
        chosen = (self._places[:, 1] == position) & self._on_grid
        readouts, places = self.readouts.where(chosen), self._places[chosen]
        n_volumes, coils = int(self.volume.max()) + 1, int(self.readouts["channels"][0])
        data = np.zeros((n_volumes, coils, *self._grid[::-1]), np.complex64)
        counts = np.zeros((n_volumes, 1, *self._grid[::-1]), np.uint16)
        lines = self._samples(readouts, places, position) if len(readouts) else []
        for (volume, _, z, y, start, stop), line in zip(places.tolist(), lines, strict=True):
            data[volume, :, z, y, start:stop] += line
            counts[volume, :, z, y, start:stop] += 1
        if counts.max() > 1:
            data /= np.maximum(counts, 1)
        if self.width not in (None, self._grid[0]):
            data = np.array([_cut_readout(volume, self.width) for volume in data])
            data *= counts[..., self._kept_columns()] > 0
        return self._without_thin_axis(data.transpose(1, 4, 3, 2, 0), 3)

    def _samples(self, readouts: Readouts, places: NDArray, position: int) -> list[NDArray]:
        if self.surroundings is None:
            pairs = zip(readouts.samples(), readouts["reversed"], strict=True)
            return [line[:, ::-1] if backwards else line for line, backwards in pairs]
        nearby = self.surroundings.where(self.surroundings["slice"] == self.slices[position])
        shot, row = places[:, 0], places[:, 3]
        navigators, owners = _epi.navigators_of(nearby, readouts, shot)
        trains = _epi.EchoTrains(
            readouts, shot, row, navigators, owners, self._sweep, self._grid[1]
        )
        by_coils = self.calibration is not None and not len(navigators)
        reference = self.calibration(position) if by_coils and self.calibration else None
        return list(_epi.correct(trains, reference) * self._sweep.measured)


def _cut_readout(data: NDArray, width: int | None) -> NDArray:
    """Remove the oversampling along the last axis, which halves the work that follows."""
    return centred_fft(centred_ifft(data, 1)[..., central(data.shape[-1], width or 0)], 1)


def positions_of(readouts: Readouts, slices: NDArray) -> NDArray[np.intp]:
    """Return the place of each readout's slice in the stack."""
    order = np.argsort(slices)
    found = order[
        np.minimum(np.searchsorted(slices, readouts["slice"], sorter=order), len(order) - 1)
    ]
    if (slices[found] != readouts["slice"]).any():
        raise readouts.refusal(
            "has calibration lines of a slice without an image, as multiband data has",
            "separate the slices or remove those lines",
        )
    return found


def gather(
    readouts: Readouts, encoding: Encoding, slices: NDArray, volume: NDArray
) -> tuple[NDArray[np.complex64], NDArray]:
    """Return non-Cartesian (coils, samples, slices, volumes), and their one trajectory."""
    ndim, place = encoding.ndim, positions_of(readouts, slices)
    images, shared = [], None
    for index in np.ndindex(len(slices), volume.max() + 1):
        own = readouts.where((place == index[0]) & (volume == index[1]))
        parts = own.points()
        if any(part.shape[1] < ndim for part in parts):
            raise readouts.refusal(
                f"has a {encoding.trajectory} trajectory without {ndim} coordinates "
                "for each sample",
                "store them with the readouts of an ISMRMRD file",
            )
        # A column beyond the coordinates holds density weights, which are not needed.
        points = np.vstack([part[:, :ndim] for part in parts] or [np.empty((0, ndim))])
        shared = points if shared is None else shared
        if not parts or points.shape != shared.shape or not np.allclose(points, shared):
            raise readouts.refusal(
                "has a trajectory that differs between slices or volumes",
                "put each in a file of its own",
            )
        images.append(np.hstack(own.samples()))
    assert shared is not None
    return np.stack(images, axis=-1).reshape(*images[0].shape, len(slices), -1), shared
