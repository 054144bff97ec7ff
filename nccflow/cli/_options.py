"""Flags, made from the steps' options. Each is stored under the name of its option."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from nccflow.steps import FITS, FITTING, Count, ListOf, Number, Option, Step, options_of

_Decorator = Callable[[Callable], Callable]

PATH = click.Path(path_type=Path, readable=False)  # The readers explain what is wrong with a file.


class _Number(click.ParamType):
    def __init__(self, kind: Number) -> None:
        self.kind, self.name = kind, "number|map" if kind.or_map else "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if self.kind.or_map and str(value).lower().endswith((".nii", ".nii.gz")):
            return Path(value)
        number, low = click.FLOAT.convert(value, param, ctx), self.kind.low
        if not (low < number < self.kind.below or (self.kind.closed and number == low)):
            rule = f"from {low:g} up" if self.kind.closed else f"above {low:g}"
            rule += f" and below {self.kind.below:g}" * math.isfinite(self.kind.below)
            self.fail(f"{value} is not a finite number {rule}.", param, ctx)
        return number


class _Commas(click.ParamType):
    name = "x,y,z"

    def __init__(self, kind: ListOf) -> None:
        self.item, self.lengths = _type_of(kind.item), kind.lengths

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        items = [self.item.convert(item, param, ctx) for item in value.split(",")]
        if self.lengths and len(items) not in self.lengths:
            self.fail(f"give {' or '.join(map(str, self.lengths))} sizes, with commas", param, ctx)
        return items


def _type_of(kind: Any) -> click.ParamType:
    match kind:
        case Number():
            return _Number(kind)
        case Count(low):
            return click.IntRange(min=low)
        case ListOf(item):
            return PATH if item is Path else _Commas(kind)
        case tuple():
            return click.Choice(kind, case_sensitive=False)
    return PATH if kind is Path else click.STRING


def flag(option: Option, *aliases: str) -> _Decorator:
    """Return the flag of an option. A list of files is given by repeating it."""
    name, kind = option.spelling, option.kind
    is_negated = name.startswith("--no-")
    text = f"Do not {option.help}" if is_negated else option.help[0].upper() + option.help[1:]
    text = re.sub(r" \((default: .*)\)\.$", r".  [\1]", text + ".")
    details: dict[str, Any] = {"is_flag": True}
    if is_negated:
        details["callback"] = lambda ctx, param, given: False if given else option.default
    elif kind == ListOf(Path):
        details = {"type": PATH, "multiple": True, "callback": lambda ctx, param, x: x or None}
    elif kind is not bool:
        metavar = "N" if isinstance(kind, Count) else option.metavar
        details = {"type": _type_of(kind), "metavar": metavar, "default": option.default}
    return click.option(name, *aliases, option.name, help=text, show_default=True, **details)


def _group(*decorators: _Decorator) -> _Decorator:
    def apply(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def files(metavar: str) -> _Decorator:
    first = click.argument("in_file", metavar=metavar, type=PATH)
    return _group(first, click.argument("out_dir", type=PATH))


runs = _group(
    click.argument("in_file", metavar="DWI", type=PATH, nargs=-1),
    click.argument("out_dir", type=PATH),
    click.option("--join", is_flag=True, help="Join several DWI, given in a row before OUT_DIR."),
)


def of_options(options: Iterable[Option]) -> _Decorator:
    return _group(*(flag(option) for option in options if option.flag is not None))


def of_steps(steps: Sequence[Step], without: Collection[str] = ()) -> _Decorator:
    own = of_options(option for name, option in options_of(steps).items() if name not in without)
    return _group(own, _floor) if FITTING in steps else own


optional_fits = of_options(Option(fit.name, bool, fit.on_request) for fit in FITS if fit.on_request)

_floor = _group(
    click.option(
        "--no-denoise",
        is_flag=True,
        help="Fit the raw magnitudes by their likelihood, instead of denoising first.",
    ),
    click.option(
        "--already-denoised",
        is_flag=True,
        help="Fit DWI as it is, by least squares: use this after denoising and then eddy.",
    ),
)

common_options = _group(
    click.option(
        "--force", is_flag=True, help="Replace results made with other inputs or options."
    ),
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
)

running = _group(
    flag(
        Option(
            "num_threads",
            Count(),
            "number of threads (default: all permitted CPUs)",
            flag="--nprocs",
        )
    ),
    click.option(
        "-w",
        "--work-dir",
        type=PATH,
        help="Keep intermediate files here, for later runs to reuse.  "
        "[default: a hidden folder in OUT_DIR, removed on success]",
    ),
    common_options,
)


def as_options(no_denoise: bool = False, already_denoised: bool = False, **flags: Any) -> dict:
    """Return the options that the flags stand for, without those that are not set."""
    if no_denoise or already_denoised:
        flags.update(denoise=False, likelihood=not already_denoised)
    return {name: value for name, value in flags.items() if value is not None}
