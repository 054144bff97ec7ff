"""Measured field maps of each kind that BIDS defines, read as Hz."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike, beside
from nccflow.correction import FieldMap
from nccflow.io._images import ImageFile, load_on_grid, open_image
from nccflow.io._sidecars import read_sidecar

# The Hz in each unit of a direct map. The last is the proton's gyromagnetic ratio.
_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577478e6, "tesla": 42.577478e6}
_LONGEST_ECHO = 0.2  # In seconds. A larger number was meant as milliseconds.
_SIEMENS_TURN = 8192  # Its signed phase runs from -4096 to 4094.
_JUMP = 0.9  # Of the range of a map. Neighbours differ by more only where it wraps around.


@dataclass(frozen=True)
class MeasuredField:
    """The files of a field map, whose values have not been read."""

    images: list[ImageFile]
    """A direct map, a phase difference, or the phases of two echoes."""
    magnitude: ImageFile | None
    scale: float
    """The Hz in one unit of a direct map, or in one radian."""
    is_phase: bool

    @property
    def names(self) -> list[str]:
        return [image.path.name for image in (*self.images, self.magnitude) if image is not None]

    def read(self) -> FieldMap:
        grid, magnitude = self.images[0].grid, None
        maps = [load_on_grid(image.path, grid)[..., 0] for image in self.images]
        if self.magnitude is not None:
            magnitude = np.abs(load_on_grid(self.magnitude.path, grid)[..., 0])
            magnitude = np.nan_to_num(magnitude, posinf=0)
        for image, values in zip(self.images, maps, strict=True):
            values[~np.isfinite(values)] = 0
            if not np.ptp(values) > 0:
                raise InputError(f"{image.path} holds only one value; check the file.")
        if not self.is_phase:
            hertz = maps[0] * np.float64(self.scale)
            return FieldMap(hertz, grid.affine, magnitude, _period(hertz))
        phases = [_radians(x, read_sidecar(y.path)) for x, y in zip(maps, self.images, strict=True)]
        difference = phases[1] - phases[0] if len(phases) == 2 else phases[0]
        return FieldMap(
            difference * self.scale, grid.affine, magnitude, 2 * np.pi * abs(self.scale)
        )


def open_field_map(paths: Sequence[PathLike], magnitude: PathLike | None) -> MeasuredField:
    """Tell the kind of a field map from its sidecars, and refuse one that lacks a key."""
    if not paths:
        raise InputError("A magnitude alone is no field map; give the map itself too.")
    if len(paths) > 2:
        raise InputError(
            f"There are {len(paths)} images for the field map; give one map, one phase "
            "difference, or the phases of two echoes."
        )
    images = list(map(open_image, paths))
    for image in images:
        if image.n_volumes > 1 or image.is_complex:
            raise InputError(
                f"{image.path} is not one real 3-D image, as a field map is; put each phase in a "
                "file of its own, and do not give reversed images as a map."
            )
    first, sidecar = images[0], read_sidecar(paths[0])
    found = MeasuredField(images, None if magnitude is None else open_image(magnitude), 1.0, True)
    stem, units = beside(first.path, "").name, str(sidecar.get("Units")).lower()
    if len(images) == 2:
        times = [_echo_time(image, "EchoTime") for image in images]
    elif stem.endswith(("phase1", "phase2")):
        raise InputError(
            f"{first.path.name} is the phase of one echo; give the phases of both as the field map."
        )
    elif units in _HERTZ:
        return replace(found, scale=_HERTZ[units], is_phase=False)
    elif stem.endswith("phasediff") or sidecar.keys() & {"EchoTime1", "EchoTime2"}:
        times = [_echo_time(first, key) for key in ("EchoTime1", "EchoTime2")]
    else:
        raise InputError(
            f"The field map {first.path.name} has no known Units; in "
            f"{beside(first.path, '.json').name}, set Units to Hz, rad/s or T, or for a phase "
            "difference give EchoTime1 and EchoTime2."
        )
    if times[0] == times[1]:
        raise InputError(
            f"Both echo times of the field map {first.path.name} are {times[0]:g} s; correct "
            f"{'EchoTime' if len(images) == 2 else 'EchoTime1 and EchoTime2'}."
        )
    return replace(found, scale=1 / (2 * np.pi * (times[1] - times[0])))


def _echo_time(image: ImageFile, key: str) -> float:
    time = read_sidecar(image.path).get(key)
    if not (isinstance(time, int | float) and 0 <= time < _LONGEST_ECHO):
        stated = f"no {key}" if time is None else f"{key} {time!r}"
        raise InputError(
            f"The field map {image.path.name} has {stated}; "
            f"give it in seconds in {beside(image.path, '.json').name}."
        )
    return time


def _radians(phase: NDArray, sidecar: Mapping[str, Any]) -> NDArray[np.float64]:
    """A scanner's whole numbers span one turn, whatever the sidecar calls them."""
    phase, units = phase.astype(float), sidecar.get("Units")
    low, high = phase.min(), phase.max()
    is_whole = np.array_equal(phase, phase.round())
    if high - low < 2.1 * np.pi or (units == "rad" and not is_whole):
        return phase
    if low < 0 and is_whole and str(sidecar.get("Manufacturer")).lower().startswith("siemens"):
        return phase * 2 * np.pi / _SIEMENS_TURN  # A masked image need not reach both ends.
    return (phase - (low + high) / 2) * 2 * np.pi / (high - low)


def _period(hertz: NDArray) -> float | None:
    """Philips and GE scanners write maps in Hz that are still wrapped."""
    span, values = float(np.ptp(hertz)), np.where(hertz == 0, np.nan, hertz)
    is_wrapped = any((np.abs(np.diff(values, axis=k)) > _JUMP * span).any() for k in range(3))
    return span if is_wrapped else None
