"""Tell the head's motion from the rigid displacements that diffusion weighting causes.

Eddy currents move a whole image just as the head does, by millimetres in a head at rest, and a
change of contrast moves it a little too. The correction need not tell these from motion, but a
measure of motion must. They follow the gradient and the shell. The head follows time instead: its
steps are mostly small, and a large one tends to show in several of the six parameters.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

# Lengths are shares of the brain's radius, which is 58 mm in an adult.
_BIAS = 0.002  # Prior deviation of what a shell or a direction adds to each parameter.
_LEAST_STEP = 0.0003  # The precision of the registration.
_EDDY_SHIFT = (
    0.03  # Along the phase-encoding axis, at the strongest gradient: where the fit starts.
)
_EDDY_SCATTER = 0.3  # The shift that is not linear in the gradient, over the other eddy terms.
_LEAST_VOLUMES = 10  # With fewer, any motion is nearly a linear function of the gradient.
_FREEDOM = 3  # Of Student's t for the head's steps.
_ITERATIONS, _TOLERANCE = 40, 1e-4


def apparent_motion(
    motion: NDArray,
    gradients: NDArray,
    shells: NDArray,
    eddy: NDArray,
    axes: Sequence[int],
    radius: float,
) -> NDArray[np.float64]:
    """Return the part of a run's `motion` that is not the head's, by reweighted least squares.

    `motion` is (volumes, 6) in mm, along the run's axes. `gradients` is (volumes, 3), and `shells`
    is (volumes, shells), true for each one's members. `eddy` is each volume's displacement by the
    other eddy terms in mm, and `axes` are those that may be the phase-encoding axis.
    """
    apparent = np.zeros(motion.shape)
    if len(motion) < 2 or not shells.any():
        return apparent
    design, steps = np.column_stack([gradients, shells]), np.diff(motion, axis=0)
    priors, scatter = np.full((6, design.shape[1]), (_BIAS * radius) ** 2), np.zeros(motion.T.shape)
    # The size of the eddy currents is that of the volume's shell.
    sizes = shells @ ((_EDDY_SCATTER * eddy) ** 2 @ shells / shells.sum(axis=0))
    scatter[list(axes)] = sizes
    least = priors[0, 0] + sizes.max()
    priors[list(axes)] = least
    learnt = list(axes) if len(motion) >= _LEAST_VOLUMES else []
    priors[learnt, :3] = (_EDDY_SHIFT * radius) ** 2
    others = np.setdiff1d(np.arange(6), axes)
    for _ in range(_ITERATIONS):
        before = apparent.copy()
        squares = (steps - np.diff(apparent, axis=0)) ** 2
        usual = np.median(squares[:, others].mean(axis=1)) + (_LEAST_STEP * radius) ** 2
        variances = (_FREEDOM * usual + squares.sum(axis=1)) / (_FREEDOM + 6)
        for k in range(6):
            apparent[:, k], weights = _fit(steps[:, k], variances, design, priors[k], scatter[k])
            if k in learnt:  # This falls to `least` unless the linear terms are significant.
                priors[k, :3] = least + np.mean(weights[:3] ** 2) / 2
        if np.abs(apparent - before).max() < _TOLERANCE * radius:
            break
    return apparent


def _fit(
    steps: NDArray, variances: NDArray, design: NDArray, prior: NDArray, scatter: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the mean of `design @ weights` plus scatter given the `steps`, and of the weights.

    The head's steps, the weights and the scatter are independent and normal, with the variances
    `variances`, `prior` and `scatter`.
    """
    bands, changes = (
        [-scatter[:-1], variances + scatter[:-1] + scatter[1:]],
        np.diff(design, axis=0),
    )
    root = linalg.cholesky_banded(np.array(bands), check_finite=False)
    solved = linalg.cho_solve_banded((root, False), np.c_[changes, steps], check_finite=False)
    products = changes.T @ solved
    weights = np.linalg.solve(products[:, :-1] + np.diag(1 / prior), products[:, -1])
    rest = np.concatenate([[0], solved[:, -1] - solved[:, :-1] @ weights, [0]])
    return design @ weights - scatter * np.diff(rest), weights
