"""Which volumes a kurtosis fit uses, and their design matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.utils import dki_design_matrix
from numpy.typing import NDArray

from nccflow.core import KURTOSIS_MAX_B, InputError, b_values
from nccflow.core import shells as table
from nccflow.models.kurtosis._parameters import DIAGONAL, LOG_S0, N_PARAMETERS, V_MEAN, D, V
from nccflow.models.tensor import select_shells, shells_up_to

_LEAST_DIRECTIONS = 15  # One for each element of W.
_WORST_CONDITION = 1e4
_WORST_NOISE_GAIN = 25.0  # At an SNR of 25, the error of MK would be as large as MK itself.
_TYPICAL_MD = 0.8e-3  # In mm²/s.
_TYPICAL_DECAY = 2.0  # Of b MD. Higher b-values than this implies are used for slower tissue.


class Design(NamedTuple):
    """The chosen volumes, with b-values in units of the largest."""

    volumes: NDArray[np.intp]
    """Indices into the series."""
    matrix: NDArray[np.float64]
    """(volumes, 22): X, so that the signal is exp(X gamma)."""
    inverse: NDArray[np.float64]
    """(22, volumes): the pseudo-inverse of X."""
    bvals: NDArray[np.float64]
    """(volumes,) in s/mm²."""
    is_b0: NDArray[np.bool_]
    shells: tuple[int, ...]
    left_out: tuple[int, ...]
    """The shells above the largest b-value that was allowed."""

    @property
    def unit(self) -> float:
        return float(self.bvals.max())


def make_design(gtab: GradientTable, shells: Sequence[float] | None, max_b: float | None) -> Design:
    """Return the design of the chosen shells, or refuse them with what they lack."""
    limit = KURTOSIS_MAX_B if max_b is None and shells is None else max_b
    allowed = select_shells(gtab, shells, None)
    chosen = shells_up_to(gtab, allowed, limit)
    left_out = tuple(b for b in allowed if b not in chosen)
    if len(chosen) < 3:
        remedy = "use a multi-shell series, or fit tensors"
        if left_out and len(allowed) >= 3:
            remedy = (
                f"raise max_b (--kurtosis-max-b) from {limit:g} to take in {b_values(left_out)}"
            )
        elif 0 not in chosen and len(chosen) == 2:
            remedy = table.b0_remedy(gtab)
        found = f"only {b_values([*chosen])}" if chosen else "none"
        raise InputError(f"Kurtosis needs b=0 and two shells, but has {found}; {remedy}.")

    volumes = np.sort(np.concatenate(list(chosen.values())))
    bvals, is_b0 = np.asarray(gtab.bvals[volumes], float), gtab.b0s_mask[volumes]
    if not np.allclose(table.encoding_shapes(gtab)[volumes], 1, atol=0.05):
        raise InputError(
            "Kurtosis needs linear diffusion encoding, but some volumes have planar or spherical "
            "b-tensors; leave those out."
        )
    n_directions = table.count_directions(gtab.bvecs[volumes][~is_b0])
    if n_directions < _LEAST_DIRECTIONS:
        raise InputError(
            f"Kurtosis needs at least {_LEAST_DIRECTIONS} distinct directions, but the chosen "
            f"shells have {n_directions}; use another series, or fit tensors."
        )
    matrix = dki_design_matrix(gtab)[volumes]
    matrix[:, D] /= bvals.max()
    matrix[:, V] /= bvals.max() ** 2 / 6
    matrix[:, LOG_S0] = 1.0
    if len(volumes) < N_PARAMETERS or np.linalg.cond(matrix) > _WORST_CONDITION:
        counts = (
            f"{table.count_directions(gtab.bvecs[v])} at b={b}" for b, v in chosen.items() if b
        )
        raise InputError(
            f"Kurtosis needs {_LEAST_DIRECTIONS} well-spread directions on one shell and 6 on "
            f"another, which these ({', '.join(counts)}) do not give; check the gradient table, or "
            "fit tensors."
        )
    if _noise_gain(matrix, bvals.max()) > _WORST_NOISE_GAIN:
        raise InputError(
            f"The shells {b_values([*chosen])} are too low or too close together, or have too few "
            "directions, to show kurtosis; use 30 directions each near b=1000 and b=2000, or fit "
            "tensors."
        )
    inverse = np.ascontiguousarray(np.linalg.pinv(matrix))
    return Design(volumes, matrix, inverse, bvals, is_b0, tuple(chosen), left_out)


def _noise_gain(matrix: NDArray, highest_b: float) -> float:
    """Return the standard error of a typical tissue's mean W, times the SNR at b=0."""
    decay = min(highest_b * _TYPICAL_MD, _TYPICAL_DECAY)
    weighted = matrix * np.exp(decay * matrix[:, DIAGONAL].sum(axis=1, keepdims=True))
    return float(6 / decay**2 * np.linalg.norm(V_MEAN @ np.linalg.pinv(weighted)[V]))
