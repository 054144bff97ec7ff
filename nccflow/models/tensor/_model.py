"""The diffusion tensor model."""

from collections.abc import Sequence

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dti
from numpy.typing import ArrayLike, NDArray

from nccflow.core import MAX_DIFFUSIVITY, TENSOR_METHODS, InputError, check_choice, warn
from nccflow.kernels import Voxels, map_chunks, resolve_threads
from nccflow.models.tensor._design import Design, make_design, select_shells
from nccflow.models.tensor._estimators import LIKELIHOOD_FITS, least_squares, predict
from nccflow.models.tensor._fit import RECORD, TensorFit
from nccflow.models.tensor._newton import Solution
from nccflow.models.tensor._quality import TensorFlag, screen, sum_ncc_residuals
from nccflow.ncc import NoiseModel, check_noise, scales_of, xi_tables

FIT_METHODS = tuple(TENSOR_METHODS)
DIPY_NAMES = {"OLS": "LLS", "WLS": "WLLS", "NLLS": "NLS"}

_UNCONSTRAINED = ("LLS", "WLLS", "NLS")
_DIVERGED = 1e70  # Squared residuals, in units of the voxel's peak.
_BLOCK_VALUES = 2**17
_LEAST_EIGENVALUE = 1e-6  # Times 1 / b. DIPY's ODF and tensor logarithms need more than zero.


