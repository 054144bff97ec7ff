"""What every reader of k-space returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Slices:
    """K-space of `shape` (coils, *grid, slices, volumes) that is still in its file.

    `read_slice` returns (coils, *grid, volumes), and `numpy.asarray` reads all of it.
    """

    shape: tuple[int, ...]
    read_slice: Callable[[int], NDArray[np.complex64]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.complex64]:
        coils, *grid, slices, volumes = self.shape
        stored = np.empty((slices, volumes, coils, *grid[::-1]), np.complex64)
        data = np.moveaxis(stored.T, -3, 0).swapaxes(-1, -2)  # Each image is contiguous.
        for position in range(slices):
            data[..., position, :] = self.read_slice(position)
        return data


@dataclass(frozen=True, eq=False)
class KSpace:
    """The content of a k-space file, as `read_kspace` returns it.

    Attributes
    ----------
    data, arguments
        Centred (coils, *grid or samples, slices, volumes), and the keywords that
        `nccflow.recon.reconstruct_series` needs with it.
    affine
        From the voxels of `to_volumes` to RAS millimetres.
    oriented
        Whether the file gave that orientation; otherwise it is arbitrary.
    gtab
        The gradient table in the voxel frame, if there is one.
    matrix
        The central part of the image that is not oversampling, or None for all of it.
    acquisition
        The BIDS fields that the file gives, such as PhaseEncodingDirection for EPI.
    """

    data: NDArray
    arguments: dict[str, Any] = field(default_factory=dict)
    affine: NDArray[np.float64] = field(default_factory=lambda: np.diag([-1.0, 1, 1, 1]))
    oriented: bool = False
    gtab: GradientTable | None = None
    matrix: tuple[int, ...] | None = None
    acquisition: dict[str, Any] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"acquisition": {}, **state})  # A stored one may lack that field.

    def slice_at(self, position: int) -> NDArray:
        """Return the samples of one slice, with the volumes last."""
        if isinstance(self.data, Slices):
            return self.data.read_slice(position)
        return self.data[..., position, :]

    def to_volumes(self, image: NDArray) -> NDArray:
        """Return a reconstruction as (x, y, z, volumes), without its oversampling."""
        if self.matrix is not None:
            image = image[tuple(map(central, image.shape, self.matrix))]
        return image.reshape(*image.shape[:2], -1, image.shape[-1])


def central(length: int, width: int) -> slice:
    """Return the `width` indices around the origin, which is at `length` // 2."""
    start = length // 2 - width // 2
    return slice(start, start + width)
