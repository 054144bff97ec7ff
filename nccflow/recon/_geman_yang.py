"""The four forms of the Geman-Yang construction in Husse, Goussard and Idier (2004)."""

import math

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import convolve, frequencies, helper, kernel
from nccflow.recon._problem import Problem, inner

# For the clique that joins opposite edges: whether the normal matrix has it, and whether J does.
_WRAPS = {
    "generalised": (1.0, 0.0),
    "exact": (0.0, 0.0),
    "circulant": (1.0, 1.0),
    "vectorial": (0.0, 0.0),
}
_CHUNK = 4096  # Values processed at a time, so that they stay in the cache.


def geman_yang(
    problem: Problem,
    *,
    weight: float = 1.0,
    iterations: int = 60,
    form: str = "generalised",
    delta: float = 0.5,
) -> NDArray:
    """Minimise J(x) = ‖A x - y‖² + λ Σ √(δ² + |x_i - x_j|²) over adjacent pixels i and j.

    Each form solves (AᴴA + Q) x' = Aᴴy + Q x - ∇F(x) / 2, where F is the penalty. With
    c = λ / 2δ, the exact form has Q = c DᵀD. The generalised form has Q = c DᵀMD with
    M = I + 11ᵀ on each line, which is circulant although F does not wrap around. The circulant
    form has the same Q but lets F wrap, and the vectorial form has a multiple of the identity.
    Nesterov's momentum is added, and restarted when it points uphill.
    """
    ndim = len(problem.shape)
    robust = 0.25 * weight * problem.strength / ndim  # This is λ / 2.
    linear = robust / delta
    in_matrix, in_cost = _WRAPS[form]
    if form == "vectorial":
        spectrum = np.full((1,) * ndim, 4 * ndim * linear, np.float32)
    else:
        spectrum = linear * np.asarray(sum(2 - 2 * np.cos(w) for w in frequencies(problem.shape)))

    def add_cliques(image: NDArray, total: NDArray, quadratic: float, penalty: float) -> NDArray:
        """Add quadratic Q x / c + penalty ∇F(x) / λ to `total`."""
        if form == "vectorial" and quadratic:
            total += (4 * ndim * quadratic) * image
            quadratic = 0.0
        factors = np.array([quadratic, penalty, quadratic * in_matrix, penalty * in_cost], "f4")
        for axis, length in enumerate(image.shape):
            stride = math.prod(image.shape[axis + 1 :])
            lines, sums = (a.reshape(-1, length * stride).view(np.float32) for a in (image, total))
            _add_penalty_gradient(lines, 2 * stride, factors, delta**2, sums)
        return total

    def neumann(image: NDArray) -> NDArray:
        return add_cliques(image, np.zeros_like(image), linear, 0.0)

    if form == "exact":
        solve = problem.solver(spectrum, neumann, iterations=50)
    elif not problem.model.diagonal:
        solve = problem.solver(spectrum, iterations=2)
    else:
        solve, inverse = None, problem.inverse(spectrum)

    def update(image: NDArray) -> NDArray:
        if solve is None:
            right = add_cliques(image, problem.back_projection.copy(), linear, -robust)
            return convolve(right, inverse, problem.num_threads, overwrite=True)
        residual = problem.back_projection - problem.normal(image)
        return image + solve(add_cliques(image, residual, 0.0, -robust))[0]

    image = problem.first_image()
    extrapolated, since_restart = image.copy(), 0
    for _ in range(iterations):
        new = update(extrapolated)
        extrapolated -= new
        change = np.subtract(new, image, out=image)
        since_restart = 0 if inner(extrapolated, change) > 0 else since_restart + 1
        np.multiply(change, since_restart / (since_restart + 3), out=extrapolated)
        extrapolated += new
        image = new
    return image


@kernel
def _add_penalty_gradient(
    lines: NDArray, stride: int, factors: NDArray, delta2: float, sums: NDArray
) -> None:
    """Add Dᵀ(a u + b u / √(δ² + |u|²)), u = D x, along one axis of interleaved complex lines.

    `factors` holds a and b for the cliques within a line, then for the one that wraps around.
    """
    differences = np.empty(_CHUNK, np.float32)
    last = lines.shape[1] - stride
    for row in range(len(lines)):
        line, total = lines[row], sums[row]
        for wraps in range(2):
            near, far, count = (last, 0, stride) if wraps else (0, stride, last)
            a, b = factors[2 * wraps], factors[2 * wraps + 1]
            for done in range(0, count, _CHUNK):
                part = differences[: min(_CHUNK, count - done)]
                _weighted_differences(
                    line[near + done :], line[far + done :], a, b, np.float32(delta2), part
                )
                _add(total[near + done :], part, np.float32(1))
                _add(total[far + done :], part, np.float32(-1))


@helper
def _weighted_differences(
    near: NDArray, far: NDArray, a: float, b: float, delta2: np.float32, differences: NDArray
) -> None:
    for i in range(len(differences) // 2):
        real, imag = near[2 * i] - far[2 * i], near[2 * i + 1] - far[2 * i + 1]
        factor = a + b / np.sqrt(delta2 + real * real + imag * imag)
        differences[2 * i], differences[2 * i + 1] = factor * real, factor * imag


@helper
def _add(total: NDArray, values: NDArray, sign: np.float32) -> None:
    for i in range(len(values)):
        total[i] += sign * values[i]
