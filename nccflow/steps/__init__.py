"""One description of each step, the order in which they run, and their early checks.

The commands are made from these, so a module here imports NumPy only inside its functions.
"""

from nccflow.steps._checks import (
    as_joined,
    check_field_map,
    check_kspace_options,
    check_options,
    check_reversed_images,
    check_runs,
    open_runs,
    refuse_without_correction,
    resolve_options,
)
from nccflow.steps._correct import ALIGN, CORRECT, FIELD_PORTS, JOIN
from nccflow.steps._csd import CSD, check_response_count, is_single_tissue
from nccflow.steps._denoise import DENOISE
from nccflow.steps._inspect import INSPECT
from nccflow.steps._kurtosis import KURTOSIS
from nccflow.steps._noise import NOISE
from nccflow.steps._order import (
    FITS,
    KSPACE_STEPS,
    RUN_STEPS,
    SENSE_ONLY,
    SENSE_STEPS,
    SERIES_STEPS,
    find_task,
)
from nccflow.steps._recon import METHOD_OPTIONS, RECON, RECON_METHODS
from nccflow.steps._regions import REGIONS
from nccflow.steps._series import BY_THE_LAB, FITTING, MASKING, PREPROC, READ, WRITE
from nccflow.steps._sh import SH
from nccflow.steps._step import (
    Count,
    Fit,
    ListOf,
    Memory,
    Number,
    Option,
    Options,
    Step,
    Task,
    as_list,
    defaults_of,
    leading_to,
    options_of,
    ports_of,
)
from nccflow.steps._tensor import TENSOR
