"""DIPY's forms of a response, converted to a `Response`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nccflow.core import B0_THRESHOLD, HIGHEST_ORDER, MAX_DIFFUSIVITY, InputError
from nccflow.models.csd._response import UNIT, Response, zonal_matrix

if TYPE_CHECKING:
    from dipy.reconst.csdeconv import AxSymShResponse
    from dipy.reconst.mcsd import MultiShellResponse

ResponseLike: TypeAlias = "Response | AxSymShResponse | MultiShellResponse | Sequence[Any]"

_NODES = 64  # Of the quadrature, which is then exact to rounding far beyond b=10,000.


def as_response(response: ResponseLike, bvals: ArrayLike = ()) -> Response:
    """Return any form of a response as a `Response`. A tensor is evaluated at `bvals`."""
    if isinstance(response, Response):
        return response
    from dipy.reconst.csdeconv import AxSymShResponse
    from dipy.reconst.mcsd import MultiShellResponse

    if isinstance(response, AxSymShResponse):
        return _from_axsym(response)
    if isinstance(response, MultiShellResponse):
        return _from_multishell(response)
    match response:
        case [[eigenvalues, s0], _] | [eigenvalues, s0] if _is_tensor(eigenvalues, s0):
            return _from_tensor(np.array(eigenvalues, float), float(s0), bvals)
    raise InputError(
        "response must be a Response or DIPY's (eigenvalues, S0), AxSymShResponse or "
        f"MultiShellResponse, not this {type(response).__name__}; use estimate_response, or "
        "nccflow.io.read_response for a file."
    )


def _is_tensor(eigenvalues: Any, s0: Any) -> bool:
    try:
        return np.array(eigenvalues, float).shape == (3,) and np.array(s0, float).shape == ()
    except (TypeError, ValueError):
        return False


def _from_tensor(eigenvalues: np.ndarray, s0: float, bvals: ArrayLike) -> Response:
    axial, radial = eigenvalues[0], eigenvalues[1:].mean()
    if not (0 <= radial <= eigenvalues[1:].max() < axial <= MAX_DIFFUSIVITY and 0 < s0 < np.inf):
        raise InputError(
            f"The eigenvalues {eigenvalues.tolist()} and the S0 of {s0:g} are not those of a "
            "fibre; give them in mm²/s, the largest first, as in ([0.0017, 0.0003, 0.0003], 1000)."
        )
    b = np.union1d(0.0, bvals)
    if len(b) < 2:
        raise InputError("A tensor's eigenvalues give a response only at a b-value; give shell=.")
    cosines, weights = np.polynomial.legendre.leggauss(_NODES)
    signal = s0 * np.exp(-b[:, None] * (radial + (axial - radial) * cosines**2))
    rows = 2 * np.pi * (signal * weights) @ zonal_matrix(HIGHEST_ORDER, cosines)
    rows[0, 1:] = 0
    return Response(rows, b)


def _from_axsym(response: AxSymShResponse) -> Response:
    bvals = np.array([response.bvalue]) if response.bvalue else None
    shell = Response(response.dwi_response, bvals)
    # DIPY's deconvolution does not use S0, so it may be a placeholder such as 1.
    if shell.shells is None or not UNIT * (response.S0 or 0) > shell.wm[0, 0]:
        return shell
    b0 = UNIT * response.S0 * np.eye(1, shell.wm.shape[1])
    return Response(np.vstack([b0, shell.wm]), np.append(0, shell.shells))


def _from_multishell(response: MultiShellResponse) -> Response:
    if response.iso > 2:
        raise InputError(
            f"The MultiShellResponse has {response.iso} isotropic tissues; give one with fluid "
            "and at most grey matter."
        )
    table, bvals = np.asarray(response.response), np.array(response.shells, float, ndmin=1)
    if bvals[0] <= B0_THRESHOLD:
        bvals[0] = 0
    gm = table[:, 1] if response.iso == 2 else None
    return Response(table[:, response.iso :], bvals, gm, table[:, 0])
