"""The result of a tensor fit: DIPY's, with residuals, flags and uncertainties added."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dti
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.kernels import map_chunks
from nccflow.models.tensor._estimators import LIKELIHOOD_FITS
from nccflow.models.tensor._uncertainty import cone_angle, propagate

if TYPE_CHECKING:
    from nccflow.models.tensor._model import TensorModel

RECORD = np.dtype(
    [(name, "f8") for name in ("s0", "residual_variance", "reduced_chi_square", "sigma", "n_coils")]
    + [("flags", "u1")],
    align=True,
)
"""What a fit keeps for each voxel beside the eigensystem."""


class TensorFit(dti.TensorFit):
    """A DIPY `TensorFit` (`fa`, `md`, `evals`, `evecs`, `S0_hat`, `odf`, ...) and its quality.

    `TensorModel.fit` makes it. Every array is finite, and zero outside the mask.

    Standard errors rest on the noise level given to the fit, or else on each voxel's residuals.
    They assume independent noise, which denoised data does not have.
    """

    __module__ = "nccflow.models"
    _scales: ArrayLike = 1.0  # For the fits that earlier releases stored.

    def __init__(
        self,
        model: TensorModel,
        model_params: NDArray,
        records: NDArray,
        has_noise: bool,
        *,
        scales: ArrayLike = 1.0,
    ) -> None:
        super().__init__(model, model_params, model_S0=records["s0"])
        self._records = records
        self._has_noise = has_noise
        self._scales = scales

    def __getitem__(self, index: Any) -> TensorFit:
        records = np.asarray(self._records[index])
        index = index if isinstance(index, tuple) else (index,)
        params = self.model_params[(*index, slice(None))]
        return TensorFit(self.model, params, records, self._has_noise, scales=self._scales)

    @cached_property
    def fa(self) -> NDArray[np.float64]:
        """Fractional anisotropy, capped at 1, which a negative eigenvalue could exceed."""
        return np.minimum(dti.fractional_anisotropy(self.evals), 1.0)

    @cached_property
    def mode(self) -> NDArray[np.float64]:
        """The mode of anisotropy, from -1 for a planar tensor to 1 for a linear one."""
        a, b, c = (self.evals[..., i] - self.md for i in range(3))
        square = a * a + b * b + c * c
        return np.clip(np.sqrt(54) * a * b * c / (square * np.sqrt(square) + 1e-300), -1, 1)

    @cached_property
    def ga(self) -> NDArray[np.float64]:
        """Geodesic anisotropy; zero unless every eigenvalue is positive."""
        logs = np.log(np.where(self.evals[..., 2:] > 0, self.evals, 1.0))
        return np.sqrt(3) * logs.std(axis=-1)

    @cached_property
    def linearity(self) -> NDArray[np.float64]:
        """Westin's linear share of the trace."""
        return self._share_of_trace([1, -1, 0])

    @cached_property
    def planarity(self) -> NDArray[np.float64]:
        """Westin's planar share of the trace."""
        return self._share_of_trace([0, 2, -2])

    @cached_property
    def sphericity(self) -> NDArray[np.float64]:
        """Westin's spherical share of the trace."""
        return self._share_of_trace([0, 0, 3])

    def _share_of_trace(self, weights: list[int]) -> NDArray[np.float64]:
        return self.evals @ weights / np.where(self.trace > 0, self.trace, np.inf)

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The sum of each voxel's `TensorFlag` bits."""
        return self._records["flags"]

    @property
    def residual_variance(self) -> NDArray[np.float64]:
        """The sum of squared residuals over the number of fitted volumes less 7.

        For "ML" and "PML" a residual is the data less the NCC mean of the predicted signal.
        """
        return self._records["residual_variance"]

    @property
    def reduced_chi_square(self) -> NDArray[np.float64]:
        """Like `residual_variance`, with each square divided by its variance xi sigma².

        It is near 1 where a tensor and the noise explain the data. The fit must be given `noise`.
        """
        if not self._has_noise:
            raise InputError("The chi-square needs the noise level; pass noise= to fit.")
        return self._records["reduced_chi_square"]

    @property
    def md_std(self) -> NDArray[np.float64]:
        """The standard error of MD, in mm²/s."""
        return np.sqrt(self._variances[..., 0]) / self.model._design.unit

    @property
    def fa_std(self) -> NDArray[np.float64]:
        """The standard error of FA, capped at 0.5, the most that its range allows."""
        return np.minimum(np.sqrt(self._variances[..., 1]), 0.5)

    @property
    def v1_covariance(self) -> NDArray[np.float64]:
        """The (..., 3, 3) covariance of V1, whose two axes are those of the elliptical cone."""
        plane = self.evecs[..., 1:]
        return plane @ self._variances[..., [[2, 4], [4, 3]]] @ np.swapaxes(plane, -1, -2)

    def cone_of_uncertainty(self, confidence: float = 0.95) -> NDArray[np.float64]:
        """Return the half-angle of the circular cone around V1 that holds the true axis.

        It is in degrees, and 90 where the data shows no principal direction.
        """
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, not {confidence}.")
        freedom = np.inf if self._has_noise else len(self.model.volumes) - 7
        return cone_angle(self._variances[..., 2:], confidence, freedom)

    def predict(
        self, gtab: GradientTable, S0: ArrayLike | None = None, *, step: int | None = None
    ) -> NDArray[np.float64]:
        """Return the signal for `gtab`, from the fitted S0 unless another is given."""
        attenuation = super().predict(gtab, S0=1.0, step=step)
        return attenuation * np.asarray(self.S0_hat if S0 is None else S0)[..., None]

    @cached_property
    def _variances(self) -> NDArray[np.float64]:
        """The five values of `propagate` for each voxel."""
        design, method = self.model._design, self.model.fit_method
        if not self._has_noise and len(design.volumes) == 7:
            raise InputError(
                "Seven volumes leave no residual to take standard errors from; pass noise= to fit."
            )
        fitted = self._records["s0"] > 0
        records, systems = self._records[fitted], self.model_params[fitted]
        systems[:, :3] *= design.unit
        spread = records["sigma"] if self._has_noise else np.sqrt(records["residual_variance"])
        snr = 1 / np.clip(spread / records["s0"], 1e-30, 1e30)
        n_coils = records["n_coils"] * (method in LIKELIHOOD_FITS)
        weighted = method not in ("LLS", "CLLS")
        values = np.empty((len(records), 5))

        def work(rows: slice) -> None:
            values[rows] = propagate(
                design.matrix, systems[rows], snr[rows], n_coils[rows], weighted, self._scales
            )

        map_chunks(work, len(records), 2048, self.model.num_threads)
        variances = np.zeros((*self.shape, 5))
        variances[fitted] = values
        return variances
