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
    DataWarning,
    InputError,
    PathLike,
    beside,
    listed,
    muted_warnings,
    note,
    warn,
)
from nccflow.core.shells import subtable
from nccflow.correction import Run, choose_pair
from nccflow.io._encoding import Encoding, differ_in_shim, read_encoding, settle_encodings
from nccflow.io._fieldmaps import MeasuredField, open_field_map
from nccflow.io._files import is_among
from nccflow.io._images import open_image
from nccflow.io._series import Series, open_series
from nccflow.io._sidecars import read_sidecar

_SAME_ECHO = 0.001  # In seconds. It changes the signal of tissue by about 1%.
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

    def read_runs(self) -> list[Run]:
        return [as_run(*x) for x in zip(self.runs, self.encodings, strict=False)]

    def read_reverse(self) -> list[Run]:
        """Return the reversed images without dark volumes that pass for b=0.

        Those are empty ones, or the weighted volumes of a series that came without its table.
        """
        found = []
        for series, encoding in zip(self.reverse, self.encodings[len(self.runs) :], strict=True):
            data, gtab = _magnitude(series.image.read()), series.gtab
            means = np.array([np.nan_to_num(volume, posinf=0).mean() for volume in data.T])
            is_b0 = np.ones(len(means), bool) if gtab is None else gtab.b0s_mask
            kept = np.flatnonzero(~is_b0 | (means >= _UNWEIGHTED * means[is_b0].max(initial=0)))
            if len(kept) < len(means):
                data, gtab = data.T[kept].T, None if gtab is None else subtable(gtab, kept)
            found.append(as_run(replace(series, gtab=gtab), encoding, data))
        return found


def check_joinable(runs: Sequence[Series]) -> None:
    """Refuse a run that is given twice, and warn of runs whose contrast differs."""
    paths = [run.image.path for run in runs]
    for number, path in enumerate(paths):
        if is_among(path, paths[:number]):
            raise InputError(f"{path} is given twice; join different runs.")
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
    for series in runs:
        if series.image.n_volumes > 1:
            series.gradients()  # Without its table, every volume would count as b=0.
    own, others = (
        [read_encoding(x.image.path, x.sidecar, x.grid.affine) for x in part]
        for part in (runs, reverse)
    )
    encodings = settle_encodings(own, others, phase_encoding, readout_time)
    blank = [
        as_run(x, encoding, np.broadcast_to(np.float32(0), (*x.grid.shape, x.image.n_volumes)))
        for x, encoding in zip((*runs, *reverse), encodings, strict=True)
    ]
    if len(runs) > 1 and not all(x.sign for x in encodings):
        note(
            "The runs are treated as if they shared their phase-encoding direction, which is "
            "not known."
        )
    pair = choose_pair(blank[: len(runs)], blank[len(runs) :])
    found, names = Acquired(list(runs), reverse, encodings), [x.path.name for x in encodings]
    if (fieldmap_files or magnitude_file) and not (pair and prefer_pair):
        measured = open_field_map(fieldmap_files or (), magnitude_file)
        _require_encodings(encodings[: len(runs)])
        found = replace(found, measured=measured)
        kind, sources = FROM_MAP, [*measured.names, names[0]]
    elif pair:
        if fieldmap_files:
            note(unused_field_map(fieldmap_files))
        kind = FROM_PAIR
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
    is_assumed = not (own[0].readout_time or readout_time)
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


def _open_reverse(path: PathLike, b0_thres: float) -> Series:
    """Its b=0 volumes are enough, so an image may lack its directions, or its whole table."""
    if beside(path, ".bval").is_file() and not beside(path, ".bvec").is_file():
        return Series(open_image(path), None, None, read_sidecar(path), "present")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*trace images", DataWarning)  # They are not used.
        return open_series(path, b0_threshold=b0_thres, bvec_norm="normalise")


def as_run(series: Series, encoding: Encoding, data: NDArray | None = None) -> Run:
    """Return the run of a series, with its magnitudes unless other `data` is given."""
    axis = 2 if series.slice_axis is None else series.slice_axis
    axis = series.inspection.get("SliceAxis", axis)
    with muted_warnings():  # Negative values matter only to the steps that model the noise.
        values = _magnitude(series.data) if data is None else data
    return Run(
        values,
        series.gtab,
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
