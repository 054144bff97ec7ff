"""A diffusion phantom with curved crossing bundles, grey matter, fluid and air."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from nccflow.core import check_choice
from nccflow.simulate._tissue import brain_tissue, plain_tissue

_RESIDUAL_MOTION = 0.1  # In voxels along each axis, between the volumes of a still subject.


@dataclass(frozen=True)
class Phantom:
    """A noiseless series (volumes last, white matter S0 about 1000), its table and head mask."""

    signal: NDArray[np.float32]
    gtab: GradientTable
    mask: NDArray[np.bool_]


def spiral_directions(count: int) -> NDArray[np.float64]:
    """Return (count, 3) unit vectors spread over a hemisphere along a golden-angle spiral."""
    position = np.arange(count) + 0.5
    height = position / count
    azimuth = np.pi * (1 + np.sqrt(5)) * position
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])


def make_phantom(
    shape: tuple[int, int, int] = (48, 48, 20),
    *,
    shells: Sequence[tuple[float, int]] = ((1000, 30), (3000, 30)),
    n_b0: int = 4,
    texture: str = "smooth",
    seed: int = 0,
) -> Phantom:
    """Simulate a cylinder of brain-like tissue in air.

    Parameters
    ----------
    shape
        The grid; the cylinder runs along the last axis.
    shells
        Pairs of a b-value in s/mm² and a number of directions.
    n_b0
        The number of b=0 volumes, which come first.
    texture
        "smooth" has blobs of tissue with partial volume. "thin" has sharp sheets of fluid and
        white matter one or two voxels thick, whose fibres turn faster. "brain" has the spread of
        FA, the fine detail and the rank of a real brain at 2 to 3 mm. It is the one on which
        smoothing costs as much anisotropy as it does in real scans.
    seed
        Selects the anatomy.
    """
    check_choice("texture", texture, ("smooth", "thin", "brain"))
    rng = np.random.default_rng(seed)

    def field(width: float) -> NDArray:
        values = ndimage.gaussian_filter(rng.standard_normal(shape), width)
        return (values - values.mean()) / values.std()

    bvals = np.concatenate([np.zeros(n_b0), *(np.full(n, float(b)) for b, n in shells)])
    bvecs = np.vstack([np.zeros((n_b0, 3)), *(spiral_directions(n) for _, n in shells)])
    if texture == "brain":
        signal = brain_tissue(field, bvals, bvecs)
        for volume in np.moveaxis(signal, -1, 0):
            volume[:] = ndimage.shift(
                volume, rng.normal(0, _RESIDUAL_MOTION, 3), order=1, mode="nearest"
            )
    else:
        signal = plain_tissue(field, bvals, bvecs, thin=texture == "thin")

    x, y = np.meshgrid(np.linspace(-1, 1, shape[0]), np.linspace(-1, 1, shape[1]), indexing="ij")
    mask = np.repeat((np.hypot(x, y) < 0.82)[..., None], shape[2], axis=2)
    signal *= (1000 * mask * (1 + 0.05 * field(1)))[..., None]
    return Phantom(signal.astype(np.float32), gradient_table(bvals, bvecs=bvecs), mask)


def add_noise(
    signal: ArrayLike, sigma: ArrayLike, n_coils: ArrayLike = 1.0, *, seed: int = 1
) -> NDArray[np.float32]:
    """Draw non-central chi magnitudes around `signal`.

    `sigma` (of one real channel) and `n_coils` are scalars or maps over the leading axes.
    """
    signal = np.asarray(signal)
    sigma, n_coils = (
        np.reshape(value, np.shape(value) + (1,) * (signal.ndim - np.ndim(value)))
        for value in (sigma, n_coils)
    )
    rng = np.random.default_rng(seed)
    power = rng.noncentral_chisquare(2 * n_coils, (signal / sigma) ** 2)
    return np.asarray(sigma * np.sqrt(power), np.float32)
