"""Charts as the coordinates of SVG paths, which parts.html draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_SHELL_COLOURS = ("#1d62b4", "#d9660b", "#1b8a5a", "#b5368f", "#7a5cd0", "#8a7500", "#1296ad")
_B0_COLOUR = "#5a6575"
_MOST_NAMED = 8  # With more shells than this, there is no legend.

LEFT, RIGHT, TOP, BOTTOM = 70, 500, 12, 232  # Of the plotting area, in a box of 520 by 280.


class Mark(NamedTuple):
    """A path that is filled if `width` is 0, and otherwise stroked."""

    path: str
    colour: str
    width: float
    label: str


@dataclass
class Chart:
    x_label: str
    x_range: tuple[float, float]
    y_label: str
    y_top: float
    marks: list[Mark] = field(default_factory=list)
    y_bottom: float = 0

    box = (LEFT, RIGHT, TOP, BOTTOM)

    @property
    def x_ticks(self) -> list[tuple[float, float]]:
        return [(tick, float(self._x(tick))) for tick in ticks(*self.x_range)]

    @property
    def y_ticks(self) -> list[tuple[float, float]]:
        return [(tick, float(self._y(tick))) for tick in ticks(self.y_bottom, self.y_top)]

    def points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        return _points(self._x(x), self._y(y))

    def _x(self, x: ArrayLike) -> NDArray:
        return np.asarray(np.interp(np.asarray(x, float), self.x_range, (LEFT, RIGHT)))

    def _y(self, y: ArrayLike) -> NDArray:
        return np.asarray(
            np.interp(np.asarray(y, float), (self.y_bottom, self.y_top), (BOTTOM, TOP))
        )


def noise_chart(histogram: Mapping[str, list[float]]) -> Chart:
    """Draw the share of the samples in each bin, as observed and as fitted."""
    edges = np.array(histogram["Edges"])
    seen, fitted = (
        100 * np.nan_to_num(np.array(histogram[key], float)) * np.diff(edges)
        for key in ("Observed", "Fitted")
    )
    top = 1.08 * max(seen.max(), fitted.max())
    chart = Chart("Magnitude", (min(edges[0], 0), edges[-1]), "Samples (%)", top)
    steps = chart.points(np.repeat(edges, 2), [0, *np.repeat(seen, 2), 0])
    curve = chart.points((edges[1:] + edges[:-1]) / 2, fitted)
    chart.marks += [
        Mark("M" + "L".join(steps), "#a9c6ea", 0, "Observed"),
        Mark("M" + "L".join(curve), "#d9660b", 2, "Fitted"),
    ]
    if len(curve) < 15:  # Coarsely rounded values have no density between them.
        chart.marks.append(Mark(_dots(curve), "#d9660b", 8, ""))
    return chart


def shell_colours(shells: Mapping[int, NDArray]) -> dict[int, str]:
    colours = cycle(_SHELL_COLOURS)
    return {b: next(colours) if b else _B0_COLOUR for b in shells}


def order_chart(numbers: NDArray, bvals: NDArray, shells: Mapping[int, NDArray]) -> Chart:
    """Draw the b-value of each volume."""
    chart = Chart("Volume", (-1, max(numbers[-1] + 1, 4)), "b (s/mm²)", 1.08 * max(bvals.max(), 10))
    for b, colour in shell_colours(shells).items():
        dots = _dots(chart.points(numbers[shells[b]], bvals[shells[b]]))
        chart.marks.append(Mark(dots, colour, _dot_size(len(bvals)), _name(b, shells)))
    return chart


def course_chart(lines: Mapping[str, NDArray], label: str, least: float, starts: NDArray) -> Chart:
    """Draw a value of each volume, or NaN, up to at least `least`. `starts` are later runs."""
    values = np.nan_to_num(np.array(list(lines.values())))
    low, high = 1.08 * values.min(), max(1.08 * values.max(), least)
    low = min(low, -least) if low < 0 else 0
    chart = Chart("Volume", (-1, max(values.shape[1], 5)), label, high, y_bottom=low)
    for start in starts:
        ends = chart.points([start - 0.5] * 2, [low, high])
        chart.marks.append(Mark("M" + "L".join(ends), _B0_COLOUR, 1, ""))
    for (name, line), colour in zip(lines.items(), _SHELL_COLOURS, strict=False):
        known = np.flatnonzero(np.isfinite(line))
        moves = np.where(np.isin(known - 1, known) & ~np.isin(known, starts), "L", "M")
        points = zip(moves, chart.points(known, line[known]), strict=True)
        chart.marks.append(Mark("".join(f"{move}{x}h0" for move, x in points), colour, 2, name))
    return chart


def direction_marks(bvecs: NDArray, shells: Mapping[int, NDArray]) -> list[Mark]:
    """Project RAS directions, as seen from above, onto a disc of radius 100 with equal areas."""
    upper = np.where(bvecs[:, 2:] < 0, -bvecs, bvecs)
    x, y = 100 * upper[:, :2].T / np.sqrt(1 + upper[:, 2])
    size = 0.8 * _dot_size(len(bvecs))
    return [
        Mark(_dots(_points(x[shells[b]], -y[shells[b]])), colour, size, _name(b, shells))
        for b, colour in shell_colours(shells).items()
        if b
    ]


def _name(b: int, shells: Mapping[int, NDArray]) -> str:
    return f"b={b}" if len(shells) <= _MOST_NAMED else ""


def _dot_size(count: int) -> float:
    return 8.0 if count <= 100 else 5.5


def _points(x: NDArray, y: NDArray) -> list[str]:
    return [f"{a:.1f} {b:.1f}" for a, b in zip(x, y, strict=True)]


def _dots(points: list[str]) -> str:
    return "".join(f"M{point}h0" for point in points)


def ticks(low: float, high: float, most: int = 6) -> list[float]:
    """Return up to `most` round numbers within a range."""
    least = (high - low) / (most - 0.5)
    step = min(s for s in 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10]) if s >= least)
    return (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0).tolist()
