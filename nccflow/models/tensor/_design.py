"""Which volumes a tensor fit uses, and their design matrix."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import hemi_icosahedron
from dipy.reconst.dti import design_matrix
from numpy.typing import NDArray

from nccflow.core import InputError
from nccflow.core import shells as table
from nccflow.models.tensor._objective import COLUMN, ROW, with_products

_WORST_CONDITION = 1e4


class Design(NamedTuple):
    """The chosen volumes, with b-values in units of the largest."""

    volumes: NDArray[np.intp]
    """Indices into the series."""
    matrix: NDArray[np.float64]
    """(volumes, 7): W, so that the signal is exp(W gamma)."""
    columns: NDArray[np.float64]
    """W, as a `Problem` takes it."""
    bound: NDArray[np.float64]
    """Likewise, the diffusivity along evenly spread axes, over its limit."""
    inverse: NDArray[np.float64]
    """(7, volumes): the pseudo-inverse of W."""
    is_b0: NDArray[np.bool_]
    unit: float
    """The largest b-value, in s/mm²."""
    lowest_b: float
    """The least weighting above b=0."""
    scales: NDArray[np.float64] = np.empty(0)  # Stored models lack it; each fit sets it.
    """(volumes,): the factor on sigma, for the likelihood fits."""


def select_shells(
    gtab: GradientTable, shells: Sequence[float] | None, max_b: float | None
) -> dict[int, NDArray[np.intp]]:
    """Return the volumes of b=0 and of each chosen shell; a shell is never cut in two."""
    found = table.shells(gtab)
    labels = list(found)
    if shells is not None:
        wanted = {_nearest_shell(b, labels) for b in np.atleast_1d(shells)}
        labels = [b for b in labels if b == 0 or b in wanted]
    chosen = shells_up_to(gtab, {b: found[b] for b in labels}, max_b)
    if not any(chosen):
        raise InputError(
            f"No diffusion-weighted volume is left to fit among the shells b={_listed(found)}; "
            "check the b-values and shells, and raise max_b (--max-b) or leave it out."
        )
    return chosen


def shells_up_to(
    gtab: GradientTable, shells: dict[int, NDArray[np.intp]], max_b: float | None
) -> dict[int, NDArray[np.intp]]:
    """Return those of `shells` that do not lie wholly above `max_b`."""
    limit = np.inf if max_b is None else max_b
    return {b: v for b, v in shells.items() if min(b, gtab.bvals[v].min()) <= limit}


def make_design(gtab: GradientTable, shells: dict[int, NDArray], max_diffusivity: float) -> Design:
    """Return the design of `shells`, or refuse them if they do not determine a tensor."""
    volumes = np.sort(np.concatenate(list(shells.values())))
    is_b0 = gtab.b0s_mask[volumes]
    n_directions = table.count_directions(gtab.bvecs[volumes][~is_b0])
    if n_directions < 6:
        raise InputError(
            f"A tensor needs at least 6 distinct directions, but the chosen volumes have "
            f"{n_directions}; use more shells or another series."
        )
    if len(shells) < 2:
        raise InputError(
            "One shell without a b=0 volume cannot tell S0 from diffusivity; "
            f"{table.b0_remedy(gtab)}."
        )
    unit = float(gtab.bvals[volumes].max())
    matrix = design_matrix(gtab)[volumes] / unit
    matrix[:, 6] = 1.0
    if np.linalg.cond(matrix) > _WORST_CONDITION:
        raise InputError(
            "The directions lie in two planes or on one cone, so they do not determine a tensor; "
            "check the gradient table."
        )
    axes = hemi_icosahedron.subdivide(n=1).vertices
    bound = np.zeros((len(axes), 7))
    bound[:, :6] = axes[:, ROW] * axes[:, COLUMN] * np.where(ROW == COLUMN, 1, 2)
    columns, bound = with_products(matrix), with_products(bound / (unit * max_diffusivity))
    lowest_b = float(gtab.bvals[volumes][~is_b0].min()) / unit
    inverse = np.ascontiguousarray(np.linalg.pinv(matrix))
    return Design(
        volumes, matrix, columns, bound, inverse, is_b0, unit, lowest_b, np.ones(len(volumes))
    )


def _nearest_shell(b: float, labels: list[int]) -> int:
    nearest = min(labels, key=lambda label: abs(label - b))
    if not abs(nearest - b) <= max(50, 0.05 * b):
        raise InputError(f"There is no shell at b={b:g}; choose among b={_listed(labels)}.")
    return nearest


def _listed(labels: Iterable[int]) -> str:
    return ", ".join(map(str, labels))
