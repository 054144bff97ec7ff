"""A small EPI scan with a known image, for the tests of the readers."""

from dataclasses import replace

import numpy as np

from nccflow.recon import reconstruct_series
from tests.support.epi_scans import Scanner, Sequence
from tests.support.kspace_files import blobs

TRUTH = blobs((32, 36))[..., None, None] * np.array([[1, 0.6, 0.4], [0.8, 0.5, 0.3]])
PLAIN = Sequence(partial_fourier=1, calibration_lines=18)
FULL = {"acceleration": 1, "calibration": None}


def scanner(signal=TRUTH, **changes):
    return Scanner(signal, 0.001, replace(PLAIN, **changes))


def magnitudes(kspace, method="sense"):
    result = reconstruct_series(kspace.data, **kspace.arguments, method=method, num_threads=1)
    return np.abs(kspace.to_volumes(result.image))
