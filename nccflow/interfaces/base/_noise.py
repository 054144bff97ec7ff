"""What the interfaces that estimate the noise share."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nccflow.core import note
from nccflow.interfaces.base._series import SeriesInterface
from nccflow.io import Series, load_parameter, load_phase, load_scales, may_be_sum_of_squares
from nccflow.ncc import NoiseModel
from nccflow.noise import describe_scales, estimate_noise


class NoiseInterface(SeriesInterface):
    def _load_phase(self, series: Series) -> NDArray | None:
        path = self._input("phase_file")
        return None if path is None else load_phase(path, series)

    def _values(self, series: Series) -> NDArray:
        return series.data

    def _estimate(
        self, series: Series, phase: NDArray | None, scan: NDArray | None, method: str
    ) -> NoiseModel:
        known, values = load_scales(self._input("sigma"), series, None), self._values(series)
        noise = estimate_noise(
            values if known is None else values / np.asarray(known, np.float32),
            series.gtab,
            mask=series.mask,
            sigma=load_parameter(self._input("sigma"), series.grid),
            n_coils=load_parameter(self._input("n_coils"), series.grid),
            noise_scan=scan,
            phase=phase,
            method=method,
            sum_of_squares=may_be_sum_of_squares(series.sidecar),
            voxel_size=series.grid.voxel_size,
            num_threads=self._num_threads,
        )
        if known is not None:
            return replace(noise, volume_scales=np.asarray(known))
        if noise.volume_scales is not None:
            note(
                f"The noise is {describe_scales(noise.volume_scales, series.numbers)} (counted "
                "from 0), as when shells or runs differ in averages, bandwidth or gain. Each "
                "volume is given its own noise level."
            )
        return noise
