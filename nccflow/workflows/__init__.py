"""Builders of Nipype workflows, each with an `inputnode` and an `outputnode`, and their runner."""

import os

# Nipype otherwise asks a server for its latest version, and waits where there is no network.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from nccflow.workflows._correct import init_correct_wf
from nccflow.workflows._denoise import init_denoise_wf
from nccflow.workflows._dwi import init_dwi_wf
from nccflow.workflows._entries import init_kspace_file_wf, init_series_wf
from nccflow.workflows._fits import init_dti_wf, init_hardi_wf
from nccflow.workflows._job import Study
from nccflow.workflows._recon import init_kspace_dwi_wf, init_recon_wf
from nccflow.workflows._runner import run_workflow
from nccflow.workflows._study import run_study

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
