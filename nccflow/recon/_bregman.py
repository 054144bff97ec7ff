"""Local and non-local total variation by split Bregman iteration (Gopi et al. 2013)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from nccflow.recon._graph import Graph, local_graph, patch_graph
from nccflow.recon._problem import Problem, is_small

_ROUNDS = 5  # Outer iterations, each with a graph and a weight of its own.
_LOCAL_ROUNDS = 2  # The first use local TV, to give an image on which patches can be matched.
_UPDATES = 2  # Most Bregman updates of the data; more would restore the noise.
# Updates stop at this share of the misfit of noise alone. It is below 1 because the fit absorbs
# noise, and the noise level is an upper bound.
_DISCREPANCY = 0.35

# λ over `Problem.strength`, for the graph of patches, for plain TV, and for the local rounds, whose
# image must keep the detail by which patches are matched. These and the weights below are
# empirical: they were chosen on the scans of the benchmarks.
_NONLOCAL_WEIGHT, _LOCAL_WEIGHT, _FIRST_WEIGHT = 1.2, 0.7, 0.2
# λ grows as this power of the coverage, since updates then restore more noise.
_COVERAGE_POWER = 0.25
# The first threshold is this share of the peak, at which aliasing goes in few steps. It falls
# geometrically to its final value over `_FALLING_ROUNDS`.
_FIRST_THRESHOLD, _FALLING_ROUNDS = 0.03, 3
_THRESHOLD_PER_WEIGHT = 2  # This keeps the coupling below the weight of the data.
_SOLVER_STEPS = 2  # Of conjugate gradients, which start from the last image.
_WARM_UP = 2  # Iterations before the stopping test, while the Bregman variable builds up.


class SplitBregman:
    """Minimises ½‖A u - v‖² + λ Σ_i |∇u|_i on one graph, where Aᴴv is `target`.

    `threshold` is that of the shrinkage, and sets the coupling of Eq. 37 to λ / threshold.
    """

    def __init__(self, problem: Problem, graph: Graph, weight: float, threshold: float) -> None:
        self.target = problem.back_projection
        self._problem, self._graph, self._threshold = problem, graph, float(threshold)
        self._coupling = coupling = weight / threshold
        self._bregman = np.zeros((*graph.roots.shape, 2), np.float32)
        self._solve = problem.solver(
            coupling * graph.spectrum,
            partial(graph.laplacian, factor=coupling),
            iterations=_SOLVER_STEPS,
        )

    def run(self, image: NDArray, iterations: int, tolerance: float) -> NDArray:
        """Alternate the shrinkage with conjugate gradients on Eq. 40, started from `image`."""
        normal = self._problem.normal(image)
        for iteration in range(iterations):
            prior_term = self._graph.shrink(image, self._bregman, self._threshold)
            delta, normal_delta = self._solve(self.target - normal + self._coupling * prior_term)
            image = image + delta
            normal += normal_delta
            if iteration >= _WARM_UP and is_small(delta, tolerance):
                break
        return image


def nonlocal_tv(
    problem: Problem,
    *,
    weight: float = 1.0,
    iterations: int = 45,
    tolerance: float = 0.02,
    smooth_phase: bool = True,
    patch_size: int = 3,
    search_size: int = 11,
    neighbours: int = 10,
) -> NDArray:
    """Minimise the non-local total variation, on a graph that is re-estimated from the image."""
    graph = partial(patch_graph, patch_size=patch_size, search_size=search_size, n_edges=neighbours)
    return _bregman(problem, graph, weight, _NONLOCAL_WEIGHT, iterations, tolerance, smooth_phase)


def total_variation(
    problem: Problem,
    *,
    weight: float = 1.0,
    iterations: int = 45,
    tolerance: float = 0.02,
    smooth_phase: bool = True,
) -> NDArray:
    """Minimise the isotropic total variation."""
    graph = local_graph(problem.shape)
    return _bregman(
        problem, lambda image: graph, weight, _LOCAL_WEIGHT, iterations, tolerance, smooth_phase
    )


def _bregman(
    problem: Problem,
    graph_of: Callable[[NDArray], Graph],
    weight: float,
    default: float,
    iterations: int,
    tolerance: float,
    smooth_phase: bool,
) -> NDArray:
    """Update the graph while the weight falls, then add the residual to the data (Eq. 32)."""
    weight *= problem.strength * problem.coverage**_COVERAGE_POWER
    threshold = _THRESHOLD_PER_WEIGHT * max(weight, 1)
    count = -(-iterations // _ROUNDS)
    image = problem.first_image()
    for outer in range(_ROUNDS):
        if smooth_phase:
            image = problem.follow_phase(image)
        excess = max(_FIRST_THRESHOLD * problem.peak, 1) ** max(1 - outer / _FALLING_ROUNDS, 0)
        if outer < _LOCAL_ROUNDS:
            graph, factor = local_graph(image.shape), _FIRST_WEIGHT
        else:
            graph, factor = graph_of(image), default
        solver = SplitBregman(problem, graph, factor * weight * excess, threshold * excess)
        image = solver.run(image, count, tolerance)

    # The misfit of noise alone: each sample has two real channels of variance 1.
    noise = 2 * len(problem.data) * np.count_nonzero(problem.model.encoding.measured)
    for _ in range(_UPDATES):
        if problem.misfit(image) <= _DISCREPANCY * noise:
            break
        solver.target = solver.target + problem.back_projection - problem.model.normal(image)
        image = solver.run(image, count, tolerance)
    return problem.with_phase(image)
