"""What an inspection finds, and what follows from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nccflow.core import InputError, warn

LEAVE_OUT = "leave_out (--leave-out)"
OVERRIDE = "set inspect=False (--no-inspect)"
CORRECT = "Correct the series before fitting (--correct)"


@dataclass(frozen=True)
class Finding:
    """One way in which a series is not what it claims to be.

    Volumes and slices are counted from 0, in the series as it was given.

    Attributes
    ----------
    kind
        A fixed word for the fault, such as "empty" or "lost-slice"; docs/inspection.md lists them.
    action
        "left out" if its volumes are dropped, "warning" if the work goes on, "no fit" if the
        series can only be denoised, or "refused".
    message
        The cause and the remedy.
    volumes
        The volumes that it concerns.
    slices
        For lost slices, the slice of each of `volumes`.
    size
        A share of the signal for gain, drift and lost slices, or voxels for motion.
    """

    kind: str
    action: str
    message: str
    volumes: tuple[int, ...] = ()
    slices: tuple[int, ...] = ()
    size: float | None = None

    __module__ = "nccflow.inspection"


def numbers(values: Iterable[int]) -> tuple[int, ...]:
    return tuple(map(int, values))


def enforce(findings: Sequence[Finding], *, fit: bool, name: str = "") -> None:
    """Refuse the series `name` if a finding calls for that, and else warn of each."""
    for finding in findings:
        if finding.action == "refused" or (fit and finding.action == "no fit"):
            earlier = [other.message for other in findings if other.action == "left out"]
            raise InputError(" ".join([*[f"{name}:"] * bool(name), *earlier, finding.message]))
    for finding in findings:
        warn(finding.message)
