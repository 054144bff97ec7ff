"""A diffusion series with all that belongs to it, checked for consistency before it is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from nccflow.core import (
    B0_THRESHOLD,
    INSPECTION,
    NEGATIVE,
    RUN_NAME,
    SLICE_SIGNAL,
    VOLUME_SCALES,
    InputError,
    PathLike,
    beside,
    note,
    warn,
)
from nccflow.core.shells import subtable
from nccflow.io._gradients import ExactTable, convert_frame, find_gradients, read_gradients
from nccflow.io._images import Grid, ImageFile, load_mask, load_on_grid, open_image
from nccflow.io._sidecars import read_floor, read_sidecar

_OWN_ENTRIES = {
    *("B0Threshold", "MedianNCoils", "MedianSigma", "Model", "NoiseFloor", "SNR"),
    *("GeneratedBy", "Settings", "SidecarVersion", "Sources", "Warnings", "Notes"),
    *(RUN_NAME, SLICE_SIGNAL, VOLUME_SCALES),
    # MRtrix3 would prefer this table to the files beside a result, which may be rotated or shorter.
    "dw_scheme",
}


@dataclass(frozen=True, eq=False)
class Series:
    """An image, its gradient table in the voxel frame, its mask and its sidecar."""

    image: ImageFile
    gtab: GradientTable | None
    mask: NDArray[np.bool_] | None
    sidecar: dict[str, Any]
    floor: str

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def is_raw(self) -> bool:
        """Whether the values still follow the NCC distribution, as far as the file says."""
        return self.floor == "present"

    @cached_property
    def data(self) -> NDArray:
        """The (x, y, z, volumes) values, read on first use."""
        data = self.image.read()
        if self.is_raw and not self.image.is_complex and _has_negatives(data):
            warn(NEGATIVE)
        return data

    @property
    def acquisition(self) -> dict[str, Any]:
        """The entries of the sidecar that describe the scan, which a derived series inherits."""
        entries = {key: value for key, value in self.sidecar.items() if key not in _OWN_ENTRIES}
        if "Notes" in self.sidecar and "SidecarVersion" not in self.sidecar:  # They are the lab's.
            entries["AcquisitionNotes"] = self.sidecar["Notes"]
        return entries

    @property
    def former_noise(self) -> dict[str, Any]:
        """The entries of the sidecar for the noise that a denoised series had."""
        keys = ("MedianSigma", "MedianNCoils") if self.floor == "removed" else ()
        return {key: self.sidecar[key] for key in keys if key in self.sidecar}

    @property
    def slice_axis(self) -> int | None:
        """The axis across the slices, if the sidecar or the header names it."""
        named = str(self.sidecar.get("SliceEncodingDirection")).rstrip("-")
        return "ijk".index(named) if named in ("i", "j", "k") else self.image.slice_axis

    @property
    def inspection(self) -> dict[str, Any]:
        """The record of the inspection of this series, or of the one that it was made from."""
        record = self.sidecar.get(INSPECTION)
        return record if isinstance(record, dict) and "LeftOut" in record else {}

    @property
    def numbers(self) -> NDArray[np.intp]:
        """The place of each volume in the series as it was given, before any were left out."""
        count = self.image.n_volumes if self.gtab is None else len(self.gtab.bvals)
        record = self.inspection
        kept = np.setdiff1d(np.arange(record.get("Volumes", 0)), record.get("LeftOut", []))
        is_current = len(kept) == count or (self.gtab is None and record.get("Volumes") == count)
        return kept if is_current else np.arange(count)

    def select(self, volumes: Sequence[int], sidecar: dict[str, Any]) -> "Series":
        """Return the series of some `volumes`, whose values are then read; `image` stays whole."""
        data, gtab = self.data, self.gtab
        if len(volumes) < data.shape[3]:
            if isinstance(rows := sidecar.get("pe_scheme"), list) and len(rows) == data.shape[3]:
                sidecar = {**sidecar, "pe_scheme": [rows[volume] for volume in volumes]}
            data = data.T[volumes].T
            gtab = None if gtab is None else subtable(gtab, np.array(volumes))
        chosen = replace(self, gtab=gtab, sidecar=sidecar)
        vars(chosen)["data"] = data
        return chosen

    def marked(self, floor: str) -> "Series":
        """Return the series with another state of its floor, and any values that were read."""
        marked = replace(self, floor=floor)
        vars(marked).update({key: x for key, x in vars(self).items() if key == "data"})
        return marked

    def like_file(self, values: NDArray) -> NDArray:
        """Return (x, y, z, volumes) `values` as 3-D if the image is a single volume."""
        return values[..., 0] if values.shape[3] == 1 else values

    def gradients(self, frame: str = "voxel") -> GradientTable:
        """Return the table in the "voxel", "fsl" or "world" frame, or refuse if there is none."""
        if self.gtab is None:
            path = self.image.path
            raise InputError(
                f"{path} has no gradient table; put {beside(path, '.bval').name} and "
                f"{beside(path, '.bvec').name} beside it, or give the bval and bvec or grad files."
            )
        return convert_frame(self.gtab, self.grid.affine, "voxel", frame)


def open_series(
    path: PathLike,
    *,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    grad: PathLike | None = None,
    mask: PathLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
    bvec_norm: str = "check",
) -> Series:
    """Check a series against its gradient files, which are sought beside it, and its mask."""
    image = open_image(path)
    gtab = None
    if files := find_gradients(path, bval, bvec, grad):
        gtab = read_gradients(
            *files,
            affine=image.grid.affine,
            b0_threshold=b0_threshold,
            bvec_norm=bvec_norm,
            n_volumes=image.n_volumes,
        )
    sidecar = read_sidecar(path)
    selected = None if mask is None else load_mask(mask, image.grid)
    return Series(image, gtab, selected, sidecar, read_floor(image, sidecar))


def joined_table(runs: Sequence[Series]) -> GradientTable:
    """Return the tables of runs end to end, in the voxel frame of the first; none means b=0."""
    threshold = next((x for x in runs if x.gtab is not None), runs[0]).gradients().b0_threshold
    tables = [
        ExactTable(np.zeros(run.image.n_volumes), np.zeros((run.image.n_volumes, 3)), threshold)
        if run.gtab is None
        else run.gradients("world")
        for run in runs
    ]
    bvals, bvecs = (np.concatenate([getattr(x, key) for x in tables]) for key in ("bvals", "bvecs"))
    world = ExactTable(bvals, bvecs, threshold)
    return convert_frame(world, runs[0].grid.affine, "world", "voxel")


def load_phase(path: PathLike, series: Series) -> NDArray[np.float32]:
    """Read the phase of a series in radians; scanner units are taken to span one full turn."""
    phase = load_on_grid(path, series.grid)
    count = series.inspection.get("Volumes", series.image.n_volumes)
    if np.iscomplexobj(phase) or phase.shape[3] != count:
        raise InputError(
            f"{path} has {phase.shape[3]} {phase.dtype} volumes but the series has "
            f"{count}; give one real phase image for each magnitude image."
        )
    if len(series.numbers) < count:
        phase = phase.T[series.numbers].T
    phase = np.nan_to_num(phase, copy=False, posinf=0, neginf=0)
    span, units = float(np.ptp(phase)), read_sidecar(path).get("Units")
    is_wide = span > 2.1 * np.pi
    if is_wide and units == "rad" and np.array_equal(phase, phase.round()):
        note("The phase is said to be in radians but holds whole numbers; it is rescaled.")
        units = "arbitrary"
    if (span > 0 and units == "arbitrary") or (is_wide and units != "rad"):
        phase *= 2 * np.pi / span
    return phase


def _has_negatives(data: NDArray) -> bool:
    if np.fmin.reduce(data, axis=None) >= 0:
        return False
    return any(((volume < 0) & np.isfinite(volume)).any() for volume in data.T)
