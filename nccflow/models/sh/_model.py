"""Penalised spherical-harmonic fits of one shell (Varadarajan and Haldar 2015, Section V)."""

import math
import numbers
from collections.abc import Callable

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import shm
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, check_choice, warn
from nccflow.core.shells import count_directions
from nccflow.kernels import Voxels, kernel, map_chunks, serial_blas
from nccflow.models.sh._basis import check_order, n_coefficients, orders, sh_matrix, supported_order
from nccflow.models.sh._fit import SphHarmFit
from nccflow.models.sh._shells import check_volumes, select_shell, subtable
from nccflow.models.sh._solver import Modes, find_modes, solve_nonnegative
from nccflow.models.sh._weight import choose_weight, information_share
from nccflow.ncc import Estimate, NoiseModel, check_noise, majorize_minimize, scales_of

FIT_METHODS = ("auto", "ML", "gaussian", "squared")
PENALTIES = ("laplace-beltrami", "identity")

_CHUNK = 512
_TOLERANCE = 1e-3  # Of the log-likelihood, in which the noise itself moves each coefficient by 0.5.
_LEAST_SIGMA = 1e-50  # Powers of the SNR must stay in range.
_SAMPLE = 4096  # Voxels that choose the weight.
_GOLDEN = (math.sqrt(5) - 1) / 2  # An irrational stride, which cannot alias with the grid.
_UNUSABLE, _NOT_CONVERGED, _NO_S0 = 1, 2, 4


