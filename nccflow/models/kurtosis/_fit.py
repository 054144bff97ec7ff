"""The result of a kurtosis fit: DIPY's, with quick maps and flags."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dki
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from nccflow.models.kurtosis._model import KurtosisModel

RECORD = np.dtype(
    [(name, "f8") for name in ("s0", "mk", "ak", "rk")] + [("flags", "u1")], align=True
)
"""What a fit keeps for each voxel beside DIPY's parameters."""

_LEAST, _MOST = -3 / 7, 10.0  # DIPY's limits for a map of kurtosis.


class KurtosisFlag(enum.IntFlag):
    """The bits of `KurtosisFit.flags`. The first six have the values of `TensorFlag`."""

    NOT_FITTED = 1
    """A value is not finite, no b=0 value is positive, or the fit diverged. Outputs are zero."""
    CLIPPED = 2
    """A measurement is saturated, or a b=0 value is not positive."""
    NOT_POSITIVE = 4
    """An eigenvalue of the diffusion tensor is not positive, so MK, AK and RK are zero."""
    TOO_FAST = 8
    """An eigenvalue is above that of free water."""
    LOW_SIGNAL = 16
    """The highest shell is lost in the noise, as it is in fluid."""
    NOT_CONVERGED = 32
    """The solver stopped before it reached its tolerance."""
    REFITTED = 64
    """The first fit was implausible, so the kurtosis rests mostly on the prior of a second."""
    IMPLAUSIBLE = 128
    """The voxel has the MD of tissue, but in the end an MK outside 0.3 to 2.5."""

    __module__ = "nccflow.models"


class KurtosisFit(dki.DiffusionKurtosisFit):
    """A DIPY `DiffusionKurtosisFit` (`mk()`, `ak()`, `rk()`, `mkt()`, `kfa`, `kt`, `fa`, ...).

    `KurtosisModel.fit` makes it. Its maps are zero outside the mask. As in DIPY, the methods limit
    kurtosis to between `min_kurtosis` and `max_kurtosis`, unless these are None.
    """

    __module__ = "nccflow.models"

    def __init__(self, model: KurtosisModel, model_params: NDArray, records: NDArray) -> None:
        super().__init__(model, model_params, model_S0=records["s0"])
        self._records = records

    def __getitem__(self, index: Any) -> KurtosisFit:
        records = np.asarray(self._records[index])
        index = index if isinstance(index, tuple) else (index,)
        return KurtosisFit(self.model, self.model_params[(*index, slice(None))], records)

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The sum of each voxel's `KurtosisFlag` bits."""
        return self._records["flags"]

    def mk(
        self,
        *,
        min_kurtosis: float | None = _LEAST,
        max_kurtosis: float | None = _MOST,
        **options: bool,
    ) -> NDArray[np.float64]:
        """Return the mean of the kurtosis over all directions."""
        return self._map("mk", min_kurtosis, max_kurtosis, options)

    def ak(
        self,
        *,
        min_kurtosis: float | None = _LEAST,
        max_kurtosis: float | None = _MOST,
        **options: bool,
    ) -> NDArray[np.float64]:
        """Return the kurtosis along the principal direction of diffusion."""
        return self._map("ak", min_kurtosis, max_kurtosis, options)

    def rk(
        self,
        *,
        min_kurtosis: float | None = _LEAST,
        max_kurtosis: float | None = _MOST,
        **options: bool,
    ) -> NDArray[np.float64]:
        """Return the mean of the kurtosis across the principal direction of diffusion."""
        return self._map("rk", min_kurtosis, max_kurtosis, options)

    def predict(self, gtab: GradientTable, S0: ArrayLike | None = None) -> NDArray[np.float64]:
        """Return the signal for `gtab`, from the fitted S0 unless another is given."""
        elements = np.concatenate([self.lower_triangular(), self.kt * self.md[..., None] ** 2], -1)
        attenuation = np.exp(elements @ dki.design_matrix(gtab)[:, :-1].T)
        return np.asarray(attenuation * np.asarray(self.S0_hat if S0 is None else S0)[..., None])

    def _map(
        self, name: str, least: float | None, most: float | None, options: dict[str, bool]
    ) -> NDArray[np.float64]:
        """Options that choose one of DIPY's own algorithms, such as `analytical`, go to DIPY."""
        if options:
            method = getattr(super(), name)
            return np.asarray(method(min_kurtosis=least, max_kurtosis=most, **options))
        limits = -np.inf if least is None else least, np.inf if most is None else most
        return np.asarray(np.clip(self._records[name], *limits))
