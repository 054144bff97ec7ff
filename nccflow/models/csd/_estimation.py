"""The response of each tissue, fitted to its purest voxels without the noise floor.

The measurements of all voxels of a tissue, each at its angle to the voxel's fibre, are pooled
into one fit a shell. So the order is not limited by the number of directions, and the likelihood
resolves signals that lie far below the noise of one measurement.
"""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, warn
from nccflow.core.shells import shells, usable_volumes
from nccflow.kernels import Voxels, serial_blas
from nccflow.models.csd._plan import check_b0
from nccflow.models.csd._response import Response, zonal_matrix
from nccflow.models.csd._selection import Candidates, interior
from nccflow.models.sh import DEFAULT_ORDER, check_order, check_volumes, weighted_shells
from nccflow.models.tensor import TensorModel
from nccflow.ncc import Estimate, NoiseModel, check_noise, majorize_minimize, scales_of

_LOWEST_SNR = 4.0  # Below it, noise sharpens the voxels that are chosen.


def estimate_response(
    data: ArrayLike,
    gtab: GradientTable,
    *,
    noise: NoiseModel | None = None,
    mask: ArrayLike | None = None,
    multi_tissue: bool = False,
    sh_order_max: int = DEFAULT_ORDER,
    fa_threshold: float = 0.7,
    num_threads: int | None = None,
) -> Response:
    """Estimate the response of a single fibre on every shell of a brain scan.

    Parameters
    ----------
    data, gtab
        The series, with volumes last, and its table. It needs b=0.
    noise
        Give it with raw magnitudes, for a likelihood fit; leave it out for denoised data.
    mask
        The brain.
    multi_tissue
        Also estimate the isotropic responses of grey matter and fluid.
    sh_order_max
        The highest order of the fibre's response.
    fa_threshold
        The lowest FA of a single fibre. It is lowered, with a warning, if few voxels reach it.
    """
    check_order(sh_order_max)
    if not 0 < fa_threshold < 1:
        raise InputError(f"fa_threshold must lie between 0 and 1, not {fa_threshold!r}.")
    weighted = weighted_shells(gtab)
    voxels = Voxels(data, mask)
    check_volumes(voxels, gtab)
    check_b0(gtab)
    if noise is not None:
        check_noise(noise, voxels.shape)

    # The shell nearest to b=1000 tells tissues apart best, and stays above the noise floor.
    reference_shell = weighted[min(weighted, key=lambda b: abs(np.log(b / 1000)))]
    voxels = Voxels(data, interior(voxels, gtab, reference_shell, num_threads))
    method = "CNLS" if noise is None else "ML"
    tensors = TensorModel(gtab, fit_method=method, num_threads=num_threads).fit(
        data, noise=noise, mask=voxels.mask
    )
    fa, md = voxels.values(tensors.fa), voxels.values(tensors.md)
    axes = np.column_stack([voxels.values(tensors.evecs[..., i, 0]) for i in range(3)])

    with serial_blas():
        candidates = Candidates(voxels, fa, md, voxels.values(tensors.S0_hat))
        chosen = [candidates.single_fibres(axes, gtab, fa_threshold)]
        if noise is not None:
            _warn_of_noise(voxels, chosen[0], tensors.S0_hat, noise)
        if multi_tissue:
            chosen += candidates.isotropic()
        tables = [
            _fit_tissue(voxels, rows, axes[rows], gtab, noise, order)
            for rows, order in zip(chosen, (sh_order_max, 0, 0), strict=False)
        ]
    labels = np.zeros(len(voxels), np.uint8)
    for label, rows in enumerate(chosen, 1):
        labels[rows] = label
    bvals = np.array(
        [gtab.bvals[volumes].mean() if b else 0 for b, volumes in shells(gtab).items()]
    )
    gm, csf = (tables[1][:, 0], tables[2][:, 0]) if multi_tissue else (None, None)
    return Response(tables[0], bvals, gm, csf, voxels.unmask(labels))


def _warn_of_noise(voxels: Voxels, rows: NDArray, s0: NDArray, noise: NoiseModel) -> None:
    snr = np.median(voxels.values(s0)[rows] / voxels.values(noise.sigma)[rows])
    if snr < _LOWEST_SNR:
        warn(
            f"The voxels of the fibre response have an SNR of {snr:.1f} at b=0, so their "
            "anisotropy may be noise; check the mask and sigma."
        )


def _fit_tissue(
    voxels: Voxels,
    rows: NDArray,
    axes: NDArray,
    gtab: GradientTable,
    noise: NoiseModel | None,
    order: int,
) -> NDArray[np.float64]:
    """Return the (shells, orders) zonal coefficients of the pooled voxels."""
    y = voxels.rows(rows)
    # Coils and T2 make some voxels brighter, which must not pass for a feature of their angles.
    brightness = np.sqrt(np.square(y[:, usable_volumes(gtab)]).mean(axis=1))
    if noise is not None:
        sigma, n_coils = (voxels.values(values)[rows] for values in (noise.sigma, noise.n_coils))
        scales = scales_of(noise, voxels.n_volumes)
        floor = 2 * n_coils * sigma**2 * np.mean(scales[usable_volumes(gtab)] ** 2)
        brightness = np.sqrt(np.maximum(brightness**2 - floor, brightness**2 / 4))
    brightness /= brightness.mean()
    found = shells(gtab)
    table = np.zeros((len(found), order // 2 + 1))
    for row, (b, volumes) in zip(table, found.items(), strict=True):
        basis = zonal_matrix(order if b else 0, axes @ gtab.bvecs[volumes].T)
        basis = (brightness[:, None, None] * basis).reshape(-1, basis.shape[2])
        measured = y[:, volumes].ravel()
        if noise is not None:
            repeated = np.outer(sigma, scales[volumes]).ravel(), np.repeat(n_coils, len(volumes))
            measured = _floor_free(basis, np.maximum(measured, 0), *repeated)
        row[: basis.shape[1]] = np.linalg.lstsq(basis, measured, rcond=1e-3)[0]
    return table


def _floor_free(basis: NDArray, y: NDArray, sigma: NDArray, n_coils: NDArray) -> NDArray:
    """Return the signal in the span of `basis` that is most likely to have given `y`."""
    analysis = np.linalg.pinv(basis / sigma[:, None], rcond=1e-3) / sigma

    def solve(target: NDArray, state: NDArray, rows: NDArray) -> Estimate:
        return Estimate(target @ analysis.T @ basis.T, state, np.zeros(1))

    start = solve(y[None], np.zeros((1, 0)), np.arange(1))
    estimate, _ = majorize_minimize(y[None], sigma[None], n_coils[None], solve, start)
    return estimate.signal[0]
