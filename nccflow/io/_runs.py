"""Series on disk as the runs that the correction works on."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.core import (
    B0_THRESHOLD,
    CORRECTION,
    FROM_MAP,
    FROM_PAIR,
    FROM_UNDISTORTED,
    DataWarning,
    InputError,
    PathLike,
    beside,
    listed,
    muted_warnings,
    note,
    stem_of,
    warn,
)
from nccflow.core.shells import subtable
from nccflow.correction import LEAST_VOLUMES, Run, choose_pair
from nccflow.io._encoding import Encoding, differ_in_shim, owners, read_encodings, settle_encodings
from nccflow.io._fieldmaps import MeasuredField, open_field_map
from nccflow.io._files import is_among
from nccflow.io._gradients import find_gradients
from nccflow.io._images import open_image
from nccflow.io._series import Series, open_series
from nccflow.io._sidecars import read_sidecar
from nccflow.io._text import read_table

_SAME_ECHO = 0.001  # In seconds. It changes the signal of tissue by about 1%.
_LOW_B = 100  # BIDS lets an image for the field be weighted by less than this.
_BRIGHT, _DARKER = 95, 0.6  # At b=500, this percentile of an image is under this share of b=0's.
_UNWEIGHTED = 0.8  # Of the brightest volume's mean. At b=200 a brain has less than this left.


@dataclass(frozen=True)
class Acquired:
    """Runs, the reversed images for their field, and the encoding of each, in that order."""

    runs: list[Series]
    reverse: list[Series]
    encodings: list[Encoding]
    measured: MeasuredField | None = None
    """The map from which the field is to come."""
    origin: dict[str, Any] = field(default_factory=dict)
    """The entries of the field's sidecar that say what it comes from; empty without a field."""

    @property
    def parts(self) -> list[tuple[Series, Encoding]]:
        """Each encoding with its series. A file of both directions comes once for each."""
        files = [*self.runs, *self.reverse]
        return [(files[n], x) for n, x in zip(owners(self.encodings), self.encodings, strict=True)]

    def read_runs(self) -> list[Run]:
        return [as_run(series, encoding) for series, encoding in self.parts if series in self.runs]

    def read_reverse(self) -> list[Run]:
        """Return the reversed images without dark volumes that pass for b=0.

        Those are empty ones, or the weighted volumes of a series that came without its table.
        """
        found = []
        for series, encoding in (x for x in self.parts if x[0] in self.reverse):
            run = as_run(series, encoding, _magnitude(series.image.read()))
            means, is_b0 = _means(run.data), run.bvals == 0
            kept = np.flatnonzero(~is_b0 | (means >= _UNWEIGHTED * means[is_b0].max(initial=0)))
            if len(kept) < len(means):
                gtab = None if run.gtab is None else subtable(run.gtab, kept)
                run = replace(run, data=run.data.T[kept].T, gtab=gtab)
            found.append(run)
        return found


def _means(data: NDArray) -> NDArray:
    return np.array([np.nan_to_num(volume, posinf=0).mean() for volume in data.T])


def _check_unweighted(series: Series, runs: Sequence[Series]) -> None:
    """A run without a table counts as b=0, so its volumes must look like that."""
    model = next((x for x in runs if x.gtab is not None and x.gtab.b0s_mask.any()), None)
    data = _magnitude(series.image.read())
    means = _means(data)
    if len(means) > 1 and (model is None or means.min() < _UNWEIGHTED * means.max()):
        series.gradients()
    if model is not None:
        b0 = _magnitude(model.image.read()[..., model.gradients().b0s_mask.argmax()])
        ours, theirs = (np.nanpercentile(x, _BRIGHT) for x in (data[..., 0], b0))
        if ours < _DARKER * theirs:
            warn(
                f"{stem_of(series.image.path)} has no gradient table and counts as b=0, but is "
                "much darker than the other b=0 images; if it is weighted, put its table beside it."
            )


