"""Diffusion kurtosis: its estimators, the refit of implausible voxels, and its maps."""

from nccflow.models.kurtosis._fit import KurtosisFit, KurtosisFlag
from nccflow.models.kurtosis._model import KurtosisModel
from nccflow.models.kurtosis._refit import HIGHEST_MK, HIGHEST_TISSUE_MD, LOWEST_MK
