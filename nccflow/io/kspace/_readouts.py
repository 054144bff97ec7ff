"""The readouts of a scan in a form that is the same for every format of raw data.

A format's module gives `Readouts`. `_sorting` decides which image each belongs to, `_epi`
corrects those of an echo train, and `_gridding` puts them in their places in k-space.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError, PathLike

USER_COUNTERS = tuple(f"user_{n}" for n in range(8))
COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set", "segment", *USER_COUNTERS)

# One row for each readout. Places and directions are in the patient's LPS axes.
HEAD = np.dtype(
    [
        ("address", "i8"),  # Where the format finds the samples.
        *((role, "?") for role in ("imaging", "calibration", "navigator", "noise")),
        ("reversed", "?"),  # Read under a negative gradient; the samples are in order of time.
        *((name, "i4") for name in ("line", "partition", *COUNTERS)),
        ("origin", "i4", 2),  # The line and partition at the origin of k-space.
        ("space", "i4"),  # Which of the protocol's encodings it follows.
        ("channels", "i4"),
        ("length", "i4"),  # Its samples, of which those from `first` up to `stop` are valid.
        ("first", "i4"),
        ("stop", "i4"),
        ("centre", "i4"),  # The sample at the origin of k-space.
        ("dwell", "f4"),  # In µs.
        ("position", "f4", 3),  # Of the image's centre, in mm.
        ("frame", "f4", (3, 3)),  # Columns: where the axes of the inverse FFT's image point.
        ("bvalue", "f4"),  # NaN where the file gives none.
        ("direction", "f4", 3),
    ]
)


@dataclass(frozen=True)
class Ramps:
    """The readout gradient of an echo train, in µs; sampling starts `delay` after it does."""

    up: float
    flat: float
    down: float
    delay: float | None = None  # By default the samples lie in the middle.
    sinusoidal: bool = False


@dataclass(frozen=True, eq=False)
class Encoding:
    """One encoding space.

    `encoded` is the matrix that was measured. `grid` spans the same field of view at the
    resolution that is wanted, and `matrix` is its central part, without the oversampling.
    """

    trajectory: str
    encoded: tuple[int, ...]
    grid: tuple[int, ...]
    matrix: tuple[int, ...]
    voxel_size: NDArray[np.float64]
    multiband: int = 1
    separate_calibration: bool = False
    ramps: Ramps | None = None
    echo_spacing: float | None = None  # In µs.
    n_slices: int | None = None  # As planned.

    @property
    def ndim(self) -> int:
        return 2 + (self.grid[2] > 1)

    def widened(self, factor: int) -> "Encoding":
        """Return this encoding with a readout that is oversampled `factor` times more."""
        encoded, grid = ((factor * x, y, z) for x, y, z in (self.encoded, self.grid))
        return replace(self, encoded=encoded, grid=grid)

    def as_measured(self) -> "Encoding":
        """Return this encoding without the factor by which its readout is to be interpolated."""
        factor, fov = self.grid[0] / self.encoded[0], self.voxel_size * self.grid
        wanted = np.divide(self.matrix, [factor, factor, 1])
        _, grid, matrix, size = derive_sizes(
            self.encoded, fov, wanted, self.voxel_size * self.matrix
        )
        return replace(self, grid=grid, matrix=matrix, voxel_size=size)


def derive_sizes(
    encoded: ArrayLike, encoded_fov: ArrayLike, wanted: ArrayLike, wanted_fov: ArrayLike
) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...], NDArray[np.float64]]:
    """Return the `encoded`, `grid`, `matrix` and `voxel_size` of an encoding, or ValueError."""
    sizes = np.array([encoded, encoded_fov, wanted, wanted_fov], float)
    if not np.isfinite(sizes).all() or sizes[::2].min() < 1 or sizes[1::2].min() <= 0:
        raise ValueError("size")
    measured, fov, kept, kept_fov = sizes
    # A finer grid is asked for by a reduced phase resolution, or by partial Fourier.
    grid = np.where(measured > 1, np.maximum(measured, np.rint(fov * kept / kept_fov)), 1)
    matrix = np.clip(np.rint(kept_fov * grid / fov), 1, grid)
    return tuple(map(int, measured)), tuple(map(int, grid)), tuple(map(int, matrix)), fov / grid


@dataclass(frozen=True, eq=False)
class Protocol:
    """What a file says of its scan as a whole."""

    encodings: list[Encoding]
    siemens: bool = False
    diffusion: bool = False  # Whether the scan is known to be one of diffusion.
    diffusion_counter: str | None = None
    table_doubt: str | None = None  # A warning for those who use the file's gradient table.
    orientation_doubt: str | None = None  # Why the frames of the readouts cannot be trusted.


@dataclass(frozen=True, eq=False)
class Readouts:
    """Rows of type `HEAD`, in the order of their acquisition; their samples stay in the file.

    `load` gives the samples (channels, length) at some addresses, and `load_points` their stored
    coordinates (length, axes).
    """

    path: PathLike
    protocol: Protocol
    heads: NDArray
    load: Callable[[NDArray], list[NDArray[np.complex64]]]
    load_points: Callable[[NDArray], list[NDArray]] | None = None

    def __len__(self) -> int:
        return len(self.heads)

    def __getitem__(self, field: str) -> NDArray:
        return self.heads[field]

    def where(self, chosen: NDArray | slice) -> "Readouts":
        return replace(self, heads=self.heads[chosen])

    def samples(self) -> list[NDArray[np.complex64]]:
        """Return the valid samples (channels, samples) of each readout."""
        spans = map(slice, self["first"].tolist(), self["stop"].tolist())
        return [x[:, span] for x, span in zip(self.load(self.heads), spans, strict=True)]

    def points(self) -> list[NDArray]:
        """Return the coordinates (samples, axes) of those samples, with no axes if not stored."""
        if self.load_points is None:
            return [np.empty((n, 0)) for n in self["stop"] - self["first"]]
        spans = map(slice, self["first"].tolist(), self["stop"].tolist())
        return [x[span] for x, span in zip(self.load_points(self.heads), spans, strict=True)]

    def refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(f"{self.path} {cause}; {remedy}.")
