"""How a sidecar names the files that a result was made from."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

from nccflow.core import InputError
from nccflow.io._text import read_text

_DEPTH = 4  # A dataset's top folder, then those of a subject, a session and a data type.


def name_sources(names: Iterable[str], files: Iterable[Path], out_dir: Path) -> list[str]:
    """Return the entries of Sources for a result in `out_dir` whose step read the files `names`.

    `files` are the run's inputs and results, for which a step may have read working copies. In a
    BIDS dataset the entries are BIDS URIs, and elsewhere they are the files' names.
    """
    known = {path.name: path for path in files}
    names = [name + ".gz" * (f"{name}.gz" in known) for name in names]
    roots = _linked_datasets(out_dir)
    if not roots:
        return names
    found = []
    for name in names:
        if name in known:
            found.append(known[name])
        elif name.endswith((".bval", ".bvec")):  # The copy of a table that the series inherits.
            found += [x for x in known.values() if x.suffix == name[-5:] and x.parent != out_dir]
    return list(dict.fromkeys(_uri(path, roots) for path in found))


def _linked_datasets(folder: Path) -> dict[str, Path]:
    """Return the dataset that holds `folder` under "", and those it links to under their names."""
    for root in (folder.resolve(), *folder.resolve().parents)[:_DEPTH]:
        with suppress(InputError, ValueError, AttributeError, TypeError):
            links = json.loads(read_text(root / "dataset_description.json")).get("DatasetLinks", {})
            paths = {name: root / unquote(urlsplit(link).path) for name, link in links.items()}
            return {name: path.resolve() for name, path in paths.items()} | {"": root}
    return {}


def _uri(path: Path, roots: dict[str, Path]) -> str:
    """A link is followed only to a file of its own name: into an annex, it has the better one."""
    if path.is_symlink():
        target = path.parent / path.readlink()
        path = target if target.name == path.name else path
    path = path.parent.resolve() / path.name
    inside = [name for name, root in roots.items() if path.is_relative_to(root)]
    if not inside:
        return path.as_uri()
    name = max(inside, key=lambda name: len(roots[name].parts))
    return f"bids:{name}:{path.relative_to(roots[name]).as_posix()}"
