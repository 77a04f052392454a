"""Skew and heavy tails: the SU distribution of Johnson (1949)."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import SIGMA, Array, Family, Shape


class Skewed(Family):
    """The noise is sinh(tails · z + skew) for a standard normal z, centred at its mean.

    It is scaled to have the slope σ in z at its median. So it becomes normal as `tails` goes to 0,
    and log-normal as `skew` grows, with neither limit sending another parameter to infinity.
    """

    shapes = (
        SIGMA._replace(start=0.85),
        Shape("tails", start=0.5, lower=0.01, upper=3),
        Shape("skew", start=0, lower=-6, upper=6),
    )
    compiled = compiled_tail = location_scale = True

    @staticmethod
    def _sinh(y: Any, eta: Any, sigma: Any, tails: Any, skew: Any) -> Any:
        """sinh(tails · z + skew) for the z that gives `y`."""
        return (y - eta) * (tails * np.cosh(skew) / sigma) + np.exp(tails**2 / 2) * np.sinh(skew)

    def log_density(self, y: Any, eta: Any, sigma: Any, tails: Any, skew: Any) -> Any:
        sinh = self._sinh(y, eta, sigma, tails, skew)
        z = (np.arcsinh(sinh) - skew) / tails
        constant = np.log(np.cosh(skew) / (sigma * np.sqrt(2 * np.pi)))
        return constant - (z**2 + np.log(1 + sinh**2)) / 2

    def draw(
        self, rng: np.random.Generator, eta: Array, sigma: Any, tails: Any, skew: Any
    ) -> Array:
        sinh = np.sinh(tails * rng.standard_normal(eta.shape) + skew)
        return eta + (sinh - np.exp(tails**2 / 2) * np.sinh(skew)) * sigma / (tails * np.cosh(skew))

    def cdf(self, y: Array, eta: Array, sigma: Any, tails: Any, skew: Any) -> Array:
        return special.ndtr((np.arcsinh(self._sinh(y, eta, sigma, tails, skew)) - skew) / tails)

    def log_tail(self, y: Any, eta: Any, sigma: Any, tails: Any, skew: Any, *, side: Any) -> Any:
        z = (np.arcsinh(self._sinh(y, eta, sigma, tails, skew)) - skew) / tails
        return special.log_ndtr(-side * z)

    def shortfall(self, y: float, eta: Array, sigma: Any, tails: Any, skew: Any) -> Array:
        z = (np.arcsinh(sinh := self._sinh(y, eta, sigma, tails, skew)) - skew) / tails
        part = np.exp(skew) * special.ndtr(z - tails) - np.exp(-skew) * special.ndtr(z + tails)
        below = sinh * special.ndtr(z) - np.exp(tails**2 / 2) * part / 2
        return below * sigma / (tails * np.cosh(skew))
