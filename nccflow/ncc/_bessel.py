"""Modified Bessel functions of the first kind, for real N >= 0.5 and any t >= 0.

With g(m) = I_m(t) / t**m, the recurrence g(m-1) = 2 m g(m) + t² g(m+1) is stable downwards and
has only positive terms. It starts a fixed number of orders above N, where Debye's uniform
expansion (DLMF 10.41) is accurate for every t. There is no branch, so loops vectorise.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.kernels import helper, kernel, log

_EXTRA_ORDERS = 8  # Orders above N at which the recurrence starts.
_LARGEST = (
    1e30  # The ratio is 1 to rounding long before this; beyond it t**_EXTRA_ORDERS overflows.
)


@helper
def _debye_ratio(order: float, t2: float, radius: float) -> float:
    """Return g(order + 1) / g(order), the expansion of a Riccati equation in 1 / radius."""
    w = 1.0 / radius
    p = 1.0 - t2 * w * w
    series = (1.0 / 128.0) * (25.0 + p * (-531.0 + p * (1547.0 - 1105.0 * p)))
    series = (1.0 / 8.0) * (1.0 + p * (-12.0 + 15.0 * p)) + w * series
    series = (1.0 / 8.0) * (1.0 - 5.0 * p) + w * series
    return 1.0 / (order + radius) - w * w * (0.5 + w * series)


@helper
def _debye_log_series(t2: float, radius: float) -> float:
    """Return the logarithm of the correction factor of Debye's expansion of I."""
    w = 1.0 / radius
    p = 1.0 - t2 * w * w
    series = (1.0 / 128.0) * (13.0 + p * (-284.0 + p * (1062.0 + p * (-1356.0 + 565.0 * p))))
    series = (
        25.0 / 384.0 + p * (-531.0 / 640.0 + p * (221.0 / 128.0 - 1105.0 / 1152.0 * p)) + w * series
    )
    series = (1.0 / 16.0) * (1.0 + p * (-6.0 + 5.0 * p)) + w * series
    return w * (1.0 / 8.0 - 5.0 / 24.0 * p + w * series)


@helper
def _descend(n: float, t2: float, radius: float) -> tuple[float, float]:
    """Return g(n) and g(n - 1), both divided by g(n - 1 + _EXTRA_ORDERS)."""
    order = n + (_EXTRA_ORDERS - 1)
    above, current = _debye_ratio(order, t2, radius), 1.0
    for step in range(_EXTRA_ORDERS):
        above, current = current, 2.0 * (order - step) * current + t2 * above
    return above, current


@helper
def ratio(n: float, t: float) -> float:
    """Return I_n(t) / I_{n-1}(t)."""
    t = _LARGEST if t > _LARGEST else t
    above, current = _descend(n, t * t, math.sqrt((n + (_EXTRA_ORDERS - 1)) ** 2 + t * t))
    return t * above / current


@helper
def ratio_and_log(n: float, t: float) -> tuple[float, float]:
    """Return I_n(t) / I_{n-1}(t) and log(I_{n-1}(t) t**(1-n) exp(-t))."""
    t = _LARGEST if t > _LARGEST else t
    order = n + (_EXTRA_ORDERS - 1)
    radius = math.sqrt(order * order + t * t)
    above, current = _descend(n, t * t, radius)
    exponent = order * order / (radius + t) - order * log(order + radius)
    factor = log(current / math.sqrt(2.0 * math.pi * radius)) + _debye_log_series(t * t, radius)
    return t * above / current, exponent + factor


@kernel
def _evaluate(n: NDArray, t: NDArray, ratios: NDArray, logs: NDArray) -> None:
    for i in range(len(t)):
        ratios[i], logs[i] = ratio_and_log(n[i], t[i])


def bessel_terms(n: ArrayLike, t: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return `ratio_and_log` of broadcast arrays."""
    shape = np.broadcast_shapes(np.shape(n), np.shape(t))
    flat_n, flat_t = (np.broadcast_to(a, shape).astype(np.float64).ravel() for a in (n, t))
    ratios, logs = np.empty_like(flat_t), np.empty_like(flat_t)
    _evaluate(flat_n, flat_t, ratios, logs)
    return ratios.reshape(shape), logs.reshape(shape)


def bessel_ratio(n: ArrayLike, t: ArrayLike) -> NDArray[np.float64]:
    """Return I_n(t) / I_{n-1}(t) for n >= 0.5 and t >= 0, to 1e-8 relative."""
    return bessel_terms(n, t)[0]
