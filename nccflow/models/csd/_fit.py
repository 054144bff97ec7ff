"""DIPY's constrained spherical deconvolution, on data and responses without a noise floor."""

import warnings
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, warn
from nccflow.core.shells import count_directions, shells
from nccflow.kernels import Voxels, map_chunks, serial_blas
from nccflow.models.csd._conversion import ResponseLike, as_response
from nccflow.models.csd._response import UNIT, Response
from nccflow.models.sh import (
    DEFAULT_ORDER,
    SphHarmModel,
    check_order,
    check_volumes,
    select_shell,
    subtable,
    supported_order,
    weighted_shells,
)
from nccflow.ncc import NoiseModel, check_noise, overwrite_with_target, scales_of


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
    `1 / sqrt(4 pi)`. Voxels that are empty or not finite are zero.

    Parameters
    ----------
    response
        From `estimate_response` or `nccflow.io.read_response`, or DIPY's `(eigenvalues, S0)`,
        `AxSymShResponse` or `MultiShellResponse`.
    noise
        Give it with raw magnitudes: their noise floor is removed before the deconvolution.
    shell
        The b-value for a single tissue; by default the response's only one, or the highest that
        has enough directions. Several tissues use every shell, and need cvxpy.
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
    if sh_order_max is None:
        # The constraint resolves one step of order more than the directions do.
        sh_order_max = min(supported_order(table.bvecs[~table.b0s_mask]) + 2, DEFAULT_ORDER)
    check_order(sh_order_max)
    if sh_order_max < 4:
        raise InputError(
            "Deconvolution needs an sh_order_max from 4 up, and at least 6 directions that are "
            "spread over the sphere."
        )
    response = _on_shells(response, gtab, list(used))

    y = np.vstack(map_chunks(lambda c: voxels.rows(c)[:, volumes], len(voxels), 4096, num_threads))
    usable = np.isfinite(y).all(axis=1) & (y > 0).any(axis=1)
    if not usable.any():
        raise InputError("Every voxel is empty or not finite; check the series and the mask.")
    y = y[usable]
    if noise is not None:
        sigma, n_coils = (voxels.values(values)[usable] for values in (noise.sigma, noise.n_coils))
        scales = scales_of(noise, voxels.n_volumes)[volumes]
        noise = NoiseModel(sigma, n_coils, volume_scales=scales)
        y = _without_floor(np.maximum(y, 0), table, noise, num_threads)
    with serial_blas(), warnings.catch_warnings():
        # DIPY warns of its basis, of an order above the directions', and of each slow voxel.
        warnings.simplefilter("ignore")
        fitted = _deconvolve(y, table, response, sh_order_max)
    failed = ~np.isfinite(fitted).all(axis=1)
    if failed.any():
        warn(f"The deconvolution failed in {np.count_nonzero(failed)} voxels, which are zero.")
        fitted[failed] = 0
    result = np.zeros((len(voxels), fitted.shape[1]))
    result[usable] = fitted
    image = voxels.unmask(result)
    if response.gm is None:
        return {"wm": image}
    return {"wm": image[..., 2:], "gm": image[..., 1:2], "csf": image[..., :1]}


def default_shell(gtab: GradientTable) -> int:
    """Return the highest shell that has 28 directions or, failing that, as many as any other."""
    counts = {b: count_directions(gtab.bvecs[v]) for b, v in weighted_shells(gtab).items()}
    return max(b for b in counts if counts[b] >= min(28, max(counts.values())))


def csd_shells(
    gtab: GradientTable, response: Response, shell: float | None
) -> dict[int, NDArray[np.intp]]:
    """Return the shells to deconvolve, or refuse if the deconvolution cannot run."""
    if response.gm is None:
        if shell is None and response.shells is not None and np.count_nonzero(response.shells) == 1:
            shell = response.shells[-1]
        return dict([select_shell(gtab, shell or default_shell(gtab))])
    found = shells(gtab)
    if shell is not None:
        raise InputError("Multi-tissue deconvolution uses every shell; leave out the shell.")
    if len(found) < 3:
        raise InputError(
            f"Three tissues need three b-values, b=0 included, and the series has {len(found)}; "
            "use a single tissue."
        )
    if find_spec("cvxpy") is None:
        raise InputError(
            "Multi-tissue deconvolution needs cvxpy; install it with pip install 'nccflow[msmt]'."
        )
    return found


def _on_shells(response: Response, gtab: GradientTable, used: list[int]) -> Response:
    """Return the rows for the shells `used`. Rows without b-values are the series' shells."""
    every = list(shells(gtab))
    if response.shells is None:
        labels = next((bs for bs in (used, every) if len(bs) == len(response.wm)), None)
        if labels is None:
            raise InputError(
                f"The response has {len(response.wm)} rows but the series has {len(every)} "
                "shells; give a row for each shell, b=0 included."
            )
        response = replace(response, shells=np.array(labels, float))
    rows = [response._row_of(b) for b in used]
    gm, csf = (None if tissue is None else tissue[rows] for tissue in (response.gm, response.csf))
    return Response(response.wm[rows], np.array(used, float), gm, csf)


def _without_floor(
    y: NDArray, gtab: GradientTable, noise: NoiseModel, num_threads: int | None
) -> NDArray[np.float64]:
    """Return the least-squares target of each shell's likelihood fit.

    Its mean is the noiseless signal and, unlike the fitted signal, it has not been smoothed.
    """
    signal = np.array(y, order="C")
    for b, volumes in weighted_shells(gtab).items():
        order = supported_order(gtab.bvecs[volumes])
        model = SphHarmModel(gtab, order, shell=b, num_threads=num_threads)
        signal[:, np.union1d(np.flatnonzero(gtab.b0s_mask), volumes)] = model.fit(
            y, noise=noise
        ).predict()
    scales = scales_of(noise, y.shape[1])
    signal /= scales
    overwrite_with_target(
        signal, np.ascontiguousarray(y / scales), np.array(noise.sigma), np.array(noise.n_coils)
    )
    return signal * scales


def _deconvolve(y: NDArray, gtab: GradientTable, response: Response, order: int) -> NDArray:
    """Run DIPY on signals of order 1, the scale that its tolerances assume."""
    scale = response.wm[0, 0] / UNIT
    gm, csf = (None if tissue is None else tissue / scale for tissue in (response.gm, response.csf))
    response = replace(response, wm=response.wm / scale, gm=gm, csf=csf)
    if gm is None:
        from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

        model = ConstrainedSphericalDeconvModel(gtab, response.to_axsym(), sh_order_max=order)
        return model.fit(y / scale).shm_coeff
    from dipy.reconst.mcsd import MultiShellDeconvModel

    model = MultiShellDeconvModel(gtab, response.to_multishell(order), sh_order_max=order)
    return model.fit(y / scale, verbose=False).all_shm_coeff
