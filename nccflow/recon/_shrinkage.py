"""Non-local shrinkage (Mohsin et al. 2015) and the reweighted algorithm that it replaces."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import difference_spectrum
from nccflow.recon._patches import Patches, add_weighted_laplacian, half_window
from nccflow.recon._penalties import Penalty
from nccflow.recon._problem import Problem, is_small

ALGORITHMS = ("shrinkage", "reweighted")

# The weights and scales here are empirical: they were chosen on the scans of the benchmarks.
_WEIGHT = 0.68  # The penalty's slope at a difference of one sigma, over `Problem.strength`.

# The last stage, in units of the noise. Below the corner, which sets β, the penalty is quadratic.
# Beyond its scale T it flattens, so that edges are not smoothed.
_CORNER = 0.38
_SCALES = {"l1-thresholded": 6.0, "h1": 2.0, "peyre": 3.0, "erf": 4.0}
_THRESHOLD = 9.0  # The scale of the other penalties.

# The first stage must take aliasing for noise, so its corner and scale are shares of the peak, and
# its weight is higher. All three fall geometrically.
_FIRST_CORNER, _FIRST_SCALE, _FIRST_WEIGHT = 0.05, 0.5, 2
_STAGES = 6  # Stages of the continuation.
_FINAL_STAGES = 2  # How many of them use the final values.

_MOMENTUM = 0.85  # The momentum coefficient: the share of its last step that an iteration repeats.
_WARM_UP = 2  # Iterations before the stopping test, while the momentum builds up.
_SOLVER_STEPS = 2  # Of conjugate gradients, where the FFT alone does not solve Eq. 22.
_REWEIGHTED_STEPS = 10  # Of conjugate gradients for each set of weights, as in the paper.
_BLOCK = 1 << 17  # Patch distances are worked through in blocks that stay in the cache.


@dataclass(frozen=True)
class Stage:
    """One step of the continuation: the penalty λ φ, rounded below `corner`."""

    weight: float
    penalty: Penalty
    corner: float


class PatchPrior:
    """G(f) = Σ_q g_q Σ_x φ(t_q(x)), with t_q(x) the RMS difference of the patches at x and x + q.

    The gains g_q fall as 1 / |q|² and sum to 1, so that one weight suits any window.
    """

    def __init__(self, shape: tuple[int, ...], patch_size: int, search_size: int) -> None:
        offsets = half_window(shape, search_size)
        gains = 1 / (offsets**2).sum(axis=1)
        self._gains = (gains / gains.sum()).astype(np.float32)
        self._patches = Patches(shape, patch_size, offsets)
        self.spectrum = difference_spectrum(shape, offsets, self._gains)
        count = max(_BLOCK // self._patches.length, 1)
        self._blocks = [slice(q, q + count) for q in range(0, len(offsets), count)]

    def value(self, image: NDArray, stage: Stage) -> float:
        """Return λ G(f)."""
        patches = self._patches
        distances = np.sqrt(patches.crop(patches.distances(patches.pad(image), patches.shifts)))
        values = stage.penalty.rounded(distances, stage.corner).reshape(len(distances), -1)
        return stage.weight * float(self._gains @ values.sum(axis=1, dtype=np.float64))

    def weights(self, image: NDArray, stage: Stage) -> Iterator[NDArray]:
        """Yield β (1 - v_q) for each block of offsets, where v_q is a patch's mean factor."""
        patches = self._patches
        parts = patches.pad(image)
        for block in self._blocks:
            squared = patches.distances(parts, patches.shifts[block])
            yield patches.average(stage.penalty.removed(squared, stage.corner))

    def laplacian(self, image: NDArray, weights: Iterable[NDArray], stage: Stage) -> NDArray:
        """Return λ/2 Σ g_q D_qᵀ (w_q D_q f); with the weights of f, half the gradient of λ G."""
        patches = self._patches
        parts = patches.pad(image)
        total = np.zeros_like(parts)
        for block, rows in zip(self._blocks, weights, strict=True):
            gains = self._gains[block] * (stage.weight / 2)
            add_weighted_laplacian(parts, patches.shifts[block], rows, gains, total)
        result = np.empty(image.shape, np.complex64)
        result.real, result.imag = patches.crop(total)
        return result


