"""What every prior is given."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nccflow.noise import Series

LOWEST_SIGNAL = 0.01  # Lower bound of the estimate in sigmas, since zero is a fixed point of MM.


@dataclass(frozen=True)
class Problem:
    """A series with its noise. Maps are on the grid of `series`."""

    series: Series
    active: NDArray[np.bool_]
    """The voxels to estimate: the mask and a margin, where they were measured."""
    sigma: NDArray
    n_coils: NDArray
    method: str
    """"mm", "gaussian" or "squared"."""
    offset: float
    """What the scanner's rounding took from each value, on average."""

    def measurements(self, region: tuple[slice, ...]) -> NDArray[np.float32]:
        """Return a copy of a region. For the likelihood, negative values become zero."""
        values = self.series.block(region)
        if self.offset:
            values += self.offset
        if self.series.negative and self.method == "mm":
            np.maximum(values, 0, out=values)
        return values


def deviation_of_squares(squares: NDArray, floor: NDArray) -> float:
    """Return the typical standard deviation of squared magnitudes, over sigma.

    `floor` is their mean where there is no signal.
    """
    return float(2 * np.sqrt(max(squares.mean(), floor.mean()) - floor.mean() / 2))
