"""Constrained spherical deconvolution, on data and responses without a noise floor."""

from collections.abc import Callable

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, note
from nccflow.kernels import Voxels, map_chunks, serial_blas
from nccflow.models.csd._conversion import ResponseLike, as_response
from nccflow.models.csd._multi_tissue import MultiTissueSolver
from nccflow.models.csd._plan import csd_order, csd_shells, on_shells
from nccflow.models.csd._response import UNIT, Response, resized
from nccflow.models.csd._single_tissue import SingleTissueSolver
from nccflow.models.sh import (
    SphHarmModel,
    check_volumes,
    orders,
    sh_matrix,
    subtable,
    supported_order,
    weighted_shells,
)
from nccflow.ncc import NoiseModel, check_noise, overwrite_with_target, scales_of

_CHUNK, _FLOOR_CHUNK = 512, 2048


def fit_csd(
    data: ArrayLike,
    gtab: GradientTable,
    response: ResponseLike,
    *,
    noise: NoiseModel | None = None,
    mask: ArrayLike | None = None,
    shell: float | None = None,
    sh_order_max: int | None = None,
    num_threads: int | None = None,
) -> dict[str, NDArray[np.float64]]:
    """Return the fibre ODF under "wm", and for a multi-tissue response "gm" and "csf" too.

    Each holds SH coefficients on its last axis, in DIPY's default basis and the frame of `gtab`.
    As in MRtrix3, a voxel that equals a tissue's response has the first coefficient
    `1 / sqrt(4 pi)`. Voxels that are empty or not finite are zero. With b=0 and only one shell,
    or a response without grey matter, there is no "gm".

    Parameters
    ----------
    response
        From `estimate_response` or `nccflow.io.read_response`, or DIPY's `(eigenvalues, S0)`,
        `AxSymShResponse` or `MultiShellResponse`.
    noise
        Give it with raw magnitudes: their noise floor is removed before the deconvolution.
    shell
        The b-value for a single tissue; by default the response's only one, or the highest that
        has enough directions. Several tissues use every shell.
    sh_order_max
        By default 8, or less if there are under 28 directions.

    References
    ----------
    Tournier et al. (2007), NeuroImage 35:1459. Jeurissen et al. (2014), NeuroImage 103:411.
    """
    bvals = [gtab.bvals[volumes].mean() for volumes in weighted_shells(gtab).values()]
    response = as_response(response, bvals)
    voxels = Voxels(data, mask)
    check_volumes(voxels, gtab)
    if noise is not None:
        check_noise(noise, voxels.shape)
    used = csd_shells(gtab, response, shell)
    volumes = np.concatenate(list(used.values()))
    table = subtable(gtab, volumes)
    order = csd_order(gtab, used, sh_order_max)
    response = on_shells(response, gtab, used)
    tissues = response._tissues
    if len(tissues) > len(used):
        tissues = ("wm", "csf")
        note(
            "With b=0 and one shell, only white matter and fluid are separated; grey matter "
            "counts mostly as white matter."
        )
    design = _design(table, response, [len(v) for v in used.values()], tissues, order)
    with serial_blas():
        solve = (
            MultiTissueSolver(design, len(tissues) - 1)
            if tissues[1:]
            else SingleTissueSolver(design)
        )

    def is_usable(chunk: slice) -> NDArray[np.bool_]:
        y = voxels.rows(chunk)[:, volumes]
        return np.isfinite(y).all(axis=1) & (y > 0).any(axis=1)

    usable = np.hstack(map_chunks(is_usable, len(voxels), _CHUNK, num_threads))
    if not usable.any():
        raise InputError("Every voxel is empty or not finite; check the series and the mask.")
    rows = np.flatnonzero(usable)

    def read(chunk: slice) -> NDArray:
        return voxels.rows(rows[chunk])[:, volumes]

    if noise is not None:
        sigma, n_coils = (voxels.values(values)[rows] for values in (noise.sigma, noise.n_coils))
        scales = scales_of(noise, voxels.n_volumes)[volumes]
        noise = NoiseModel(sigma, n_coils, volume_scales=scales)
        signal = _without_floor(read, len(rows), table, noise, num_threads)
    result = np.zeros((len(voxels), design.shape[1]))

    def work(chunk: slice) -> None:
        result[rows[chunk]] = solve(read(chunk) if noise is None else signal[chunk])

    map_chunks(work, len(rows), _CHUNK, num_threads)
    ends = design.shape[1] - np.arange(len(tissues) - 1, 0, -1)
    return dict(zip(tissues, np.split(voxels.unmask(result), ends, axis=-1), strict=True))


def _without_floor(
    read: Callable[[slice], NDArray],
    count: int,
    gtab: GradientTable,
    noise: NoiseModel,
    num_threads: int | None,
) -> NDArray[np.float64]:
    """Return the least-squares target of each shell's likelihood fit, for `count` rows.

    Its mean is the noiseless signal and, unlike the fitted signal, it has not been smoothed.
    """
    y = np.empty((count, len(gtab.bvals)))
    map_chunks(lambda chunk: np.maximum(read(chunk), 0, out=y[chunk]), count, _CHUNK, num_threads)
    scales = scales_of(noise, y.shape[1])
    sigma, n_coils = np.array(noise.sigma), np.array(noise.n_coils)
    fits = [
        SphHarmModel(gtab, supported_order(gtab.bvecs[volumes]), shell=b).fit(
            y, noise=noise, num_threads=num_threads
        )
        for b, volumes in weighted_shells(gtab).items()
    ]

    def work(chunk: slice) -> None:
        signal = np.empty(y[chunk].shape)
        for fit in fits:
            fitted = np.union1d(np.flatnonzero(gtab.b0s_mask), fit.model.volumes)
            signal[:, fitted] = fit[chunk].predict() / scales[fitted]
        overwrite_with_target(signal, y[chunk] / scales, sigma[chunk], n_coils[chunk])
        y[chunk] = signal * scales

    map_chunks(work, count, _FLOOR_CHUNK, num_threads)
    return y


def _design(
    gtab: GradientTable, response: Response, counts: list[int], tissues: tuple[str, ...], order: int
) -> NDArray[np.float64]:
    """Return the signal of each harmonic of the fibre ODF, and then of each isotropic tissue.

    The volumes of `gtab` come shell by shell, with `counts` for each row of the response.
    """
    row, even = np.repeat(np.arange(len(counts)), counts), orders(order)
    gains = resized(response.wm, order)[row][:, even // 2] * UNIT / np.sqrt(2 * even + 1)
    gains[gtab.b0s_mask, 1:] = 0
    isotropic = [getattr(response, tissue)[row] for tissue in tissues[1:]]
    return np.column_stack([sh_matrix(order, gtab.bvecs) * gains, *isotropic])
