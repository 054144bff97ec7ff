"""Find voxels of pure tissue, and fit their response without the noise floor.

The measurements of all voxels of a tissue, each at its angle to the voxel's fibre, are pooled
into one fit a shell. So the order is not limited by the number of directions, and the likelihood
resolves signals that lie far below the noise of one measurement.
"""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import InputError, warn
from nccflow.core.shells import b0_remedy, count_directions, shells, usable_volumes
from nccflow.kernels import Voxels, map_chunks, serial_blas
from nccflow.models.csd._response import Response, zonal_matrix
from nccflow.models.sh import DEFAULT_ORDER, check_order, check_volumes, weighted_shells
from nccflow.models.tensor import TensorModel
from nccflow.ncc import Estimate, NoiseModel, check_noise, majorize_minimize, scales_of

_MAX_VOXELS = 500  # Of one tissue.
_EROSIONS = 3  # Voxels at the edge of a mask, where motion and fat pass for anisotropy.
_DARK = 0.2  # Of tissue's b=0 signal. Bone and background are darker.
_LOWEST_FA = 0.3  # Noise alone gives grey matter nearly as much.
# Single fibres must make up this share of the voxels, though this many are always enough.
_FEW_SHARE, _ENOUGH = 0.005, 100
_LOWERED = 0.9  # A lowered threshold is this share of the FA that enough voxels reach.
_DIRECTIONS_PER_TERM = 5  # Fewer would let a symmetric profile fit a crossing.
_LOWEST_SNR = 4.0  # Below it, noise sharpens the voxels that are chosen.
# Fluid diffuses this many times as fast as the lower quartile of the voxels, which is tissue.
_FLUID, _TISSUE_QUANTILE = 1.5, 0.25
_FLUID_FA, _GREY_FA = 0.4, 0.15  # The highest; noise raises fluid's, since it has little signal.
_GREY_SHARE = 0.1  # In a noisy scan, this share of the tissue counts as grey whatever its FA.
# Fluid raises the diffusivity of the grey matter that it touches, and tissue lowers fluid's. So
# each is taken from near this quantile of its diffusivities, and this share of it is kept.
_PUREST_GREY, _PUREST_FLUID = (0.3, 0.3), (0.95, 0.1)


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
    if not gtab.b0s_mask.any():
        raise InputError(f"A response needs a b=0 volume; {b0_remedy(gtab)}.")
    if noise is not None:
        check_noise(noise, voxels.shape)

    # The shell nearest to b=1000 tells tissues apart best, and stays above the noise floor.
    reference_shell = weighted[min(weighted, key=lambda b: abs(np.log(b / 1000)))]
    voxels = Voxels(data, _interior(voxels, gtab, reference_shell, num_threads))
    method = "CNLS" if noise is None else "ML"
    tensors = TensorModel(gtab, fit_method=method, num_threads=num_threads).fit(
        data, noise=noise, mask=voxels.mask
    )
    fa, md = voxels.values(tensors.fa), voxels.values(tensors.md)
    axes = np.column_stack([voxels.values(tensors.evecs[..., i, 0]) for i in range(3)])

    with serial_blas():
        candidates = _anisotropic(fa, fa_threshold)
        chosen = [_single_fibres(voxels.rows(candidates), axes[candidates], gtab, candidates)]
        if noise is not None:
            _warn_of_noise(voxels, chosen[0], tensors.S0_hat, noise)
        if multi_tissue:
            chosen += _isotropic(fa, md)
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


