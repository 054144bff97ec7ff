"""The level of each volume within its shell, and how much of it direction may explain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nccflow.inspection._summary import SeriesSummary
from nccflow.inspection._table import Table

# Share of the cells, the most isotropic, that are used: about that of grey matter.
_ISOTROPIC = 0.4
_REGION = 100  # Cells that share one fibre orientation, and so count as one sample.
_FLOOR_ERROR = 0.1  # Relative error of taking the background's noise floor for the tissue's.
_LEAST_DIRECTIONS = 10  # Fewer directions cannot show whether fibre orientations vary.


class Levels(NamedTuple):
    values: NDArray[np.float64]
    """The logarithm of each volume's level over the median of its shell."""
    errors: NDArray[np.float64]
    anisotropy: NDArray[np.float64]
    """How much the logarithm varies with direction in a typical cell of the volume's shell."""
    diverse: bool
    """Whether fibres run in all directions, as in a brain, so that their effects cancel."""


def measure_levels(summary: SeriesSummary, table: Table) -> Levels:
    """Take the levels from the cells that depend least on direction."""
    logs = np.log(summary.without_floor(summary.tissue))
    levels, errors, anisotropy = np.zeros((3, len(logs)))
    regions, diverse = max(summary.inside.sum() / _REGION, 1), False
    for b, volumes in table.groups:
        signal = summary.tissue[volumes].mean(axis=0)
        bright_logs = logs[volumes][
            :, signal >= min(2 * summary.floor[volumes].mean(), np.quantile(signal, 0.8))
        ]
        changes = bright_logs - bright_logs.mean(axis=0)
        level = np.median(changes, axis=1)
        for _ in range(3):
            variances = np.var(changes - level[:, None], axis=0)
            level = changes[:, variances <= np.quantile(variances, _ISOTROPIC)].mean(axis=1)
        levels[volumes], anisotropy[volumes] = level - np.median(level), np.sqrt(variances.mean())
        floor_share = np.clip(summary.floor[volumes] / summary.means[volumes], 0, 1) ** 2
        anatomy = np.quantile(variances, _ISOTROPIC / 2) / regions
        errors[volumes] = np.sqrt((_FLOOR_ERROR * floor_share) ** 2 + anatomy)
        if b and len(volumes) >= _LEAST_DIRECTIONS:
            diverse = diverse or _is_diverse(table.bvecs[volumes], changes)
    return Levels(levels, errors, anisotropy, diverse)


def tensor_basis(bvecs: NDArray) -> NDArray:
    """Return orthonormal columns for what a tensor's anisotropy can add to a shell's logarithms."""
    products = (bvecs[:, :, None] * bvecs[:, None]).reshape(-1, 9)
    basis, sizes, _ = np.linalg.svd(products - products.mean(axis=0), full_matrices=False)
    return basis[:, sizes > 1e-2]


def _is_diverse(bvecs: NDArray, changes: NDArray) -> bool:
    """Return whether the cells' tensors differ in all five ways, and by more than noise."""
    basis = tensor_basis(bvecs)
    changes = changes - changes.mean(axis=1, keepdims=True)
    rest = np.sum((changes - basis @ (basis.T @ changes)) ** 2, axis=0) / (len(bvecs) - 6)
    well_fitted = rest <= np.median(rest)  # Motion corrupts the others.
    if basis.shape[1] < 5 or well_fitted.sum() < _REGION:
        return False
    sizes = np.linalg.eigvalsh(np.cov(basis.T @ changes[:, well_fitted]))
    return bool(sizes[0] > max(0.06 * sizes[-1], 3 * rest[well_fitted].mean()))
