"""What the tensor and kurtosis fits share: how they save their maps, tensors and flags."""

import enum
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from nipype.interfaces.base import File
from numpy.typing import NDArray

from nccflow.core import map_suffix
from nccflow.interfaces.base._series import SeriesInterface
from nccflow.io import FRAMES, TENSOR_FORMATS, Grid, Series, convert_tensor
from nccflow.kernels import as_image, as_mask

Maps = Mapping[str, tuple[str, str, str]]
"""For each output port: the parameter in the file's name, its units and its description."""


def with_maps(maps: Maps) -> Callable[[type], type]:
    """Give an output spec a port for each of `maps`."""

    def add(spec: Any) -> type:
        for port, (*_, description) in maps.items():
            spec.add_class_trait(port, File(exists=True, desc=description))
        return spec

    return add


def orientation_encoding(kind: str, frame: str) -> dict[str, Any]:
    return {"Type": kind, "EncodingAxis": 3, "Reference": FRAMES[frame]}


class Region:
    """The voxels of the mask, in the order of a NIfTI file: maps are computed for these alone."""

    def __init__(self, grid: Grid, mask: NDArray[np.bool_] | None) -> None:
        self.grid = grid
        self.indices = np.nonzero(as_mask(mask, grid.shape).T)[::-1]

    def image(self, values: NDArray) -> NDArray:
        """Return (voxels, ...) `values` on the grid, with real numbers as float32."""
        return as_image(values, self.indices, self.grid.shape, 1)


class TensorInterface(SeriesInterface):
    """A fit with the input `tensor_format`, whose files are named for `_model`."""

    _model: ClassVar[str]
    _maps: ClassVar[Maps]

    def _save_map(self, port: str, values: NDArray, voxels: Region, **entries: Any) -> None:
        """Save (voxels in the mask, ...) `values` as an image."""
        param, units, description = self._maps[port]
        self._save(
            map_suffix(self._model, param),
            voxels.image(values),
            voxels.grid,
            {"Description": description, "Units": units, **entries},
            port=port,
            intent=("symmetric matrix", (3,)) if values.ndim == 3 else None,
        )

    def _save_tensor(self, port: str, elements: NDArray, voxels: Region) -> None:
        """Save diffusion tensors, which are in DIPY's order and the frame of the bvec file."""
        name = self.inputs.tensor_format
        layout = TENSOR_FORMATS[name]
        tensor = convert_tensor(elements, voxels.grid.affine, "dipy", name)
        self._save_map(
            port,
            tensor[:, None] if layout.symmatrix else tensor,
            voxels,
            TensorFormat=name,
            TensorOrder=layout.order.split(),
            OrientationEncoding={
                **orientation_encoding("tensor", layout.frame),
                "EncodingAxis": 4 if layout.symmatrix else 3,
                "TensorRank": 2,
            },
        )

    def _save_flags(
        self, flags: NDArray, kinds: type[enum.IntFlag], voxels: Region, series: Series
    ) -> None:
        """Save the flags. The fit itself knows only the ceilings of unscaled integers."""
        flags, bits = flags.copy(), {str(flag.name): int(flag) for flag in kinds}
        if ceiling := series.inspection.get("Ceiling"):
            flags[series.data.max(axis=3)[voxels.indices] >= ceiling] |= bits["CLIPPED"]
        counts = {name: int(np.count_nonzero(flags & bit)) for name, bit in bits.items()}
        self._save_map("flags_file", flags, voxels, Flags=bits, FlaggedVoxels=counts)
