"""Positive outcomes whose spread grows with their mean."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import SIGMA, Array, Family


class Gamma(Family):
    """A gamma distribution with the mean exp(eta), whose SD is σ times that mean."""

    link, support = "log", "positive numbers"
    shapes = (SIGMA._replace(start=0.9, lower=1e-4, upper=100),)
    compiled = True

    def log_density(self, y: Any, eta: Any, sigma: Any) -> Any:
        k, excess = 1 / sigma**2, np.log(y) - eta
        return (
            k * (excess - np.expm1(excess)) - np.log(y) + (k * (np.log(k) - 1) - special.gammaln(k))
        )

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Any) -> Array:
        return np.maximum(rng.gamma(1 / sigma**2, np.exp(eta) * sigma**2), np.finfo(float).tiny)

    def cdf(self, y: Array, eta: Array, sigma: Any) -> Array:
        return special.gammainc(1 / sigma**2, np.maximum(y, 0) * np.exp(-eta) / sigma**2)

    def log_tail(self, y: Any, eta: Any, sigma: Any, *, side: Any) -> Any:
        at = 1 / sigma**2, y * np.exp(-eta) / sigma**2
        return np.log(np.where(side > 0, special.gammaincc(*at), special.gammainc(*at)))

    def shortfall(self, y: float, eta: Array, sigma: Any) -> Array:
        k, at = 1 / sigma**2, y * np.exp(-eta) / sigma**2
        return y * special.gammainc(k, at) - np.exp(eta) * special.gammainc(k + 1, at)

    def takes(self, y: Array, **given: Any) -> Array:
        return y > 0
