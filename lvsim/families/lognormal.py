"""Positive outcomes whose logarithm is normal."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import SIGMA, Array, Family
from lvsim.families.normal import NORMAL


class LogNormal(Family):
    """The logarithm has the mean `eta` and the SD σ, so exp(eta) is the median."""

    link, support = "log", "positive numbers"
    shapes = (SIGMA,)
    compiled = compiled_tail = True

    def log_density(self, y: Any, eta: Any, sigma: Any) -> Any:
        return NORMAL.log_density(np.log(y), eta, sigma) - np.log(y)

    def mean(self, eta: Array, sigma: Any) -> Array:
        return np.exp(eta + sigma**2 / 2)

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Any) -> Array:
        return rng.lognormal(eta, sigma)

    def cdf(self, y: Array, eta: Array, sigma: Any) -> Array:
        return NORMAL.cdf(np.log(np.maximum(y, 1e-300)), eta, sigma)

    def log_tail(self, y: Any, eta: Any, sigma: Any, *, side: Any) -> Any:
        return NORMAL.log_tail(np.log(y), eta, sigma, side=side)

    def shortfall(self, y: float, eta: Array, sigma: Any) -> Array:
        z = (np.log(y) - eta) / sigma
        return y * special.ndtr(z) - np.exp(eta + sigma**2 / 2 + special.log_ndtr(z - sigma))

    def takes(self, y: Array, **given: Any) -> Array:
        return y > 0
