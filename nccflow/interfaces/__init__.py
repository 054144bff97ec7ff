"""Nipype interfaces: one for each method, with one name for each shared port."""

import os

# Nipype otherwise asks a server for its latest version, and waits where there is no network.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from nccflow.interfaces._align_field_map import AlignFieldMap
from nccflow.interfaces._alignment_mask import AlignmentMask
from nccflow.interfaces._apply_alignment import ApplyAlignment
from nccflow.interfaces._brain_mask import BrainMask
from nccflow.interfaces._check_inputs import CheckInputs
from nccflow.interfaces._check_kspace_inputs import CheckKSpaceInputs
from nccflow.interfaces._correct_series import CorrectSeries
from nccflow.interfaces._denoise_for_resampling import DenoiseForResampling
from nccflow.interfaces._estimate_field import EstimateField
from nccflow.interfaces._estimate_motion import EstimateMotion
from nccflow.interfaces._estimate_noise import EstimateNoise
from nccflow.interfaces._estimate_response import EstimateResponse
from nccflow.interfaces._fit_csd import FitCSD
from nccflow.interfaces._fit_kurtosis import FitKurtosis
from nccflow.interfaces._fit_sh import FitSH
from nccflow.interfaces._fit_tensor import FitTensor
from nccflow.interfaces._geman_yang_recon import GemanYangRecon
from nccflow.interfaces._join_runs import JoinRuns
from nccflow.interfaces._ncc_denoise import NCCDenoise
from nccflow.interfaces._nltv_bregman_recon import NLTVBregmanRecon
from nccflow.interfaces._noise_aligned import NoiseAligned
from nccflow.interfaces._non_local_shrinkage_recon import NonLocalShrinkageRecon
from nccflow.interfaces._prepare_series import PrepareSeries
from nccflow.interfaces._publish import Publish
from nccflow.interfaces._receive_corrected import ReceiveCorrected
from nccflow.interfaces._recon_report import ReconReport
from nccflow.interfaces._region_statistics import RegionStatistics
from nccflow.interfaces._sense_recon import SenseRecon
from nccflow.interfaces._series_report import SeriesReport
from nccflow.interfaces._tv_recon import TVRecon
from nccflow.interfaces._zero_filled_recon import ZeroFilledRecon
from nccflow.interfaces.base import (
    BASE_GB,
    Interface,
    MemoryEstimator,
    Recon,
    StepNode,
    pipeline_gb,
)

BY_METHOD = {cls._method: cls for cls in Recon.__subclasses__()}

__all__ = [
    "AlignFieldMap",
    "BrainMask",
    "CorrectSeries",
    "EstimateField",
    "EstimateNoise",
    "EstimateResponse",
    "FitCSD",
    "FitKurtosis",
    "FitSH",
    "FitTensor",
    "GemanYangRecon",
    "NCCDenoise",
    "NLTVBregmanRecon",
    "NonLocalShrinkageRecon",
    "RegionStatistics",
]
