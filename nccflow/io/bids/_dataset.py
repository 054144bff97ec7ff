"""The diffusion series of a BIDS dataset, found from the names of its files alone.

Nothing is indexed and no sidecar is opened until its series needs it, so a job for one subject
does not pay for the others, and a fault in one subject's files stays with that subject.
"""

import json
import os
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from nccflow._version import __version__
from nccflow.core import InputError, beside, stem_of
from nccflow.io._files import explain_write_errors, link_or_copy, write_text
from nccflow.io._text import read_text

# For each entity, the labels to keep; None stands for its absence and "*" for any label.
Filters = Mapping[str, Collection[str | None]]

_ENTITIES = {
    **{"subject": "sub", "session": "ses", "acquisition": "acq", "reconstruction": "rec"},
    **{"direction": "dir", "run": "run", "part": "part", "chunk": "chunk"},
}
_DESCRIPTION = "dataset_description.json"
_NOT_YET_BIDS: tuple[str, ...] = ("logs/", "*.html", "group_dwi.*", "*_dwimap.*", "*_response.*")
_NOT_YET_BIDS += ("*_desc-preproc_fieldmap.*", "*_desc-confounds_timeseries.*")
_NOT_YET_BIDS += ("*_desc-regions_stats.*", "*_xfm.*", "group_regions.*")
# BIDS has no rule for a derivative's table. A chained command leaves links under names with two
# desc- entities, and the validator takes such a mask's sidecar for that of the first mask.
_NOT_YET_BIDS += ("*_report.json", "*.bval", "*.bvec", "*brain_mask.json")
_NOT_YET_BIDS += tuple(f"*_desc-{label}_desc-*" for label in ("denoised", "preproc"))


@dataclass(frozen=True)
class BIDSSeries:
    """A magnitude series; `stem` is shared by all of `images`, of which there should be one."""

    root: Path
    stem: str
    images: tuple[Path, ...]
    runs: tuple["BIDSSeries", ...] = ()
    """What it is joined from, if anything. Its `images` are then those of the first run."""

    @property
    def members(self) -> tuple["BIDSSeries", ...]:
        return self.runs or (self,)

    @property
    def folder(self) -> Path:
        """The place of the series, and of its results, inside a dataset."""
        return self.images[0].parent.relative_to(self.root)

    def files(self, *, phase: bool) -> dict[str, list[Path]]:
        """Return the image, its gradient files and its phase by port, and the sidecars of both."""
        image, entities = self.images[0], entities_of(self.stem)
        if len(self.images) > 1:
            raise InputError(f"{image} and {self.images[1]} have one name; remove one of them.")
        if entities.get("part", "mag") != "mag":
            raise InputError(
                f"{image} has no magnitude image; convert the series to part-mag and part-phase."
            )
        found = {"in_file": [image], "in_file.json": inherited(self.root, image, ".json")}
        for kind in ("bval", "bvec"):
            found[f"in_{kind}"] = inherited(self.root, image, f".{kind}")[-1:]
        for other in _images(image.parent) if phase else []:
            if entities_of(stem_of(other)) == {**entities, "part": "phase"}:
                found |= {
                    "phase_file": [other],
                    "phase_file.json": inherited(self.root, other, ".json"),
                }
        return {port: paths for port, paths in found.items() if paths}


def split_name(path: Path) -> tuple[dict[str, str], str]:
    """Return the entities and the suffix of a file's name."""
    entities, _, suffix = beside(path, "").name.rpartition("_")
    return entities_of(entities), suffix


def inherited(root: Path, image: Path, extension: str) -> list[Path]:
    """Return the files that apply to `image`, from the most general to the most specific."""
    (own, suffix), folder = split_name(image), image.parent.relative_to(root)
    found: list[Path] = []
    for level in (*reversed(folder.parents), folder):
        names = {path: split_name(path) for path in (root / level).glob(f"*{extension}")}
        applying = {
            path: entities.items()
            for path, (entities, kind) in names.items()
            if kind == suffix and entities.items() <= own.items()
        }
        ordered = sorted(applying, key=lambda path: (len(applying[path]), path))
        if len(ordered) > 1 and not applying[ordered[-2]] < applying[ordered[-1]]:
            raise InputError(
                f"Both {ordered[-2]} and {ordered[-1].name} apply to {image.name}; "
                "remove or rename one of them."
            )
        found += ordered
    return found


def read_metadata(root: Path, image: Path) -> dict[str, Any]:
    """Return the entries of all sidecars that apply to `image`."""
    return _merged(inherited(root, image, ".json"))


def _merged(sidecars: list[Path]) -> dict[str, Any]:
    return {key: value for path in sidecars for key, value in read_object(path).items()}


def entities_of(stem: str) -> dict[str, str]:
    """Return the labels of a name such as "sub-01_run-2" by their keys."""
    return dict(word.partition("-")[::2] for word in stem.split("_") if word)


def is_selected(stem: str, filters: Filters) -> bool:
    """Return whether the series `stem` has one of the wanted labels for each entity."""
    entities = entities_of(stem)
    for key, wanted in filters.items():
        label, accepted = entities.get(key), set(wanted)
        if key in ("run", "chunk"):  # Indices: run-01 is run 1.
            label, accepted = label and label.lstrip("0"), {x and x.lstrip("0") for x in wanted}
        if label not in accepted and (label is None or "*" not in accepted):
            return False
    return True


