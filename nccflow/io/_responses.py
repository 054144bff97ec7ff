"""Response functions as the text files of MRtrix3: a file a tissue, a row a shell."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nccflow.core import B0_THRESHOLD, InputError, PathLike, warn
from nccflow.io._files import write_text
from nccflow.io._text import format_table, read_table

if TYPE_CHECKING:
    from nccflow.models.csd import Response, ResponseLike

# MRtrix3 deconvolves one shell with a file of one row, so that row's b=0 goes into a comment.
_B0_KEY = "Coefficient at b=0"
_FLUID_DIFFUSIVITY = 1.75  # Times white matter's: more than grey matter has, less than fluid.
_SEPARATORS = r"""[\s,;|"']+"""
_NUMBER = r"\d{1,30}(\.\d*)?([eE][+-]?\d{1,2})?"


def write_response(
    response: ResponseLike,
    wm: PathLike,
    gm: PathLike | None = None,
    csf: PathLike | None = None,
    *,
    shell: float | None = None,
) -> None:
    """Write the files that `dwi2fod` takes.

    With paths for several tissues, each gets a row for every shell, b=0 included, for `msmt_csd`.
    With one, the fibre gets one row, for `csd`: that of `shell`, by default the highest. DIPY's
    forms of a response are taken too; `(eigenvalues, S0)` needs `shell`.
    """
    from nccflow.models.csd import as_response  # The models load numba.

    response = as_response(response, [shell] if shell else [])
    if gm is None and csf is None:
        rows = [response._row_of(shell)]
        comment = _shells_comment(response, rows)
        if response.S0 is not None:
            comment += f"# {_B0_KEY}: {format_table(response.wm[0, :1])}"
        write_text(wm, comment + format_table(response.wm[rows]))
        return
    if csf is None and response.gm is None:
        gm, csf = None, gm
    if csf is None or response.csf is None or (gm is not None and response.gm is None) or shell:
        raise InputError(
            "Give one path and optionally a shell, or a multi-tissue response and a path for each "
            "tissue; for white matter and fluid alone, give wm and csf=."
        )
    comment = _shells_comment(response, slice(None))
    for path, table in ((wm, response.wm), (gm, response.gm), (csf, response.csf)):
        if path is not None and table is not None:
            write_text(path, comment + format_table(table.reshape(len(table), -1)))


def _shells_comment(response: Response, rows: list[int] | slice) -> str:
    if response.shells is None:
        return ""
    return f"# Shells: {','.join(f'{b:.0f}' for b in response.shells[rows])}\n"


def read_response(
    wm: PathLike, gm: PathLike | None = None, csf: PathLike | None = None
) -> Response:
    """Read the response of a fibre, or of several tissues, as nccflow or MRtrix3 wrote it.

    Two files are white matter and fluid. The b-values come from the comment `# Shells:`. Without
    it, a deconvolution takes the rows to be the shells of its series.
    """
    from nccflow.models import Response  # The models load numba.

    if csf is None:
        gm, csf = None, gm
    fibre, shells, comments = _read_tissue(wm)
    _check_fibre(wm, fibre)
    if csf is None:
        b0 = _numbers_after(wm, comments, _B0_KEY)
        if b0 is not None and shells is not None and shells[0] > 0 and b0[0] > 0:
            fibre = np.vstack([b0[0] * np.eye(1, fibre.shape[1]), fibre])
            shells = np.append(0, shells)
        return Response(fibre, shells)
    grey = None if gm is None else _read_isotropic(gm, fibre, shells)
    fluid = _read_isotropic(csf, fibre, shells)
    if len(fibre) > 1:
        decay = fluid[1] / fluid[0]
        if grey is not None and decay > grey[1] / grey[0]:
            raise InputError(
                f"The signal of {gm} falls faster with b than that of {csf}; give white matter "
                "first, then grey matter, then fluid."
            )
        if grey is None and decay > (fibre[1, 0] / fibre[0, 0]) ** _FLUID_DIFFUSIVITY:
            warn(
                f"The second of two responses is taken as fluid, but {csf} decays like tissue; "
                "give the file of fluid, or all three."
            )
    return Response(fibre, shells, grey, fluid)


def _read_tissue(path: PathLike) -> tuple[NDArray, NDArray | None, list[str]]:
    table = read_table(path)
    if not (np.abs(table.values) < 1e100).all():
        raise InputError(f"{path} holds a value that is not finite; estimate the response again.")
    shells = _numbers_after(path, table.comments, "Shells")
    if shells is not None:
        if len(shells) != len(table.values):
            raise InputError(
                f"{path} names {len(shells)} shells but has {len(table.values)} rows; "
                "give a row for each shell."
            )
        # A scanner may report b=0 as 5 or 15.
        if shells[0] <= B0_THRESHOLD:
            shells[0] = 0
        if (np.diff(shells) <= 0).any():
            raise InputError(f"The shells of {path} do not increase; sort its rows by b-value.")
    return table.values, shells, table.comments


def _numbers_after(path: PathLike, comments: list[str], key: str) -> NDArray | None:
    """Return the numbers of the comment `key: a,b,...`, or None if there is no such comment."""
    for comment in comments:
        name, _, text = comment.partition(":")
        if re.sub(_SEPARATORS, " ", name).strip().lower() == key.lower():
            words = re.sub(_SEPARATORS, " ", text).split()
            if not words or not all(re.fullmatch(_NUMBER, word, re.ASCII) for word in words):
                raise InputError(f"The comment {key!r} of {path} is not a list of numbers; fix it.")
            return np.array(words, float)
    return None


def _check_fibre(path: PathLike, table: NDArray) -> None:
    if table.shape == (1, 4) and (table > 0).all() and table[0, :3].max() < 0.01:
        raise InputError(
            f"{path} holds a tensor's eigenvalues and S0; give a response in MRtrix3's format."
        )
    if table.shape[1] < 2 or not (table[:, 0] > 0).all() or not table[-1, 1] < 0:
        raise InputError(
            f"{path} is not the response of a fibre, whose rows start with a positive and then a "
            "negative number; give white matter first, then any grey matter and fluid."
        )


def _read_isotropic(path: PathLike, fibre: NDArray, fibre_shells: NDArray | None) -> NDArray:
    table, shells, _ = _read_tissue(path)
    if table[:, 1:].any() or not table[0, 0] > 0:
        raise InputError(
            f"{path} is not an isotropic response, which has one positive number a row; "
            "give white matter first, then grey matter and fluid."
        )
    if len(table) != len(fibre) or (
        shells is not None
        and fibre_shells is not None
        and not np.allclose(shells, fibre_shells, rtol=0.05)
    ):
        raise InputError(
            f"{path} has other shells than the fibre's response; give the files of one estimate."
        )
    return table[:, 0]
