"""The choice of shells for the models that work on one shell at a time."""

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from numpy.typing import NDArray

from nccflow.core import InputError, note
from nccflow.core.shells import encoding_shapes, shells
from nccflow.kernels import Voxels
from nccflow.models.sh._basis import supported_order

_LINEAR = 0.9  # The least b-delta of linear encoding, which the imaging gradients lower a little.


def check_volumes(voxels: Voxels, gtab: GradientTable) -> None:
    if voxels.n_volumes != len(gtab.bvals):
        raise InputError(
            f"The data has {voxels.n_volumes} volumes but the gradient table has "
            f"{len(gtab.bvals)} entries; give the table that belongs to this series."
        )


def weighted_shells(gtab: GradientTable) -> dict[int, NDArray[np.intp]]:
    """Return the shells other than b=0, of which there must be one."""
    if not isinstance(gtab, GradientTable):
        raise InputError(
            f"gtab must be a DIPY GradientTable, not {type(gtab).__name__}; "
            "use read_gradients or DIPY's gradient_table."
        )
    found = {b: volumes for b, volumes in shells(gtab).items() if b}
    if not found:
        raise InputError("The series has no diffusion-weighted volume; check its b-values.")
    if any(np.any(encoding_shapes(gtab)[volumes] < _LINEAR) for volumes in found.values()):
        raise InputError(
            "The gradient table has planar or spherical b-tensors, but harmonics and deconvolution "
            "assume linear encoding; give only the b=0 and the linearly encoded volumes."
        )
    return found


def select_shell(gtab: GradientTable, shell: float | None) -> tuple[int, NDArray[np.intp]]:
    """Return the nominal b-value and the volumes of the shell near `shell`, or of the only one."""
    found = weighted_shells(gtab)
    listed = ", ".join(map(str, found))
    if shell is None:
        if len(found) > 1:
            raise InputError(f"The series has shells at b={listed}; choose one with shell=.")
        return found.popitem()
    nearest = min(found, key=lambda b: abs(b - shell))
    if not abs(nearest - shell) <= max(0.05 * nearest, 20):
        raise InputError(f"The series has no shell at b={shell:g}; choose from {listed}.")
    return nearest, found[nearest]


def fittable_shells(gtab: GradientTable) -> list[int]:
    """Return the shells whose directions determine spherical harmonics, and warn of the others."""
    found = weighted_shells(gtab)
    poor = [b for b, volumes in found.items() if not supported_order(gtab.bvecs[volumes])]
    if len(poor) == len(found):
        raise InputError(
            "No shell has the 6 directions, spread over the sphere, that spherical harmonics need."
        )
    if poor:
        note(
            f"Too few directions for spherical harmonics at b={', '.join(map(str, poor))}, so "
            "there are no such maps for those volumes."
        )
    return [b for b in found if b not in poor]


def subtable(gtab: GradientTable, volumes: NDArray[np.intp]) -> GradientTable:
    """Return the table of some volumes, none of them a trace image."""
    return gradient_table(
        gtab.bvals[volumes], bvecs=gtab.bvecs[volumes], b0_threshold=gtab.b0_threshold
    )
