"""Which image each readout belongs to, and the refusal of what would not give a correct image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nccflow.core import warn
from nccflow.io.kspace._readouts import USER_COUNTERS, Encoding, Readouts

_VOLUME_COUNTERS = ("repetition", "set", "phase", "contrast")
_MOST_BANDS = 12  # Slices excited at once. A file with a smaller share of its slices is an extract.
_IN_TIME = 0.75  # If this share of the readouts changes direction, they are in order of time.
_SPLIT = "put each in a file of its own"  # The remedy that several refusals share.


@dataclass(frozen=True, eq=False)
class Layout:
    """The `lines` that make the images, with the `volume` of each; and what goes with them.

    `reference` is a calibration scan whose lines are not part of the images, and may be empty.
    `all_readouts` also has the navigators, in the order in which everything was measured.
    """

    encoding: Encoding
    lines: Readouts
    volume: NDArray[np.intp]
    reference: Readouts
    all_readouts: Readouts
    is_epi: bool

    @property
    def n_volumes(self) -> int:
        return int(self.volume.max()) + 1

    @property
    def is_cartesian(self) -> bool:
        return self.is_epi or self.encoding.trajectory == "cartesian"


def sort_readouts(readouts: Readouts, has_table: bool) -> Layout:
    """With `has_table`, the user has a gradient table, so this is a diffusion scan."""
    readouts = readouts.where(readouts["imaging"] | readouts["calibration"] | readouts["navigator"])
    measured = readouts.where(~readouts["navigator"])
    imaging = measured.where(measured["imaging"])
    encoding = _check(measured, imaging)
    is_epi = _is_epi(imaging, encoding)
    if is_epi and encoding.grid[0] > encoding.encoded[0] and _has_whole_echoes(imaging):
        encoding = encoding.as_measured()  # Fitting ramp samples on a finer grid amplifies noise.
    encoding = with_oversampling(encoding, imaging)
    counters = _volume_counters(imaging, is_epi, has_table or readouts.protocol.diffusion)
    if is_epi and (start := _incomplete_shot(imaging, counters)) is not None:
        warn(
            "The scan was stopped within an echo train, whose lines are left out; "
            "do not use the last image."
        )
        return sort_readouts(readouts.where(readouts["address"] < start), has_table)
    volume = _number(imaging, counters)
    reference = measured.where(measured["calibration"])
    if not is_epi and encoding.trajectory != "cartesian":
        return Layout(encoding, imaging, volume, reference.where(np.s_[:0]), readouts, False)

    # Calibration lines from within the scan have its contrast and phase, and serve the image too.
    joint = _number(measured, counters)
    embedded = not (encoding.separate_calibration or np.ptp(measured["space"]))
    embedded &= joint.max() == volume.max() and not _has_repeats(measured, joint)
    if is_epi:
        embedded &= bool(_whole_trains(measured, joint).all())
        _check_trains(*((measured, joint) if embedded else (imaging, volume)), encoding)
    _refuse_repeats(imaging, volume)
    if embedded:
        return Layout(encoding, measured, joint, reference.where(np.s_[:0]), readouts, is_epi)
    if len(reference):  # Of several, the first; only gradient echoes may be averaged.
        counters = [x for x in counters if x != "average" or reference["reversed"].any()]
        reference = reference.where(_number(reference, counters) == 0)
    return Layout(encoding, imaging, volume, reference, readouts, is_epi)


def _check(measured: Readouts, imaging: Readouts) -> Encoding:
    """Return the encoding of the images."""
    refusal, encodings = measured.refusal, measured.protocol.encodings
    if not len(imaging):
        raise refusal("holds no imaging readouts", "give the file of the scan itself")
    if np.ptp(imaging["space"]):
        raise refusal("holds images in several encoding spaces", _SPLIT)
    if measured["space"].max() >= len(encodings):
        raise refusal("refers to an encoding space that its header lacks", "convert it again")
    encoding = encodings[imaging["space"][0]]
    if encoding.multiband > 1:
        raise _multiband(measured)
    if np.ptp(measured["channels"]):
        raise refusal("holds readouts with different numbers of channels", _SPLIT)
    if encoding.ndim == 3 and np.ptp(imaging["slice"]):
        raise refusal("holds several 3-D slabs", _SPLIT)
    return encoding


def _has_whole_echoes(lines: Readouts) -> bool:
    """Return whether the origin of k-space is in the middle of each line, or is not stated."""
    return bool(np.all((lines["centre"] == 0) | (abs(lines["centre"] - lines["length"] // 2) <= 1)))


def with_oversampling(encoding: Encoding, lines: Readouts) -> Encoding:
    """Allow for a header that leaves the twofold oversampling out of its encoded space."""
    is_stated = encoding.grid[0] > encoding.matrix[0]
    if encoding.trajectory in ("cartesian", "epi") and not is_stated:
        width = int(np.max(lines["stop"] - lines["first"]))
        reach = 2 * int(np.max(lines["stop"] - lines["centre"]))
        if width > encoding.grid[0] and (lines["centre"].all() or width == 2 * encoding.grid[0]):
            return encoding.widened(2) if max(width, reach) > 1.5 * encoding.grid[0] else encoding
    return encoding


def _multiband(readouts: Readouts) -> Exception:
    return readouts.refusal(
        "holds multiband (simultaneous multi-slice) data", "separate the slices first"
    )


def _is_epi(imaging: Readouts, encoding: Encoding) -> bool:
    """Bipolar echoes of a gradient-echo scan are reversed too, but each is an image of its own."""
    backwards = imaging["reversed"]
    if encoding.trajectory == "epi" and not backwards.any():
        raise imaging.refusal(
            "holds raw EPI in which no line is flagged as reversed",
            "flag them, or call the trajectory cartesian if its lines are already corrected",
        )
    if encoding.trajectory not in ("cartesian", "epi") and backwards.any():
        raise imaging.refusal(
            f"holds reversed readouts on a {encoding.trajectory} trajectory",
            "correct their delays first, and clear their flags",
        )
    echoes = imaging["contrast"]
    return encoding.trajectory == "epi" or bool(
        np.isin(echoes[backwards], echoes[~backwards]).any()
    )


def _volume_counters(imaging: Readouts, is_epi: bool, is_diffusion: bool) -> list[str]:
    """Return the counters that tell volumes apart, the slowest first.

    Each shot of EPI, and each diffusion-weighted shot, has a phase of its own. So shots cannot
    be merged: averages stay volumes of their own, and segments are refused.
    """
    if not (is_epi or is_diffusion):
        return list(_VOLUME_COUNTERS)
    counter = imaging.protocol.diffusion_counter
    # Siemens counts the two directions of an echo train as segments.
    sides = (imaging["reversed"] == side for side in (False, True))
    segments = [imaging["segment"][side] for side in sides] if is_epi else [imaging["segment"]]
    if counter != "segment" and any(len(np.unique(values)) > 1 for values in segments):
        raise _multishot(imaging, is_diffusion)
    counters = ["average", *_VOLUME_COUNTERS]
    if counter is None:
        return counters
    if counter not in (*counters, "segment", *USER_COUNTERS):
        raise imaging.refusal(f"has the unknown diffusionDimension {counter!r}", "repair it")
    return [name for name in counters if name != counter] + [counter]


def _incomplete_shot(imaging: Readouts, counters: Sequence[str]) -> int | None:
    """Return the address at which the last shot starts, if it is shorter than all the others."""
    shot = _number(imaging, [*counters, "slice"])
    lengths = np.bincount(shot)
    if len(lengths) > 1 and lengths[shot[-1]] < np.delete(lengths, shot[-1]).min():
        return int(imaging["address"][shot == shot[-1]].min())
    return None


def _multishot(readouts: Readouts, is_diffusion: bool) -> Exception:
    return readouts.refusal(
        f"holds multi-shot {'diffusion data' if is_diffusion else 'EPI'}, "
        "whose shots differ in phase",
        "correct their phases and merge the segments first",
    )


def _number(readouts: Readouts, counters: Sequence[str]) -> NDArray[np.intp]:
    """Number the distinct values of `counters` in order, and return each readout's number."""
    numbers = np.zeros(len(readouts), np.intp)
    for name in counters:
        values = readouts[name]
        numbers = np.unique(numbers * (int(values.max()) + 1) + values, return_inverse=True)[1]
    return numbers


