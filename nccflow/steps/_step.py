"""The data classes in which a step is described."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from nccflow.io import Results, Series
else:  # The steps name these only in annotations, and `io` loads NumPy.
    Results = Series = Any

Options = Mapping[str, Any]


@dataclass(frozen=True)
class Number:
    """A finite number above `low`, or from `low` up if the range is `closed`."""

    low: float = 0
    closed: bool = False
    or_map: bool = False
    below: float = math.inf


@dataclass(frozen=True)
class Count:
    """A whole number from `low` up."""

    low: int = 1


@dataclass(frozen=True)
class ListOf:
    """Several values of one kind: any number of them, or one of `lengths`."""

    item: Any
    lengths: tuple[int, ...] = ()


@dataclass(frozen=True)
class Option:
    """A flag, an input of an interface, and an argument or a port of a builder, under one name."""

    name: str
    kind: Number | Count | ListOf | tuple | type
    """A tuple holds choices. A type is `Path` for an input file, `bool`, `str` or `object`."""
    help: str
    default: Any = None
    _: KW_ONLY
    flag: str | None = ""
    """The flag, if it is not the name with hyphens; None if there is none."""
    metavar: str | None = None
    is_port: bool = False
    """Whether it belongs to the `inputnode`, and not to the builder's signature."""
    setting: str | None = ""
    """Its key in a sidecar's Settings, if that is not the name; None if it alters no result."""
    used_if: Callable[[Options], Any] = lambda options: True
    """Whether it has an effect beside the other options, when its step runs."""

    @property
    def spelling(self) -> str:
        """The flag as a user types it."""
        return self.flag or "--" + self.name.replace("_", "-")


class Memory(NamedTuple):
    """Measured peaks in bytes, with a margin, for a mask that fills two thirds of the image.

    They count for each real value, voxel, voxel on a thread, and SH coefficient of a series, or
    for each pixel of an image that is being reconstructed. The benchmark of memory checks them.
    """

    value: float = 5
    voxel: float = 200
    thread: float = 0
    coefficient: float = 0
    pixel: float = 0
    fixed: float = 0
    """What does not grow with the series, such as an anatomical image of 1 mm."""


class Task(NamedTuple):
    """A node of a step: its interface, and what the progress bar calls it."""

    interface: str
    label: str
    memory: Memory = Memory()
    serial: bool = False
    only_with: str = ""
    """The option without which the step has no such node."""


class Measure(NamedTuple):
    """A column of the group's table, for each series that has the result `source`."""

    name: str
    label: str
    description: str
    source: str
    value: Callable[[Results, Any], float | None] | None = None
    """From the results and the step's mask. By default it is the median of `source` there."""
    units: str = "1"
    shown_times: float = 1
    least_spread: float = 0
    adds_up: bool = False
    """Whether that of joined runs is the sum of theirs, and not the mean."""
    limit: float | None = None
    """A larger value is marked in a study of any size."""


@dataclass(frozen=True, eq=False)
class Step:
    """What the commands, the builders, the overwrite guard and the reports know of a step."""

    name: str
    _: KW_ONLY
    options: tuple[Option, ...] = ()
    tasks: tuple[Task, ...] = ()
    switches: tuple[str, ...] = ()
    """The step runs if one of these options is set, and always if it names none."""
    outputs: tuple[str, ...] = ()
    """How the names of the images that the guard protects go on after the stem."""
    ports: tuple[str, ...] = ()
    """Those of its outputs that `init_dwi_wf` offers."""
    command: str = ""
    """The help of the command that ends with this step, if there is one."""
    section: str = ""
    """Its part of the report, which `section()` of the module `report/_NAME.py` makes."""
    methods: Callable[[Results], Iterable[str]] = lambda results: ()
    """Its sentences in the report's methods paragraph; none if it left no results."""
    measures: tuple[Measure, ...] = ()

    def __getitem__(self, name: str) -> Option:
        return {option.name: option for option in self.options}[name]

    def without(self, *names: str) -> list[Option]:
        return [option for option in self.options if option.name not in names]

    def runs(self, options: Options) -> bool:
        return not self.switches or any(options.get(name) for name in self.switches)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Step):
    """The fit of a model. It runs if the option of its name is set, and no fit depends on it."""

    title: str
    """Its name in "The ... fit was skipped"."""
    check: Callable[[Series, Options], object]
    """Raises an `InputError` if the gradient table cannot support the fit."""
    on_request: str = ""
    """The help of its flag. A fit without one runs by default."""
    required_by: tuple[str, ...] = ()
    """With one of these options, a failed check is a refusal and not a reason to skip."""

    def runs(self, options: Options) -> bool:
        return bool(options.get(self.name))


def as_list(value: Any) -> list:
    """Return the items of a sequence or an array, none for None, or one value as the only item."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return [item.item() if hasattr(item, "item") else item for item in value]
    return [] if value is None or value == "" else [value]


def options_of(steps: Iterable[Step]) -> dict[str, Option]:
    return {option.name: option for step in steps for option in step.options}


def ports_of(steps: Iterable[Step]) -> tuple[str, ...]:
    """Return the fields of the `inputnode` of a workflow of these steps."""
    return (*(name for name, x in options_of(steps).items() if x.is_port), "out_prefix")


def defaults_of(steps: Sequence[Step]) -> dict[str, Any]:
    fits = {step.name: not step.on_request for step in steps if isinstance(step, Fit)}
    return {name: option.default for name, option in options_of(steps).items()} | fits


def leading_to(step: Step, steps: Sequence[Step]) -> list[Step]:
    """Return `step`, after those of `steps` that its results depend on."""
    earlier = steps[: steps.index(step)]
    return [*(x for x in earlier if not (isinstance(x, Fit) and isinstance(step, Fit))), step]
