"""The fit of one series: each block of voxels on its own, and then the implausible voxels again."""

import numpy as np
from dipy.reconst.dki import mean_kurtosis_tensor
from dipy.reconst.dti import MIN_POSITIVE_SIGNAL
from numpy.typing import NDArray

from nccflow.core import MAX_DIFFUSIVITY
from nccflow.kernels import Voxels, map_chunks
from nccflow.models.kurtosis import _estimators as estimators
from nccflow.models.kurtosis import _refit as refit
from nccflow.models.kurtosis._design import Design
from nccflow.models.kurtosis._fit import RECORD, KurtosisFlag
from nccflow.models.kurtosis._metrics import LEAST_DIFFUSIVITY, mean_axial_radial
from nccflow.models.kurtosis._parameters import LOG_S0, N_PARAMETERS, V_MEAN, V
from nccflow.models.kurtosis._regression import Regression
from nccflow.models.tensor import Solution, eigensystem, screen
from nccflow.ncc import NoiseModel, overwrite_with_target, scales_of

_BLOCK = 1024  # Voxels.
_LARGEST_PARAMETER = 1e6  # Beyond it, a fit has diverged.
_LEAST_EIGENVALUE = 6e-6  # Times 1 / b², as in DIPY.
_LEAST_SHARE = 1e-4  # Of the peak: DIPY's least signal would cut into data that is scaled to 1.
_LEAST_SAMPLE = 50  # Voxels of tissue, for the regression.
_LEAST_SNR = 5.0  # At b=0. With the next, it tells tissue from air where there is no mask.
_LEAST_BRIGHTNESS = 0.2  # Of the S0 below which half of all the signal lies.


