"""Mean, axial and radial kurtosis from DIPY's 27 parameters (Tabesh et al. 2011).

The kurtosis along n is K(n) = MD² W(n) / D(n)². In the eigenframe of D, its mean over the sphere
or over a circle depends only on the six elements W_iijj. The mean over the sphere is that over a
Gaussian vector, and 1 / D² is the integral of t exp(-t D), so with u_i = 1 / (1 + t lambda_i)

    MK = 3/4 MD² integral of  t sqrt(u_1 u_2 u_3) sum_ij W_iijj u_i u_j  dt.

Unlike the usual elliptic integrals, this has no singularity where eigenvalues coincide.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import helper, kernel

LEAST_DIFFUSIVITY = 2e-7  # In mm²/s. As in DIPY, the kurtosis of a smaller eigenvalue is zero.

# The trapezoidal rule in ln(t MD) is then right to 1e-7, for any ratio of the eigenvalues.
_STEP = 0.75
_NODES = np.exp(-9.0 + _STEP * np.arange(40))

_Vector = tuple[float, float, float]


@helper
def _axis(p: NDArray, i: int) -> _Vector:
    return p[3 + i], p[6 + i], p[9 + i]


@helper
def _element(w: NDArray, a: _Vector, b: _Vector) -> float:
    """Return W(a, a, b, b), from W in DIPY's order."""
    xx, yy, zz = a[0] * a[0], a[1] * a[1], a[2] * a[2]
    xy, xz, yz = 2 * a[0] * a[1], 2 * a[0] * a[2], 2 * a[1] * a[2]
    x, y, z = b
    return float(
        x * x * (w[0] * xx + w[9] * yy + w[10] * zz + w[3] * xy + w[4] * xz + w[12] * yz)
        + y * y * (w[9] * xx + w[1] * yy + w[11] * zz + w[5] * xy + w[13] * xz + w[6] * yz)
        + z * z * (w[10] * xx + w[11] * yy + w[2] * zz + w[14] * xy + w[7] * xz + w[8] * yz)
        + 2 * x * y * (w[3] * xx + w[5] * yy + w[14] * zz + w[9] * xy + w[12] * xz + w[13] * yz)
        + 2 * x * z * (w[4] * xx + w[13] * yy + w[7] * zz + w[12] * xy + w[10] * xz + w[14] * yz)
        + 2 * y * z * (w[12] * xx + w[6] * yy + w[8] * zz + w[13] * xy + w[14] * xz + w[11] * yz)
    )


@kernel
def mean_axial_radial(params: NDArray) -> NDArray:
    """Return (voxels, 3) MK, AK and RK, unclipped, from (voxels, 27) parameters."""
    out = np.zeros((len(params), 3))
    for v in range(len(params)):
        p = params[v]
        if not min(p[0], p[1], p[2]) > LEAST_DIFFUSIVITY:
            continue
        md, w = (p[0] + p[1] + p[2]) / 3, p[12:]
        l1, l2, l3 = p[0] / md, p[1] / md, p[2] / md
        a, b, c = _axis(p, 0), _axis(p, 1), _axis(p, 2)
        w11, w22, w33 = _element(w, a, a), _element(w, b, b), _element(w, c, c)
        w12, w13, w23 = _element(w, a, b), _element(w, a, c), _element(w, b, c)
        total = 0.0
        for k in range(len(_NODES)):
            t = _NODES[k]
            u1, u2, u3 = 1 / (1 + t * l1), 1 / (1 + t * l2), 1 / (1 + t * l3)
            form = u1 * (w11 * u1 + 2 * w12 * u2 + 2 * w13 * u3)
            form += u2 * (w22 * u2 + 2 * w23 * u3) + w33 * u3 * u3
            total += t * t * math.sqrt(u1 * u2 * u3) * form
        r2, r3 = math.sqrt(l2), math.sqrt(l3)
        circle = w22 * (2 * r2 + r3) / (r2 * l2) + w33 * (2 * r3 + r2) / (r3 * l3)
        out[v, 0] = 0.75 * _STEP * total
        out[v, 1] = w11 / (l1 * l1)
        out[v, 2] = (circle + 6 * w23 / (r2 * r3)) / (2 * (r2 + r3) ** 2)
    return out
