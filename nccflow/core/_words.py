"""Numbers and lists as reports and messages write them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_MOST_NAMED = 12  # A message lists this many items.

_volume_numbers: ContextVar[Sequence[int]] = ContextVar("volume_numbers")


def number(value: float | None, digits: int = 3) -> str:
    """Write a number to `digits` significant figures, with an exponent only where it is long."""
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:.{digits}g}" if abs(value) < 10**digits - 1 else f"{value:.{digits + 1}g}"


def listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def briefly(items: list[str]) -> str:
    """Join items as in "a, b and c", and cut a long list short."""
    return listed(items if len(items) <= _MOST_NAMED else [*items[:_MOST_NAMED], "others"])


def spans(noun: str, indices: Iterable[int]) -> str:
    """Return words such as "volumes 2, 3 and 7 to 9"."""
    numbers = _volume_numbers.get(None) if noun.lower() == "volume" else None
    ordered = sorted({int(i if numbers is None else numbers[i]) for i in indices})
    firsts = [i for i in ordered if i - 1 not in ordered]
    lasts = [i for i in ordered if i + 1 not in ordered]
    parts: list[str] = []
    for first, last in zip(firsts, lasts, strict=True):
        parts += [f"{first} to {last}"] if last > first + 1 else map(str, range(first, last + 1))
    return f"{noun}{'s' * (len(ordered) > 1)} {briefly(parts)}"


def named(noun: str, indices: Iterable[int]) -> str:
    """Like `spans`, and say how they are counted. A message does so once."""
    return f"{spans(noun, indices)} (counted from 0)"


@contextmanager
def volumes_numbered(numbers: Sequence[int]) -> Iterator[None]:
    """Within the block, name each volume by its number in the user's input."""
    token = _volume_numbers.set(numbers)
    try:
        yield
    finally:
        _volume_numbers.reset(token)


def b_values(shells: Sequence[float]) -> str:
    if len(shells) > 6:
        return f"b = {min(shells):g} to {max(shells):g} s/mm²"
    return f"b = {listed(f'{b:g}' for b in shells)} s/mm²"
