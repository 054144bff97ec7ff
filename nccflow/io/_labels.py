"""Label images and anatomical images, the names of their regions, and ITK's transforms."""

import csv
import math
import os
import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, PathLike, beside
from nccflow.io._files import reading, write_text
from nccflow.io._frames import is_valid_affine
from nccflow.io._images import MAX_VOXELS, Grid, explain_damage, open_image
from nccflow.io._text import read_text
from nccflow.regions import as_labels

_FREESURFER = (".mgz", ".mgh")
_COLOUR_TABLE = "FreeSurferColorLUT.txt"
_INDEX = re.compile(r"\d{1,10}([.,]0+)?", re.ASCII)
_COLOURED = re.compile(r"(\d+)\s+(.+?)(?:\s+\d{1,3}){4}", re.ASCII)
_LPS = np.diag([-1.0, -1, 1, 1])


def read_anatomical(path: PathLike) -> tuple[NDArray, Grid]:
    """Read one volume from NIfTI or FreeSurfer's format, in its own type, so no label rounds."""
    path = Path(path)
    if path.suffix.lower() in _FREESURFER:
        with reading(path), explain_damage(path):
            try:
                image: Any = nib.load(path)
            except (KeyError, TypeError, nib.freesurfer.mghformat.MGHError):
                raise ValueError from None
        grid = Grid(tuple(map(int, image.shape[:3])), np.array(image.affine, float))
        if math.prod(map(int, image.shape)) > MAX_VOXELS or not is_valid_affine(grid.affine):
            raise InputError(f"The header of {path} is damaged; copy or convert it again.")
    else:
        grid, image = open_image(path).grid, nib.load(path, mmap=False)
    if math.prod(image.shape[3:]) != 1 or image.get_data_dtype().kind == "c":
        raise InputError(f"{path} is complex or has several volumes; give one real 3-D image.")
    with explain_damage(path):
        return np.asarray(image.dataobj).reshape(grid.shape), grid


def read_labels(path: PathLike) -> tuple[NDArray[np.int32], Grid]:
    values, grid = read_anatomical(path)
    return as_labels(values, str(path)), grid


def find_label_names(labels: PathLike) -> Path | None:
    """Return the table beside a label image, or for FreeSurfer's format its colour table."""
    path = Path(labels)
    places = [beside(path, ".tsv")]
    if path.suffix.lower() in _FREESURFER:  # As far up as the folder of all subjects.
        folders = [*path.absolute().parents[:3], os.environ.get("FREESURFER_HOME")]
        places += [Path(folder, _COLOUR_TABLE) for folder in folders if folder]
    return next((place for place in places if place.is_file()), None)


def read_label_names(path: PathLike) -> dict[int, str]:
    """Read a table with the columns index and name, or else a FreeSurfer colour table."""
    lines = dict(enumerate(re.split(r"\r*\n|\r", read_text(path).strip("\x1a\0")), start=1))
    lines = {n: x for n, x in lines.items() if x.strip(' \t,;|"\xa0\ufeff')}
    names: dict[int, str] = {}
    rows = _columns(path, lines)
    for number, (index, name) in (_colours(lines) if rows is None else rows).items():
        if not _INDEX.fullmatch(index):
            raise InputError(
                f"{path} has {lines[number].strip()[:30]!r} on line {number}; give a table with "
                "the columns index and name, with whole numbers, or a FreeSurfer colour table."
            )
        if names.setdefault(label := int(re.split("[.,]", index)[0]), name) != name:
            raise InputError(f"{path} names {label} again on line {number}; keep one of them.")
    if not names:
        raise InputError(f"{path} names no region; give a table with the columns index and name.")
    return {index: name if name != "n/a" else "" for index, name in names.items()}


def _columns(path: PathLike, lines: dict[int, str]) -> dict[int, tuple[str, str]] | None:
    """Return the index and the name on each line below the header, if there is one."""

    def split(line: str, mark: str) -> list[str]:
        try:
            (cells,) = csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True)
        except csv.Error:
            return []
        return [cell.strip(" \t\xa0\ufeff\u200b") for cell in cells]

    for start, line in lines.items():
        for mark in "\t,;| ":
            header = [cell.lower() for cell in split(line, mark)]
            if not {"index", "name"} <= set(header):
                continue
            index, name, found = header.index("index"), header.index("name"), {}
            for number in (number for number in lines if number > start):
                cells = split(lines[number], mark)
                is_row = len(cells) > index and _INDEX.fullmatch(cells[index])
                if lines[number].lstrip().startswith("#") and not is_row:  # A colour starts so too.
                    continue
                if len(cells) <= max(index, name) or any(cells[len(header) :]):
                    raise InputError(
                        f"{path} has {len(cells)} cells on line {number} but {len(header)} "
                        "columns; put one tab between each two cells."
                    )
                found[number] = cells[index], cells[name]
            return found
    return None


def _colours(lines: dict[int, str]) -> dict[int, tuple[str, str]]:
    texts = {number: " ".join(line.split()) for number, line in lines.items()}
    matches = {n: _COLOURED.match(text) for n, text in texts.items() if not text.startswith("#")}
    return {number: (x[1], x[2]) if x else ("", "") for number, x in matches.items()}


def write_itk_transform(path: PathLike, to_moving: NDArray) -> None:
    """Write the map from the fixed image's RAS millimetres to the moving image's, for ANTs."""
    matrix = _LPS @ to_moving @ _LPS
    numbers = " ".join(f"{x + 0.0:.10g}" for x in (*matrix[:3, :3].flat, *matrix[:3, 3]))
    write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n",
    )