def check_joinable(runs: Sequence[Series]) -> None:
    """Refuse a run that is given twice or needs a table, and warn of a change of contrast."""
    paths = [run.image.path for run in runs]
    for number, path in enumerate(paths):
        if is_among(path, paths[:number]):
            raise InputError(f"{path} is given twice; join different runs.")
    for run in (run for run in runs if run.gtab is None and len(runs) > 1):
        _check_unweighted(run, runs)
    echoes = [x for run in runs if isinstance(x := run.sidecar.get("EchoTime"), float)]
    if echoes and max(echoes) - min(echoes) > _SAME_ECHO:
        warn(
            f"The echo times of the runs differ ({min(echoes):g} to {max(echoes):g} s), and so "
            "does their contrast, which biases a fit across them; process each run alone."
        )


def open_acquired(
    runs: Sequence[Series],
    *,
    reverse_files: Sequence[PathLike] | None = None,
    fieldmap_files: Sequence[PathLike] | None = None,
    magnitude_file: PathLike | None = None,
    prefer_pair: bool = True,
    phase_encoding: Sequence[str] | None = None,
    readout_time: Sequence[float] | None = None,
    b0_thres: float = B0_THRESHOLD,
) -> Acquired:
    """Settle how each image was encoded, and refuse what cannot be corrected; no value is read."""
    reverse = [_open_reverse(path, b0_thres) for path in reverse_files or ()]
    for series in (*runs, *reverse):
        if CORRECTION in series.sidecar:
            raise InputError(
                f"{series.image.path.name} is already corrected; give the series that it was made "
                "from, or leave out the correction."
            )
    if len(runs) == 1 and runs[0].image.n_volumes > 1:
        runs[0].gradients()  # Without its table, every volume would count as b=0.
    by_volume = _by_volume(runs, phase_encoding)
    own = [
        x
        for n, run in enumerate(runs)
        for x in _encodings(run, by_volume[n] if by_volume else None)
    ]
    others = [x for series in reverse for x in _encodings(series, None)]
    encodings = settle_encodings(own, others, None if by_volume else phase_encoding, readout_time)
    found, names = Acquired(list(runs), reverse, encodings), [x.path.name for x in encodings]
    blank = [
        as_run(x, encoding, np.broadcast_to(np.float32(0), (*x.grid.shape, x.image.n_volumes)))
        for x, encoding in found.parts
    ]
    if len(own) > len(runs) + 1 and any(
        0 < np.count_nonzero(run.bvals) < LEAST_VOLUMES for run in blank[: len(own)]
    ):
        raise InputError(
            "The phase encoding (pe_scheme or --pe-dir) changes every few volumes, and each "
            "stretch is corrected as a run; sort the volumes by their direction."
        )
    if len(own) == 1 and others and all(run.bvals.all() for run in blank[1:]):
        raise InputError(
            f"The field needs a b=0 image, and {names[1]} has none; give another image, or raise "
            "b0_thres (--b0-thres) above its lowest b-value."
        )
    if len(runs) > 1 and not all(x.sign for x in encodings):
        note(
            "The runs are treated as if they shared their phase-encoding direction, which is "
            "not known."
        )
    pair = choose_pair(blank[: len(own)], blank[len(own) :])
    if (fieldmap_files or magnitude_file) and not (pair and prefer_pair):
        measured = open_field_map(fieldmap_files or (), magnitude_file)
        _require_encodings(encodings[: len(own)])
        found = replace(found, measured=measured)
        kind, sources = FROM_MAP, [*measured.names, names[0]]
    elif pair:
        if fieldmap_files:
            note(unused_field_map(fieldmap_files))
        kind = FROM_UNDISTORTED if pair[1].readout_time == 0 else FROM_PAIR
        sources = [names[blank.index(run)] for run in (*pair, blank[0])]
    else:
        return found
    maps = [read_sidecar(x.path) for x in found.measured.images] if found.measured else []
    sidecars = [*(x.sidecar for x in (*runs, *reverse)), *maps]
    if any(differ_in_shim(runs[0].sidecar, x) for x in sidecars):
        warn(
            "The scanner was shimmed again between the images (ShimSetting), which changes the "
            "field, so some distortion remains; check the corrected series."
        )
    origin = {"EstimatedFrom": kind, "Sources": list(dict.fromkeys(sources))}
    is_assumed = not (own[0].readout_time or own[0].times_by_axis or readout_time)
    return replace(found, origin={**origin, "TotalReadoutTimeAssumed": is_assumed})


