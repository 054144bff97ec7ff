"""The methods by name, and the check of their options."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import NDArray

from nccflow.core import FORMS, PENALTIES, InputError, check_choice
from nccflow.recon._bregman import nonlocal_tv, total_variation
from nccflow.recon._geman_yang import geman_yang
from nccflow.recon._problem import Problem
from nccflow.recon._shrinkage import ALGORITHMS, nonlocal_shrinkage


def zero_filled(problem: Problem) -> NDArray:
    """Combine the coils' images, with no prior and with zeros for what was not measured."""
    return problem.model.combine(problem.model.encoding.regrid(problem.data))


METHODS: dict[str, Callable[..., NDArray]] = {
    "nls": nonlocal_shrinkage,
    "nltv": nonlocal_tv,
    "tv": total_variation,
    "geman-yang": geman_yang,
    "zero-filled": zero_filled,
}

SENSE = "sense"  # It works on whole slices, not on the `Problem` of one image.

# A window in 3-D holds as many candidates at a smaller width.
_IN_3D = {"nls": {"search_size": 3}, "nltv": {"search_size": 5, "neighbours": 12}}

_CHOICES = {"penalty": PENALTIES, "algorithm": ALGORITHMS, "form": FORMS}


def _is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and int(value) >= 1


def _is_flag(value: Any) -> bool:
    return value in (True, False)


def is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "weight": (is_positive, "a number above 0"),
    "delta": (is_positive, "a number above 0"),
    "tolerance": (lambda x: is_positive(x) or x == 0, "a number from 0 up"),
    "p": (lambda p: is_positive(p) and p <= 1, "above 0 and at most 1"),
    "iterations": (_is_count, "a whole number from 1 up"),
    "neighbours": (_is_count, "a whole number from 1 up"),
    "patch_size": (lambda n: n in range(1, 16, 2) and _is_count(n), "an odd number from 1 to 15"),
    "search_size": (lambda n: n in range(3, 16, 2) and _is_count(n), "an odd number from 3 to 15"),
    "smooth_phase": (_is_flag, "True or False"),
    "joint": (_is_flag, "True or False"),
}


def resolve_options(method: str, given: Mapping[str, Any], ndim: int) -> dict[str, Any]:
    """Return every option of `method`, with the default for each that is missing or None."""
    check_choice("method", method, (*METHODS, SENSE))
    options = {} if method == SENSE else dict(METHODS[method].__kwdefaults__ or {})
    if "smooth_phase" in options:
        options["joint"] = True  # For the series, not for the method's function.
    if ndim == 3:
        options.update(_IN_3D.get(method, {}))
    for name, value in given.items():
        if value is None:
            continue
        if name not in options:
            raise InputError(
                f"The method {method} has no option {name}; "
                f"it takes {', '.join(options) or 'none'}."
            )
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif not _RULES[name][0](value):
            raise InputError(f"{name} must be {_RULES[name][1]}, not {value!r}.")
        options[name] = type(options[name])(value)
    return options
