"""The direction and the duration of phase encoding, from a sidecar, a file's name or a flag."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from nccflow.core import ANATOMICAL_ENCODINGS, InputError, listed, note, warn

_PARALLEL = 0.85  # The cosine between two axes that count as one: about 30°.
_LONGEST_READOUT = 1.0  # In seconds. A larger number was meant as milliseconds.
_SAME_TIME = 0.02  # Definitions of the readout time differ by one echo in a hundred or so.
_NAMED = re.compile(rf"(?:^|_)dir-({'|'.join(ANATOMICAL_ENCODINGS)})[_.]", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the image `path` was phase-encoded. What is not known is None, or a `sign` of 0."""

    path: Path
    affine: NDArray[np.float64]
    axis: int | None = None
    sign: int = 0
    readout_time: float | None = None
    """It is 0 for an undistorted image."""
    start: int = 0
    stop: int | None = None
    """These two bound the volumes that are meant, in a file of several directions."""
    times_by_axis: tuple[float, ...] = ()
    """The readout time that the echo spacing gives, for phase encoding along each axis."""

    def timed(self) -> "Encoding":
        """Return the encoding with the readout time that follows from its axis, if it had none."""
        if self.readout_time is not None or self.axis is None or not self.times_by_axis:
            return self
        return replace(self, readout_time=self.times_by_axis[self.axis])

    @property
    def direction(self) -> str | None:
        """As in BIDS, or such as "j?" if only the axis is known."""
        return None if self.axis is None else "ijk"[self.axis] + ("?", "", "-")[self.sign]

    @property
    def vector(self) -> NDArray[np.float64]:
        """The unit direction in the scanner's axes, or zeros."""
        column = self.affine[:3, self.axis or 0]
        return self.sign * column / np.linalg.norm(column)

    def opposes(self, other: "Encoding") -> bool:
        return bool(self.vector @ other.vector < -_PARALLEL)

    def follows(self, other: "Encoding") -> bool:
        return bool(self.vector @ other.vector > _PARALLEL)

    def towards(self, vector: NDArray) -> "Encoding":
        """Return the encoding along the image axis that is nearest to a `vector` of the scanner."""
        cosines = vector @ self.affine[:3, :3] / nib.affines.voxel_sizes(self.affine)
        axis = int(np.abs(cosines).argmax())
        return replace(self, axis=axis, sign=int(np.sign(cosines[axis])))

    def named(self, direction: str) -> "Encoding":
        """Return the encoding with a direction such as "j-", "j?" or "AP"."""
        if direction in ANATOMICAL_ENCODINGS:
            return self.towards(np.array(ANATOMICAL_ENCODINGS[direction]))
        sign = {"": 1, "-": -1, "?": 0}[direction[1:]]
        return replace(self, axis="ijk".index(direction[0]), sign=sign)


def read_encoding(
    path: Path, sidecar: Mapping[str, Any], affine: NDArray, shape: Sequence[int] = ()
) -> Encoding:
    """Return what the sidecar says. A name with `dir-AP` or the like gives a missing direction."""
    found = Encoding(path, affine, readout_time=_readout_time(path, sidecar))
    spacing = sidecar.get("EffectiveEchoSpacing")
    if isinstance(spacing, float) and 0 < spacing * max(shape, default=0) < _LONGEST_READOUT:
        found = replace(found, times_by_axis=tuple(spacing * (lines - 1) for lines in shape))
    for key in ("PhaseEncodingAxis", "PhaseEncodingDirection"):
        if (value := sidecar.get(key)) is None:
            continue
        if not re.fullmatch("[ijkxyz]-?", str(value)):
            raise InputError(
                f"The sidecar of {path.name} has {key} {value!r}; "
                "make it one of i, i-, j, j-, k and k-."
            )
        value = value.translate(str.maketrans("xyz", "ijk"))  # As early converters wrote it.
        found = found.named(value[0] + "?" if key == "PhaseEncodingAxis" else value)
    if not found.sign and (label := _NAMED.search(path.name)):
        named = found.named(label[1].upper())
        return named if found.axis in (None, named.axis) else found
    return found


