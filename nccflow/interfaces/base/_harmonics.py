"""What the interfaces of SH fits, responses and deconvolution share."""

from typing import Any

import numpy as np
from nipype.interfaces.base import traits
from numpy.typing import NDArray

from nccflow.core import SH_BASES
from nccflow.interfaces.base._series import SeriesInterface
from nccflow.io import FRAMES, Series, convert_sh, frame_matrix
from nccflow.kernels import as_image, as_mask
from nccflow.models import find_peaks
from nccflow.models.sh import order_of


def shell_input() -> Any:
    return traits.Range(
        low=0.0,
        exclude_low=True,
        desc="b-value for a single tissue (default: the highest that has enough directions)",
    )


class HarmonicsInterface(SeriesInterface):
    """An interface that saves images of spherical harmonics."""

    def _save_rows(
        self, suffix: str, rows: NDArray, series: Series, sidecar: dict, port: str | None = None
    ) -> str:
        """Save the values of the voxels `selected(series)`, which is lighter than a whole image."""
        image = as_image(rows, np.nonzero(selected(series)), series.grid.shape, self._num_threads)
        return self._save(suffix, image, series.grid, sidecar, port=port)

    def _save_harmonics(
        self, suffix: str, rows: NDArray, series: Series, sidecar: dict, port: str | None = None
    ) -> str:
        """Save coefficients in DIPY's basis and the voxel frame in the convention `sh_basis`."""
        basis = self.inputs.sh_basis
        encoding = {
            "Type": "sh",
            "EncodingAxis": 3,
            "Reference": FRAMES[SH_BASES[basis]],
            "SphericalHarmonicBasis": "mrtrix3" if basis == "mrtrix" else basis,
            "SphericalHarmonicDegree": order_of(rows.shape[1]),
        }
        rows = convert_sh(rows, series.grid.affine, "descoteaux", basis)
        sidecar = {**sidecar, "OrientationEncoding": encoding}
        return self._save_rows(suffix, rows, series, sidecar, port)

    def _save_peaks(
        self, suffix: str, odf: NDArray, series: Series, sidecar: dict, threshold: float
    ) -> str:
        """Save x, y and z of each peak, scaled by its value, as `sh2peaks` does."""
        directions, values = find_peaks(
            odf, relative_peak_threshold=threshold, num_threads=self._num_threads
        )
        frame = SH_BASES[self.inputs.sh_basis]
        axes = frame_matrix(series.grid.affine, "voxel", frame)
        vectors = (directions * values[..., None]).reshape(-1, 3) @ axes.T
        encoding = {"Type": "3vector", "EncodingAxis": 3, "Reference": FRAMES[frame]}
        sidecar = {
            **sidecar,
            "Description": "Peaks, highest first: x, y and z of each, scaled by its value",
            "RelativePeakThreshold": threshold,
            "OrientationEncoding": encoding,
        }
        return self._save_rows(suffix, vectors.reshape(len(odf), -1), series, sidecar)


def selected(series: Series) -> NDArray[np.bool_]:
    """Return the voxels that are processed."""
    return as_mask(series.mask, series.grid.shape)