class TensorModel(dti.TensorModel):
    """The diffusion tensor, S = S0 exp(-b g'Dg), by least squares or maximum likelihood.

    Parameters
    ----------
    gtab
        The gradient table, with b in s/mm². Tensors are in mm²/s, in the frame of its vectors.
        Trace images are left out.
    fit_method
        "LLS" and "WLLS" fit the log signal, without and with weights; "NLS" fits the signal.
        DIPY's "OLS", "WLS" and "NLLS" name the same three. "CLLS", "CWLLS" and "CNLS" keep the
        tensor positive semi-definite. So does "ML", which maximises the non-central chi
        likelihood of raw magnitudes and so removes the bias of the noise floor. "PML" adds a weak
        prior to that likelihood, and is the better choice for raw data: at low SNR it scatters
        less, and noise inflates its FA and MD less.
    shells
        The b-values of the shells to fit; all by default. The b=0 volumes are always used.
    max_b
        Leave out the shells above this b-value.
    hessian
        "full" for the modified full Newton method, or "lm" for Levenberg-Marquardt.
    max_diffusivity
        The physical limit in mm²/s, a little above free water at 37 °C. Every method flags
        the voxels that reach it. "ML" and "PML" also penalise diffusivities beyond it, along 21
        fixed, evenly spread axes, because near the noise floor the likelihood lets them diverge.
    return_S0_hat
        Accepted so that calls written for DIPY run; the fit always has `S0_hat`.
    num_threads
        By default, all the CPUs that this process may use.

    Attributes
    ----------
    shells
        The nominal b-values that are fitted, with 0 for the b=0 volumes.

    References
    ----------
    Firth (1993), Biometrika 80, 27-38.
    Koay, Chang, Carew, Pierpaoli and Basser (2006), J Magn Reson 182, 115-125.
    Stein (1981), Ann Stat 9, 1135-1151.
    Varadarajan and Haldar (2015), IEEE Trans Med Imaging 34, 2191-2202.
    """

    __module__ = "nccflow"

    def __init__(
        self,
        gtab: GradientTable,
        fit_method: str = "CNLS",
        *,
        shells: Sequence[float] | None = None,
        max_b: float | None = None,
        hessian: str = "full",
        max_diffusivity: float = MAX_DIFFUSIVITY,
        return_S0_hat: bool = True,
        num_threads: int | None = None,
    ) -> None:
        if not isinstance(gtab, GradientTable):
            raise InputError(
                f"gtab must be a DIPY GradientTable, not {type(gtab).__name__}; "
                "use read_gradients or DIPY's gradient_table."
            )
        name = fit_method.upper() if isinstance(fit_method, str) else fit_method
        check_choice("fit_method", name, (*FIT_METHODS, *DIPY_NAMES))
        check_choice("hessian", hessian, ("full", "lm"))
        if not max_diffusivity > 0:
            raise InputError(f"max_diffusivity must be above 0 mm²/s, not {max_diffusivity}.")
        resolve_threads(num_threads)
        super().__init__(gtab, return_S0_hat=True)
        self.fit_method = DIPY_NAMES.get(name, name)
        self.hessian = hessian
        self.max_diffusivity = max_diffusivity
        self.num_threads = num_threads
        chosen = select_shells(gtab, shells, max_b)
        self._design = make_design(gtab, chosen, max_diffusivity)
        self.shells = tuple(chosen)

    @property
    def volumes(self) -> NDArray[np.intp]:
        """The indices of the volumes that are fitted."""
        return self._design.volumes

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        noise: NoiseModel | None = None,
        num_threads: int | None = None,
    ) -> TensorFit:
        """Fit each voxel of `data`, which has its volumes on the last axis.

        Parameters
        ----------
        mask
            The voxels to fit. Every output is zero elsewhere.
        noise
            The noise of raw magnitudes. "ML" and "PML" need it. Least squares uses it only for
            the chi-square, the flags and the standard errors.
        num_threads
            Overrides the model's.
        """
        data = np.asarray(data)
        voxels = Voxels(data, mask)
        if voxels.n_volumes != len(self.gtab.bvals):
            raise InputError(
                f"The data has {voxels.n_volumes} volumes but the gradient table has "
                f"{len(self.gtab.bvals)} entries; give the table of this series."
            )
        if noise is not None:
            check_noise(noise, voxels.shape)
            sigma, n_coils = voxels.values(noise.sigma), voxels.values(noise.n_coils)
            xi_tables()  # Build them once, not in every thread.
        elif self.fit_method in LIKELIHOOD_FITS:
            raise InputError(
                f"The {self.fit_method} fit needs the noise level; pass "
                "noise=estimate_noise(data, gtab), or fit denoised data with CNLS."
            )
        design = self._design._replace(scales=scales_of(noise, voxels.n_volumes)[self.volumes])
        # Each thread writes straight into the images, which are as yet one row for every voxel.
        grid = Voxels(data)
        places = np.flatnonzero(grid.values(voxels.mask))
        params, records = np.zeros((len(grid), 12)), np.zeros(len(grid), RECORD)
        likelihood = self.fit_method in LIKELIHOOD_FITS

        def work(chunk: slice) -> bool:
            signal = voxels.rows(chunk)
            if len(self.volumes) < voxels.n_volumes:
                signal = signal.take(self.volumes, axis=1)
            negative = likelihood and bool(np.isfinite(signal[signal < 0]).any())
            out = np.zeros(len(signal), RECORD)
            if noise is not None:
                out["sigma"], out["n_coils"] = sigma[chunk], n_coils[chunk]
            with np.errstate(over="ignore", invalid="ignore"):  # A fit that diverges is flagged.
                rows, system = self._fit_block(design, signal, noise is not None, out)
            params[places[chunk][rows]], records[places[chunk]] = system, out
            return negative

        threads = self.num_threads if num_threads is None else num_threads
        block = min(_BLOCK_VALUES // len(self.volumes) + 1, 4096)
        if any(map_chunks(work, len(voxels), block, threads)):
            warn(
                "The data has negative values, so it was processed and its noise is not "
                f"non-central chi; the {self.fit_method} fit takes them as zero, and CNLS may "
                "suit it better."
            )
        # Least squares weights all volumes alike, so its errors are those of their mean variance.
        scales = design.scales if likelihood else np.sqrt(np.mean(design.scales**2))
        images = grid.unmask(params), grid.unmask(records)
        return TensorFit(self, *images, noise is not None, scales=scales)

    def _fit_block(
        self, design: Design, signal: NDArray, has_noise: bool, out: NDArray
    ) -> tuple[slice | NDArray, NDArray]:
        """Fill the records `out`; return the rows that could be fitted, and their eigensystems.

        `signal` is overwritten.
        """
        peaks, flags = np.empty(len(signal)), np.empty(len(signal), np.uint8)
        screen(signal, np.flatnonzero(design.is_b0), peaks, flags)
        out["flags"] = flags
        valid = flags != TensorFlag.NOT_FITTED.value
        rows = slice(None) if valid.all() else np.flatnonzero(valid)
        signal, peaks = signal[rows], peaks[rows]
        sigma = np.clip(out["sigma"][rows] / peaks, 1e-30, 1e30)
        n_coils = np.array(out["n_coils"][rows])

        likelihood, full_hessian = self.fit_method in LIKELIHOOD_FITS, self.hessian == "full"
        if likelihood:
            estimator = LIKELIHOOD_FITS[self.fit_method]
            solution, system = estimator(design, signal, sigma, n_coils, full_hessian)
        else:
            solution, system = least_squares(design, signal, self.fit_method, full_hessian)
        gamma = solution.gamma

        freedom = max(len(self.volumes) - 7, 1)
        squares, chi_square = np.zeros((2, len(signal)))
        if has_noise:
            noise = sigma, design.scales, n_coils, xi_tables(), likelihood
            sum_ncc_residuals(predict(design, gamma)[0], signal, *noise, squares, chi_square)
            # The likelihood is flat below a signal of N**(1/4) sigma, which has about this mean.
            floor = sigma * np.sqrt(np.sqrt(n_coils) + (0 if likelihood else 2 * n_coils - 0.6))
            if self.fit_method == "PML":  # Its prior raises such a signal² by a standard error.
                floor *= np.sqrt(1 + 2 / np.sqrt(np.count_nonzero(~design.is_b0)))
        else:
            if self.fit_method in ("NLS", "CNLS"):
                squares = 2 * solution.cost
            else:
                squares = np.square(signal - predict(design, gamma)[0]).sum(axis=1)
            floor = 2.5 * np.sqrt(squares / freedom)  # Rayleigh noise has a mean of 1.9 spreads.

        out["flags"][rows] |= self._flags(solution, system, floor)
        out["s0"][rows] = peaks * np.exp(np.minimum(gamma[:, 6], 50))
        out["residual_variance"][rows] = peaks**2 * squares / freedom
        out["reduced_chi_square"][rows] = chi_square / freedom
        least = -np.inf if self.fit_method in _UNCONSTRAINED else _LEAST_EIGENVALUE
        for evals in system.T[:3]:
            evals[:] = np.maximum(evals, least) / design.unit
        diverged = ~(squares < _DIVERGED)
        if diverged.any():
            system[diverged] = 0
            out[np.arange(len(out))[rows][diverged]] = (0, 0, 0, 0, 0, TensorFlag.NOT_FITTED)
        return rows, system

    def _flags(self, solution: Solution, system: NDArray, floor: NDArray) -> NDArray[np.uint8]:
        """Flag the solution; `floor` is the scaled signal below which only noise is left."""
        gamma, _, converged = solution
        mean = (system[:, 0] + system[:, 1] + system[:, 2]) / 3
        faults = {
            TensorFlag.NOT_POSITIVE: system[:, 2] < 100 * _LEAST_EIGENVALUE,
            TensorFlag.TOO_FAST: system[:, 0] >= self.max_diffusivity * self._design.unit,
            TensorFlag.LOW_SIGNAL: gamma[:, 6] - self._design.lowest_b * mean
            < np.log(floor + 1e-300),
            TensorFlag.NOT_CONVERGED: ~converged,
        }
        flags = np.zeros(len(gamma), np.uint8)
        for flag, found in faults.items():
            flags += found.view(np.uint8) * flag.value
        return flags