def read_encodings(
    path: Path,
    sidecar: Mapping[str, Any],
    affine: NDArray,
    shape: Sequence[int],
    directions: Sequence[str] | None = None,
) -> list[Encoding]:
    """Return the encoding of each stretch of volumes that share one, in an image of 4-D `shape`.

    They are told apart by the `directions` of the volumes, or else by MRtrix3's `pe_scheme`.
    """
    whole = read_encoding(path, sidecar, affine, shape[:3])
    each = [whole] * shape[3]
    if (rows := sidecar.get("pe_scheme")) is not None and not (whole.sign and _is_one(rows)):
        if not (isinstance(rows, list) and len(rows) == shape[3] and all(map(_is_row, rows))):
            raise InputError(
                f"The pe_scheme of {path.name} does not have a row such as [0, -1, 0, 0.05] for "
                f"each of its {shape[3]} volumes; correct it, or take it out of the sidecar."
            )
        times = [_checked_time(path, x[3]) if x[3:] else whole.readout_time for x in rows]
        each = [
            replace(whole.towards(affine[:3, :3] @ row[:3]), readout_time=time)
            for row, time in zip(rows, times, strict=True)
        ]
    if directions:
        each = [x.named(direction) for x, direction in zip(each, directions, strict=True)]
    groups = [list(x) for _, x in groupby(each, lambda x: (x.direction, x.readout_time))]
    stops = list(accumulate(map(len, groups)))
    return [
        replace(group[0], start=stop - len(group), stop=None if stop == shape[3] else stop)
        for group, stop in zip(groups, stops, strict=True)
    ]


def has_several_encodings(sidecar: Mapping[str, Any]) -> bool:
    return not _is_one(sidecar.get("pe_scheme"))


def _is_one(rows: Any) -> bool:
    return not isinstance(rows, list) or all(row == rows[0] for row in rows)


def _is_row(row: Any) -> bool:
    is_numbers = isinstance(row, list) and all(isinstance(x, int | float) for x in row)
    return is_numbers and sorted(map(abs, row[:3])) == [0, 0, 1]


def owners(encodings: Sequence[Encoding]) -> list[int]:
    """Return the number of the file to which each stretch of volumes belongs."""
    return [count - 1 for count in accumulate(int(x.start == 0) for x in encodings)]


def _readout_time(path: Path, sidecar: Mapping[str, Any]) -> float | None:
    """dcm2niix writes only an estimate for Philips scanners."""
    time, spacing, lines = map(
        sidecar.get, ("TotalReadoutTime", "EffectiveEchoSpacing", "ReconMatrixPE")
    )
    if time is None and isinstance(spacing, float) and isinstance(lines, int):
        time = spacing * (lines - 1)
    time = sidecar.get("EstimatedTotalReadoutTime") if time is None else time
    return None if time is None else _checked_time(path, time)


def _checked_time(path: Path, time: Any) -> float:
    if not (isinstance(time, int | float) and 0 <= time < _LONGEST_READOUT):
        raise InputError(
            f"The sidecar of {path.name} gives a readout time of {time!r}; "
            "make TotalReadoutTime a number of seconds, such as 0.05."
        )
    return time


