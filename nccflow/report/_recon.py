"""The page of a reconstruction from k-space."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nccflow.core import DENOISED, MAGNITUDE, PHASE
from nccflow.io import Results
from nccflow.io.kspace import KSpace
from nccflow.kernels import centred_ifft
from nccflow.recon import reconstruct_series, sampling_mask, trajectory_points
from nccflow.report._page import render
from nccflow.report._series import from_steps
from nccflow.report._slices import CYCLE, Mosaic, Scale, View, picture, scale_of
from nccflow.steps import KSPACE_STEPS, KURTOSIS, RECON_METHODS, SENSE_STEPS

_PHASE = Scale(-np.pi, np.pi, "phase, in radians", CYCLE)
_TRAJECTORY_PIXELS = 384


def recon_page(
    kspace: KSpace, units: str, results: Results, warnings: Sequence[str], notes: Sequence[str]
) -> str:
    """Return the HTML that shows `kspace` and the `results` that came from it."""
    grid, used = results.grid(MAGNITUDE), results.sidecars[MAGNITUDE]["Reconstruction"]
    magnitude, phase = results.volume(MAGNITUDE), results.volume(PHASE)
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
    steps = SENSE_STEPS if DENOISED in results else KSPACE_STEPS
    return render(
        "recon.html",
        **from_steps((*steps, KURTOSIS), results),
        grid=grid,
        n_volumes=n_volumes,
        warnings=warnings,
        notes=notes,
        used=used,
        method=RECON_METHODS[used["Method"]].title,
        images=Mosaic([tiles], [scale_of(magnitude[shown], "result"), _PHASE]),
        sampling=Mosaic([[picture(Scale(0, 1).paint(pattern), width, height)]], []),
    )


def _zero_filled(kspace: KSpace, units: str, position: int) -> tuple[NDArray, NDArray]:
    """Return the sampling of a slice of the first volume, and its coils' root sum of squares."""
    data, given = kspace.slice_at(position)[..., 0], kspace.arguments
    if given.get("trajectory") is None:
        measured = sampling_mask(given.get("sampling"), kspace.data)[..., position, 0]
        images = (centred_ifft(np.where(measured, coil, 0), coil.ndim) for coil in data)
        pattern = measured.squeeze()
        if pattern.ndim == 3:  # Look along the readout, where the sampling changes least.
            changes = [np.diff(pattern, axis=axis).sum() for axis in range(3)]
            pattern = pattern.mean(axis=int(np.argmin(changes)))
        return pattern, np.sqrt(sum(np.abs(image).astype(float) ** 2 for image in images))
    shape, encoded = tuple(given["shape"]), given.get("encoded_shape")
    points = trajectory_points(given["trajectory"], data.shape[1:], shape, units, encoded)
    edges = np.linspace(-np.pi, np.pi, _TRAJECTORY_PIXELS + 1)
    counts = np.histogram2d(points[:, 0], points[:, 1], edges)[0]
    coils = reconstruct_series(
        np.moveaxis(data, 0, -1)[None, ..., None, :],  # Each coil passes for a volume.
        trajectory=given["trajectory"],
        shape=shape,
        trajectory_units=units,
        encoded_shape=encoded,
        method="zero-filled",
        num_threads=1,
    ).image
    return counts > 0, np.linalg.norm(coils[..., 0, :].astype(complex), axis=-1)
