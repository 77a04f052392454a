"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import Array, Family


def draw_counts(rng: np.random.Generator, mean: Array) -> Array:
    """Poisson draws. NumPy refuses a huge mean, at which they are normal to all their digits."""
    huge = mean > 1e15
    counts = rng.poisson(np.where(huge, 0, mean)).astype(np.float64)
    counts[huge] = np.round(rng.normal(mean[huge], np.sqrt(mean[huge])))
    return counts


class Poisson(Family):
    """Counts with the mean exp(eta)."""

    link, support = "log", "counts: whole numbers from 0 up"
    discrete = compiled = True

    def log_density(self, y: Any, eta: Any) -> Any:
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def draw(self, rng: np.random.Generator, eta: Array) -> Array:
        return draw_counts(rng, np.exp(eta))

    def cdf(self, y: Array, eta: Array) -> Array:
        return np.where(y < 0, 0, special.pdtr(np.maximum(y, 0), np.exp(eta)))

    def log_tail(self, y: Any, eta: Any, *, side: Any) -> Any:
        return np.log(np.where(side > 0, special.gammainc(y, np.exp(eta)), self.cdf(y, eta)))
