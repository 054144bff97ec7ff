"""A last pass over a series, in which its volumes fill in for each other what was not measured.

Without their phases the volumes are locally of low rank, and the aliasing that is left is not.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nccflow.denoising import shrink_patches
from nccflow.kernels import map_items
from nccflow.recon._problem import Problem

_ROUNDS = 6  # Alternations of the low-rank filter and the data fit.
_FILTER_SIGMA = 0.75  # The noise level given to the low-rank filter, in sigmas.
# The same for the final filter, which removes the noise that the last fit restored.
_LAST_FILTER_SIGMA = 0.3
_COUPLING = 0.12  # The weight c, far below that of a measured sample so that those hardly change.
_DATA_SHARE = 0.4  # The data's share of the target t; the rest keeps the first images' prior.


def refine_jointly(
    problem_of: Callable[[int], Problem], first: NDArray, weight: float, num_threads: int
) -> NDArray[np.complex64]:
    """Improve the separate reconstructions `first`, which are (*grid, volumes).

    Each round denoises the real parts to z, then minimises ‖A x - t‖² + c ‖x - z‖² for each
    volume, where t lies between the data and A `first`. The imaginary parts stay as they are.
    `problem_of(volume)` is called anew each time, so that memory holds the coil images of one
    volume a thread.
    """
    real, volumes = np.empty(first.shape, np.float32), range(first.shape[-1])
    result = np.empty(first.shape, np.complex64)

    def aligned(volume: int) -> tuple[Problem, NDArray]:
        problem = problem_of(volume)
        return problem, problem.follow_phase(np.ascontiguousarray(first[..., volume]))

    def begin(volume: int) -> float:
        problem, start = aligned(volume)
        real[..., volume] = start.real
        return problem.strength

    def clean(error: float) -> None:
        real[:] = shrink_patches(real, error * weight * strength, num_threads)

    def fit_data(volume: int) -> None:
        problem, start = aligned(volume)
        residual = problem.normal((1 - _DATA_SHARE) * start - real[..., volume] - 1j * start.imag)
        residual += _DATA_SHARE * problem.back_projection
        solve = problem.solver(np.full(problem.shape, _COUPLING, np.float32), iterations=3)
        real[..., volume] += solve(residual)[0].real

    def finish(volume: int) -> None:
        problem, start = aligned(volume)
        result[..., volume] = problem.with_phase(real[..., volume] + 1j * start.imag)

    strength = float(np.median(map_items(begin, volumes, num_threads)))
    for _ in range(_ROUNDS):
        clean(_FILTER_SIGMA)
        map_items(fit_data, volumes, num_threads)
    clean(_LAST_FILTER_SIGMA)
    map_items(finish, volumes, num_threads)
    return result