def continuation(problem: Problem, weight: float, penalty: str, p: float) -> list[Stage]:
    """Raise β and lower T, from the scale of the image down to that of the noise."""
    scale = _SCALES.get(penalty, _THRESHOLD)
    stages = []
    for stage in range(_STAGES):
        left = max(1 - stage / (_STAGES - _FINAL_STAGES), 0)
        phi = Penalty(penalty, scale * max(_FIRST_SCALE * problem.peak / scale, 1) ** left, p)
        corner = _CORNER * max(_FIRST_CORNER * problem.peak / _CORNER, 1) ** left
        stage_weight = _WEIGHT * weight * problem.strength * _FIRST_WEIGHT**left
        stages.append(Stage(stage_weight / phi.beta(1), phi, corner))  # The same for every penalty.
    return stages


def nonlocal_shrinkage(
    problem: Problem,
    callback: Callable[[Callable[[], float]], None] | None = None,
    *,
    weight: float = 1.0,
    iterations: int = 48,
    tolerance: float = 0.05,
    smooth_phase: bool = True,
    penalty: str = "lp-thresholded",
    p: float = 0.5,
    patch_size: int = 3,
    search_size: int = 5,
    algorithm: str = "shrinkage",
) -> NDArray:
    """Minimise ‖A f - y‖² + λ G(f), with G as in `PatchPrior`.

    "shrinkage" shrinks the patch differences and solves Eq. 22 for the image, with momentum.
    "reweighted" freezes the weights and takes ten conjugate-gradient steps (Eq. 6).
    After each iteration, `callback` gets a function that evaluates the cost of the last stage.
    """
    prior = PatchPrior(problem.shape, patch_size, search_size)
    stages = continuation(problem, weight, penalty, p)
    iterate = _shrink if algorithm == "shrinkage" else _reweight

    def cost(image: NDArray) -> float:
        return problem.misfit(image) + prior.value(image, stages[-1])

    image = problem.first_image()
    for stage, count in zip(stages, split_count(iterations, _STAGES), strict=True):
        if smooth_phase:
            image = problem.follow_phase(image)
        iterates = iterate(problem, prior, stage, image)
        is_final = stage == stages[-1]
        for iteration in range(count):
            previous, image = image, next(iterates)
            if callback is not None:
                callback(partial(cost, image))
            # The last stages run in full.
            if iteration >= _WARM_UP and not is_final and is_small(image - previous, tolerance):
                break
    return problem.with_phase(image)


def split_count(total: int, parts: int) -> list[int]:
    """Return `parts` nearly equal counts that sum to `total`, the larger ones last."""
    return [(total + part) // parts for part in range(parts)]


def _shrink(problem: Problem, prior: PatchPrior, stage: Stage, image: NDArray) -> Iterator[NDArray]:
    """Solve Eq. 22 for the change of f; its right side is then minus half the gradient."""
    beta = stage.penalty.beta(stage.corner)
    solve = problem.solver(prior.spectrum * (stage.weight * beta / 2), iterations=_SOLVER_STEPS)
    normal = problem.normal(image)
    extrapolated, normal_extrapolated = image, normal
    while True:
        residual = problem.back_projection - normal_extrapolated
        residual -= prior.laplacian(extrapolated, prior.weights(extrapolated, stage), stage)
        new, new_normal = solve(residual)
        new += extrapolated
        new_normal += normal_extrapolated
        extrapolated = new + _MOMENTUM * (new - image)
        normal_extrapolated = new_normal + _MOMENTUM * (new_normal - normal)
        image, normal = new, new_normal
        yield image


def _reweight(
    problem: Problem, prior: PatchPrior, stage: Stage, image: NDArray
) -> Iterator[NDArray]:
    while True:
        frozen = partial(prior.laplacian, weights=list(prior.weights(image, stage)), stage=stage)
        residual = problem.back_projection - problem.normal(image) - frozen(image)
        image = image + problem.solver(None, frozen, iterations=_REWEIGHTED_STEPS)(residual)[0]
        yield image
