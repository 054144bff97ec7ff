"""A user's Gaussian denoiser as the prior: it takes the place of the least-squares step of MM."""

import inspect
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.denoising._problem import LOWEST_SIGNAL, Problem, deviation_of_squares
from nccflow.ncc import bessel_ratio, invert_ncc_mean

Prior = Callable[..., ArrayLike]

_STEPS = 3  # MM iterations. Each calls the prior once, and the start is already close to the limit.


def denoise_plugin(
    problem: Problem, out: NDArray, prior: Prior, shape: tuple[int, ...], sigma: ArrayLike
) -> None:
    """Write the estimate to `out`. `prior` sees arrays of the caller's `shape`, and `sigma`."""
    y = problem.measurements(np.s_[:, :, :])
    shown = shape if np.prod(shape) == y.size else (*shape[:-1], y.shape[3])

    def smooth(image: NDArray) -> NDArray:
        arguments = (image.reshape(shown).copy(), sigma)
        result = np.asarray(prior(*arguments[: _arity(prior)]))
        if result.shape != shown or result.dtype.kind not in "fiu" or not np.isfinite(result).all():
            raise InputError(
                f"The prior must return finite real numbers in an array of shape {shown}."
            )
        return result.reshape(y.shape)

    if problem.method == "gaussian":
        out[:] = smooth(y)
    elif problem.method == "squared":
        squares, floor = y.astype(float) ** 2, (2 * problem.n_coils * problem.sigma**2)[..., None]
        unit = deviation_of_squares(squares[problem.active], floor)
        out[:] = np.sqrt(np.maximum(unit * smooth(squares / unit) - floor, 0))
    else:
        noise = list(zip(problem.sigma[..., None], problem.n_coils[..., None], strict=True))
        out[:] = smooth(y)
        for x, (s, n) in zip(out, noise, strict=True):
            x[:] = invert_ncc_mean(x, s, n)
        for _ in range(_STEPS):
            for x, measured, (s, n) in zip(out, y, noise, strict=True):
                x[:] = measured * bessel_ratio(n, np.maximum(x / s, LOWEST_SIGNAL) * (measured / s))
            out[:] = smooth(out)


def _arity(prior: Prior) -> int:
    """Return 1 for a prior that has no use for sigma, and 2 otherwise."""
    try:
        inspect.signature(prior).bind(None, None)
    except TypeError:
        return 1
    except ValueError:  # A compiled function without a signature.
        pass
    return 2
