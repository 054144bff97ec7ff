"""Numbers and lists as a report writes them."""

import math
from collections.abc import Iterable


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


def b_values(shells: list[float]) -> str:
    if len(shells) > 6:
        return f"b = {min(shells):g} to {max(shells):g} s/mm²"
    return f"b = {listed(f'{b:g}' for b in shells)} s/mm²"
