"""The 22 parameters of a kurtosis fit, and their values on the sphere.

The parameters gamma are, in DIPY's order, b D (6 elements), V = b² MD² W / 6 (15) and ln S0, where
b is the largest b-value. So at that b-value the log signal along n is ln S0 - b D(n) + V(n).
Priors are stated for D(n) and V(n), so that they do not depend on the frame of the table.
"""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.utils import dki_design_matrix
from numpy.typing import NDArray

N_PARAMETERS = 22
D, V, LOG_S0 = slice(0, 6), slice(6, 21), 21
DIAGONAL = [0, 2, 5]

# Gauss-Legendre heights at even azimuths: the mean of a polynomial up to degree 9 is exact.
_HEIGHTS, _WEIGHTS = np.repeat(np.polynomial.legendre.leggauss(5), 5, axis=1)
_RIM = np.sqrt(1 - _HEIGHTS**2) * np.exp(1j * np.pi * np.arange(25) / 5)
_AXES = np.column_stack([_RIM.real, _RIM.imag, _HEIGHTS])
_DESIGN = dki_design_matrix(gradient_table(np.ones(25), bvecs=_AXES, b0_threshold=0))

WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
"""(25,): the share of the sphere that each axis stands for."""
D_ALONG, V_ALONG = -_DESIGN[:, D], 6 * _DESIGN[:, V]
"""(25, 6) and (25, 15): from the elements of a tensor to its values along the axes."""
D_SQUARE, V_SQUARE = (along.T * WEIGHTS @ along for along in (D_ALONG, V_ALONG))
"""The quadratic forms of the elements that give the mean square over the sphere."""
V_MEAN = WEIGHTS @ V_ALONG
"""(15,): from the elements of V to its mean over the sphere."""
V_FROM_VALUES = np.linalg.solve(V_SQUARE, V_ALONG.T * WEIGHTS)
"""(15, 25): from values along the axes to the elements of the nearest V."""


def v_precision(isotropic: float, anisotropic: float) -> NDArray[np.float64]:
    """Return the quadratic form that weights the square of V's mean, and its variance."""
    mean_square = np.outer(V_MEAN, V_MEAN)
    return np.asarray(isotropic * mean_square + anisotropic * (V_SQUARE - mean_square))