def find_series(root: Path, filters: Filters) -> tuple[list[BIDSSeries], list[str]]:
    """Return the selected series in order, and the subjects that were expected to have one.

    Filters may leave out all the series of a subject, unless they name that subject.
    """
    subjects = sorted(path for path in root.glob("sub-*") if path.is_dir())
    if not subjects:
        raise InputError(f"{root} has no sub-* folder; give the top folder of a BIDS dataset.")
    if named := "sub" in filters and "*" not in filters["sub"]:
        wanted = {f"sub-{label}" for label in filters["sub"]}
        subjects = [path for path in subjects if path.name in wanted]
        if missing := sorted(wanted - {path.name for path in subjects}):
            raise InputError(f"{root} has no {', '.join(missing)}; check the participant labels.")
    images, empty = defaultdict(list), []
    for subject in subjects:
        folders = (subject / "dwi", *sorted(subject.glob("ses-*/dwi")))
        selected = [x for folder in folders for x in _main_images(folder, filters)]
        for path in selected:
            images[stem_of(path)].append(path)
        if not selected and (named or not any(map(_images, folders))):
            empty.append(subject.name)
    if not images:
        raise InputError(
            f"No series in {root} is named sub-*/[ses-*/]dwi/sub-*_dwi.nii[.gz]"
            f"{' and selected' if filters else ''}; check the dataset and the labels."
        )
    return [BIDSSeries(root, stem, tuple(paths)) for stem, paths in images.items()], empty


def _images(folder: Path) -> list[Path]:
    found = folder.glob("sub-*_dwi.nii*")
    return sorted(path for path in found if path.name.endswith((".nii", ".nii.gz")))


def _main_images(folder: Path, filters: Filters) -> list[Path]:
    """Return the magnitudes, and one other part of each series that has no magnitude."""
    by_series = defaultdict(list)
    for path in _images(folder):
        entities = entities_of(stem_of(path))
        is_magnitude = entities.pop("part", "mag") == "mag"
        by_series[frozenset(entities.items())].append((path, is_magnitude))
    main = (
        [path for path, is_magnitude in parts if is_magnitude] or [parts[0][0]]
        for parts in by_series.values()
    )
    return [path for paths in main for path in paths if is_selected(stem_of(path), filters)]


def read_object(path: Path) -> dict[str, Any]:
    """Read a JSON object."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}; repair it."
        ) from None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a JSON object; repair it.")
    return content


def read_filters(path: Path) -> dict[str, list[str | None]]:
    """Read the "dwi" query of a filter file, as fMRIPrep and QSIPrep take it."""
    query = read_object(path).get("dwi")
    if not isinstance(query, dict):
        raise InputError(f'{path} has no "dwi" query; write one like {{"dwi": {{"run": 1}}}}.')
    filters = {}
    for name, value in query.items():
        if name in ("datatype", "suffix", "extension"):
            continue
        if name not in (*_ENTITIES, *_ENTITIES.values()):
            raise InputError(f"{path} filters by {name!r}; use one of {', '.join(_ENTITIES)}.")
        labels = value if isinstance(value, list) else [value]
        filters[_ENTITIES.get(name, str(name))] = [None if x is None else str(x) for x in labels]
    return filters


def link_with_sidecar(
    image: Path, sidecars: list[Path], folder: Path, tables: Sequence[Path] = ()
) -> Path:
    """Return `image`, or a link or copy in `folder` if it inherits other sidecars or `tables`."""
    if all(path == beside(image, path.suffix) for path in (*sidecars, *tables)):
        return image
    link = folder / image.name
    with explain_write_errors(link):
        folder.mkdir(parents=True, exist_ok=True)
        for name, target in {link: image, **{beside(link, x.suffix): x for x in tables}}.items():
            link_or_copy(name, target)
    write_text(beside(link, ".json"), json.dumps(_merged(sidecars)))
    return link


def start_derivative(root: Path, out_dir: Path) -> None:
    """Make `out_dir` a derivative dataset of `root`, unless it is a dataset of another kind."""
    description = out_dir / _DESCRIPTION
    if out_dir.resolve() == root.resolve() or (description.exists() and not _is_ours(description)):
        raise InputError(
            f"{out_dir} is a dataset that nccflow did not make; "
            f"choose a folder of its own, such as {root / 'derivatives' / 'nccflow'}."
        )
    content = {
        "Name": "nccflow: denoised diffusion series and their models",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "nccflow", "Version": __version__}],
        "SourceDatasets": [{"URL": root.resolve().as_uri()}],
        "DatasetLinks": {"raw": quote(os.path.relpath(root.resolve(), out_dir.resolve()))},
    }
    with explain_write_errors(out_dir):
        out_dir.mkdir(parents=True, exist_ok=True)
    if not description.exists():  # The lab may have added its authors and its licence.
        write_text(description, json.dumps(content, indent=2) + "\n")
    ignore = out_dir / ".bidsignore"
    lines = read_text(ignore).splitlines() if ignore.exists() else []
    if missing := [pattern for pattern in _NOT_YET_BIDS if pattern not in lines]:
        write_text(ignore, "\n".join(lines + missing) + "\n")


def _is_ours(description: Path) -> bool:
    makers = read_object(description).get("GeneratedBy")
    return isinstance(makers, list) and any(
        isinstance(maker, dict) and maker.get("Name") == "nccflow" for maker in makers
    )
