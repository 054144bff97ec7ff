"""Builders of Nipype workflows, each with an `inputnode` and an `outputnode`."""

from typing import TYPE_CHECKING

from nccflow import _moved
from nccflow.workflows._correct import init_correct_wf
from nccflow.workflows._denoise import init_denoise_wf
from nccflow.workflows._dti import init_dti_wf
from nccflow.workflows._dwi import init_dwi_wf
from nccflow.workflows._hardi import init_hardi_wf
from nccflow.workflows._recon import init_kspace_dwi_wf, init_recon_wf

if TYPE_CHECKING:
    from nccflow.runner import run_workflow

__all__ = [
    "init_correct_wf",
    "init_denoise_wf",
    "init_dti_wf",
    "init_dwi_wf",
    "init_hardi_wf",
    "init_kspace_dwi_wf",
    "init_recon_wf",
    "run_workflow",
]

# The runner is built on this package, and was released as a part of it.
__getattr__, __dir__ = _moved.names_in(
    "nccflow.runner", __name__, "run_workflow Study init_kspace_file_wf init_series_wf run_study"
)
