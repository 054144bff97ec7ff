"""A denoised image, with the outputs for checking it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core.shells import shells
from nccflow.denoising._problem import Problem
from nccflow.kernels import as_mask, map_items
from nccflow.ncc import NoiseModel, ncc_mean, scales_of

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable


@dataclass(frozen=True, eq=False)
class Denoised:
    """What `denoise_with_diagnostics` returns."""

    image: NDArray[np.float32]
    """The estimate of the noiseless signal, in the shape of the data."""
    noise: NoiseModel
    """The noise that was given or estimated."""
    rank: NDArray[np.float32] | None
    """For the low-rank prior, the number of components kept around each voxel, besides the mean."""
    parameters: dict[str, Any]
    """Every choice as it was resolved, as plain data."""
    _problem: Problem = field(repr=False)

    __module__ = "nccflow.denoising"

    def residual(self, *, num_threads: int | None = None) -> NDArray[np.float32]:
        """Return the data less the mean magnitude that the estimate predicts.

        This is the noise that was removed, without its floor. It should show no anatomy.
        """
        problem, series = self._problem, self._problem.series
        image: NDArray = self.image.reshape(series.data.shape)
        residual = np.zeros(image.shape, np.float32)
        scales = scales_of(self.noise, image.shape[-1]).astype(np.float32)  # Not in `problem`.
        volumes = series.volumes if len(series.volumes) < len(scales) else slice(None)

        def fill(y: int) -> None:
            inside = series.mask[:, y] & series.measured[:, y]
            mean: NDArray = (image[:, y][inside] / scales)[:, volumes]
            if problem.method != "gaussian":
                sigma, n = (m[:, y][inside][:, None] for m in (problem.sigma, problem.n_coils))
                mean = ncc_mean(mean, sigma, n) - problem.offset
            rows = np.zeros((len(mean), image.shape[-1]), np.float32)
            rows[:, volumes] = series.block(np.s_[:, y : y + 1])[:, 0][inside] - mean
            residual[:, y][inside] = rows * scales

        map_items(fill, range(series.grid[1]), num_threads)
        return residual.reshape(self.image.shape)

    def snr(self, gtab: "GradientTable", mask: ArrayLike | None = None) -> dict[int, float]:
        """Return the SNR of the raw data in each shell, keyed by b-value.

        It is the median over `mask` of the shell's mean denoised signal divided by sigma. Without
        a mask it is over the voxels whose lowest shell has an SNR above 3, if there are any.
        """
        series = self._problem.series
        image: NDArray = self.image.reshape(series.data.shape)
        scales = scales_of(self.noise, image.shape[-1])
        groups = shells(gtab)
        shares = [np.isin(np.arange(len(scales)), x) / (len(x) * scales) for x in groups.values()]
        means = np.einsum("xyzv,sv->sxyz", image, np.array(shares, np.float32), optimize=False)
        ratios = dict(zip(groups, means / self._problem.sigma, strict=True))
        inside = series.mask & series.measured
        if mask is None:
            wanted = next(iter(ratios.values())) > 3
        else:
            wanted = as_mask(mask, series.spatial_shape).reshape(series.grid)
        inside = inside & wanted if (inside & wanted).any() else inside
        return {b: float(np.median(ratio[inside])) for b, ratio in ratios.items()}