def unused_field_map(paths: Sequence[PathLike]) -> str:
    return (
        f"The field map in {listed(Path(x).name for x in paths)} was not used, because the images "
        "with opposite phase encoding give a better field."
    )


def _require_encodings(encodings: Sequence[Encoding]) -> None:
    """Unlike a pair of images, a map in Hz does not show how far or which way the series moved."""
    for x in encodings:
        if not (x.sign and x.readout_time):
            key, option = (
                ("TotalReadoutTime", "readout_time (--readout-time)")
                if x.sign
                else ("PhaseEncodingDirection", "phase_encoding (--pe-dir)")
            )
            raise InputError(
                f"A field map needs the {key} of {x.path.name}; add it to the sidecar, or give "
                f"{option}."
            )


def _by_volume(runs: Sequence[Series], directions: Sequence[str] | None) -> list[list[str]] | None:
    """Share out directions that are given for each volume, counted as in the user's files."""
    counts = [run.inspection.get("Volumes", run.image.n_volumes) for run in runs]
    if not directions or len(directions) != sum(counts) or len(directions) == len(runs):
        return None
    starts = zip(np.cumsum([0, *counts]), runs, strict=False)
    return [[directions[start + n] for n in run.numbers] for start, run in starts]


def _encodings(series: Series, directions: Sequence[str] | None) -> list[Encoding]:
    shape = (*series.grid.shape, series.image.n_volumes)
    return read_encodings(series.image.path, series.sidecar, series.grid.affine, shape, directions)


def _open_reverse(path: PathLike, b0_thres: float) -> Series:
    """Its b=0 volumes are enough, so an image may lack its directions, or its whole table."""
    bare = Series(open_image(path), None, None, read_sidecar(path), "present")
    if beside(path, ".bval").is_file() and not beside(path, ".bvec").is_file():
        return bare
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*trace images", DataWarning)  # They are not used.
        if not (files := find_gradients(path)):
            return bare
        # FSL's folders have one table, which is that of the series.
        if files[0].name == "bvals" and read_table(files[0]).values.size != bare.image.n_volumes:
            return bare
        series = open_series(path, b0_threshold=b0_thres, bvec_norm="normalise")
        if b0_thres < (lowest := series.gradients().bvals.min()) < _LOW_B:
            return open_series(path, b0_threshold=lowest, bvec_norm="normalise")
        return series


def as_run(series: Series, encoding: Encoding, data: NDArray | None = None) -> Run:
    """Return the volumes of a series that have this `encoding`, as magnitudes or from `data`."""
    axis = 2 if series.slice_axis is None else series.slice_axis
    axis = series.inspection.get("SliceAxis", axis)
    with muted_warnings():  # Negative values matter only to the steps that model the noise.
        values = _magnitude(series.data) if data is None else data
    volumes, gtab = slice(encoding.start, encoding.stop), series.gtab
    if gtab is not None and (encoding.start or encoding.stop):
        gtab = subtable(gtab, np.arange(len(gtab.bvals))[volumes])
    return Run(
        values[..., volumes],
        gtab,
        series.grid.affine,
        phase_encoding=encoding.direction,
        readout_time=encoding.readout_time,
        slice_axis=axis,
        slice_times=_slice_times(series, axis),
    )


def _magnitude(data: NDArray) -> NDArray:
    return np.abs(data) if np.iscomplexobj(data) else data


def _slice_times(series: Series, axis: int) -> NDArray | None:
    times: Any = series.sidecar.get("SliceTiming")
    if times is None:
        return None
    is_list = isinstance(times, list) and all(isinstance(x, int | float) for x in times)
    if not is_list or len(times) != series.grid.shape[axis]:
        note("SliceTiming does not hold one number for each slice, and is ignored.")
        return None
    is_reversed = str(series.sidecar.get("SliceEncodingDirection")).endswith("-")
    return np.array(times[::-1] if is_reversed else times, float)
