"""The errors, warnings and notes that are addressed to the user."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

NEGATIVE = (
    "The image has negative values, so it was resampled or filtered and its noise is not "
    "non-central chi; the floor correction is approximate, so use the raw series if you can."
)

_notes: ContextVar[list[str]] = ContextVar("notes")


class InputError(ValueError):
    """The input cannot be used. The message is one sentence with the cause and the remedy."""

    __module__ = "nccflow"


class ResourceError(InputError):
    """Memory or a disk gave out. The input is not at fault, so finished steps are kept."""


class DataWarning(UserWarning):
    """The run goes on, but the data breaks an assumption that affects the result."""

    __module__ = "nccflow"


def warn(message: str) -> None:
    """Issue a `DataWarning`; interfaces copy these into the sidecars of their outputs."""
    warnings.warn(message, DataWarning, stacklevel=3)


def warn_unused(name: str, flag: str) -> None:
    """Say that the option `name` was given in vain."""
    warn(
        f"{name} ({flag}) has no effect, because no step that runs with these options uses it; "
        "leave it out, or change the other options."
    )


def note(message: str) -> None:
    """Record what is worth knowing but asks for no action, for the sidecars and the report."""
    _notes.get([]).append(message)


@contextmanager
def recorded_notes() -> Iterator[list[str]]:
    """Collect the notes that this thread makes within the block."""
    token = _notes.set([])
    try:
        yield _notes.get()
    finally:
        _notes.reset(token)


@contextmanager
def muted_warnings() -> Iterator[None]:
    """Drop the warnings and notes of the block, because another step gives them."""
    with warnings.catch_warnings(), recorded_notes():
        warnings.simplefilter("ignore", DataWarning)
        yield


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` of the argument `name` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