def _interior(
    voxels: Voxels, gtab: GradientTable, reference_shell: NDArray, num_threads: int | None
) -> NDArray[np.bool_]:
    """Return the voxels that hold tissue with a decaying signal, away from the mask's edge."""

    def means(chunk: slice) -> NDArray:
        block = voxels.rows(chunk)
        block[~np.isfinite(block).all(axis=1)] = 0
        return np.array(
            [block[:, gtab.b0s_mask].mean(axis=1), block[:, reference_shell].mean(axis=1)]
        )

    s0, weighted = np.hstack(map_chunks(means, len(voxels), 4096, num_threads))
    valid = (s0 > weighted) & (weighted > 0)
    if not valid.any():
        raise InputError("No voxel has a signal that falls with b; check the mask and b-values.")
    # Weighted by the signal that decays, the median is that of tissue even in an image of air.
    typical = np.quantile(s0[valid], 0.5, weights=(s0 - weighted)[valid], method="inverted_cdf")
    tissue = voxels.unmask(valid & (s0 > _DARK * typical))
    if tissue.ndim != 3:
        return tissue
    outline = np.pad(voxels.mask if not voxels.mask.all() else tissue, 1, mode="edge")
    for _ in range(_EROSIONS):
        outline = ndimage.binary_erosion(outline, border_value=1)
        inner = tissue & outline[1:-1, 1:-1, 1:-1]
        if inner.sum() < 2 * _MAX_VOXELS:
            break
        tissue = inner
    return tissue


def _anisotropic(fa: NDArray, threshold: float) -> NDArray[np.intp]:
    """Return the rows above the threshold, which is lowered if too few reach it."""
    enough = int(np.clip(len(fa) * _FEW_SHARE, 1, _ENOUGH))
    if np.count_nonzero(fa >= threshold) < enough:
        reached = np.partition(fa, -enough)[-enough]
        if reached < (lowest := min(_LOWEST_FA, threshold)):
            raise InputError(
                f"Only {np.count_nonzero(fa >= lowest)} of {len(fa)} voxels have an FA above "
                f"{lowest:g}, too few for a fibre response; give a mask with white matter, "
                "a lower fa_threshold (--fa-threshold), or a response from another scan."
            )
        warn(
            f"Only {np.count_nonzero(fa >= threshold)} voxels have an FA above {threshold:g}; "
            f"the response comes from those above {_LOWERED * reached:.2f}."
        )
        threshold = _LOWERED * reached
    return np.flatnonzero(fa >= threshold)


def _single_fibres(
    y: NDArray, axes: NDArray, gtab: GradientTable, rows: NDArray
) -> NDArray[np.intp]:
    """Keep the half of `rows` whose signal is most nearly symmetric about its axis.

    Choosing the highest FA instead would favour the voxels that noise has sharpened.
    """
    asymmetric, symmetric = np.zeros((2, len(y)))
    for volumes in weighted_shells(gtab).values():
        signal = y[:, volumes] - y[:, volumes].mean(axis=1, keepdims=True)
        order = min(
            2 * (count_directions(gtab.bvecs[volumes]) // _DIRECTIONS_PER_TERM), DEFAULT_ORDER
        )
        basis = zonal_matrix(order, axes @ gtab.bvecs[volumes].T)
        explained = np.square(signal[:, None] @ np.linalg.qr(basis).Q).sum(axis=(1, 2))
        symmetric += explained
        asymmetric += np.square(signal).sum(axis=1) - explained
    ranking = np.argsort(np.arctan2(asymmetric, symmetric), kind="stable")
    return rows[ranking[: min((len(rows) + 1) // 2, _MAX_VOXELS)]]


def _isotropic(fa: NDArray, md: NDArray) -> list[NDArray[np.intp]]:
    """Return rows of grey matter and of fluid, told apart by their diffusivity."""
    fast = md > _FLUID * np.quantile(md, _TISSUE_QUANTILE)
    fluid = np.flatnonzero(fast & (fa < _FLUID_FA))
    grey = np.flatnonzero(~fast & (fa < max(_GREY_FA, np.quantile(fa[~fast], _GREY_SHARE))))
    if not len(fluid) or not len(grey):
        raise InputError(
            f"The mask holds {len(grey)} voxels of grey matter and {len(fluid)} of fluid; "
            "give one that covers the whole brain, or use a single tissue."
        )
    return [_nearest(grey, md, *_PUREST_GREY), _nearest(fluid, md, *_PUREST_FLUID)]


def _nearest(rows: NDArray, md: NDArray, quantile: float, share: float) -> NDArray[np.intp]:
    """Return the `share` of the rows whose diffusivity is nearest to a quantile of theirs."""
    distance = np.abs(md[rows] - np.quantile(md[rows], quantile))
    count = min(int(np.ceil(share * len(rows))), _MAX_VOXELS)
    return rows[np.argsort(distance, kind="stable")[:count]]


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
