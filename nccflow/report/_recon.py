"""The page of a reconstruction from k-space."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nccflow._fourier import centred_ifft
from nccflow.inspection import AxisCheck
from nccflow.rawdata import KSpace
from nccflow.recon import reconstruct_series, sampling_mask, trajectory_points
from nccflow.report._methods import RECONSTRUCTIONS, describe_reconstruction
from nccflow.report._page import render
from nccflow.report._references import cited_in
from nccflow.report._results import Results
from nccflow.report._slices import CYCLE, Mosaic, Scale, View, picture, scale_of
from nccflow.report._tensors import tensor_section

_PHASE = Scale(-np.pi, np.pi, "phase, in radians", CYCLE)
_TRAJECTORY_PIXELS = 384


def recon_page(
    kspace: KSpace,
    units: str,
    suffixes: tuple[str, str],
    results: Results,
    check: AxisCheck | None,
    warnings: Sequence[str],
) -> str:
    """Return the HTML for `kspace`, whose magnitude and phase are the results with `suffixes`."""
    grid, used = results.grid(suffixes[0]), results.sidecars[suffixes[0]]["Reconstruction"]
    magnitude, phase = map(results.volume, suffixes)
    n_slices, n_volumes = kspace.data.shape[-2:]
    pattern, plain = _zero_filled(kspace, units, n_slices // 2)
    shown = np.ones(grid.shape, bool)
    if n_slices > 1:
        shown &= np.arange(n_slices) == n_slices // 2
    plain = np.broadcast_to(kspace.to_volumes(plain[..., None, None])[..., 0], grid.shape)
    view = View(grid, shown, oriented=kspace.oriented)
    tiles = [
        view.tile(plain, scale_of(plain[shown]), view.middle).named("Zero-filled"),
        view.tile(magnitude, scale_of(magnitude[shown]), view.middle).named("Result"),
        view.tile(phase, _PHASE, view.middle).named("Phase"),
    ]
    pattern = pattern.T[::-1]
    height, width = np.array(pattern.shape) / max(pattern.shape)
    methods = describe_reconstruction(results, used, check)
    return render(
        "recon.html",
        stem=results.stem,
        grid=grid,
        n_volumes=n_volumes,
        warnings=warnings,
        used=used,
        method=RECONSTRUCTIONS[used["Method"]][0],
        images=Mosaic([tiles], [scale_of(magnitude[shown], "result"), _PHASE]),
        sampling=Mosaic([[picture(Scale(0, 1).paint(pattern), width, height)]], []),
        tensors=tensor_section(results, check, oriented=kspace.oriented),
        methods=methods,
        references=cited_in(methods),
    )


def _zero_filled(kspace: KSpace, units: str, position: int) -> tuple[NDArray, NDArray]:
    """Return the sampling of a slice of the first volume, and its coils' root sum of squares."""
    data, given = kspace.data[..., position, 0], kspace.arguments
    if given.get("trajectory") is None:
        measured = sampling_mask(given.get("sampling"), kspace.data)[..., position, 0]
        images = (centred_ifft(np.where(measured, coil, 0), coil.ndim) for coil in data)
        pattern = measured.squeeze()
        if pattern.ndim == 3:  # Look along the readout, where the sampling changes least.
            changes = [np.diff(pattern, axis=axis).sum() for axis in range(3)]
            pattern = pattern.mean(axis=int(np.argmin(changes)))
        return pattern, np.sqrt(sum(np.abs(image).astype(float) ** 2 for image in images))
    shape = tuple(given["shape"])
    points = trajectory_points(given["trajectory"], data.shape[1:], shape, units)
    edges = np.linspace(-np.pi, np.pi, _TRAJECTORY_PIXELS + 1)
    counts = np.histogram2d(points[:, 0], points[:, 1], edges)[0]
    coils = reconstruct_series(
        np.moveaxis(data, 0, -1)[None, ..., None, :],  # Each coil passes for a volume.
        trajectory=given["trajectory"],
        shape=shape,
        trajectory_units=units,
        method="zero-filled",
        num_threads=1,
    ).image
    return counts > 0, np.linalg.norm(coils[..., 0, :].astype(complex), axis=-1)
