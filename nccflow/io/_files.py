"""Opening files so that each failure is one sentence, and writing them whole or not at all."""

import errno
import secrets
import shutil
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from isal import isal_zlib

from nccflow.core import InputError, PathLike, ResourceError
from nccflow.kernels import map_items, resolve_threads

_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # No name and no time: equal data, equal files.
_LAST_DEFLATE_BLOCK = b"\x03\0"
_STORED_START = 8  # Bytes; ISA-L hashes four at a time.
_BLOCK_BYTES = 4 * 2**20


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file for reading bytes."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except FileNotFoundError:
        if Path(path).is_symlink():
            raise InputError(
                f"{path} links to a file that is not there; "
                "fetch its content (datalad get) or repair the link."
            ) from None
        raise InputError(f"{path} does not exist; check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    with file:
        yield file


@contextmanager
def explain_write_errors(path: PathLike) -> Iterator[None]:
    """Turn a failure to write `path` into a `ResourceError`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise ResourceError(
                f"The disk is full, so {path} cannot be written; free some space and run again."
            ) from None
        raise ResourceError(
            f"{path} cannot be written ({error.strerror or error}); choose another folder."
        ) from None


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name `path` once the block has ended without an error."""
    partial = Path(path).with_name(f".nccflow-{secrets.token_hex(6)}.part")
    try:
        with explain_write_errors(path):
            with partial.open("xb") as file:
                yield file
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def read_blocks(path: PathLike) -> Iterator[bytes]:
    """Yield the bytes of a file a few megabytes at a time."""
    with reading(path) as file:
        while block := file.read(_BLOCK_BYTES):
            yield block


def checksum_of(blocks: Iterable[bytes]) -> str:
    """Return what identifies some content, such as that of `read_blocks`."""
    checksum = 0
    for block in blocks:
        checksum = isal_zlib.crc32(block, checksum)
    return f"crc32:{checksum:08x}"


def link_or_copy(link: Path, target: Path, staging: Path | None = None) -> None:
    """Make a symbolic link, or a copy on a disk without links. `target` may be relative to it.

    It is made in the folder `staging`, by default its own, and takes its name when it is whole.
    """
    partial = (staging or link.parent) / f".{link.name}.part"
    partial.unlink(missing_ok=True)
    try:
        partial.symlink_to(target)
    except OSError:
        shutil.copyfile(link.parent / target, partial)
        with suppress(OSError):  # An equal time lets Nipype reuse the steps that read the file.
            shutil.copystat(link.parent / target, partial)
    partial.replace(link)


def write_blocks(
    path: PathLike, blocks: Iterable[bytes], *, gzip: bool, num_threads: int | None = None
) -> None:
    """Write `blocks` atomically, as they are or as one gzip member compressed on threads."""
    with atomic_write(path) as file:
        if not gzip:
            file.writelines(blocks)
            return
        file.write(_GZIP_HEADER)
        checksum = size = 0
        pending = iter(blocks)
        while batch := list(islice(pending, 4 * resolve_threads(num_threads))):
            file.writelines(map_items(_deflate, batch, num_threads))
            for block in batch:
                checksum = isal_zlib.crc32(block, checksum)
                size += len(block)
        file.write(_LAST_DEFLATE_BLOCK + struct.pack("<II", checksum, size % 2**32))


def is_among(path: PathLike, files: Iterable[PathLike]) -> bool:
    """Return whether `path` is one of `files`, under any name or link."""
    target = Path(path)
    return target.exists() and any(Path(file).exists() and target.samefile(file) for file in files)


def _deflate(block: bytes) -> bytes:
    """Compress a block to whole bytes, so that the next one can follow it in the same stream.

    Starting from nothing, ISA-L now and then gives other bytes, by where it lies in memory. So the
    block's start is stored as it is, and serves as the dictionary for the rest.
    """
    start, rest = bytes(block[:_STORED_START]), memoryview(block)[_STORED_START:]
    stored = struct.pack("<BHH", 0, len(start), len(start) ^ 0xFFFF) + start
    if not rest:
        return stored
    compressor = isal_zlib.compressobj(1, isal_zlib.DEFLATED, -isal_zlib.MAX_WBITS, zdict=start)
    return b"".join([stored, compressor.compress(rest), compressor.flush(isal_zlib.Z_SYNC_FLUSH)])