def _whole_trains(lines: Readouts, volume: NDArray) -> NDArray[np.bool_]:
    """Return for each image whether it is one echo train.

    Its neighbouring lines then have opposite directions, and follow each other in time.
    """
    slice_and_volume = _number(lines, ["slice"]) * (volume.max() + 1) + volume
    _, image = np.unique(slice_and_volume, return_inverse=True)

    def count(order: NDArray, steps: NDArray) -> NDArray:
        """Count for each image the `steps` between its lines, when those are in `order`."""
        return np.bincount(image[order][1:], steps & (np.diff(image[order]) == 0), image.max() + 1)

    in_space, in_time = np.lexsort((lines["line"], image)), np.argsort(image, kind="stable")
    n_steps = np.bincount(image) - 1
    is_next = np.diff(lines["reversed"][in_space]) & (np.diff(lines["line"][in_space]) > 0)
    rises = count(in_time, np.diff(lines["line"][in_time]) > 0)
    is_timed = count(in_time, np.diff(lines["reversed"][in_time])) > _IN_TIME * n_steps
    is_one_sweep = (rises == 0) | (rises == n_steps) | ~is_timed
    return (count(in_space, is_next) == n_steps) & is_one_sweep


def _check_trains(lines: Readouts, volume: NDArray, encoding: Encoding) -> None:
    """Refuse EPI unless each image is one slice, read in one echo train."""
    if encoding.ndim == 3:
        raise lines.refusal("holds 3-D EPI, which takes several shots", "give a 2-D scan")
    if _lacks_slices(lines, volume, encoding):
        raise _multiband(lines)
    _refuse_repeats(lines, volume)
    whole = _whole_trains(lines, volume)
    if whole.mean() <= 1 / 2:
        raise _multishot(lines, lines.protocol.diffusion)
    if not whole.all():
        raise lines.refusal(
            f"has lines missing or out of order in {np.sum(~whole)} of its {len(whole)} shots",
            "convert it again",
        )
    if any(np.ptp(lines[name]) for name in ("length", "first", "stop")):
        raise lines.refusal("holds EPI lines of different lengths", _SPLIT)


def _lacks_slices(lines: Readouts, volume: NDArray, encoding: Encoding) -> bool:
    """Return whether each shot stands for a group of slices, as in undeclared multiband data.

    Its first volume may be a reference with every slice. A scan that was stopped early differs,
    as only its last volume is short.
    """
    counts = np.bincount(np.unique(np.stack([volume, lines["slice"]]), axis=1)[0])
    planned = max(counts.max(), lines.protocol.siemens * (encoding.n_slices or 0))
    shots = counts[-2:].max()
    return bool(planned % shots == 0 and 1 < planned // shots <= _MOST_BANDS)


def _has_repeats(lines: Readouts, volume: NDArray) -> bool:
    places = _number(lines, ("slice", "average", "line", "partition"))
    return len(np.unique(places * (volume.max() + 1) + volume)) < len(lines)


def _refuse_repeats(lines: Readouts, volume: NDArray) -> None:
    if _has_repeats(lines, volume):
        raise lines.refusal(
            "measures a line twice with no counter to tell the two apart",
            "number its volumes with repetition, set, phase or contrast",
        )
