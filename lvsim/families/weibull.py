"""Times to an event whose hazard is a power of the time."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import SIGMA, Array, Family


class Weibull(Family):
    """The cumulative hazard is (y / exp(eta))^(1 / σ), as in R's survreg."""

    link, support = "log", "positive numbers"
    shapes = (SIGMA,)
    compiled = compiled_tail = True

    def log_density(self, y: Any, eta: Any, sigma: Any) -> Any:
        z = (np.log(y) - eta) / sigma
        return z - np.exp(z) - np.log(sigma) - np.log(y)

    def mean(self, eta: Array, sigma: Any) -> Array:
        return np.exp(eta + special.gammaln(1 + sigma))

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Any) -> Array:
        return np.maximum(np.exp(eta) * rng.exponential(size=eta.shape) ** sigma, 1e-300)

    def cdf(self, y: Array, eta: Array, sigma: Any) -> Array:
        return -np.expm1(-np.exp((np.log(np.maximum(y, 1e-300)) - eta) / sigma))

    def log_tail(self, y: Any, eta: Any, sigma: Any, *, side: Any) -> Any:
        hazard = np.exp((np.log(y) - eta) / sigma)
        return (1 - side) / 2 * np.log(1e-300 - np.expm1(-hazard)) - (1 + side) / 2 * hazard

    def shortfall(self, y: float, eta: Array, sigma: Any) -> Array:
        hazard = np.exp(np.minimum((np.log(y) - eta) / sigma, 700))
        part = np.log(special.gammainc(1 + sigma, hazard) + 1e-320) + special.gammaln(1 + sigma)
        return -y * np.expm1(-hazard) - np.exp(eta + part) * (hazard > 1e-100)

    def takes(self, y: Array, **given: Any) -> Array:
        return y > 0
