"""What the interfaces that read several runs share."""

import numpy as np
from numpy.typing import NDArray

from nccflow.core import FIELD, TABLES_AGREE, InputError, volumes_numbered
from nccflow.correction import Alignment, Run, check_tables, estimate_alignment
from nccflow.interfaces.base._interface import Interface
from nccflow.io import (
    Acquired,
    Series,
    check_joinable,
    describe_field,
    input_numbers,
    load_mask,
    open_acquired,
    open_series,
)
from nccflow.masking import brain_mask


class RunsInterface(Interface):
    """An interface with the inputs of `RunsInputSpec`."""

    def _open_runs(self) -> list[Series]:
        paths, tables = self.inputs.in_file, {}
        for kind in ("bval", "bvec", "grad"):
            tables[kind] = self._input(f"in_{kind}") or [None] * len(paths)
            if len(tables[kind]) != len(paths):
                raise InputError(f"in_{kind} needs one file for each of the {len(paths)} runs.")
        options = {"b0_threshold": self.inputs.b0_thres, "bvec_norm": self.inputs.bvec_norm}
        runs = [
            open_series(path, **{kind: files[n] for kind, files in tables.items()}, **options)
            for n, path in enumerate(paths)
        ]
        check_joinable(runs)
        self._metadata["B0Threshold"] = self.inputs.b0_thres
        return runs

    def _open_acquired(self, prefer_pair: bool = True) -> Acquired:
        return open_acquired(
            self._open_runs(),
            reverse_files=self._input("reverse_file"),
            fieldmap_files=self._input("fieldmap_file"),
            magnitude_file=self._input("fieldmap_magnitude_file"),
            prefer_pair=prefer_pair,
            phase_encoding=self._input("phase_encoding"),
            readout_time=self._input("readout_time"),
            b0_thres=self.inputs.b0_thres,
        )

    def _estimate_alignment(
        self, given: Acquired, runs: list[Run], brain: NDArray, field: NDArray | None
    ) -> Alignment:
        with volumes_numbered(input_numbers(given.runs)):
            return estimate_alignment(runs, mask=brain, field=field, num_threads=self._num_threads)

    def _find_brain(self, series: Series) -> NDArray[np.bool_]:
        if path := self._input("mask_file"):
            return load_mask(path, series.grid)
        return brain_mask(series.data, series.gtab, voxel_size=series.grid.voxel_size)

    def _compare_tables(
        self, runs: list[Series], data: NDArray, mask: NDArray, poses: NDArray | None = None
    ) -> dict[str, bool]:
        """Check the tables of runs that `data` joins, and return the entry for its sidecar."""
        tables = [run.gtab for run in runs if run.gtab is not None]
        if len(runs) == 1 or len(tables) < len(runs):
            return {}
        affines = [run.grid.affine for run in runs]
        return {TABLES_AGREE: check_tables(data, mask, tables, affines, poses)}

    def _save_field(self, field: NDArray, given: Acquired, port: str) -> None:
        about, mark = describe_field(given.encodings[0])
        self._save(
            FIELD, field, given.runs[0].grid, about | given.origin, port=port, description=mark
        )
