"""The one thread pool: serial kernels run over chunks of their work.

A pool lives for one call, so no thread is left when Nipype forks. Chunks do not depend on the
number of threads, so neither do results.
"""

import ctypes
import mmap
import numbers
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from nccflow.core import InputError

try:
    import resource
except ImportError:  # Windows has no such limits.
    resource = None  # type: ignore[assignment]

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_lock = threading.Lock()
_limits = ExitStack()
_users = 0
_BUFFER_BYTES = 33 * 2**20  # A little more than OpenBLAS takes for each thread that calls it.


def resolve_threads(num_threads: int | None) -> int:
    """Return `num_threads`, or for None the number of CPUs that this process may use."""
    if num_threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(num_threads, numbers.Integral) or num_threads < 1:
        raise InputError(f"num_threads must be a whole number from 1 up, not {num_threads!r}.")
    return int(num_threads)


@lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Scan for BLAS libraries, which is slow, only after an import may have loaded another."""
    return ThreadpoolController()


def _reserve_blas_buffers(threads: int) -> None:
    """Under `ulimit -v`, have the OpenBLAS of NumPy and SciPy take buffers now, or raise an error.

    When it cannot get one in the middle of a call, it tries again for ever or ends the process.
    """
    if resource is None or resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return
    for library in _controller(len(sys.modules)).select(prefix="libscipy_openblas").lib_controllers:
        if (allocate := getattr(library.dynlib, "blas_memory_alloc", None)) is not None:
            try:
                mmap.mmap(-1, threads * _BUFFER_BYTES).close()
            except OSError:
                raise MemoryError("There is no room for the buffers of BLAS.") from None
            allocate.restype = ctypes.c_void_p
            for buffer in [allocate(0) for _ in range(threads)]:
                library.dynlib.blas_memory_free(ctypes.c_void_p(buffer))  # It keeps them for reuse.


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread. Their idle threads spin, and would slow the pool's."""
    _reserve_blas_buffers(1)
    with _controller(len(sys.modules)).limit(limits=1):
        _reserve_blas_buffers(1)  # After a fork, setting the limit takes the first buffer.
        yield


@contextmanager
def serial_blas(threads: int = 1) -> Iterator[None]:
    """Hold BLAS to one thread in each of the `threads` that will call it.

    The limit is global, so nested and concurrent uses share it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limits.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
        _users += 1
    try:
        _reserve_blas_buffers(threads)
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limits.close()


def map_items(
    work: Callable[[_Item], _Result], items: Iterable[_Item], num_threads: int | None
) -> list[_Result]:
    """Return `work(item)` for each item, in order, computed on up to `num_threads` threads."""
    items = list(items)
    workers = min(resolve_threads(num_threads), len(items))
    with serial_blas(max(workers, 1)):
        if workers <= 1:
            return [work(item) for item in items]
        with ThreadPoolExecutor(workers, thread_name_prefix="nccflow") as pool:
            return list(pool.map(work, items))


def map_chunks(
    work: Callable[[slice], _Result], total: int, chunk_size: int, num_threads: int | None
) -> list[_Result]:
    """Return `work(chunk)` for consecutive slices of `range(total)`."""
    chunks = (slice(i, min(i + chunk_size, total)) for i in range(0, total, chunk_size))
    return map_items(work, chunks, num_threads)
