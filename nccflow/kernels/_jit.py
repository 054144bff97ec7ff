"""How every kernel is compiled: serial, without the GIL, and cached where that is possible.

numba's own threading is never used, because its OpenMP runtime does not survive the fork in
Nipype's MultiProc. Kernels get their parallelism from `nccflow.kernels._threads`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning, so kernels can test for them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return cast(_Function, numba.njit(**_OPTIONS)(function))
    # numba has no public way to carry on when its cache lies on a full disk.
    with suppress(AttributeError):
        save = compiled._cache.save_overload

        def save_if_possible(*arguments: Any) -> None:
            with suppress(OSError):
                save(*arguments)

        compiled._cache.save_overload = save_if_possible
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Compile a function that kernels call, and inline it so that their loops can vectorise."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def exact_helper(function: _Function) -> _Function:
    """Like `helper`, for arithmetic whose order must be kept."""
    options = {**_OPTIONS, "fastmath": {"contract"}}
    return cast(_Function, numba.njit(forceinline=True, **options)(function))


def borrowing_helper(function: _Function) -> _Function:
    """Like `helper`, without counting references to arrays, which it may not allocate or return.

    With very small arrays the counting takes a third of the time.
    """
    options = {**_OPTIONS, "_nrt": False}
    return cast(_Function, numba.njit(forceinline=True, **options)(function))
