"""The diffusion kurtosis model."""

from collections.abc import Sequence

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dki
from numpy.typing import ArrayLike, NDArray

from nccflow.core import KURTOSIS_METHODS, InputError, b_values, check_choice, note, warn
from nccflow.core.shells import check_table
from nccflow.kernels import Voxels, resolve_threads
from nccflow.models.kurtosis._design import make_design
from nccflow.models.kurtosis._fit import KurtosisFit
from nccflow.models.kurtosis._series import SeriesFit
from nccflow.ncc import NoiseModel, check_noise

_OTHER_NAMES = {"AUTO": "auto", "WLLS": "WLS", "NLLS": "NLS"}
_MOST_REFITTED = 0.4  # Of the tissue. Strong ringing in thin tissue reaches a third.


class KurtosisModel(dki.DiffusionKurtosisModel):
    """Diffusion kurtosis, ln S = ln S0 - b D(n) + b² MD² W(n) / 6, without black voxels.

    Parameters
    ----------
    gtab
        The gradient table, with b in s/mm². It needs b=0, two shells and 15 directions. Both
        tensors are in the frame of its vectors. Trace images are left out.
    fit_method
        "WLS" is DIPY's weighted linear fit. "NLS" fits the signal itself, and suits denoised data.
        "ML" maximises the non-central chi likelihood of raw magnitudes, and so removes the bias of
        the noise floor. Both have a broad prior, which keeps fluid finite.

        "auto" is "ML" if the fit is given `noise`, and else "NLS". It then fits the voxels of
        implausible kurtosis again, with little weight on b=0 and a prior that it learns from the
        other voxels, and flags them `REFITTED`. So give it a whole image: with under 50 voxels
        there is no second fit, and in a list of voxels it cannot tell a lesion from ringing.
    shells
        The b-values of the shells to fit. The b=0 volumes are always used.
    max_b
        Leave out the shells above this b-value. Unless `shells` is given, the default is 3000,
        up to which the model holds in the living brain.
    return_S0_hat
        Accepted so that calls written for DIPY run; the fit always has `S0_hat`.
    num_threads
        By default, all the CPUs that this process may use.

    Attributes
    ----------
    shells
        The nominal b-values that are fitted, with 0 for the b=0 volumes.

    References
    ----------
    Henriques, Jespersen, Jones and Veraart (2021), Magn Reson Med 86, 1600-1613.
    Jensen, Helpern, Ramani, Lu and Kaczynski (2005), Magn Reson Med 53, 1432-1440.
    Tabesh, Jensen, Ardekani and Helpern (2011), Magn Reson Med 65, 823-836.
    """

    __module__ = "nccflow"

    def __init__(
        self,
        gtab: GradientTable,
        fit_method: str = "auto",
        *,
        shells: Sequence[float] | None = None,
        max_b: float | None = None,
        return_S0_hat: bool = True,
        num_threads: int | None = None,
    ) -> None:
        check_table(gtab, len(getattr(gtab, "bvals", ())))
        if isinstance(fit_method, str):
            fit_method = _OTHER_NAMES.get(fit_method.upper(), fit_method.upper())
        check_choice("fit_method", fit_method, KURTOSIS_METHODS)
        resolve_threads(num_threads)
        self._design = make_design(gtab, shells, max_b)
        super().__init__(gtab, return_S0_hat=True)
        self.fit_method, self.num_threads = fit_method, num_threads
        self.shells = self._design.shells

    @property
    def volumes(self) -> NDArray[np.intp]:
        """The indices of the volumes that are fitted."""
        return self._design.volumes

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        noise: NoiseModel | None = None,
        num_threads: int | None = None,
    ) -> KurtosisFit:
        """Fit each voxel of `data`, which has its volumes on the last axis.

        Parameters
        ----------
        mask
            The voxels to fit. Every output is zero elsewhere.
        noise
            The noise of raw magnitudes, whose floor "auto" and "ML" then remove. Leave it out for
            denoised data, which has no floor. "WLS" and "NLS" do not use it.
        num_threads
            Overrides the model's.
        """
        voxels = Voxels(data, mask)
        check_table(self.gtab, voxels.n_volumes)
        if self.fit_method in ("WLS", "NLS"):
            noise = None
        elif noise is not None:
            check_noise(noise, voxels.shape)
        elif self.fit_method == "ML":
            raise InputError(
                "The ML fit needs the noise level; pass noise=estimate_noise(data, gtab), or fit "
                "denoised data with NLS."
            )
        if left_out := self._design.left_out:
            note(
                f"The kurtosis fit leaves out {b_values(left_out)}; to take in higher shells, as "
                "fixed tissue needs, raise max_b (--kurtosis-max-b)."
            )
        threads = self.num_threads if num_threads is None else num_threads
        series = SeriesFit(self._design, voxels, self.fit_method, noise, threads)
        series.fit()
        if series.has_negative:
            warn(
                "The data has negative values, so it was processed and its noise is not "
                "non-central chi; the kurtosis fit takes them as zero, and NLS may suit it better."
            )
        if self.fit_method == "auto" and (share := series.refit_implausible()) > _MOST_REFITTED:
            warn(
                f"The kurtosis of {share:.0%} of the tissue was implausible and now rests mostly "
                "on a prior; denoise the series, remove its ringing (--correct --unring), and "
                "check that all its shells have the same gain and echo time."
            )
        return KurtosisFit(self, series.params, series.records)
