"""Total-variation denoising of one image, by the primal-dual method of Chambolle and Pock (2011).

Minimises the sum over voxels of `(x - target)² / (2 sigma²) + weight |grad x| / sigma`. The
gradient is in forward differences divided by the voxel's lengths, of which the shortest counts as
1. No difference reaches into a voxel that is not active.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import helper, kernel

# The primal step is _STEP / (_STEP_WEIGHT + weight). The dual step follows from it so that the
# method always converges: these two set only how fast.
_STEP, _STEP_WEIGHT = 0.12, 0.3


class TotalVariation:
    """The solver for one grid, noise map and weight.

    Its state is a flat array of the image and the dual field, which warm-starts the next solve.
    """

    def __init__(
        self,
        sigma: NDArray,
        active: NDArray[np.bool_],
        voxel_size: tuple[float, ...],
        weight: float,
    ) -> None:
        axes = [axis for axis in range(3) if active.shape[axis] > 1] or [0]
        shortest = min(voxel_size[axis] for axis in axes)
        self._links = np.zeros((3, *active.shape), np.float32)
        for axis in axes:
            along = np.moveaxis(active, axis, 0)
            links = np.moveaxis(self._links[axis], axis, 0)
            links[:-1] = (along[:-1] & along[1:]) * (shortest / voxel_size[axis])
        self._links = self._links.reshape(3, -1)
        self._offsets = np.array([active[0].size, active.shape[2], 1]) * np.greater(active.shape, 1)
        self._norm = 4 * sum((shortest / voxel_size[axis]) ** 2 for axis in axes)
        self._precision = np.ravel(sigma**-2.0).astype(np.float32)
        self._radius = np.ravel(weight / sigma).astype(np.float32)
        self._weight = weight

    def start(self, image: NDArray) -> NDArray[np.float64]:
        """Return the state at `image`."""
        return np.concatenate([image.ravel(), np.zeros(3 * image.size)])

    def solve(self, target: NDArray, state: NDArray, iterations: int) -> NDArray[np.float64]:
        """Advance `state` in place, and return its flat image. Sigma must be of order 1."""
        fields = state.reshape(4, -1).astype(np.float32)
        # The flatter the solution, the further the dual field has to carry information.
        primal_step = _STEP / (_STEP_WEIGHT + self._weight)
        _iterate(
            np.ravel(target).astype(np.float32),
            self._precision,
            self._radius,
            self._links,
            self._offsets,
            fields,
            np.float32(primal_step),
            np.float32(1 / (primal_step * self._norm)),
            iterations,
        )
        state[:] = fields.ravel()
        return state[: fields.shape[1]]

    def penalty(self, image: NDArray) -> float:
        """Return the second term of the objective for a flat image."""
        steps = [
            (np.roll(image, -k) - image) * link
            for k, link in zip(self._offsets, self._links, strict=True)
        ]
        return float(self._radius @ np.sqrt(sum(step**2 for step in steps)))


@kernel
def _iterate(
    target: NDArray,
    precision: NDArray,
    radius: NDArray,
    links: NDArray,
    offsets: NDArray,
    fields: NDArray,
    tau: np.float32,
    dual_step: np.float32,
    iterations: int,
) -> None:
    """Work on flat images with padding, so that each neighbour is a shifted view."""
    n, pad = len(target), max(offsets[0], offsets[1], offsets[2])
    x, p0, p1, p2 = fields[0], fields[1], fields[2], fields[3]
    l0, l1, l2 = links[0], links[1], links[2]
    padded = np.zeros((4, n + pad), np.float32)
    bar = padded[0, :n]
    bar0, bar1, bar2 = padded[0, offsets[0] :], padded[0, offsets[1] :], padded[0, offsets[2] :]
    out0, out1, out2 = padded[1, pad:], padded[2, pad:], padded[3, pad:]
    in0 = padded[1, pad - offsets[0] :]
    in1 = padded[2, pad - offsets[1] :]
    in2 = padded[3, pad - offsets[2] :]
    for i in range(n):
        bar[i] = x[i]
    for _ in range(iterations):
        _ascend(p0, l0, bar0, bar, dual_step)
        _ascend(p1, l1, bar1, bar, dual_step)
        _ascend(p2, l2, bar2, bar, dual_step)
        for i in range(n):
            norm = np.sqrt(p0[i] * p0[i] + p1[i] * p1[i] + p2[i] * p2[i])
            out0[i] = radius[i] / norm if norm > radius[i] else np.float32(1)
        _project(p1, l1, out0, out1)
        _project(p2, l2, out0, out2)
        for i in range(n):
            p0[i] *= out0[i]
            out0[i] = p0[i] * l0[i]
        for i in range(n):
            bar[i] = (out0[i] - in0[i]) + (out1[i] - in1[i]) + (out2[i] - in2[i])
        for i in range(n):
            data_weight = tau * precision[i]
            new = (x[i] + tau * bar[i] + data_weight * target[i]) / (np.float32(1) + data_weight)
            new = max(new, np.float32(0))
            bar[i], x[i] = new + (new - x[i]), new


@helper
def _ascend(dual: NDArray, link: NDArray, ahead: NDArray, here: NDArray, step: np.float32) -> None:
    for i in range(len(dual)):
        dual[i] += step * link[i] * (ahead[i] - here[i])


@helper
def _project(dual: NDArray, link: NDArray, factor: NDArray, flux: NDArray) -> None:
    for i in range(len(dual)):
        dual[i] *= factor[i]
        flux[i] = dual[i] * link[i]
