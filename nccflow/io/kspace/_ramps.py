"""From the samples of an EPI line, which the gradient's ramps space unevenly, to its profile.

A profile is the line's Fourier transform along the readout, on the pixels of the image.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from nccflow.io.kspace._readouts import Encoding, Ramps, Readouts

_RIDGE = 1e-4  # Keeps the fit from filling in a part of k-space that no sample comes near.
_LARGEST_STEP = 1.05  # The largest step between samples, in Nyquist steps of the image.


@dataclass(frozen=True, eq=False)
class Sweep:
    """The positions `k` of a forward line's samples, in cycles per pixel, for `width` pixels.

    `backwards` are those of a reversed line, also in order of time. The receiver is tuned to a
    place `offset` pixels from the gradient's centre.
    """

    k: NDArray[np.float64]
    backwards: NDArray[np.float64]
    width: int
    offset: float = 0.0

    @property
    def step(self) -> float:
        """The distance between samples on the gradient's flat top."""
        return float(np.abs(np.diff(self.k)).max())

    @property
    def measured(self) -> NDArray[np.bool_]:
        """Which points of a gridded line the samples reach, give or take a gradient delay."""
        grid = (np.arange(self.width) - self.width // 2) / self.width
        slack = 1.5 / self.width
        return (self.k.min() - slack <= grid) & (grid <= self.k.max() + slack)

    def matrix(self, backwards: bool, delay: float = 0.0) -> NDArray[np.complex64]:
        """Return (samples, width), which turns samples that came `delay` steps late to a profile.

        The profile is the least-squares fit over all that the samples resolve, so that signal
        from outside the field of view does not fold into it.
        """
        nominal = self.backwards if backwards else self.k
        k = nominal + delay * np.gradient(nominal)
        wide = max(math.floor(1 / self.step + 1e-6), self.width)
        start = wide // 2 - self.width // 2
        model = np.exp(-2j * np.pi * np.outer(k, np.arange(wide) - wide // 2)) / self.width**0.5
        normal = model.conj().T @ model
        normal[np.diag_indices(wide)] *= 1 + _RIDGE
        inverse = linalg.solve(normal, model.conj().T, assume_a="pos")[start : start + self.width]
        # The receiver keeps one frequency, which follows an off-centre image on the flat top only.
        steady = np.sign(k[-1] - k[0]) * self.step * np.arange(len(k))
        lag = k - steady
        inverse *= np.exp(2j * np.pi * self.offset * (lag - lag[np.abs(nominal).argmin()]))
        return np.ascontiguousarray(inverse.T * (1 + _RIDGE), np.complex64)


def sweep_of(lines: Readouts, encoding: Encoding) -> Sweep:
    """Return the sweep of `lines`, from the gradient's timing or else a stored trajectory."""
    head, ramps = lines.heads[0], encoding.ramps
    valid = slice(head["first"], head["stop"])
    extent = encoding.encoded[0] / encoding.grid[0]  # Of the measured k-space.
    if ramps is not None and ramps.up + ramps.down > 0:
        k = extent * _ramp_positions(lines, ramps)
        forwards, backwards = k[valid], -k[valid]
    elif (stored := _stored_positions(lines, encoding)) is not None:
        forwards, backwards = extent * stored
    else:
        k = (np.arange(head["length"]) - (head["centre"] or head["length"] // 2)) / encoding.grid[0]
        forwards, backwards = k[valid], k[::-1][valid]
    offset = 0.0
    if lines.protocol.siemens:
        offset = (
            float(np.nan_to_num(head["position"] @ head["frame"][:, 0])) / encoding.voxel_size[0]
        )
    sweep = Sweep(forwards, backwards, encoding.matrix[0], offset)
    if len(forwards) < 2 or not 0 < sweep.step * sweep.width <= _LARGEST_STEP:
        raise lines.refusal(
            f"has EPI lines of {len(forwards)} samples, too few for the matrix {encoding.matrix}",
            "repair its header",
        )
    return sweep


def knows_ramps(lines: Readouts, encoding: Encoding) -> bool:
    """Return whether the file says where its samples lie, be it that they are evenly spaced."""
    return encoding.ramps is not None or _stored_positions(lines, encoding) is not None


def _ramp_positions(lines: Readouts, ramps: Ramps) -> NDArray:
    """Return the gradient's area at each sample; the ends of the sampling are at ±1/2."""
    length, dwell = int(lines["length"][0]), float(lines["dwell"][0])
    total, duration = ramps.up + ramps.flat + ramps.down, length * dwell
    delay = (total - duration) / 2 if ramps.delay is None else ramps.delay
    if (
        min(ramps.up, ramps.flat, ramps.down, delay) < 0
        or not 0 < duration <= total - delay + dwell
    ):
        raise lines.refusal(
            f"samples each EPI line for {duration:g} µs, which does not fit its gradient of "
            f"{total:g} µs",
            "repair the timing in its header",
        )

    def area(elapsed: NDArray, ramp: float) -> NDArray:
        """Return the area under a ramp from its foot."""
        part = np.clip(elapsed / max(ramp, 1e-9), 0, 1)
        return ramp * (
            (1 - np.cos(np.pi / 2 * part)) * 2 / np.pi if ramps.sinusoidal else part**2 / 2
        )

    t = np.array([0, delay, *(delay + dwell * (np.arange(length) + 0.5)), delay + duration, total])
    k = area(t, ramps.up) + np.clip(t - ramps.up, 0, ramps.flat) - area(total - t, ramps.down)
    k = k[1:-1] - (k[0] + k[-1]) / 2
    return k[1:-1] / (2 * np.abs(k).max())


def _stored_positions(lines: Readouts, encoding: Encoding) -> NDArray | None:
    """Return the first coordinate of a forward and a reversed line, with Nyquist at 1/2."""
    rows = np.array([lines["reversed"].argmin(), lines["reversed"].argmax()])
    points = lines.where(rows).points()
    if not all(x.shape[1] and np.ptp(x[:, 0]) for x in points):
        return None
    k = np.array([x[:, 0] for x in points], float)
    units = np.array([1, 2 * np.pi, encoding.matrix[0], encoding.encoded[0]])
    return k / units[np.abs(np.log(units / np.ptp(k))).argmin()]
