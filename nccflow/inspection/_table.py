"""The gradient table as the checks see it: groups of volumes that should look alike."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nccflow.core.shells import encoding_shapes, shells

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable


@dataclass(frozen=True)
class Table:
    """The b-values and directions of a whole series, and the volumes that are still judged."""

    bvals: NDArray[np.float64]
    bvecs: NDArray[np.float64]
    groups: list[tuple[int, NDArray[np.intp]]]
    """The nominal b-value and the volumes of each shell and shape of encoding, lowest first."""

    @classmethod
    def of(cls, gtab: "GradientTable") -> "Table":
        shapes = encoding_shapes(gtab).round(1)
        groups = [
            (b, volumes[shapes[volumes] == shape] if b else volumes)
            for b, volumes in shells(gtab).items()
            for shape in np.unique(shapes[volumes] if b else 1)
        ]
        return cls(np.asarray(gtab.bvals, float), np.asarray(gtab.bvecs, float), groups)

    def without(self, volumes: NDArray | list[int] | tuple[int, ...]) -> "Table":
        groups = [(b, np.setdiff1d(members, volumes)) for b, members in self.groups]
        return replace(self, groups=[(b, members) for b, members in groups if len(members)])

    @property
    def volumes(self) -> NDArray[np.intp]:
        return np.sort(np.concatenate([np.zeros(0, int), *(v for _, v in self.groups)]))

    @property
    def b0s(self) -> NDArray[np.intp]:
        return next((volumes for b, volumes in self.groups if b == 0), np.zeros(0, int))

    @property
    def weighted(self) -> list[tuple[int, NDArray[np.intp]]]:
        return [(b, volumes) for b, volumes in self.groups if b]
