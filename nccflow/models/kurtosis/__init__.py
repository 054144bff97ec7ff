"""Diffusion kurtosis: its estimators, the refit of implausible voxels, and its maps."""

from nccflow.models.kurtosis._fit import KurtosisFit, KurtosisFlag
from nccflow.models.kurtosis._model import KurtosisModel
