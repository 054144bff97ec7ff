"""The noise of Cartesian lines, measured where they hold the least signal.

That is in the outer lines of the darker volumes. They have passed through the same corrections as
the image, which a noise scan, with its own bandwidth, has not. A slice's lines come transformed
along their length, as (*columns, coils, lines).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_AIR_COLUMNS = 1 / 8  # The share of the columns, the darkest, that is taken for air.
# Least samples in a group of columns, which fix its median eigenvalue to a few percent.
_GROUP = 500
_GROUP_PER_COIL = 30  # The same for each coil.
_LEAST_SIGNAL = 0.25  # The quantile of the groups that is taken, as signal can only raise them.
_AIR = 2.0  # The inner lines of a column of air hold less than this times the energy of the outer.


@dataclass(frozen=True, eq=False)
class OuterLines:
    """The `samples` (*columns, coils, samples) of a slice, and the `brightness` of each column."""

    samples: NDArray[np.complex64]
    brightness: NDArray

    def background(self) -> NDArray:
        """Return (coils, samples) of the darkest columns, for the coils' noise covariance."""
        count = max(round(_AIR_COLUMNS * self.brightness.size), 1)
        darkest = np.argsort(self.brightness, axis=None, kind="stable")[:count]
        return np.hstack(list(self.samples[np.unravel_index(darkest, self.brightness.shape)]))

    def _nearest_air(self) -> NDArray:
        """Return the samples of a few columns without signal, those nearest to the centre."""
        shape = np.array(self.brightness.shape)
        air = np.argwhere(self.brightness < _AIR * np.sum(np.abs(self.samples) ** 2, axis=(-2, -1)))
        order = np.argsort(np.abs(air / shape - 0.5).max(axis=1), kind="stable")
        return self.samples[tuple(air[order[: max(round(_AIR_COLUMNS * shape.prod()), 1)]].T)]

    def variances(self, whitening: NDArray) -> list[float]:
        """Return the noise variance of one real channel, for each group of central columns.

        The darkest columns will not do, because a receiver's filter lowers the noise towards the
        edges. The central ones hold signal, but a few columns give it to only a few combinations
        of the coils, and the others show the noise. One coil has no others, so it takes the air
        that is nearest to the centre.
        """
        if len(whitening) == 1 and (air := self._nearest_air()).size:
            return [float(np.mean(np.abs(whitening * air) ** 2) / 2)]
        middle = self.samples[tuple(slice(n // 4, n - n // 4) for n in self.brightness.shape)]
        columns = middle.reshape(-1, *middle.shape[-2:])
        n_columns, n_coils, length = columns.shape
        count = n_columns * length // max(_GROUP, _GROUP_PER_COIL * n_coils)
        found = []
        for group in np.array_split(columns, np.clip(count, 1, n_columns)):
            white = whitening @ np.hstack(list(group))
            values = np.linalg.eigvalsh(white @ white.conj().T) / (2 * white.shape[1])
            found.append(float(values[(n_coils - 1) // 2]))
        return found


def outer_lines(images: list[tuple[NDArray, NDArray[np.bool_]]]) -> OuterLines:
    """Gather the outer half of some images' lines; each comes with the rows that they fill."""
    samples, brightness = [], []
    for lines, rows in images:
        distance = np.abs(np.flatnonzero(rows) - len(rows) // 2)
        outer = distance >= np.median(distance)
        samples.append(lines[..., outer])
        brightness.append(np.sum(np.abs(lines[..., ~outer]) ** 2, axis=(-2, -1)))
    return OuterLines(np.concatenate(samples, axis=-1), np.sum(brightness, axis=0))


def white_level(slices: list[OuterLines], whitening: NDArray) -> float:
    """Return the standard deviation of one real channel after `whitening`."""
    variances = [x for part in slices for x in part.variances(whitening)]
    return float(np.sqrt(max(np.quantile(variances, _LEAST_SIGNAL), 0)))
