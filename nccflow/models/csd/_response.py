"""Response functions for spherical deconvolution, and their forms in DIPY."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from nccflow.core import InputError

if TYPE_CHECKING:
    from dipy.reconst.csdeconv import AxSymShResponse
    from dipy.reconst.mcsd import MultiShellResponse

TISSUES = ("wm", "gm", "csf")
UNIT = np.sqrt(4 * np.pi)  # The coefficient of a signal that is 1 in every direction.


def zonal_matrix(order: int, cosines: ArrayLike) -> NDArray[np.float64]:
    """Return the harmonics with m = 0 and l = 0, 2, ..., `order`, on a new last axis."""
    even = np.arange(0, order + 1, 2)
    return (
        special.eval_legendre(even, np.asarray(cosines)[..., None]) * np.sqrt(2 * even + 1) / UNIT
    )


@dataclass(frozen=True, eq=False)
class Response:
    """The signal of one fibre along z, and optionally of grey matter and fluid, on each shell.

    Values are zonal SH coefficients in the units of the data, as in MRtrix3: an isotropic signal
    S has the coefficient `S sqrt(4 pi)`.

    Attributes
    ----------
    wm
        (shells, orders): a row for each shell in increasing b, a column for l = 0, 2, 4, ...
    shells
        The b-value of each row, with 0 for b=0; None if a file did not record them.
    gm, csf
        (shells,), or None for a single tissue. Fluid may come without grey matter.
    voxels
        An image of the voxels that were used: 1 for white matter, 2 grey matter, 3 fluid.
    """

    wm: NDArray[np.float64]
    shells: NDArray[np.float64] | None = None
    gm: NDArray[np.float64] | None = None
    csf: NDArray[np.float64] | None = None
    voxels: NDArray[np.uint8] | None = field(default=None, repr=False)

    __module__ = "nccflow.models"

    def __post_init__(self) -> None:
        object.__setattr__(self, "wm", np.array(self.wm, np.float64, ndmin=2))
        if self.wm.ndim != 2 or not self.wm.size or not (self.wm[:, 0] > 0).all():
            raise InputError("A fibre response needs a row a shell, which starts above zero.")
        if self.gm is not None and self.csf is None:
            raise InputError("A response with grey matter needs fluid too.")
        for name in ("wm", "shells", "gm", "csf"):
            if getattr(self, name) is None:
                continue
            values = np.array(getattr(self, name), np.float64)
            if name != "wm" and values.shape != (len(self.wm),):
                raise InputError(
                    f"The fibre response has {len(self.wm)} shells but {name} has shape "
                    f"{values.shape}; give one value a shell."
                )
            if not np.isfinite(values).all():
                raise InputError(f"The response's {name} holds a value that is not finite.")
            object.__setattr__(self, name, values)
        if self.shells is not None and (np.diff(self.shells) <= 0).any():
            raise InputError("The shells of a response must come in order of increasing b.")

    @property
    def _tissues(self) -> tuple[str, ...]:
        return tuple(tissue for tissue in TISSUES if getattr(self, tissue) is not None)

    @property
    def S0(self) -> float | None:
        """The signal of the fibre at b=0, if the response has that row."""
        if self.shells is None or self.shells[0] != 0:
            return None
        return float(self.wm[0, 0] / UNIT)

    def to_axsym(self, shell: float | None = None) -> AxSymShResponse:
        """Return one shell, by default the highest, for DIPY's `ConstrainedSphericalDeconvModel`.

        It has every order up to 16, so that it serves a deconvolution of any order.
        """
        from dipy.reconst.csdeconv import AxSymShResponse

        row = self._row_of(shell)
        bvalue = None if self.shells is None else float(self.shells[row])
        return AxSymShResponse(self.S0 or 1.0, resized(self.wm, 16)[row], bvalue=bvalue)

    def to_tuple(self, shell: float | None = None) -> tuple[NDArray[np.float64], float]:
        """Return DIPY's `(eigenvalues, S0)`: the prolate tensor nearest to one shell's signal."""
        from scipy.optimize import least_squares

        row = self._row_of(shell)
        if self.shells is None or self.S0 is None or row == 0:
            raise InputError(
                "A tensor needs the signal at b=0 and at a known b-value above it; "
                "choose another shell, or use to_axsym()."
            )
        cosines = np.linspace(0, 1, 101)  # Even steps of the cosine cover equal areas.
        signal = zonal_matrix(2 * self.wm.shape[1] - 2, cosines) @ self.wm[row] / self.S0
        design = np.column_stack([cosines**2, 1 - cosines**2])
        axial, radial = least_squares(
            lambda decay: np.exp(-design @ decay) - signal, [2.0, 0.5], bounds=(0, np.inf)
        ).x
        return np.array([axial, radial, radial]) / self.shells[row], self.S0

    def to_multishell(self, sh_order_max: int = 8) -> MultiShellResponse:
        """Return all tissues and shells for DIPY's `MultiShellDeconvModel` of the same order."""
        from dipy.reconst.mcsd import MultiShellResponse

        if self.gm is None or self.csf is None or self.shells is None:
            raise InputError(
                "This response lacks grey matter, fluid or its b-values; "
                "estimate it with multi_tissue=True."
            )
        table = np.column_stack([self.csf, self.gm, resized(self.wm, sh_order_max)])
        s0 = None if self.S0 is None else table[0, :3] / UNIT
        return MultiShellResponse(table, sh_order_max, self.shells, S0=s0)

    def _row_of(self, shell: float | None) -> int:
        """Return the row of the shell near a b-value, or for None the last row."""
        if shell is None or (self.shells is None and len(self.wm) == 1):
            return len(self.wm) - 1
        if self.shells is None:
            raise InputError("This response has several rows but no b-values; give its shells.")
        row = int(np.abs(self.shells - shell).argmin())
        if not abs(self.shells[row] - shell) <= max(0.05 * shell, 20):
            listed = ", ".join(f"{b:.0f}" for b in self.shells)
            raise InputError(
                f"The response is for b={listed}, not b={shell:g}; "
                "estimate it from a series with the same shells."
            )
        return row


def resized(rows: NDArray, order: int) -> NDArray[np.float64]:
    """Return the columns up to `order`, with zeros for those that are missing."""
    return np.pad(rows, ((0, 0), (0, order // 2)))[:, : order // 2 + 1]
