"""Single-shot EPI: from the echo trains of a slice to evenly sampled lines without a ghost."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nccflow.io.kspace._ghosts import (
    fit_line,
    fit_shots,
    navigator_product,
    phase_of,
    sharpest_line,
)
from nccflow.io.kspace._ramps import Sweep
from nccflow.io.kspace._readouts import Readouts
from nccflow.kernels import centred_fft

LEAST_BLOCK = 8  # Fewest adjacent lines from which a ghost can be measured without navigators.
_LEAST_COILS = 4  # Fewer cannot tell a ghost from the object.


@dataclass(frozen=True, eq=False)
class EchoTrains:
    """The `lines` of one slice, with the `shot` of each and its `row` among `height`."""

    lines: Readouts
    shot: NDArray[np.intp]
    row: NDArray[np.intp]
    navigators: Readouts
    navigator_shot: NDArray[np.intp]
    sweep: Sweep
    height: int

    @property
    def n_shots(self) -> int:
        return int(self.shot.max()) + 1

    @property
    def acceleration(self) -> int:
        """The widest step between the rows of the first shot."""
        return int(np.diff(np.sort(self.row[self.shot == self.shot[0]])).max(initial=1))

    def block(self, shot: int) -> NDArray[np.intp]:
        """Return the indices of the longest run of adjacent rows in a shot, in their order."""
        indices = np.flatnonzero(self.shot == shot)
        indices = indices[np.argsort(self.row[indices], kind="stable")]
        return max(np.split(indices, np.flatnonzero(np.diff(self.row[indices]) != 1) + 1), key=len)


def navigators_of(readouts: Readouts, lines: Readouts, shot: NDArray) -> tuple[Readouts, NDArray]:
    """Return the navigators among a slice's `readouts` that belong to `lines`, and their shots.

    A navigator belongs to the shot that follows it. Its counters do not tell, as Siemens numbers
    the third as another average.
    """
    is_navigator = readouts["navigator"]
    others = readouts["address"][~is_navigator]
    following = np.minimum(np.cumsum(~is_navigator)[is_navigator], len(others) - 1)
    navigators, order = readouts.where(is_navigator), np.argsort(lines["address"])
    found = np.searchsorted(lines["address"], others[following], sorter=order)
    owner = order[np.minimum(found, len(order) - 1)]
    belongs = lines["address"][owner] == others[following]
    for name in ("channels", "length", "first", "stop"):
        belongs &= navigators[name] == lines[name][0]
    shots = shot[owner]
    both = np.intersect1d(*(shots[belongs & (navigators["reversed"] == x)] for x in (False, True)))
    belongs &= np.isin(shots, both)
    return navigators.where(belongs), shots[belongs]


def correct(trains: EchoTrains, maps_from: NDArray | None = None) -> NDArray[np.complex64]:
    """Return the lines as (lines, coils, samples), evenly spaced and all running forwards.

    The ghost is measured on the navigators. Without them it is measured on the lines themselves:
    by the coils of a calibration scan `maps_from` (coils, x, y), or on a fully sampled block.
    """
    sweep, backwards = trains.sweep, trains.lines["reversed"]
    samples = trains.lines.samples()
    if len(trains.navigators):
        delay, lines = _from_navigators(trains)
        profiles = _profiles(samples, backwards, sweep, delay)
    else:
        _check_finite(trains, samples if maps_from is None else [*samples, maps_from])
        delay = _delay_of(_from_lines(trains, samples, 0.0, maps_from)[1].mean(axis=0), sweep)
        profiles, lines = _from_lines(trains, samples, delay, maps_from)
    return _without_ghost(profiles, backwards, lines[trains.shot])


def _check_finite(trains: EchoTrains, samples: list[NDArray]) -> None:
    if not all(np.isfinite(values).all() for values in samples):
        raise trains.lines.refusal(
            "holds NaN or infinity in the lines on which the ghost is measured",
            "copy or convert it again",
        )


def _without_ghost(profiles: NDArray, backwards: NDArray, lines: NDArray) -> NDArray:
    """Turn each direction by half the phase of `lines`, in place, and return to k-space."""
    phases = np.where(backwards[:, None], -0.5, 0.5) * phase_of(lines, profiles.shape[-1])
    profiles *= np.exp(1j * phases.astype(np.float32))[:, None]
    return centred_fft(profiles, 1)


def _profiles(samples: list[NDArray], backwards: NDArray, sweep: Sweep, delay: float) -> NDArray:
    coils, length = samples[0].shape
    profiles = np.empty((len(samples), coils, sweep.width), np.complex64)
    for side in (False, True):
        if len(chosen := np.flatnonzero(backwards == side)):
            stacked = np.array([samples[n] for n in chosen]).reshape(-1, length)
            profiles[chosen] = (stacked @ sweep.matrix(side, delay)).reshape(len(chosen), coils, -1)
    return profiles


def _delay_of(line: NDArray, sweep: Sweep) -> float:
    """Return the delay, in samples, that would make the slope of `line` on the flat top."""
    return float(line[1] / (4 * np.pi * sweep.step))


def _from_navigators(trains: EchoTrains) -> tuple[float, NDArray]:
    """Return the slice's delay, and the line that is left in each shot.

    A late gradient moves the samples on its ramps less than those on its top, which a linear
    phase cannot undo. So the slope is taken as a delay, if the navigators agree better that way.
    """
    backwards, samples = trains.navigators["reversed"], trains.navigators.samples()
    _check_finite(trains, samples)
    shots = np.unique(trains.navigator_shot)

    def measure(delay: float) -> tuple[float, NDArray]:
        profiles = _profiles(samples, backwards, trains.sweep, delay).astype(complex)
        products = np.zeros((trains.n_shots, trains.sweep.width), complex)
        energy = 1e-300
        for shot in shots:
            own = trains.navigator_shot == shot
            products[shot] = navigator_product(profiles[own], backwards[own])
            for side in (backwards, ~backwards):
                energy += np.linalg.norm(profiles[own & side].mean(axis=0)) ** 2
        total = products.sum(axis=0)
        return float(
            (total @ np.exp(-1j * phase_of(fit_line(total), len(total)))).real / energy
        ), products

    agreement, products = measure(0.0)
    delay = _delay_of(fit_line(products.sum(axis=0)), trains.sweep)
    delayed_agreement, delayed = measure(delay)
    if delayed_agreement > agreement:
        return delay, fit_shots(delayed)[1]
    return 0.0, fit_shots(products)[1]


def _from_lines(
    trains: EchoTrains, samples: list[NDArray], delay: float, maps_from: NDArray | None
) -> tuple[NDArray, NDArray]:
    """Return the profiles, and the line of each shot."""
    backwards = trains.lines["reversed"]
    profiles = _profiles(samples, backwards, trains.sweep, delay)
    if maps_from is None:
        blocks = [x for x in map(trains.block, range(trains.n_shots)) if len(x) >= LEAST_BLOCK]
        if not blocks:
            raise trains.lines.refusal(
                "holds accelerated EPI with neither navigators nor calibration lines for a slice, "
                "so its ghost cannot be measured",
                "convert it with them",
            )
        block = max(blocks, key=lambda x: np.abs(profiles[x]).max())
        line = sharpest_line(profiles[block], backwards[block])
        if trains.n_shots == 1 or profiles.shape[1] < _LEAST_COILS:
            return profiles, np.tile(line, (trains.n_shots, 1))
        # That block is the calibration scan with which each shot's own phase is measured.
        maps_from = np.zeros((*profiles.shape[1:], trains.height), np.complex64)
        corrected = _without_ghost(profiles[block], backwards[block], line)
        maps_from[..., trains.row[block]] = np.moveaxis(corrected, 0, -1)
    elif profiles.shape[1] <= trains.acceleration:
        raise trains.lines.refusal(
            f"holds EPI without navigators, whose ghost {profiles.shape[1]} coils cannot tell "
            f"from the aliasing of {trains.acceleration}-fold acceleration",
            "convert it with its navigators",
        )
    return profiles, fit_shots(_coil_products(trains, profiles, maps_from))[1]


def _coil_products(trains: EchoTrains, profiles: NDArray, calibration: NDArray) -> NDArray:
    from nccflow.recon import odd_even_products  # Here, as it loads the compiler.

    coils, width, height = calibration.shape
    lines = np.zeros((trains.n_shots, width, coils, height), np.complex64)
    sides = np.zeros((trains.n_shots, height), int)
    lines[trains.shot, :, :, trains.row] = profiles.swapaxes(1, 2)
    sides[trains.shot, trains.row] = np.where(trains.lines["reversed"], -1, 1)
    return odd_even_products(lines, sides, calibration)
