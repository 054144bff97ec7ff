"""The order in which the steps run."""

from dataclasses import replace

from nccflow.steps._correct import ALIGN, CORRECT, JOIN
from nccflow.steps._csd import CSD
from nccflow.steps._denoise import DENOISE
from nccflow.steps._inspect import INSPECT
from nccflow.steps._kurtosis import KURTOSIS
from nccflow.steps._noise import NOISE
from nccflow.steps._recon import RECON
from nccflow.steps._regions import REGIONS
from nccflow.steps._series import FITTING, MASKING, PREPROC, READ, WRITE
from nccflow.steps._sh import SH
from nccflow.steps._step import (
    Step,
    Task,
)
from nccflow.steps._tensor import TENSOR

RUN_STEPS = (READ, INSPECT, MASKING, NOISE, DENOISE)  # Each of several runs has its own.
FITS = (TENSOR, KURTOSIS, SH, CSD)
SERIES_STEPS = (
    *(READ, INSPECT, JOIN, MASKING, ALIGN, NOISE, DENOISE, CORRECT, PREPROC),
    *(FITTING, *FITS, REGIONS, WRITE),
)
KSPACE_STEPS = (RECON, MASKING, replace(FITTING, options=(FITTING["shells"],)), TENSOR, WRITE)
# SENSE supplies and describes the noise, and its images are denoised with the defaults.
_SENSE_NOISE = replace(NOISE, options=(), methods=lambda _: ())
SENSE_STEPS = (
    *(RECON, INSPECT, MASKING, _SENSE_NOISE, ALIGN, replace(DENOISE, options=()), CORRECT),
    *(replace(PREPROC, options=()), FITTING, TENSOR, WRITE),
)
SENSE_ONLY = (INSPECT, ALIGN, CORRECT)  # The steps whose options no other method takes.


def find_task(interface: type) -> tuple[Step, Task]:
    """Return the step and the task of an interface, or of the one that it derives from.

    One of another package has no options and no label, and a typical need of memory.
    """
    tasks = {x.interface: (step, x) for step in SERIES_STEPS + KSPACE_STEPS for x in step.tasks}
    ours = (cls.__name__ for cls in interface.__mro__ if cls.__module__.startswith("nccflow."))
    known = (tasks[name] for name in ours if name in tasks)
    return next(known, (Step("unknown"), Task(interface.__name__, "")))