class SphHarmModel(shm.SphHarmModel):
    """The diffusion signal of one shell as a sum of spherical harmonics.

    In each voxel the coefficients c minimise

        -log p(y | A c) + smooth |L c|² / (2 sigma²)   subject to   A c >= 0,

    where A is the basis at the measured directions and p is the non-central chi density. For
    Gaussian noise this is `|A c - y|² + smooth |L c|²`, so `smooth` means what it does in DIPY.

    Parameters
    ----------
    gtab
        A DIPY gradient table. The coefficients are in the frame of its vectors.
    sh_order_max
        The highest order. By default, the highest up to 8 that the directions determine.
    smooth
        The weight of the penalty. By default it is cross-validated on the voxels that are fitted.
    fit_method
        "ML" is the likelihood fit. "gaussian" is least squares, for data without a noise floor.
        "squared" is least squares on `sqrt(max(y² - 2 N sigma², 0))`. "auto" is "ML" when `fit`
        is given `noise`, and "gaussian" otherwise.
    penalty
        L is the "laplace-beltrami" operator, l(l + 1), or the "identity".
    nonnegative
        False lifts the constraint from the least-squares fits.
    shell
        The b-value of the shell to fit, if `gtab` has several.
    num_threads
        By default, the CPUs that this process may use.

    References
    ----------
    Varadarajan and Haldar (2015), IEEE Trans Med Imaging 34:2191.
    Descoteaux et al. (2007), Magn Reson Med 58:497.
    """

    __module__ = "nccflow.models"

    def __init__(
        self,
        gtab: GradientTable,
        sh_order_max: int | None = None,
        *,
        smooth: float | None = None,
        fit_method: str = "auto",
        penalty: str = "laplace-beltrami",
        nonnegative: bool = True,
        shell: float | None = None,
        num_threads: int | None = None,
    ) -> None:
        super().__init__(gtab)
        spellings = {name.lower(): name for name in FIT_METHODS}
        fit_method = spellings.get(str(fit_method).lower(), fit_method)
        check_choice("fit_method", fit_method, FIT_METHODS)
        check_choice("penalty", penalty, PENALTIES)
        if smooth is not None and not (isinstance(smooth, numbers.Real) and 0 <= smooth < math.inf):
            raise InputError(f"smooth must be a number from 0 up, or None, not {smooth!r}.")
        self.shell, self.volumes = select_shell(gtab, shell)
        directions = gtab.bvecs[self.volumes]
        self.sh_order_max = _resolve_order(sh_order_max, directions, self.shell)
        self.smooth, self.fit_method, self.penalty = smooth, fit_method, penalty
        self.nonnegative, self.num_threads = nonnegative, num_threads

    @property
    def fitted_gtab(self) -> GradientTable:
        """The table of the fitted signal: the b=0 volumes and the shell, in the series' order."""
        return subtable(self.gtab, np.union1d(np.flatnonzero(self.gtab.b0s_mask), self.volumes))

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        noise: NoiseModel | None = None,
        num_threads: int | None = None,
    ) -> SphHarmFit:
        """Fit one voxel, a slice or a series, whose last axis holds every volume of `gtab`.

        Give `noise` with raw magnitudes only: denoised data has lost its noise floor already.
        """
        voxels = Voxels(data, mask)
        check_volumes(voxels, self.gtab)
        method = self._resolve_method(noise)
        if noise is not None:
            check_noise(noise, voxels.shape)
        reader = _ShellReader(voxels, self, None if method == "gaussian" else noise)
        num_threads = self.num_threads if num_threads is None else num_threads
        with serial_blas():
            modes = self._find_modes(reader.scales)
            smooth = _choose_weight(modes, reader, method) if self.smooth is None else self.smooth
            hat = modes.hat(smooth)
            analysis = modes.patterns @ modes.coefficients
        # Each block goes straight to its place in an image in C order, which DIPY prefers.
        places = voxels.values(np.arange(voxels.mask.size).reshape(voxels.shape)).astype(np.intp)
        coefficients = np.zeros((voxels.mask.size, analysis.shape[1]))
        s0, flags = np.empty(len(voxels)), np.empty(len(voxels), np.uint8)
        has_b0 = self.gtab.b0s_mask.any()

        def work(chunk: slice) -> None:
            y, s0[chunk], usable = reader.read(chunk)
            flags[chunk] = np.where(usable, _NO_S0 * (has_b0 & (s0[chunk] <= 0)), _UNUSABLE)
            if method == "ML":
                amplitudes, converged = maximise_likelihood(hat, y, *reader.noise(chunk))
                flags[chunk][~converged] |= _NOT_CONVERGED
            else:
                y = _without_floor(y**2, *reader.noise(chunk)) if method == "squared" else y
                amplitudes = (
                    solve_nonnegative(hat, y, np.zeros(y.shape))[0] if self.nonnegative else y @ hat
                )
            coefficients[places[chunk]] = amplitudes @ analysis

        map_chunks(work, len(voxels), _CHUNK, num_threads)
        if reader.saw_negatives:
            warn(
                "The data has negative values, so it was processed and its noise is not "
                f"non-central chi; the {method} fit takes them as zero. Give the raw series if you "
                "can."
            )
        return SphHarmFit(
            self,
            coefficients.reshape(*voxels.shape, analysis.shape[1]),
            voxels.mask,
            S0=voxels.unmask(s0) if has_b0 else None,
            flags=voxels.unmask(flags),
            smooth=float(smooth),
            fit_method=method,
            num_threads=num_threads,
        )

    def _find_modes(self, scales: NDArray) -> Modes:
        """Return the modes of measurements that were divided by `scales`."""
        order = orders(self.sh_order_max)
        operator = np.ones(len(order)) if self.penalty == "identity" else order * (order + 1.0)
        basis = sh_matrix(self.sh_order_max, self.gtab.bvecs[self.volumes])
        return find_modes(basis / scales[:, None], operator)

    def _resolve_method(self, noise: NoiseModel | None) -> str:
        method = self.fit_method
        if method == "auto":
            method = "gaussian" if noise is None else "ML"
        if noise is None and method != "gaussian":
            raise InputError(
                f"The {method} fit needs the noise; give noise=estimate_noise(data, gtab)."
            )
        if method == "ML" and not self.nonnegative:
            raise InputError(
                "The likelihood is defined only for amplitudes that are not negative; "
                "leave nonnegative=True, or choose the gaussian or squared fit."
            )
        return method


def _choose_weight(modes: Modes, reader: "_ShellReader", method: str) -> float:
    sample = reader.sample()
    y, _, usable = reader.read(sample)
    y, sample = y[usable], sample[usable]
    if method == "gaussian":
        return choose_weight(modes, y)
    sigma, n_coils = reader.noise(sample)
    if method == "squared":
        return choose_weight(modes, _without_floor(y**2, sigma, n_coils))
    return choose_weight(modes, y, information_share(y, sigma[:, 0], n_coils[:, 0]))


