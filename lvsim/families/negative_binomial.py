"""Counts that vary more than a Poisson's."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import Array, Family, Shape
from lvsim.families.poisson import draw_counts


class NegativeBinomial(Family):
    """Counts with the mean μ = exp(eta) and the variance μ + dispersion · μ²."""

    name, link, support = "negative_binomial", "log", "counts: whole numbers from 0 up"
    shapes = (Shape("dispersion", start=0.2, lower=1e-5, upper=1e3),)
    discrete = compiled = True

    def log_density(self, y: Any, eta: Any, dispersion: Any) -> Any:
        size, odds = 1 / dispersion, eta + np.log(dispersion)
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        # In this form no two large terms cancel, however large the counts are.
        per_count = np.logaddexp(0, -odds)
        return ways - y * per_count - size * (odds + per_count)

    def draw(self, rng: np.random.Generator, eta: Array, dispersion: Any) -> Array:
        return draw_counts(rng, rng.gamma(1 / dispersion, np.exp(eta) * dispersion))

    def cdf(self, y: Array, eta: Array, dispersion: Any) -> Array:
        chance = special.expit(-eta - np.log(dispersion))
        return np.where(y < 0, 0, special.betainc(1 / dispersion, np.floor(np.abs(y)) + 1, chance))

    def log_tail(self, y: Any, eta: Any, dispersion: Any, *, side: Any) -> Any:
        above = special.betainc(y, 1 / dispersion, special.expit(eta + np.log(dispersion)))
        return np.log(np.where(side > 0, above, self.cdf(y, eta, dispersion)))
