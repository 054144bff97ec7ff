"""A checked series of k-space, which hands out the problem of each slice and volume."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError
from nccflow.recon._arguments import check_centred
from nccflow.recon._coils import (
    Coils,
    calibration_region,
    can_calibrate,
    estimated_coils,
    given_coils,
    mix,
    principal_coils,
)
from nccflow.recon._operators import Cartesian, Encoding, NonCartesian
from nccflow.recon._scale import noise_level, peak_level

_HIGHEST_SNR = 1e4  # The cap on the SNR, since single precision cannot resolve a smaller noise.
# Quantiles of brightness, and of slice position, at which images are sampled.
_TYPICAL = np.linspace(0.3, 0.7, 5)


@dataclass(frozen=True, eq=False)
class Scan:
    """A series of `n_slices` x `n_volumes` images of `shape`, held one slice at a time.

    `read` gives a slice's (coils, *grid or samples, volumes). It is non-Cartesian if `encoding`
    is given, and otherwise measured where `mask` (*grid, slices, volumes) says. `coil_maps` has
    coils first and slices last, and `calibration` gives a slice's (coils, *grid).
    """

    read: Callable[[int], NDArray]
    n_slices: int
    n_volumes: int
    shape: tuple[int, ...]
    whitening: NDArray
    mask: NDArray[np.bool_] | None = None
    encoding: NonCartesian | None = None
    coil_maps: NDArray | None = None
    calibration: Callable[[int], NDArray] | None = None

    def slice_at(self, position: int) -> "Slice":
        mask = None if self.mask is None else self.mask[..., position, :]
        return Slice(self, position, self.read(position), mask)

    def typical_slices(self, count: int) -> Iterator["Slice"]:
        """Yield up to `count` slices from around the middle of the stack that are not empty."""
        spread = (np.linspace(_TYPICAL[0], _TYPICAL[-1], count) * self.n_slices).astype(int)
        slices = map(self.slice_at, dict.fromkeys([*spread.tolist(), *range(self.n_slices)]))
        found = False
        for part in islice((x for x in slices if x.amplitudes.any()), count):
            found = True
            yield part
        if not found:
            raise InputError("The sampled k-space holds only zeros; check the data and sampling.")

    def levels(self, sigma: float | None) -> tuple[float, float]:
        """Return one noise level and one peak for the whole series, from a few typical images."""
        noises, peaks, count = [], [], min(len(_TYPICAL), self.n_slices)
        for turn, part in enumerate(self.typical_slices(count)):
            unit, volumes = float(part.amplitudes.max()), part.by_brightness
            for volume in np.unique(volumes[(_TYPICAL[turn::count] * len(volumes)).astype(int)]):
                encoding, data = part.take(volume, self.whitening, unit)
                if isinstance(encoding, Cartesian):
                    check_centred(data, encoding.measured)
                if len(data) > 1:
                    data = mix(principal_coils(data[:, encoding.measured]), data)
                noises.append(noise_level(encoding, data) * unit if sigma is None else sigma)
                peaks.append(peak_level(encoding, data) * unit)
        peak = float(np.median(peaks))
        return max(float(np.median(noises)), peak / _HIGHEST_SNR), peak

    @property
    def sampled_fraction(self) -> float:
        """The samples of one coil for each pixel of the image."""
        if self.encoding is not None:
            return len(self.encoding.points) / math.prod(self.shape)
        assert self.mask is not None
        return np.count_nonzero(self.mask) / self.mask.size


@dataclass(frozen=True, eq=False)
class Slice:
    """The `kspace` (coils, *grid or samples, volumes) and the `mask` of one slice of `scan`."""

    scan: Scan
    position: int
    kspace: NDArray
    mask: NDArray[np.bool_] | None

    @cached_property
    def amplitudes(self) -> NDArray:
        """The largest measured value of each volume."""
        largest = np.zeros(self.scan.n_volumes)
        for volume in range(len(largest)):
            measured = True if self.mask is None else self.mask[..., volume]
            largest[volume] = (np.abs(self.kspace[..., volume]).max(axis=0) * measured).max()
        return largest

    @property
    def by_brightness(self) -> NDArray[np.intp]:
        """The volumes that are not empty, the darkest first."""
        order = np.argsort(self.amplitudes, kind="stable")
        return order[self.amplitudes[order] > 0]

    def take(
        self, volume: int, matrix: NDArray, unit: float, num_threads: int = 1
    ) -> tuple[Encoding, NDArray[np.complex64]]:
        """Return an image's encoding, and its data in virtual coils and in multiples of `unit`."""
        data = mix(matrix / unit, self.kspace[..., volume])
        if self.scan.encoding is not None:
            return self.scan.encoding, data
        assert self.mask is not None
        encoding = Cartesian(self.mask[..., volume], self.scan.shape, num_threads)
        data *= encoding.transfer
        return encoding, data

    def coils(self, sigma: float, num_threads: int) -> Coils:
        """Return the coils that all volumes of the slice share."""
        scan = self.scan
        if scan.coil_maps is not None:
            return given_coils(scan.coil_maps[..., self.position], scan.whitening)
        if len(self.kspace) == 1 or not self.amplitudes.any():
            return Coils(scan.whitening)
        centre = calibration_region(*self._reference(sigma))
        measured = None
        if scan.calibration is not None and self.mask is not None:
            measured = self.mask[..., self.amplitudes.argmax()]
        return estimated_coils(centre, scan.whitening, scan.shape, num_threads, measured)

    def _reference(self, sigma: float) -> tuple[Encoding, NDArray]:
        """Return the calibration scan, or else the brightest volume that has a full centre."""
        whitening = self.scan.whitening
        if self.scan.calibration is not None:
            data = self.scan.calibration(self.position)
            if can_calibrate(measured := np.asarray(data.any(axis=0))):
                return Cartesian(measured, measured.shape), mix(whitening / sigma, data)
        else:
            for volume in np.argsort(-self.amplitudes, kind="stable"):
                if self.mask is None or can_calibrate(self.mask[..., volume]):
                    return self.take(volume, whitening, sigma)
        raise InputError(
            f"The {len(self.kspace)} coils have no fully sampled centre of k-space from which to "
            "estimate their sensitivities; give coil_maps (--coil-maps)."
        )