def differ_in_shim(sidecar: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    shims = [x.get("ShimSetting") for x in (sidecar, other)]
    return None not in shims and shims[0] != shims[1]


def settle_encodings(
    runs: Sequence[Encoding],
    reverse: Sequence[Encoding],
    directions: Sequence[str] | None = None,
    times: Sequence[float] | None = None,
) -> list[Encoding]:
    """Return the encodings of `runs` and then of `reverse`, completed from each other.

    `directions` and `times` hold one value for all runs or one for each, and overrule the sidecars.
    """
    # The direction of an undistorted image means nothing.
    runs, reverse = list(runs), [replace(x, sign=0) if x.readout_time == 0 else x for x in reverse]
    for n, direction in enumerate(_for_each(directions, runs, "directions (--pe-dir)")):
        found, runs[n] = runs[n], runs[n].named(direction)
        if found.axis not in (None, runs[n].axis) or found.sign * runs[n].sign < 0:
            warn(
                f"{found.path.name} is marked as phase-encoded along {found.direction}, "
                f"but {runs[n].direction} was given and is used. If the mark is right, the "
                "correction "
                "is wrong; leave out phase_encoding (--pe-dir)."
            )
    runs, reverse = [x.timed() for x in runs], [x.timed() for x in reverse]
    for n, time in enumerate(_for_each(times, runs, "readout times (--readout-time)")):
        stated, runs[n] = runs[n].readout_time, replace(runs[n], readout_time=time)
        if stated and abs(time / stated - 1) > _SAME_TIME:
            warn(
                f"{runs[n].path.name} is marked with a readout time of {stated:g} s, "
                f"but {time:g} s was given and is used. If the mark is right, the field is scaled "
                "wrongly; leave out readout_time (--readout-time)."
            )
        if stated and n == 0:  # Only the ratio of the two times shapes the corrected images.
            scaled = (x.readout_time and x.readout_time * time / stated for x in reverse)
            reverse = [replace(x, readout_time=t) for x, t in zip(reverse, scaled, strict=True)]
    for run in (run for run in runs if run.readout_time == 0):
        raise InputError(
            f"{run.path.name} has a readout time of 0, which marks an undistorted image; correct "
            "its TotalReadoutTime, or give it as the reversed image of a series."
        )
    if reverse and len(runs) == 1 and not runs[0].sign:
        runs[0] = _against(runs[0], reverse)
    for n, image in enumerate(reverse):
        opposite = image.towards(-runs[0].vector)
        if runs[0].sign and image.readout_time == 0:
            reverse[n] = opposite
        elif runs[0].sign and not image.sign and image.axis in (None, opposite.axis):
            reverse[n] = opposite
            note(
                f"{image.path.name} has no PhaseEncodingDirection, "
                "so it is taken to be opposite to the series."
            )
    every = [x.timed() for x in (*runs, *reverse)]
    known = [x.readout_time for x in every if x.readout_time]
    lacking = [x.path.name for x in every if x.readout_time is None]
    if known and lacking and not times and any(x.opposes(runs[0]) for x in every):
        warn(
            f"There is no TotalReadoutTime for {listed(lacking)}, so {known[0]:g} s is assumed. "
            "If the images differ in it, some distortion remains; add it to the sidecars."
        )
    usual = next(iter(known), None)
    return [replace(x, readout_time=usual) if x.readout_time is None else x for x in every]


def _for_each(values: Sequence | None, runs: Sequence[Encoding], what: str) -> list:
    files = owners(runs)
    count = files[-1] + 1
    if values and len(values) not in (1, count):
        raise InputError(
            f"There are {len(values)} {what} for {count} series; give one, or one for each."
        )
    return [values[n % len(values)] for n in files] if values else []


def _against(run: Encoding, reverse: Sequence[Encoding]) -> Encoding:
    """Give a direction to a run, of which only its being opposite to `reverse` is known."""
    signed = [x for x in reverse if x.sign]
    if signed:
        opposite = run.towards(-signed[0].vector)
        if not all(x.follows(signed[0]) for x in signed) or run.axis not in (None, opposite.axis):
            return run
        note(
            f"{run.path.name} has no PhaseEncodingDirection, "
            f"so it is taken to be opposite to {signed[0].path.name}."
        )
        return opposite
    if (image := next((x for x in (run, *reverse) if x.axis is not None), None)) is None:
        return run
    note(
        "Only the axis of phase encoding is known, so the sign of the field map is arbitrary; "
        "the corrected series does not depend on it."
    )
    return run.towards(replace(image, sign=1).vector)
