"""The images of a BIDS dataset from which the susceptibility field of a series is estimated."""

import os
from collections.abc import Container, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nccflow.core import InputError, beside, listed, muted_warnings
from nccflow.io._encoding import Encoding, differ_in_shim, read_encoding
from nccflow.io._images import open_image
from nccflow.io._runs import unused_field_map
from nccflow.io.bids._dataset import BIDSSeries, inherited, read_metadata, split_name

_USABLE = ("epi", "dwi", "sbref")
# The suffixes of each kind of measured map, and then those that its magnitude may have.
_MAPS = {
    ("phasediff",): ("magnitude1", "magnitude2", "magnitude"),
    ("phase1", "phase2"): ("magnitude1", "magnitude2", "magnitude"),
    ("fieldmap",): ("magnitude", "magnitude1"),
}
_FOLDERS = ("fmap", "dwi")


class FieldImages(NamedTuple):
    """The images for a field, by the ports that take them, and what to say of the choice."""

    ports: dict[str, list[Path]]
    warnings: list[str]
    notes: list[str]


def find_field_images(series: BIDSSeries) -> FieldImages:
    """Return the images beyond its own runs that give a series its field.

    The first of these links that leads to an image with the opposite phase encoding is followed:
    the series' B0FieldSource, the IntendedFor of images in fmap/, another run of the session.
    Without one, a measured map to which either link leads is taken.
    A link or a run that looks meant for the field is a warning if the series ends without one.
    """
    root, own = series.root, [run.images[0] for run in series.members]
    encodings = [_encoding(root, path) for path in own]
    first, warnings, notes = encodings[0], list[str](), list[str]()
    sources = {x for path in own for x in _labels(read_metadata(root, path), "B0FieldSource")}
    session, subject = own[0].parents[1], root / series.folder.parts[0]
    by_source = _with_identifier(root, session, sources) if sources else []
    elsewhere = {}
    if sources and set(by_source) <= set(own):
        sessions = sorted(x for x in subject.glob("ses-*") if x != session)
        elsewhere = {
            x.name: found for x in sessions if (found := _with_identifier(root, x, sources))
        }
    if len(elsewhere) == 1:  # Datasets that repeat an identifier in each session mean their own.
        (by_source,) = elsewhere.values()
    elif elsewhere and not by_source:
        warnings.append(
            f"The B0FieldSource of the series is in several other sessions ({listed(elsewhere)}), "
            "so none is used; make each B0FieldIdentifier unique within the participant."
        )
    elif sources and not by_source:
        warnings.append(
            f"No image has the B0FieldIdentifier {listed(sorted(sources))} in this session; "
            "correct "
            "the series' B0FieldSource, or link an image of another session by IntendedFor."
        )
    fieldmaps = _images(subject, "fmap", "ses-*/fmap")
    intended = [path for path in fieldmaps if _is_intended(root, path, own)]
    maps, magnitude = _measured(by_source, own[0])
    if not maps:
        maps, magnitude = _measured(intended, own[0])
    unused = [unused_field_map(maps)] if maps else []
    for linked in (by_source, intended):
        notes += [
            f"{path.name} was not used for the field, because it is a gradient-echo series."
            for path in linked
            if split_name(path)[1] == "bold"
        ]
        usable = [path for path in linked if split_name(path)[1] in _USABLE]
        others = [_encoding(root, path) for path in usable if path not in own]
        if chosen := _choose(first, others):
            far = _other_session(chosen, elsewhere)
            return FieldImages({"reverse_file": chosen}, far, [*warnings, *notes, *unused])
        if others:
            warnings.append(
                f"{listed(x.path.name for x in others)} cannot give the field, since none is known "
                "to be phase-encoded against the series; check PhaseEncodingDirection in the "
                "sidecars."
            )
    chosen, is_paired = [], any(x.opposes(first) for x in encodings)
    if not is_paired:
        runs = [x for x in _images(session, "dwi") if x not in own and split_name(x)[1] in _USABLE]
        runs.sort(key=lambda x: (split_name(x)[1] != "dwi", _unlikeness(x, own[0])))
        runs.sort(key=lambda x: _has_other_shim(root, x, own[0]))
        chosen = next(([x] for x in runs if _can_pair(root, x, first, warnings)), [])
        unlinked = [x for x in _images(session, "fmap") if x not in by_source + intended]
        if unlinked and not (chosen or by_source or intended):
            notes.append(
                f"{listed(x.name for x in unlinked)} in fmap/ went unused, because no "
                "B0FieldSource or IntendedFor links the series to that folder."
            )
    if chosen or is_paired:
        return FieldImages({"reverse_file": chosen}, [], [*warnings, *notes, *unused])
    if maps:
        ports = {"fieldmap_file": maps, "fieldmap_magnitude_file": magnitude}
        return FieldImages(ports, _other_session(maps, elsewhere), [*warnings, *notes])
    return FieldImages({}, warnings, notes)


