"""The noise estimate."""

import numpy as np
from nipype.interfaces.base import File, traits
from numpy.typing import NDArray

from nccflow.core import N_COILS, SIGMA, VOLUME_SCALES, InputError
from nccflow.interfaces.base import NoiseInputSpec, NoiseInterface, OutputSpec, with_options
from nccflow.io import Series, load_on_grid, open_image, summarise_noise
from nccflow.steps import NOISE


@with_options(*NOISE.options)
class _EstimateNoiseInputSpec(NoiseInputSpec):
    method = traits.Enum(
        "auto", "air", "tissue", usedefault=True, desc="where to measure sigma; auto uses both"
    )


class _EstimateNoiseOutputSpec(OutputSpec):
    sigma_file = File(exists=True, desc="map of the standard deviation of one real channel")
    n_coils_file = File(exists=True, desc="map of the effective number of coils N")


class EstimateNoise(NoiseInterface):
    """Estimate the sigma and N of a raw series, as maps.

    Whichever of `sigma` and `n_coils` is given is kept. See `nccflow.estimate_noise`.
    """

    input_spec = _EstimateNoiseInputSpec
    output_spec = _EstimateNoiseOutputSpec

    def _run(self) -> None:
        series = self._open_series(fit=False, as_raw=True)
        self._require_raw(series, "a noise estimate")
        path = self._input("noise_file")
        scan = None if path is None else _load_scan(path, series)
        noise = self._estimate(series, self._load_phase(series), scan, self.inputs.method)
        self._metadata.update(
            Model={
                "Description": "Non-central chi noise",
                "Parameters": {"Method": self.inputs.method},
            },
            **{**summarise_noise(noise, series.mask), **noise.details},
        )
        grid = series.grid
        sigma, n_coils = (np.broadcast_to(x, grid.shape) for x in (noise.sigma, noise.n_coils))
        about = {"Description": "Standard deviation of one real channel", "Units": "arbitrary"}
        mark = "" if noise.volume_scales is None else f"nccflow {VOLUME_SCALES}"
        self._save(SIGMA, sigma, grid, about, port="sigma_file", description=mark)
        about = {"Description": "Effective number of coils", "Units": "1"}
        self._save(N_COILS, n_coils, grid, about, port="n_coils_file")


def _load_scan(path: str, series: Series) -> NDArray:
    """Read a noise scan, which gives maps on the grid of the series and two numbers on another."""
    try:
        return load_on_grid(path, series.grid)
    except InputError:
        return open_image(path).read()
