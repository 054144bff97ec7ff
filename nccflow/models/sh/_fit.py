"""The result of a spherical-harmonic fit, and what follows from it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dipy.reconst import shm
from numpy.typing import ArrayLike, NDArray

from nccflow.core import MAX_DIFFUSIVITY, InputError
from nccflow.core.shells import shells
from nccflow.kernels import Voxels, map_chunks
from nccflow.models.sh._basis import funk_radon, sh_matrix
from nccflow.models.sh._peaks import find_peaks

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable
    from dipy.core.sphere import Sphere
    from dipy.direction import PeaksAndMetrics

    from nccflow.models.sh._model import SphHarmModel

_CHUNK = 2048


class SphHarmFit(shm.SphHarmFit):
    """The fit of a `SphHarmModel`. Arrays are zero outside the mask; index it to select voxels.

    Attributes
    ----------
    shm_coeff
        The coefficients of the signal, in its units, in DIPY's default basis. DIPY's Q-ball
        models keep the ODF under this name; here that is `odf_coeff`.
    S0
        The signal at b=0, or None if the series has no such volume.
    flags
        The sum of 1 (empty or not finite: all is zero), 2 (not converged) and 4 (no signal at
        b=0: `md` is zero).
    smooth, fit_method
        The weight and the estimator that were used.
    """

    __module__ = "nccflow.models"

    def __init__(
        self,
        model: SphHarmModel,
        shm_coeff: NDArray,
        mask: NDArray,
        *,
        S0: NDArray | None,
        flags: NDArray,
        smooth: float,
        fit_method: str,
        num_threads: int | None,
    ) -> None:
        super().__init__(model, shm_coeff, mask)
        self.S0, self.flags, self.smooth, self.fit_method = S0, flags, smooth, fit_method
        self._num_threads = num_threads

    def __getitem__(self, index: Any) -> SphHarmFit:
        index = index if isinstance(index, tuple) else (index,)
        return SphHarmFit(
            self.model,
            self.shm_coeff[(*index, slice(None))],
            self.mask[index],
            S0=None if self.S0 is None else self.S0[index],
            flags=self.flags[index],
            smooth=self.smooth,
            fit_method=self.fit_method,
            num_threads=self._num_threads,
        )

    @cached_property
    def odf_coeff(self) -> NDArray[np.float64]:
        """The coefficients of the Q-ball ODF (Descoteaux et al. 2007), whose integral is 1."""
        factors = funk_radon(self.model.sh_order_max) / np.sqrt(4 * np.pi)
        return self._map(lambda block, _: block * factors * _reciprocal(block[:, :1]), len(factors))

    def odf(self, sphere: Sphere) -> NDArray[np.float64]:
        """Return the Q-ball ODF at the vertices of a DIPY sphere."""
        basis = self.model.cache_get("basis", sphere)
        if basis is None:
            basis = sh_matrix(self.model.sh_order_max, sphere.vertices)
            self.model.cache_set("basis", sphere, basis)
        return self.odf_coeff @ basis.T

    @cached_property
    def gfa(self) -> NDArray[np.float64]:
        """The generalised fractional anisotropy of the ODF, `sqrt(1 - c0² / |c|²)`."""
        factors = funk_radon(self.model.sh_order_max) ** 2

        def gfa(block: NDArray, _: NDArray) -> NDArray:
            varying = np.square(block[:, 1:]) @ factors[1:]
            return np.sqrt(varying * _reciprocal(varying + block[:, 0] ** 2))

        return self._map(gfa)

    @cached_property
    def md(self) -> NDArray[np.float64]:
        """The mean of `-ln(signal / S0) / b` over the measured directions, in mm²/s.

        Each term is held between 0 and a little more than the diffusivity of free water.
        """
        if self.S0 is None:
            raise InputError("The mean diffusivity needs a b=0 volume, and the series has none.")
        gtab, volumes = self.model.gtab, self.model.volumes
        basis = sh_matrix(self.model.sh_order_max, gtab.bvecs[volumes])
        b = gtab.bvals[volumes] - gtab.bvals[gtab.b0s_mask].mean()
        least = np.maximum(np.exp(-b * MAX_DIFFUSIVITY), 1e-300)

        def md(block: NDArray, s0: NDArray) -> NDArray:
            attenuation = np.clip((block * _reciprocal(s0[:, None])) @ basis.T, least, 1)
            return np.where(s0 > 0, np.abs(np.log(attenuation) @ (1 / b)) / len(b), 0)

        return self._map(md)

    def predict(
        self, gtab: GradientTable | None = None, S0: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Return the fitted signal, which has no noise floor, in the units of the data.

        `gtab` may hold b=0 and any directions on the fitted shell. By default it is the model's
        `fitted_gtab`. With `S0`, each voxel is scaled to that signal at b=0, as in DIPY.
        """
        if S0 is not None:
            if self.S0 is None:
                raise InputError("The series has no b=0 volume to scale by; leave out S0.")
            return self.predict(gtab) * np.multiply(S0, _reciprocal(self.S0))[..., None]
        model = self.model
        gtab = model.fitted_gtab if gtab is None else gtab
        known = [model.shell] if self.S0 is None else [0, model.shell]
        for b in shells(gtab):
            if not np.isclose(b, known, rtol=0.05).any():
                raise InputError(
                    f"A fit at b={model.shell} cannot predict b={b}; give a table of its shell."
                )
        basis, is_b0 = sh_matrix(model.sh_order_max, gtab.bvecs), gtab.b0s_mask

        def signal(block: NDArray, s0: NDArray) -> NDArray:
            values = block @ basis.T
            values[np.abs(values) < 1e-10 * block[:, :1]] = 0  # Rounding, at the constraint.
            values[:, is_b0] = s0[:, None]
            return values

        return self._map(signal, len(basis))

    def peaks(
        self,
        *,
        npeaks: int = 3,
        relative_peak_threshold: float = 0.5,
        min_separation_angle: float = 25.0,
    ) -> PeaksAndMetrics:
        """Return the peaks of the ODF as DIPY's `PeaksAndMetrics`, which its trackers take.

        `peak_dirs` and `peak_values` are exact, as from `find_peaks`. `peak_indices` are the
        nearest vertices of DIPY's `default_sphere`, which its trackers assume.
        """
        from dipy.data import default_sphere
        from dipy.direction.peaks import PeaksAndMetrics

        peaks = PeaksAndMetrics()
        peaks.peak_dirs, peaks.peak_values = map(
            np.ascontiguousarray,
            find_peaks(
                self.odf_coeff,
                mask=self.mask if self.mask.any() else None,
                npeaks=npeaks,
                relative_peak_threshold=relative_peak_threshold,
                min_separation_angle=min_separation_angle,
                num_threads=self._num_threads,
            ),
        )
        present = peaks.peak_values > 0
        peaks.sphere = default_sphere
        peaks.peak_indices = np.full(present.shape, -1, np.int32)
        peaks.peak_indices[present] = _nearest_vertices(
            default_sphere, peaks.peak_dirs[present], self._num_threads
        )
        peaks.qa = peaks.peak_values * _reciprocal(peaks.peak_values.max(keepdims=True))
        peaks.gfa, peaks.shm_coeff = self.gfa, self.odf_coeff
        peaks.B = sh_matrix(self.model.sh_order_max, default_sphere.vertices).T
        peaks.odf = None
        return peaks

    def _map(self, function: Callable[[NDArray, NDArray], NDArray], *tail: int) -> NDArray:
        """Return an image of `function(coefficients, S0)`, computed on blocks of the mask."""
        if not self.mask.any():
            return np.zeros(self.shape + tail)
        voxels = Voxels(self.shm_coeff, self.mask)
        s0 = voxels.values(0.0 if self.S0 is None else self.S0)
        result = np.empty((len(voxels), *tail))

        def work(chunk: slice) -> None:
            result[chunk] = function(voxels.rows(chunk), s0[chunk])

        map_chunks(work, len(voxels), _CHUNK, self._num_threads)
        return voxels.unmask(result)


def _reciprocal(values: NDArray) -> NDArray[np.float64]:
    """Return 1 / values where they are positive, and zero elsewhere."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > np.finfo(float).tiny)


def _nearest_vertices(
    sphere: Sphere, directions: NDArray, num_threads: int | None
) -> NDArray[np.int32]:
    vertices = sphere.vertices.T.astype(np.float32)
    nearest = np.empty(len(directions), np.int32)

    def work(chunk: slice) -> None:
        nearest[chunk] = np.abs(directions[chunk].astype(np.float32) @ vertices).argmax(axis=1)

    map_chunks(work, len(directions), _CHUNK, num_threads)
    return nearest
