"""Choose among the sources of sigma and N, and say when the model does not hold."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nccflow.core import NEGATIVE, InputError, check_choice, note, warn
from nccflow.ncc import NoiseModel, check_noise
from nccflow.noise._air import Air, fit_air, fit_noise_scan
from nccflow.noise._chi import ChiFit
from nccflow.noise._phase import check_phase, real_part
from nccflow.noise._rounding import rounding_step
from nccflow.noise._scales import equalised, estimate_scales
from nccflow.noise._scan import noise_maps
from nccflow.noise._series import Series, as_series
from nccflow.noise._tissue import LEAST_VOLUMES, fit_tissue

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

_POOR_FIT = 0.03  # Kolmogorov distance, beyond what chance adds, above which a fit is poor.
# Quantisation matters if its step exceeds this share of the darkest volume's RMS.
_COARSE_STEP = 0.05
_SHORT_SERIES = 10  # With fewer volumes and a high SNR, no principal component is pure noise.
_HIGH_SNR = 12.0  # The SNR above which signal then raises the estimate of sigma.
_DARKEST = 0.01  # The share of the object that stands for its darkest voxels.
_HARMLESS_FLOOR = 0.03  # A floor that adds this share to the signal changes MD by about as much.


def estimate_noise(
    data: ArrayLike,
    gtab: "GradientTable | None" = None,
    *,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    n_coils: ArrayLike | None = None,
    noise_scan: ArrayLike | None = None,
    phase: ArrayLike | None = None,
    method: str = "auto",
    sum_of_squares: bool = True,
    voxel_size: ArrayLike | None = None,
    num_threads: int | None = None,
) -> NoiseModel:
    """Estimate sigma and N of raw, unmasked, not yet resampled data.

    Parameters
    ----------
    data
        A 2-D or 3-D image, or a series with volumes last; magnitudes or complex. With fewer than
        four axes, the last holds volumes if `gtab` is given.
    gtab
        Marks the trace images, which are left out, and the b=0 volumes.
    mask
        The object. It is never taken for air, and the summary in `details` is of it.
    sigma, n_coils
        Known values, as scalars or maps. They are kept, and the rest is estimated.
    noise_scan
        One or more images of noise alone, on the scale of `data`. On the data's grid they give
        maps of sigma and N, and on another grid one value of each.
    phase
        The phase of a magnitude, in radians. As with complex data, N is then 1.
    method
        "auto" takes N from the air and a sigma map from the tissue. "air" takes one sigma and N
        from the air, which is too low under parallel imaging. "tissue" does not look at the air.
    sum_of_squares
        Whether the coils may have been combined in that way. If not, and there is no air to
        measure N in, it is taken as 1 without a warning.
    voxel_size
        Lengths along the spatial axes, in any unit.

    Returns
    -------
    NoiseModel
        Its `details` hold the "Source" of each value and the "GoodnessOfFit". If sigma is
        estimated and differs between volumes, it has `volume_scales`, whose mean square is 1.
    """
    check_choice("method", method, ("auto", "air", "tissue"))
    series = as_series(data, gtab, mask, voxel_size)
    given = NoiseModel(1.0 if sigma is None else sigma, 1.0 if n_coils is None else n_coils)
    check_noise(given, series.spatial_shape)
    angles = None if phase is None else check_phase(phase, data, series)
    found = _NoiseEstimate(series, mask is not None)
    if sigma is not None:
        found.set_sigma(given.sigma, "given")
    if n_coils is not None:
        found.set_coils(given.n_coils, "given")
    is_complex = angles is not None or series.data.dtype.kind == "c"
    if is_complex:
        found.set_coils(1.0, "complex data")
    elif series.negative:
        warn(NEGATIVE)

    if noise_scan is not None:
        found.use_scan(noise_scan, voxel_size)
    if found.sigma is None or found.n_coils is None:
        step = found.use_scales(0.0 if is_complex else rounding_step(series), is_complex)
        series = found.series
        air = None if method == "tissue" else found.use_air(step, required=method == "air")
        if found.n_coils is None:
            found.set_coils(1.0, "assumed")
        # One image cannot tell its texture from its noise, so its air is the better source.
        if air is not None and (method == "air" or len(series.volumes) < LEAST_VOLUMES):
            scalar = method == "air"
            found.set_sigma(air.fit.sigma if scalar else found.flat(air.fit.sigma), "air")
        if found.sigma is None and is_complex:
            real = as_series(
                real_part(series, angles, None, num_threads), gtab, None, series.voxel_size
            )
            found.use_tissue(real, None, 0.0, None, num_threads)
        elif found.sigma is None:
            found.use_tissue(series, series.on_grid(found.n_coils), step, air, num_threads)
        if method == "auto" and found.details["Source"]["NCoils"] == "assumed":
            found.report_assumed_coils(sum_of_squares)
    return found.model()


class _NoiseEstimate:
    """Sigma and N as far as they are known. The first source of each is kept."""

    def __init__(self, series: Series, masked: bool) -> None:
        self.series, self.masked = series, masked
        self.sigma: Any = None
        self.n_coils: Any = None
        self.scales: NDArray | None = None
        self.region = series.mask & series.measured
        self.details: dict[str, Any] = {"Source": {}, "GoodnessOfFit": None}

    def set_sigma(self, value: ArrayLike, source: str) -> None:
        if self.sigma is None:
            self.sigma, self.details["Source"]["Sigma"] = self._shaped(value), source

    def set_coils(self, value: ArrayLike, source: str) -> None:
        if self.n_coils is None:
            self.n_coils, self.details["Source"]["NCoils"] = self._shaped(value), source

    def flat(self, value: float) -> NDArray:
        return np.full(self.series.grid, value)

    def _shaped(self, value: ArrayLike) -> ArrayLike:
        return np.reshape(value, self.series.spatial_shape) if np.ndim(value) else value

    def _typical(self, value: Any) -> float | None:
        return None if value is None else float(np.median(self.series.on_grid(value)[self.region]))

    def use_scan(self, noise_scan: ArrayLike, voxel_size: ArrayLike | None) -> None:
        shape = self.series.spatial_shape
        stack = np.shape(noise_scan)[:-1] == shape
        same_grid = stack or np.shape(noise_scan) == shape
        try:
            scan = as_series(
                noise_scan, None, None, voxel_size if same_grid else None, has_volumes=stack
            )
        except InputError as error:
            raise InputError(f"The noise scan cannot be used: {error}") from None
        step = rounding_step(scan)
        fit = fit_noise_scan(scan, step, self._typical(self.n_coils))
        if fit is None:
            raise InputError("The noise scan holds too few samples of noise; give a larger one.")
        self._record(fit, "noise scan", True)
        values: tuple[Any, Any] = fit.sigma, fit.n_coils
        if same_grid:
            known = None if self.n_coils is None else self.series.on_grid(self.n_coils)
            values = noise_maps(scan, fit, step, known)
        floor = self.series.unit**2 * self.series.powers.min() / self.series.measured.mean()
        if scan.unit**2 * scan.powers.mean() / scan.measured.mean() > 1.5 * floor:
            warn(
                "The noise scan is brighter than a volume of the data, so it holds signal or has "
                "another scale; check that it is noise alone, reconstructed like the data."
            )
        self.set_sigma(values[0], "noise scan")
        self.set_coils(values[1], "noise scan")

    def use_scales(self, step: float, is_complex: bool) -> float:
        """Bring the volumes to one level of noise; return the step that their rounding then has."""
        series = self.series
        if series.negative and not is_complex:
            return step
        scales = estimate_scales(series, self._typical(self.n_coils), step)
        if scales is None:
            return step
        used = scales[series.volumes]
        if self.sigma is not None:
            warn(
                f"The noise is {used.max() / used.min():.2f} times as high in some volumes as in "
                "others, but the given sigma or noise scan serves them all, so the floor "
                "correction is approximate; leave it out to give each volume its own level."
            )
            return step
        self.scales, self.series = scales, equalised(series, scales)
        if step < _COARSE_STEP * series.unit * np.sqrt(series.powers.min()):
            return 0.0
        # Only volumes of one scale share a rounding, so the largest such group stands for all.
        levels, counts = np.unique(used, return_counts=True)
        kept = used == levels[counts.argmax()]
        self.series = replace(
            self.series,
            volumes=series.volumes[kept],
            powers=self.series.powers[kept],
            bvals=None if series.bvals is None else series.bvals[kept],
        )
        return step / float(levels[counts.argmax()])

    def use_air(self, step: float, required: bool) -> Air | None:
        excluded = self.series.mask if self.masked else None
        air = fit_air(self.series, step, self._typical(self.n_coils), excluded)
        if air is None and required:
            raise InputError('The image has no usable air; use method "auto", or give sigma.')
        if air is not None and not self._record(air.fit, "air", required) and not required:
            return None
        if air is not None:
            self.set_coils(air.fit.n_coils, "air")
        return air

    def _record(self, fit: ChiFit, where: str, required: bool) -> bool:
        """Keep the goodness of a fit, and return whether it is good. A `required` one is used."""
        good = bool(fit.distance < _POOR_FIT + 1.4 / np.sqrt(fit.n_samples))
        self.details["GoodnessOfFit"] = {
            "Of": where,
            "Sigma": fit.sigma,
            "NCoils": fit.n_coils,
            "KolmogorovDistance": fit.distance,
            "Samples": fit.n_samples,
            "Good": good,
        }
        self.details["AirHistogram"] = fit.histogram
        misfit = (
            f"The {'background' if where == 'air' else where} does not follow a chi distribution "
            f"(Kolmogorov distance {fit.distance:.2f})"
        )
        if not good and self.n_coils is not None:
            warn(
                f"{misfit} with the given N, so the wrong noise floor may be removed; check "
                "n_coils (--n-coils), unless the scanner filtered the images."
            )
        elif not good and required:
            warn(
                f"{misfit}, so its sigma and N may be wrong; let the noise be estimated from the "
                "tissue, or give sigma (--sigma)."
            )
        elif not good:
            note(f"{misfit}, as after a scanner's filter, and was not used.")
        return good

    def use_tissue(
        self, series: Series, n: NDArray | None, step: float, air: Air | None, threads: int | None
    ) -> None:
        sources = self.details["Source"]
        fit = fit_tissue(series, n, step, air, threads, revise_coils=sources["NCoils"] == "air")
        too_dark = fit is not None and fit.too_dark > 0.5
        cause = "The signal in the tissue varies more than noise could at its brightness"
        if too_dark and air is not None:
            note(f"{cause}, so sigma is taken from the background.")
        elif too_dark:
            warn(
                f"{cause}, because of artefacts, too few volumes or too high an N, so sigma is "
                "only an upper limit and signal may be removed; give sigma (--sigma) if you can."
            )
        if air is not None and (fit is None or fit.like_air or too_dark):
            self.set_sigma(self.flat(air.fit.sigma), "air")
            return
        if fit is None:
            raise InputError(
                "The image is too small or too clean to show its noise; give sigma (--sigma)."
            )
        self.set_sigma(fit.sigma, "tissue")
        if fit.n_coils is not None:
            self.n_coils, sources["NCoils"] = self._shaped(fit.n_coils), "tissue"
            note(
                "The tissue is noisier than its noise floor implies, as happens with correlated "
                "coils, so N is lowered there and the floor is removed only approximately."
            )
        if not self.masked and (fit.in_object & self.region).any():
            self.region &= fit.in_object
        if len(series.volumes) < LEAST_VOLUMES:
            warn(
                "With so few volumes and no background, fine texture counts as noise and sigma "
                "may be too high; give sigma (--sigma) if you can."
            )
        elif len(series.volumes) < _SHORT_SERIES and self._snr(series, fit.sigma) > _HIGH_SNR:
            note(
                f"With {len(series.volumes)} volumes at this SNR, some signal counts as noise and "
                "sigma may be 10% or more too high."
            )

    def report_assumed_coils(self, sum_of_squares: bool) -> None:
        """Say that N=1 is assumed, with a warning if a higher N is possible and would matter.

        The mean square of a voxel is at least 2 N sigma², so the darkest ones bound N.
        """
        series = self.series
        darkest = series.mean_power(np.flatnonzero(series.powers <= 1.5 * series.powers.min()))
        powers = (darkest * (series.unit / series.on_grid(self.sigma)) ** 2)[self.region]
        floor, typical = np.quantile(powers, [_DARKEST, 0.5])
        assumed = "The background has no usable air to measure N in, so N=1 is assumed"
        if not sum_of_squares:
            note(f"{assumed}, which is right since the coils were not combined by sum of squares.")
        elif typical - 2 <= (1 + _HARMLESS_FLOOR) ** 2 * (typical - floor) or floor <= 2:
            note(f"{assumed}. At this SNR, no N that the images allow would change the maps much.")
        else:
            warn(
                f"{assumed}. The images allow an N of up to {floor / 2:.1f}, whose noise floor "
                "would stay in and lower the diffusivities; give n_coils (--n-coils), which is 1 "
                "unless the coils were combined by sum of squares."
            )

    def _snr(self, series: Series, sigma: NDArray) -> float:
        """Return the object's median magnitude over sigma, in a typical volume."""
        power = series.mean_power(np.argsort(series.powers)[[len(series.powers) // 2]])
        return float(np.median((np.sqrt(power) * series.unit / sigma)[self.region]))

    def model(self) -> NoiseModel:
        self.details["MedianSigma"] = self._typical(self.sigma)
        self.details["MedianNCoils"] = self._typical(self.n_coils)
        return NoiseModel(self.sigma, self.n_coils, details=self.details, volume_scales=self.scales)
