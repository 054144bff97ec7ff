"""What a deconvolution uses of a gradient table, and the refusals that need no data."""

from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray

from nccflow.core import InputError
from nccflow.core.shells import b0_remedy, count_directions, shells
from nccflow.models.csd._response import Response
from nccflow.models.sh import (
    DEFAULT_ORDER,
    check_order,
    select_shell,
    supported_order,
    weighted_shells,
)

Shells = dict[int, NDArray[np.intp]]


def check_b0(gtab: GradientTable) -> None:
    if not gtab.b0s_mask.any():
        raise InputError(f"A response needs a b=0 volume; {b0_remedy(gtab)}.")


def default_shell(gtab: GradientTable) -> int:
    """Return the highest shell that has 28 directions or, failing that, as many as any other."""
    counts = {b: count_directions(gtab.bvecs[v]) for b, v in weighted_shells(gtab).items()}
    return max(b for b in counts if counts[b] >= min(28, max(counts.values())))


def csd_shells(gtab: GradientTable, response: Response, shell: float | None) -> Shells:
    """Return the shells to deconvolve with this response."""
    if response.csf is None:
        if shell is None and response.shells is not None and np.count_nonzero(response.shells) == 1:
            shell = response.shells[-1]
        return dict([select_shell(gtab, shell or default_shell(gtab))])
    found = shells(gtab)
    if shell is not None:
        raise InputError("Multi-tissue deconvolution uses every shell; leave out the shell.")
    if len(found) < 3 and 0 not in found:
        raise InputError(
            "Multi-tissue deconvolution needs b=0, or three shells; use a single tissue."
        )
    return found


def csd_order(gtab: GradientTable, used: Shells, order: int | None) -> int:
    """Return the order of the fibre ODF: the one that is given, or what the shells support."""
    if order is None:
        directions = np.vstack([gtab.bvecs[volumes] for b, volumes in used.items() if b])
        # The constraint resolves one step of order more than the directions do.
        order = min(supported_order(directions) + 2, DEFAULT_ORDER)
    check_order(order)
    if order < 4:
        raise InputError(
            "Deconvolution needs an sh_order_max from 4 up, and at least 6 directions that are "
            "spread over the sphere."
        )
    return order


def on_shells(response: Response, gtab: GradientTable, used: Shells) -> Response:
    """Return the rows for the shells `used`. Rows without b-values are the series' shells."""
    every = list(shells(gtab))
    if response.shells is None:
        labels = next((bs for bs in (list(used), every) if len(bs) == len(response.wm)), None)
        if labels is None:
            raise InputError(
                f"The response has {len(response.wm)} rows but the series has {len(every)} "
                "shells; give a row for each shell, b=0 included."
            )
        response = replace(response, shells=np.array(labels, float))
    rows = [response._row_of(b) for b in used]
    gm, csf = (None if tissue is None else tissue[rows] for tissue in (response.gm, response.csf))
    return Response(response.wm[rows], np.array(list(used), float), gm, csf)
