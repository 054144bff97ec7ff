"""The false sensitivities that a ghost in a calibration scan leaves beside the object.

An EPI calibration scan has a ghost of a few percent, most of all if it took several shots. Where
that lies in air, ESPIRiT finds the sensitivities of the tissue that it is a copy of. Acceleration
folds just these places together, so they could not be told apart again.
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.recon._espirit import low_resolution

# Least coils for each unit of acceleration; with fewer, valid maps look like ghosts.
_COILS_PER_FOLD = 2
_FAINT = 0.3  # A ghost has less than this share of its source's brightness.
# A map with a smaller unexplained share would more than double the noise.
_LEAST_UNEXPLAINED = 0.25
# A map with a smaller unexplained share adds only rounding errors to a basis.
_RANK_TOLERANCE = 0.01


def find_ghosts(maps: NDArray, calibration: NDArray, measured: NDArray[np.bool_]) -> NDArray:
    """Return where `maps` (coils, *grid) only copy those of places that `measured` folds there.

    `calibration` is the box of k-space (coils, *box) that gave the maps. Coils change smoothly,
    so a valid map differs more from those of the other places than one halfway to them does.
    """
    shape: tuple[int, ...] = maps.shape[1:]
    ghosts = np.zeros(shape, bool)
    for axis, length in enumerate(shape):
        factor = _usual_step(measured, axis)
        if not 1 < factor <= len(maps) / _COILS_PER_FOLD:
            continue
        brightness = np.linalg.norm(low_resolution(calibration, shape), axis=0)
        sources: list[NDArray] = []
        for fold in range(1, factor):
            shift = round(fold * length / factor)
            is_brighter = brightness < _FAINT * np.roll(brightness, shift, axis)
            rest = _without(sources, np.roll(maps, shift, axis + 1) * is_brighter)
            size = np.linalg.norm(rest, axis=0)
            sources.append(rest * ((size**2 > _RANK_TOLERANCE) / np.maximum(size, _RANK_TOLERANCE)))
        half = length // (2 * factor)
        own, *halfway = (
            _unexplained(sources, np.roll(maps, n, axis + 1)) for n in (0, half, -half)
        )
        ghosts |= own < np.minimum(_LEAST_UNEXPLAINED, np.min(halfway, axis=0))
    return ghosts


def _usual_step(measured: NDArray[np.bool_], axis: int) -> int:
    """Return the commonest step between the measured lines along `axis`."""
    others = tuple(n for n in range(measured.ndim) if n != axis)
    steps = np.diff(np.flatnonzero(measured.any(axis=others)))
    return int(np.bincount(steps, minlength=1).argmax())


def _without(basis: list[NDArray], maps: NDArray) -> NDArray:
    """Return `maps` less their parts along each pixel's orthonormal `basis`."""
    return maps - sum(x * np.sum(x.conj() * maps, axis=0) for x in basis)


def _unexplained(basis: list[NDArray], maps: NDArray) -> NDArray:
    """Return the share of unit `maps` that lies outside `basis`, and 1 where they are zero."""
    return 1 - np.sum([np.abs(np.sum(x.conj() * maps, axis=0)) ** 2 for x in basis], axis=0)
