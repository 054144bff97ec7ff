"""What a lab's own derivatives hold for a series: a mask, labels, and volumes to leave out."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from nccflow.core import InputError, listed
from nccflow.io._images import open_image
from nccflow.io._labels import find_label_names
from nccflow.io._text import read_table, read_text
from nccflow.io.bids._dataset import BIDSSeries, entities_of, inherited, split_name

_OWN_SPACES = {"dwi": (None, "dwi", "orig"), "anat": (None, "T1w", "orig", "individual")}
_NAMING = ("desc", "seg", "atlas")  # The entities that tell one segmentation from another.
_USUAL = "aparc+aseg"  # Among several. sMRIPrep calls it aparcaseg.
_FREESURFER_T1 = ("nu", "orig", "T1", "norm", "brain")
_LEAVE_OUT = "_leaveout.txt"


def find_derivatives(
    series: BIDSSeries, roots: Sequence[Path], segmentation: str | None
) -> dict[str, list[Path]]:
    """Return the files by their ports, and lists under "leave_out". The last folder prevails."""
    found: dict[str, list[Path]] = {}
    labels: dict[str, Path | None] = {}
    for root in roots:
        folder = root / series.folder
        masks = [
            x for x in _images(folder, "mask") if split_name(x)[0].get("desc") in (None, "brain")
        ]
        if masks := _applying(masks, series):
            found["mask_file"] = [_only(masks, "mask")]
        stems = dict.fromkeys(one.stem for one in (series, *series.runs))
        if lists := [x for stem in stems for x in folder.glob(stem + _LEAVE_OUT)]:
            found["leave_out"] = lists
        labels = _bids_labels(root, series, segmentation) or labels
        labels = _freesurfer_labels(root, series, segmentation or _USUAL) or labels
    return found | {port: [path] for port, path in labels.items() if path}


def read_leave_out(paths: Sequence[Path], series: BIDSSeries) -> list[int]:
    """Return the volumes in the lists of a series and of its runs, counted through all runs."""
    places, start = {}, 0
    for run in series.members:
        places[run.stem] = range(start, start := start + open_image(run.images[0]).n_volumes)
    places.setdefault(series.stem, range(start))
    volumes = []
    for path in paths:
        own = places[path.name.removesuffix(_LEAVE_OUT)]
        is_empty = not re.sub(r"#.*", "", read_text(path)).strip()
        for number in [] if is_empty else read_table(path).values.flat:
            if number not in range(len(own)):
                raise InputError(
                    f"{path} lists {number:g}; give volumes from 0 to {len(own) - 1}, one a line."
                )
            volumes.append(own[int(number)])
    return volumes


def _images(folder: Path, suffix: str) -> list[Path]:
    """Return those in the subject's own space. A template's labels do not fit a single head."""
    found = sorted(x for end in (".nii", ".nii.gz") for x in folder.glob(f"sub-*_{suffix}{end}"))
    return [x for x in found if split_name(x)[0].get("space") in _OWN_SPACES[folder.name]]


def _applying(paths: Iterable[Path], series: BIDSSeries) -> list[Path]:
    """Return the files that name the series, or its first run, most closely."""
    own = entities_of(series.members[0].stem).items()
    entities = {
        path: {x for x in split_name(path)[0].items() if x[0] not in (*_NAMING, "space")}
        for path in paths
    }
    fitting = {path: x for path, x in entities.items() if x <= own}
    return [path for path, x in fitting.items() if not any(x < y for y in fitting.values())]


def _only(paths: Sequence[Path], kind: str, remedy: str = "keep one of them") -> Path:
    if len(paths) > 1:
        names = listed(x.name if x.parent == paths[0].parent else str(x) for x in paths[1:])
        raise InputError(f"Each of {paths[0]}, {names} could be the {kind}; {remedy}.")
    return paths[0]


def _anat_folders(root: Path, series: BIDSSeries) -> Iterator[list[Path]]:
    """Yield that of the series' session, that of its subject, and then those of all sessions."""
    subject = root / series.folder.parts[0]
    yield [root / series.folder.parent / "anat"]
    yield [subject / "anat"]
    yield sorted(subject.glob("ses-*/anat"))


def _is_named(path: Path, name: str) -> bool:
    labels = [split_name(path)[0].get(key) for key in _NAMING]
    return re.sub(r"[\W_]", "", name) in (labels if any(labels) else ["dseg"])


def _bids_labels(root: Path, series: BIDSSeries, name: str | None) -> dict[str, Path | None]:
    on_series = _applying(_images(root / series.folder, "dseg"), series)
    on_t1 = (
        [x for f in group for x in _images(f, "dseg")] for group in _anat_folders(root, series)
    )
    for paths in (on_series, *on_t1):
        named = [path for path in paths if _is_named(path, name or _USUAL)]
        if paths := named if name else named or paths:
            path = _only(paths, "labels", "choose one with --segmentation, or remove the others")
            tables = inherited(root, path, ".tsv")
            # sMRIPrep's desc-aseg_dseg must not take the names of a plain dseg.tsv's tissues.
            own = [split_name(path)[0].get(key) for key in _NAMING]
            tables = [x for x in tables if [split_name(x)[0].get(key) for key in _NAMING] == own]
            return {
                "labels_file": path,
                "names_file": tables[-1] if tables else None,
                "anat_file": None if path in on_series else _find_t1(path, root, series),
            }
    return {}


def _find_t1(labels: Path, root: Path, series: BIDSSeries) -> Path:
    """Return the image beside the labels, or else the raw one that they were drawn on."""
    own = split_name(labels)[0]
    for folder in (labels.parent, series.root / labels.parent.relative_to(root)):
        found = {x: split_name(x)[0] for x in _images(folder, "T1w")}
        paths = [
            path
            for path, entities in found.items()
            if all(own.get(key, x) == x for key, x in entities.items() if key != "desc")
        ]
        if paths := [x for x in paths if found[x].get("desc") == "preproc"] or paths:
            return _only(paths, f"image of {labels.name}")
    raise InputError(
        f"{labels} has no T1w image beside it or in the raw dataset; add the one that it lies on, "
        "or move labels that lie on the series to the dwi folder."
    )


def _freesurfer_labels(root: Path, series: BIDSSeries, name: str) -> dict[str, Path | None]:
    subject, *session = series.folder.parts[:-1]
    own = ["_".join([subject, *session]), "/".join([subject, *session]), subject]
    for pattern in (*own, f"{subject}_ses-*"):
        found = sorted(root.glob(f"{pattern}/mri/{name}.mgz"))
        if found := [path for path in found if ".long." not in path.parts[-3]]:
            path = _only(found, "labels")
            images = [path.with_name(f"{x}.mgz") for x in _FREESURFER_T1]
            if not (images := [x for x in images if x.exists()]):
                raise InputError(f"{path} has no nu.mgz or orig.mgz beside it; copy one there.")
            names = find_label_names(path)
            return {"labels_file": path, "names_file": names, "anat_file": images[0]}
    return {}
