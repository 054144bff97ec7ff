"""Nipype interfaces: one for each method, with one name for each shared port."""

import os

# Nipype otherwise asks a server for its latest version, and waits where there is no network.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from nccflow.interfaces._base import Interface
from nccflow.interfaces._corrected import JoinRuns, ReceiveCorrected
from nccflow.interfaces._correction import ApplyAlignment, CorrectSeries
from nccflow.interfaces._csd import EstimateResponse, FitCSD
from nccflow.interfaces._mask import BrainMask, CorrectedMask
from nccflow.interfaces._motion import DenoiseAligned, EstimateField, EstimateMotion, NoiseAligned
from nccflow.interfaces._noise import EstimateNoise, NCCDenoise
from nccflow.interfaces._prepare import PrepareSeries
from nccflow.interfaces._publish import Publish
from nccflow.interfaces._recon import (
    BY_METHOD,
    GemanYangRecon,
    NLTVBregmanRecon,
    NonLocalShrinkageRecon,
)
from nccflow.interfaces._report import ReconReport, SeriesReport
from nccflow.interfaces._runs import open_acquired
from nccflow.interfaces._sh import FitSH
from nccflow.interfaces._tensor import FitTensor

__all__ = [
    "BrainMask",
    "CorrectSeries",
    "EstimateField",
    "EstimateNoise",
    "EstimateResponse",
    "FitCSD",
    "FitSH",
    "FitTensor",
    "GemanYangRecon",
    "NCCDenoise",
    "NLTVBregmanRecon",
    "NonLocalShrinkageRecon",
]