class SeriesFit:
    """Fills `params` and `records`, which are images; `noise` is None but for the method ML."""

    def __init__(
        self,
        design: Design,
        voxels: Voxels,
        method: str,
        noise: NoiseModel | None,
        threads: int | None,
    ) -> None:
        self._design, self._voxels, self._method, self._threads = design, voxels, method, threads
        self._scales = scales_of(noise, voxels.n_volumes)[design.volumes]
        self._noise = (
            None if noise is None else (voxels.values(noise.sigma), voxels.values(noise.n_coils))
        )
        self.params, self.records = np.zeros((*voxels.shape, 27)), np.zeros(voxels.shape, RECORD)
        # Each thread writes straight into the images, as tables with a row for every voxel.
        self._params, self._records = self.params.reshape(-1, 27), self.records.reshape(-1)
        self._places = voxels.values(np.arange(voxels.mask.size).reshape(voxels.shape)).astype(
            np.intp
        )
        self._gamma = np.zeros((len(voxels), N_PARAMETERS))
        self._peaks, self._spread = np.ones((2, len(voxels)))  # The noise is in units of the peak.
        self.has_negative = False

    def fit(self) -> None:
        """Fit each voxel from its own data alone."""
        everything = np.arange(len(self._voxels))
        map_chunks(
            lambda chunk: self._fit_block(everything[chunk]), len(everything), _BLOCK, self._threads
        )

    def refit_implausible(self) -> float:
        """Fit the implausible voxels again, and return their share of the tissue.

        Nothing is done if there is too little tissue to learn their prior from.
        """
        records, gamma = self._records[self._places], self._gamma
        fitted = records["flags"] & KurtosisFlag.NOT_FITTED.value == 0
        positive = records["flags"] & KurtosisFlag.NOT_POSITIVE.value == 0
        ordered = np.sort(records["s0"])
        typical = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
        tissue = records["s0"] > np.maximum(
            _LEAST_BRIGHTNESS * typical, _LEAST_SNR * self._spread * self._peaks
        )
        sample = tissue & positive
        if np.count_nonzero(sample) < _LEAST_SAMPLE:
            return 0.0
        if np.median(records["mk"][sample]) > refit.LOWEST_MK:  # Not so in a phantom of liquid.
            sample &= records["mk"] > refit.LOWEST_MK
        weights = refit.ringing_weights(self._design)
        regression = Regression(self._design.matrix, weights, gamma[sample])
        expected = map_chunks(
            lambda chunk: regression.mean(gamma[chunk]), len(gamma), 8 * _BLOCK, self._threads
        )
        ratio = refit.ratio_to_expected(gamma[:, V] @ V_MEAN, np.concatenate(expected))
        image = np.full(self.records.shape, np.nan, np.float32)
        image.flat[self._places[tissue]] = ratio[tissue]
        scale = refit.regional_scale(image).ravel()[self._places]
        mkt = mean_kurtosis_tensor(self._params, min_kurtosis=None, max_kurtosis=None)[self._places]
        implausible = refit.is_implausible(records["mk"], records["rk"], mkt, ratio, scale)
        implausible = fitted & (implausible | ~positive)
        chosen = np.flatnonzero(implausible)

        def work(chunk: slice) -> None:
            rows = chosen[chunk]
            prior = regression.tensor(gamma[rows]) * scale[rows, None]
            solution = refit.refit(self._design, self._without_floor(rows), gamma[rows], prior)
            clipped = records["flags"][rows] & KurtosisFlag.CLIPPED.value
            self._store(rows, solution, clipped | KurtosisFlag.REFITTED.value)

        map_chunks(work, len(chosen), _BLOCK, self._threads)
        solid = self._params[self._places, :3].mean(axis=1) < refit.HIGHEST_TISSUE_MD
        return float((implausible & solid)[tissue].mean())

    def _read(self, rows: NDArray) -> NDArray:
        signal = self._voxels.rows(rows)
        whole = len(self._design.volumes) == self._voxels.n_volumes
        return signal if whole else signal.take(self._design.volumes, axis=1)

    def _without_floor(self, rows: NDArray) -> NDArray:
        """Return the scaled signal, or for raw data the last target of its MM loop."""
        signal = self._read(rows) / self._peaks[rows, None]
        if self._noise is None:
            return signal
        target = estimators.predict(self._design, self._gamma[rows]) / self._scales
        measured = np.maximum(signal, 0) / self._scales
        overwrite_with_target(target, measured, self._spread[rows], self._noise[1][rows])
        return np.asarray(target * self._scales)

    def _fit_block(self, rows: NDArray) -> None:
        design, signal = self._design, self._read(rows)
        peaks, flags = np.empty(len(rows)), np.empty(len(rows), np.uint8)
        screen(signal, np.flatnonzero(design.is_b0), peaks, flags)
        self._records["flags"][self._places[rows]] = flags
        valid = flags != KurtosisFlag.NOT_FITTED.value
        if not valid.any():
            return
        if not valid.all():
            rows, signal, peaks, flags = rows[valid], signal[valid], peaks[valid], flags[valid]
        with np.errstate(over="ignore", invalid="ignore"):  # A fit that diverges is flagged.
            if self._noise is not None:
                if signal.min() < 0:
                    self.has_negative, signal = True, np.maximum(signal, 0)
                spread = np.clip(self._noise[0][rows] / peaks, 1e-30, 1e30)
                noise = spread, self._scales, self._noise[1][rows]
                solution = estimators.maximum_likelihood(design, signal, *noise)
            else:
                if self._method == "WLS":
                    least = np.minimum(MIN_POSITIVE_SIGNAL / peaks, _LEAST_SHARE)[:, None]
                    solution = estimators.weighted_least_squares(
                        design, np.log(np.maximum(signal, least))
                    )
                else:
                    solution = estimators.nonlinear_least_squares(design, signal)
                spread = np.sqrt(2 * solution.cost / max(signal.shape[1] - N_PARAMETERS, 1))
            self._peaks[rows], self._spread[rows] = peaks, spread
            self._store(rows, solution, flags)

    def _store(self, rows: NDArray, solution: Solution, flags: NDArray) -> None:
        """Write the solution of `rows` as DIPY's parameters, with its maps and its flags."""
        unit = self._design.unit
        diverged = ~(np.abs(solution.gamma).max(axis=1) < _LARGEST_PARAMETER) | ~(
            solution.cost < np.inf
        )
        gamma = self._gamma[rows] = np.where(diverged[:, None], 0, solution.gamma)
        params = np.empty((len(rows), 27))
        params[:, :12] = eigensystem(gamma)
        params[:, :3] = np.maximum(params[:, :3] / unit, _LEAST_EIGENVALUE / unit**2)
        md = (params[:, 0] + params[:, 1] + params[:, 2]) / 3
        params[:, 12:] = gamma[:, V] * (6 / (unit * md[:, None]) ** 2)

        out = np.zeros(len(rows), RECORD)
        out["s0"] = self._peaks[rows] * np.exp(np.minimum(gamma[:, LOG_S0], 50))
        out["mk"], out["ak"], out["rk"] = mean_axial_radial(params).T
        weakest = gamma[:, LOG_S0] - unit * md + gamma[:, V] @ V_MEAN
        # The likelihood is flat below a signal of N**(1/4) sigma.
        floor = self._spread[rows] * (1 if self._noise is None else self._noise[1][rows] ** 0.25)
        faults = {
            KurtosisFlag.NOT_POSITIVE: params[:, 2] <= LEAST_DIFFUSIVITY,
            KurtosisFlag.TOO_FAST: params[:, 0] >= MAX_DIFFUSIVITY,
            KurtosisFlag.LOW_SIGNAL: weakest < np.log(floor + 1e-300),
            KurtosisFlag.NOT_CONVERGED: ~solution.converged,
            KurtosisFlag.IMPLAUSIBLE: (md < refit.HIGHEST_TISSUE_MD)
            & ((out["mk"] < refit.LOWEST_MK) | (out["mk"] > refit.HIGHEST_MK)),
        }
        out["flags"] = flags
        for flag, found in faults.items():
            out["flags"] += found.view(np.uint8) * flag.value
        params[diverged], out[diverged] = 0, (0, 0, 0, 0, KurtosisFlag.NOT_FITTED)
        self._params[self._places[rows]], self._records[self._places[rows]] = params, out
