"""The folders of a run, which no other run may use at the same time."""

import os
import re
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from nccflow.core import InputError, ResourceError, joined_stems, stem_of
from nccflow.io import explain_write_errors

_OnWait = Callable[[Path], None]


@contextmanager
def in_own_folder(
    build: Callable[[], Workflow],
    sources: Sequence[Path],
    out_dir: Path,
    work_dir: Path | None,
    command: str,
    on_wait: _OnWait,
) -> Iterator[Workflow]:
    """Reserve the results of `sources` in `out_dir`, and yield their workflow with a folder.

    The default folder is hidden in `out_dir`. It is removed on success and when a step refuses the
    input, and otherwise kept, so that the same command resumes.
    """
    label = label_for(stem_of(sources[0]), sources[0].resolve())
    folder = work_dir / label if work_dir else out_dir / f".nccflow-{command}-{label}"
    stems = joined_stems(sources) if len(sources) > 1 else [stem_of(sources[0])]
    with ExitStack() as stack:
        for stem in sorted(set(map(str.lower, stems))):  # In one order, so that none deadlock.
            stack.enter_context(locked(out_dir, stem, on_wait))
        if work_dir:
            stack.enter_context(locked(work_dir, label, on_wait))
        workflow = build()
        workflow.base_dir = str(folder)
        with nullcontext() if work_dir else removed_unless_resumable(folder):
            yield workflow


def label_for(stem: str, path: Path) -> str:
    """Return a name for `path` that Nipype, a shell and a scheduler all accept."""
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', stem)[:100]}-{zlib.crc32(os.fsencode(path)):08x}"


@contextmanager
def removed_unless_resumable(folder: Path) -> Iterator[None]:
    """Remove `folder` at the end, unless the block failed by no fault of its input."""
    try:
        yield
    except InputError as error:
        if not isinstance(error, ResourceError):
            shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def locked(folder: Path, name: str, on_wait: _OnWait | None = None) -> Iterator[None]:
    """Wait until no other process holds `name` in `folder`. New folders that stay empty go again.

    The system drops the lock when its process ends, so a killed run blocks nothing. Where the
    system or the disk has no such locks, the block runs without one.
    """
    path = folder / f".nccflow-{zlib.crc32(os.fsencode(name.lower())):08x}.lock"
    created = [x for x in (folder, *folder.parents) if not os.path.lexists(x)]
    try:
        with explain_write_errors(folder):
            while (descriptor := _acquire(path, on_wait)) is None:
                pass
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
            os.close(descriptor)
    finally:
        for new in created:
            with suppress(OSError):  # It holds results.
                new.rmdir()


def _acquire(path: Path, on_wait: _OnWait | None) -> int | None:
    """Return the locked file's descriptor, or None if its last holder has just removed it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as unless_held, suppress(FileNotFoundError):
        is_foreign = path.exists() and not os.access(path, os.W_OK)  # It is another user's.
        descriptor = os.open(path, os.O_RDONLY if is_foreign else os.O_RDWR | os.O_CREAT, 0o666)
        unless_held.callback(os.close, descriptor)
        with suppress(ImportError, OSError):
            import fcntl

            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if on_wait is not None:
                    on_wait(path.parent)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            unless_held.pop_all()
            return descriptor
    return None


def published_by(graph: Sequence[Node]) -> Any:
    """Return the `out_files` and the `warnings` of a command's finished workflow."""
    return next(node for node in graph if node.name == "publish").result.outputs
