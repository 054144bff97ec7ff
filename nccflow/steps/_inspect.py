"""The inspection of a series' values, which the node that reads the series makes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from nccflow.core import INSPECTION, MASK
from nccflow.steps._step import Count, ListOf, Measure, Option, Results, Step


def _record(results: Results) -> dict[str, Any]:
    return dict(results.sidecars[MASK].get(INSPECTION, {}))


def _count_left_out(results: Results, mask: Any) -> float | None:
    return len(record["LeftOut"]) if (record := _record(results)) else None


def _count(kinds: tuple[str, ...], results: Results, mask: Any) -> float | None:
    faults = results.faults(*kinds)
    return None if faults is None else len(faults)


def _describe(results: Results) -> Iterator[str]:
    if (record := _record(results)) and (count := len(record["LeftOut"])):
        yield f"Of {record['Volumes']} volumes, {count} {'were' if count > 1 else 'was'} excluded."


INSPECT = Step(
    "inspect",
    options=(
        Option(
            "inspect",
            bool,
            "check the images against the table, or leave out volumes without a measurement",
            True,
            flag="--no-inspect",
        ),
        Option(
            "leave_out",
            ListOf(Count(0)),
            "volumes to leave out of every step, counted from 0",
            metavar="V,V,...",
        ),
    ),
    section="inspection",
    methods=_describe,
    measures=(
        Measure(
            "left_out_volumes",
            "Left out",
            "Number of volumes that were left out.",
            MASK,
            _count_left_out,
            least_spread=0.2,
            adds_up=True,
        ),
        Measure(
            "lost_slices",
            "Lost slices",
            "Number of slices of the raw series that lost their signal.",
            MASK,
            partial(_count, ("lost-slice",)),
            least_spread=0.2,
            adds_up=True,
        ),
        Measure(
            "displaced_volumes",
            "Displaced",
            "Number of raw volumes that motion or eddy currents displaced.",
            MASK,
            partial(_count, ("motion", "eddy")),
            least_spread=1,
            adds_up=True,
        ),
    ),
)
