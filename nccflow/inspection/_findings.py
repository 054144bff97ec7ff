"""What an inspection finds, and what follows from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

from nccflow.core import InputError, note, warn

LEAVE_OUT = "leave_out (--leave-out, which counts on through joined runs)"
OVERRIDE = "set inspect=False (--no-inspect)"


@dataclass(frozen=True)
class Finding:
    """One way in which a series is not what it claims to be.

    Volumes and slices are counted from 0, in the series as it was given.

    Attributes
    ----------
    kind
        A fixed word for the fault, such as "empty" or "lost-slice"; docs/inspection.md lists them.
    action
        "left out" if its volumes are dropped, "warning" if the work goes on, "note" if nothing
        need be done, "no fit" if the series can only be denoised, or "refused".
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


class Stage(Enum):
    """Where a series stands to its correction, which decides what a finding of a fault advises."""

    RAW = "Correct the series when you denoise or fit it (--correct, or nccflow.correct)."
    IRREPARABLE = "No other b=0 image can replace it, so do not use that part of the maps."
    MEASURED = "This is before the correction."
    CORRECTED = (
        "This is after the correction; look at the corrected series, and leave out the volumes or "
        "the scan."
    )

    def finding(
        self,
        kind: str,
        fault: str,
        harm: str,
        volumes: Iterable[int],
        size: float | None,
        slices: Iterable[int] = (),
    ) -> Finding:
        action, cause = (
            ("note", fault) if self is Stage.MEASURED else ("warning", f"{fault}, {harm}")
        )
        return Finding(
            kind, action, f"{cause}. {self.value}", numbers(volumes), numbers(slices), size
        )


def numbers(values: Iterable[int]) -> tuple[int, ...]:
    return tuple(map(int, values))


def enforce(findings: Sequence[Finding], *, fit: bool, name: str = "") -> None:
    """Refuse the series `name` if a finding calls for that, and else tell of each."""
    for finding in findings:
        if finding.action == "refused" or (fit and finding.action == "no fit"):
            earlier = [other.message for other in findings if other.action == "left out"]
            raise InputError(" ".join([*[f"{name}:"] * bool(name), *earlier, finding.message]))
    for finding in findings:
        (note if finding.action == "note" else warn)(finding.message)
