"""What holds for the raw data of Siemens scanners, in their own files or converted to ISMRMRD."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nccflow.io.kspace._readouts import Protocol

_ADJUSTMENT = re.compile("Adj(?![a-z])")  # As in AdjCoilSens, but not in a user's "Adjusted".
# The diffusion sequences write their b-matrix (xx yy zz xy xz yz) and the nominal b into the first
# free parameters of each readout, plus this offset. The diagonal carries the gradient's signs.
_OFFSET = 16384
_B_TOLERANCE = (0.2, 50)  # The imaging gradients add to the trace: a share of b, and s/mm².
_LINEAR = 0.8  # The share of the trace that one direction has, unless it is a trace image.
_TABLE_WARNING = (
    "The gradient table was taken from the b-matrices of the Siemens readouts, whose axes have "
    "not been checked on a real scan; look at the report's gradient check, or give your own table."
)


def is_adjustment(protocol_name: str) -> bool:
    """Return whether a measurement is one that the scanner makes by itself before a scan."""
    return bool(_ADJUSTMENT.match(protocol_name))


def adopt(protocol: Protocol, heads: NDArray, parameters: NDArray | None) -> Protocol:
    """Complete `heads` in place, given the readouts' free `parameters`; return their protocol.

    The scanner goes from k-space to the image by the forward transform. Under the inverse one,
    every encoded axis therefore runs against the direction that the file states.
    """
    protocol = replace(protocol, siemens=True)
    for space, encoding in enumerate(protocol.encodings):
        heads["frame"][heads["space"] == space, :, : encoding.ndim] *= -1
    if protocol.encodings[0].trajectory not in ("cartesian", "epi"):
        doubt = "the sign of a stored trajectory depends on the program that wrote it"
        protocol = replace(protocol, orientation_doubt=doubt)
    imaging = heads["imaging"]
    if parameters is None or not imaging.any() or not np.isnan(heads["bvalue"]).all():
        return protocol
    if (table := _diffusion_table(parameters[imaging, :7])) is None:
        return protocol
    heads["bvalue"][imaging], heads["direction"][imaging] = table
    return replace(protocol, diffusion=True, table_doubt=_TABLE_WARNING if table[1].any() else None)


def _diffusion_table(parameters: NDArray) -> tuple[NDArray, NDArray] | None:
    """Return each readout's b and direction, or None if the parameters are not b-matrices."""
    distinct, which = np.unique(parameters, axis=0, return_inverse=True)
    values = (distinct.astype(int) - _OFFSET).astype(np.int16).astype(float)  # As they overflowed.
    diagonal, bvals = values[:, :3], values[:, 6]
    traces = np.abs(diagonal).sum(axis=1)
    if (np.abs(traces - bvals) > _B_TOLERANCE[0] * bvals + _B_TOLERANCE[1]).any():
        return None
    matrices = np.hstack([np.abs(diagonal), values[:, 3:6]])[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
    strengths, axes = np.linalg.eigh(matrices)
    directions = axes[..., -1]
    directions *= np.copysign(1, np.sum(directions * diagonal, axis=1, keepdims=True))
    directions[(bvals <= 0) | (strengths[:, -1] < _LINEAR * traces)] = 0
    return np.maximum(bvals, 0)[which], directions[which]
