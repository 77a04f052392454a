"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import Array, Family


class Poisson(Family):
    """Counts with the mean exp(eta)."""

    link, support = "log", "counts: whole numbers from 0 up"
    discrete = compiled = True

    def log_density(self, y: Any, eta: Any) -> Any:
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def draw(self, rng: np.random.Generator, eta: Array) -> Array:
        return rng.poisson(np.exp(eta)).astype(np.float64)

    def cdf(self, y: Array, eta: Array) -> Array:
        return np.where(y < 0, 0, special.pdtr(np.maximum(y, 0), np.exp(eta)))
