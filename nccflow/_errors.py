"""The error and the warning that are addressed to the user."""

import warnings
from collections.abc import Collection

NEGATIVE = (
    "The image has negative values, so it was resampled or filtered and its noise is not "
    "non-central chi; the floor correction is approximate, so use the raw series if you can."
)


class InputError(ValueError):
    """The input cannot be used. The message is one sentence with the cause and the remedy."""

    __module__ = "nccflow"


class DataWarning(UserWarning):
    """The run goes on, but the data breaks an assumption that affects the result."""

    __module__ = "nccflow"


def warn(message: str) -> None:
    """Issue a `DataWarning`; interfaces copy these into the sidecars of their outputs."""
    warnings.warn(message, DataWarning, stacklevel=3)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` of the argument `name` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
