"""The distances of Mohsin et al. (2015), Appendix B, and their shrinkage rules."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Penalty:
    """A function φ of the distance t between two patches.

    `scale` is the threshold T of the thresholded penalties and the width of H1, Peyré and erf.
    """

    name: str
    scale: float
    p: float = 0.5

    @property
    def _power(self) -> float:
        return 1.0 if self.name.startswith("l1") else self.p

    def value(self, t: NDArray) -> NDArray:
        """Return φ(t)."""
        if self.name == "h1":
            return 1 - np.exp(-0.5 * (t / self.scale) ** 2)
        if self.name == "peyre":
            return 1 - np.exp(-t / self.scale)
        if self.name == "erf":
            from scipy.special import erf

            return erf(t / self.scale)
        if self.name.endswith("thresholded"):
            t = np.minimum(t, self.scale)
        return t**self._power / self._power

    def irls_weight(self, squared: NDArray) -> NDArray:
        """Return φ'(t) / t from t² > 0; it never rises with t."""
        scale = self.scale
        # Exponents stop at -60, short of the subnormal numbers that slow a processor down.
        if self.name == "h1":
            return np.exp(np.maximum(squared * (-0.5 / scale**2), -60)) / scale**2
        if self.name == "peyre":
            t = np.sqrt(squared)
            return np.exp(np.maximum(t / -scale, -60)) / (scale * t)
        if self.name == "erf":
            bell = np.exp(np.maximum(squared / -(scale**2), -60))
            return bell / (np.sqrt(squared) * (scale * math.sqrt(math.pi) / 2))
        # Roots are several times faster than a general power.
        result = np.sqrt(np.sqrt(squared)) if self._power == 0.5 else squared ** (self._power / 2)
        result /= squared
        if self.name.endswith("thresholded"):
            result *= squared < scale**2
        return result

    def beta(self, corner: float) -> float:
        """Return the β whose rule sets distances below `corner` to zero."""
        return float(self.irls_weight(np.array([corner**2]))[0])

    def removed(self, squared: NDArray, corner: float) -> NDArray:
        """Return β (1 - v), where the rule shrinks a difference to v times itself (Eq. 21)."""
        return self.irls_weight(np.maximum(squared, corner**2))

    def rounded(self, t: NDArray, corner: float) -> NDArray:
        """Return φ with the parabola below `corner` for which the rule is exact (Eq. 18)."""
        parabola = 0.5 * self.beta(corner) * (np.minimum(t, corner) ** 2 - corner**2)
        return self.value(np.maximum(t, corner)) + parabola