class _ShellReader:
    """Blocks of one shell's measurements, with their S0 and their noise.

    The measurements are divided by `scales`, which gives them all one level of noise.
    """

    def __init__(self, voxels: Voxels, model: SphHarmModel, noise: NoiseModel | None) -> None:
        self.voxels, self.saw_negatives = voxels, False
        self._volumes, self._b0 = model.volumes, np.flatnonzero(model.gtab.b0s_mask)
        self._noise: tuple[NDArray, ...] = ()
        scales = scales_of(noise, voxels.n_volumes)
        level = np.sqrt(np.mean(scales[self._volumes] ** 2))
        self.scales = scales[self._volumes] / level
        self._b0_level = np.sqrt(np.sum(scales[self._b0] ** 2) / max(len(self._b0), 1)) / level
        if noise is not None:
            sigma = np.maximum(level * voxels.values(noise.sigma), _LEAST_SIGMA)
            self._noise = sigma, voxels.values(noise.n_coils)

    def sample(self) -> NDArray[np.intp]:
        """Return rows spread over the mask: the same voxels for either order of memory."""
        total = len(self.voxels)
        if total <= _SAMPLE:
            return np.arange(total)
        rows = self.voxels.unmask(np.arange(total))[self.voxels.mask]
        return rows[(total * (np.arange(_SAMPLE) * _GOLDEN % 1)).astype(np.intp)]

    def noise(self, chunk: slice | NDArray) -> list[NDArray]:
        """Return sigma and N as columns."""
        return [values[chunk, None] for values in self._noise]

    def read(self, chunk: slice | NDArray) -> tuple[NDArray, NDArray, NDArray[np.bool_]]:
        """Return the shell, S0, and which voxels are usable; the others are set to zero."""
        block = self.voxels.rows(chunk)
        y, b0 = block.take(self._volumes, axis=1), block.take(self._b0, axis=1)
        usable = np.isfinite(y).all(axis=1) & (y > 0).any(axis=1)
        y[~usable] = 0
        b0[~(usable & np.isfinite(b0).all(axis=1))] = 0
        count = max(len(self._b0), 1)
        if not self._noise:
            return y, b0.sum(axis=1) / count, usable
        power = np.square(b0).sum(axis=1, keepdims=True) / count
        if y.min() < 0:
            self.saw_negatives = True
            np.maximum(y, 0, out=y)
        y /= self.scales
        sigma, n_coils = self.noise(chunk)
        return y, _without_floor(power, self._b0_level * sigma, n_coils)[:, 0], usable


def _without_floor(power: NDArray, sigma: NDArray, n_coils: NDArray) -> NDArray[np.float64]:
    return np.sqrt(np.maximum(power - 2 * n_coils * sigma**2, 0))


def maximise_likelihood(
    hat: NDArray,
    y: NDArray,
    sigma: NDArray,
    n_coils: NDArray,
    *,
    callback: Callable[[NDArray], None] | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the amplitudes of the penalised likelihood fit (Eq. 16), and which rows converged.

    `y` is (voxels, measurements); `sigma` and `n_coils` are (voxels, 1).
    """
    half_precision = 0.5 / sigma[:, 0] ** 2

    def solve(target: NDArray, multipliers: NDArray, rows: NDArray) -> Estimate:
        amplitudes, penalty = solve_nonnegative(hat, target, multipliers)
        return Estimate(amplitudes, multipliers, penalty * half_precision[rows])

    first = np.square(y) @ hat
    _initial_target(y, (2 * n_coils * sigma**2).ravel(), first)
    start = solve(first, np.zeros(y.shape), np.arange(len(y)))
    estimate, converged = majorize_minimize(
        y, sigma, n_coils, solve, start, tolerance=_TOLERANCE, callback=callback
    )
    return estimate.signal, converged


@kernel
def _initial_target(y: NDArray, floor: NDArray, power: NDArray) -> None:
    """Replace the smoothed y² by a first target, with little floor left but never zero."""
    for row in range(len(y)):
        lowest = floor[row] / 0.9
        for j in range(y.shape[1]):
            power[row, j] = y[row, j] * math.sqrt(1.0 - 0.9 * lowest / max(power[row, j], lowest))


def _resolve_order(order: int | None, directions: NDArray, shell: int) -> int:
    distinct = count_directions(directions)
    if order is None:
        order = supported_order(directions)
        if order == 0:
            raise InputError(
                f"The {distinct} distinct directions at b={shell} are too few or too alike for "
                "spherical harmonics; at least 6 must be spread over the sphere."
            )
        return order
    check_order(order)
    if n_coefficients(order) > distinct:
        warn(
            f"Order {order} has {n_coefficients(order)} coefficients but b={shell} has {distinct} "
            "distinct directions; the finest detail then comes from the smoothing, not the data. "
            "Lower sh_order_max "
            "(--sh-order), or leave it out."
        )
    return int(order)
