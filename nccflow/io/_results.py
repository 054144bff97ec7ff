"""The files that a run wrote, found by their suffix and read a volume at a time."""

from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from nccflow.core import CORRECTED, CORRECTED_MASK, CORRECTION, INSPECTION, MASK, PathLike, beside
from nccflow.io._images import Grid, open_image
from nccflow.io._series import Series
from nccflow.io._sidecars import read_sidecar
from nccflow.io._text import read_text
from nccflow.io._tsv import Cell, read_tsv

if TYPE_CHECKING:
    from nccflow.inspection import AxisCheck


class Results:
    """The images among `files`, whose names start with `stem`, and all of their sidecars."""

    series: Series
    """What they were made from, unless that is k-space."""
    axes: "AxisCheck | None" = None
    """The check of the gradient table, once the report has made it."""

    def __init__(self, files: Iterable[PathLike], stem: str, runs: Sequence[str] = ()) -> None:
        self.stem, files = stem, list(files)
        self.runs: list[Results] = [Results(files, run) for run in runs] or [self]
        """The results of each of the joined `runs`, or these alone."""
        self._paths = {
            beside(path, "").name.removeprefix(f"{stem}_"): path
            for path in map(Path, files)
            if path.suffix not in (".bval", ".bvec", ".json")
        }
        self.sidecars = {suffix: read_sidecar(path) for suffix, path in self._paths.items()}
        self._whole = self
        for run in self.runs:
            run._whole = self
        self.fitted_mask = CORRECTED_MASK if CORRECTED_MASK in self else MASK

    def __contains__(self, suffix: str) -> bool:
        return suffix in self._paths

    def faults(self, *kinds: str) -> list[tuple[int, int | None]] | None:
        """Return the volumes of a run, with any slice, that findings name; None if uninspected."""
        whole = self._whole
        own = self.sidecars.get(MASK, {}).get(INSPECTION, {})
        if "Findings" not in own:
            return None
        findings, numbers = own["Findings"], dict(enumerate(range(own["Volumes"])))
        if record := whole.sidecars.get(CORRECTED, {}).get(CORRECTION):
            start = sum(record["RunVolumes"][: whole.runs.index(self)])
            kept = [x for x in numbers if x not in own["LeftOut"]]
            findings, numbers = record.get("Findings", []), dict(enumerate(kept, start))
        places = (zip_longest(x["Volumes"], x["Slices"]) for x in findings if x["Kind"] in kinds)
        return list(dict.fromkeys((numbers[v], k) for v, k in chain(*places) if v in numbers))

    def grid(self, suffix: str) -> Grid:
        return open_image(self._paths[suffix]).grid

    def volume(self, suffix: str, index: int = 0) -> NDArray[np.float32]:
        return read_volume(self._paths[suffix], index)

    def mask(self, suffix: str) -> NDArray[np.bool_]:
        return self.volume(suffix) > 0

    def median(self, suffix: str, mask: NDArray[np.bool_]) -> float:
        return float(np.median(self.volume(suffix)[mask]))

    def vectors(self, suffix: str) -> NDArray[np.float32]:
        return open_image(self._paths[suffix]).read()

    def parameters(self, suffix: str) -> dict[str, Any]:
        return dict(self.sidecars[suffix]["Model"]["Parameters"])

    def columns(self, suffix: str) -> dict[str, NDArray[np.float64]]:
        """Return the columns of a table of numbers, with NaN for "n/a"."""
        header, *rows = read_text(self._paths[suffix]).replace("n/a", "nan").splitlines()
        values = np.array([row.split("\t") for row in rows], float)
        return dict(zip(header.split("\t"), values.T, strict=True))

    def rows(self, suffix: str) -> list[dict[str, Cell]]:
        """Return the rows of a table of regions."""
        return read_tsv(self._paths[suffix], ("index", "name"))

    def starting(self, start: str) -> list[str]:
        return [suffix for suffix in self._paths if suffix.startswith(start)]


def read_volume(path: PathLike, index: int) -> NDArray[np.float32]:
    """Read one volume of an image that nccflow wrote, as finite real numbers."""
    image: Any = nib.load(path, mmap=False)
    values = image.dataobj[..., index] if image.ndim > 3 else image.dataobj[...]
    values = np.abs(values) if np.iscomplexobj(values) else values.astype(np.float32)
    return np.nan_to_num(values, posinf=0, neginf=0)
