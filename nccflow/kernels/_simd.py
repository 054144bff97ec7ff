"""`exp` and `log` without branches or library calls, so that loops around them vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from nccflow.kernels._jit import exact_helper

_LN2_HIGH = 0.6931471803691238  # Its product with an exponent is exact.
_LN2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _to_bits(context: Any, value: Any) -> Any:
    return types.int64(types.float64), _bitcast


@intrinsic
def _from_bits(context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _bitcast


@exact_helper
def exp(x: float) -> float:
    """Return e**x to 1e-14 relative, with x clipped to [-700, 700]."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    rounded = x * (1 / math.log(2.0)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    r2 = r * r
    low = (1 / 2 + r * (1 / 6)) + r2 * ((1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040)))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    r4 = r2 * r2
    series = 1.0 + (r + r2 * low + r4 * r4 * high)
    return series * _from_bits((_to_bits(rounded) + 1023) << 52)  # type: ignore[call-arg]


@exact_helper
def log(x: float) -> float:
    """Return the natural logarithm of a positive normal number, to 1e-14."""
    bits: int = _to_bits(x)  # type: ignore[call-arg]
    k = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (k << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    tail = 1 / 9 + z * (1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17))))
    atanh = s + s * z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * tail)))
    return np.float64(np.int32(k)) * math.log(2.0) + 2.0 * atanh