def _choose(first: Encoding, others: Sequence[Encoding]) -> list[Path]:
    """Return an image against the series, after one along it of the same kind if there is one.

    The dataset's link is trusted for a single image of which only the axis is known.
    """
    against = [x for x in others if x.opposes(first) or x.readout_time == 0]
    against.sort(key=lambda x: _unlikeness(x.path, first.path))
    if not against:
        is_unsigned = len(others) == 1 and not (first.sign and others[0].sign)
        return [others[0].path] if is_unsigned and first.axis is not None else []
    kind = split_name(against[0].path)[1]
    along = [x.path for x in others if x.follows(first) and x not in against]
    along = [path for path in along if split_name(path)[1] == kind]
    along.sort(key=lambda path: _unlikeness(path, against[0].path))
    return [*along[:1], against[0].path]


def _measured(linked: Sequence[Path], series: Path) -> tuple[list[Path], list[Path]]:
    """Return the linked map that is named most like the series, and its magnitude if it has one.

    Datasets often link only one file of a map, so the others are found by their names.
    """

    def beside_it(image: Path, suffixes: Sequence[str]) -> list[Path]:
        start = image.name.rpartition("_")[0]
        names = (f"{start}_{x}{ending}" for x in suffixes for ending in (".nii.gz", ".nii"))
        return [path for path in map(image.with_name, names) if os.path.lexists(path)]

    for image in sorted(linked, key=lambda path: _unlikeness(path, series)):
        for kind, magnitudes in _MAPS.items():
            if split_name(image)[1] in (*kind, *magnitudes) and (maps := beside_it(image, kind)):
                return maps, beside_it(image, magnitudes)[:1]
    return [], []


def _images(folder: Path, *patterns: str) -> list[Path]:
    """Return the magnitude images in the subfolders that match `patterns`."""
    found = (path for pattern in patterns for path in sorted(folder.glob(f"{pattern}/sub-*.nii*")))
    return [
        path
        for path in found
        if path.name.endswith((".nii", ".nii.gz"))
        and split_name(path)[0].get("part", "mag") == "mag"
    ]


def _with_identifier(root: Path, session: Path, sources: set[str]) -> list[Path]:
    return [
        path
        for path in _images(session, *_FOLDERS)
        if sources & set(_labels(read_metadata(root, path), "B0FieldIdentifier"))
    ]


def _is_intended(root: Path, image: Path, targets: Sequence[Path]) -> bool:
    """Targets are BIDS URIs, or paths from the subject's folder. Their names hold the session."""
    names = {beside(path, "").name for path in targets}
    given = _labels(read_metadata(root, image), "IntendedFor")
    return any(beside(target.replace("\\", "/"), "").name in names for target in given)


def _labels(metadata: dict[str, Any], key: str) -> list[str]:
    value = metadata.get(key) or []
    return list(map(str, value if isinstance(value, list) else [value]))


def _encoding(root: Path, image: Path) -> Encoding:
    with muted_warnings():  # The steps that read the image issue these.
        return read_encoding(image, read_metadata(root, image), open_image(image).grid.affine)


def _can_pair(root: Path, image: Path, first: Encoding, warnings: list[str]) -> bool:
    """Judge an image to which nothing links, and add to `warnings` why a likely one will not do."""
    try:
        other = _encoding(root, image)
    except InputError:  # That run fails alone.
        cause, remedy = "it or its sidecar is faulty", "repair it"
    else:
        ours, theirs = (split_name(path)[0].get("dir") for path in (first.path, image))
        if other.follows(first) and ours and theirs and ours != theirs:
            cause = "its sidecar gives it the phase-encoding direction of the series"
            remedy = "check PhaseEncodingDirection in both"
        else:
            return other.opposes(first)
    warnings.append(f"{image.name} was passed over for the field, because {cause}; {remedy}.")
    return False


def _has_other_shim(root: Path, image: Path, other: Path) -> bool:
    with suppress(InputError):  # `_can_pair` reports it.
        return differ_in_shim(read_metadata(root, image), read_metadata(root, other))
    return False


def _other_session(images: Sequence[Path], elsewhere: Container[str]) -> list[str]:
    """Unlike IntendedFor, an identifier does not show that another session was meant."""
    names = [path.name for path in images if path.parents[1].name in elsewhere]
    if not names:
        return []
    return [
        f"The field comes from another session ({listed(names)}), and is right only if the "
        "subject stayed in the scanner; check the corrected series."
    ]


def _unlikeness(image: Path, other: Path) -> tuple[int, bool]:
    """Count the entities that differ, and among equals prefer the same acquisition."""
    ours, theirs = (split_name(path)[0] for path in (image, other))
    return len(ours.items() ^ theirs.items()), ours.get("acq") != theirs.get("acq")


def field_files(root: Path, image: Path) -> dict[str, list[Path]]:
    """Return an image for the field with its sidecars and any table, as `BIDSSeries.files` does."""
    found = {f"in_{kind}": inherited(root, image, f".{kind}")[-1:] for kind in ("bval", "bvec")}
    found |= {"in_file": [image], "in_file.json": inherited(root, image, ".json")}
    return {port: paths for port, paths in found.items() if paths}
