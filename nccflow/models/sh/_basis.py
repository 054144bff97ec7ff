"""Real, even spherical harmonics (SH) in DIPY's default basis, legacy `descoteaux07`.

The basis is orthonormal, and the function of order l and phase m has the index l(l + 1)/2 + m.
"""

import math
import numbers
from functools import cache

import numpy as np
from dipy.reconst.shm import convert_sh_descoteaux_tournier, real_sh_tournier
from numpy.typing import ArrayLike, NDArray
from scipy import special

from nccflow.core import HIGHEST_ORDER, InputError
from nccflow.core.shells import count_directions

DEFAULT_ORDER = 8
_MAX_CONDITION = 1e3


def n_coefficients(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def order_of(count: int) -> int:
    """Return the order that has `count` coefficients."""
    order = (math.isqrt(8 * count + 1) - 3) // 2
    if order % 2 or order < 0 or n_coefficients(order) != count:
        raise InputError(
            f"{count} values a voxel are not the coefficients of even spherical harmonics; "
            "give 1, 6, 15, 28, 45, ... on the last axis."
        )
    return order


def check_order(order: object) -> None:
    if not isinstance(order, numbers.Integral) or int(order) not in range(0, HIGHEST_ORDER + 1, 2):
        raise InputError(
            f"sh_order_max must be an even number from 0 to {HIGHEST_ORDER}, not {order!r}."
        )


def orders(order: int) -> NDArray[np.intp]:
    """Return l for each coefficient."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def sh_matrix(order: int, directions: ArrayLike) -> NDArray[np.float64]:
    """Return the basis at (n, 3) directions of any length, as (n, coefficients)."""
    x, y, z = np.asarray(directions, np.float64).T
    # The same functions as DIPY's default, by the route that issues no deprecation warning.
    basis, _, _ = real_sh_tournier(
        order, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), legacy=False
    )
    return np.ascontiguousarray(convert_sh_descoteaux_tournier(basis))


def supported_order(directions: NDArray) -> int:
    """Return the highest order, up to the default, that these directions determine."""
    distinct = count_directions(directions)
    basis = sh_matrix(DEFAULT_ORDER, directions)
    for order in range(DEFAULT_ORDER, 0, -2):
        count = n_coefficients(order)
        if count <= distinct and np.linalg.cond(basis[:, :count]) < _MAX_CONDITION:
            return order
    return 0


def funk_radon(order: int) -> NDArray[np.float64]:
    """Return P_l(0) for each coefficient: the factor that averages over great circles."""
    return special.eval_legendre(orders(order), 0.0)


@cache
def quadrature(order: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return directions, and the matrix that turns values there into coefficients exactly."""
    heights, weights = np.polynomial.legendre.leggauss(order + 1)
    steps = 2 * order + 1
    z, azimuth = np.meshgrid(heights, 2 * np.pi * np.arange(steps) / steps, indexing="ij")
    radius = np.sqrt(1 - z**2)
    points = np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], -1).reshape(-1, 3)
    areas = np.repeat(weights, steps) * 2 * np.pi / steps
    return points, areas[:, None] * sh_matrix(order, points)


def rotation_matrix(order: int, axes: NDArray) -> NDArray[np.float64]:
    """Return M such that `coefficients @ M` describes the same function in another frame.

    The orthogonal 3 x 3 `axes` takes a direction of the old frame to the new one.
    """
    points, analysis = quadrature(order)
    return sh_matrix(order, points @ axes).T @ analysis
