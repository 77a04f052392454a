"""Heavy tails: Student's t, with its degrees of freedom learnt."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import SIGMA, Array, Family, Shape


class Student(Family):
    """`eta` plus σ times a t variable. More than one degree of freedom keeps the mean finite."""

    shapes = (SIGMA._replace(start=0.8), Shape("df", start=8, lower=1.01, upper=1e4))
    compiled = location_scale = True

    def log_density(self, y: Any, eta: Any, sigma: Any, df: Any) -> Any:
        constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2)
        constant -= np.log(np.pi * df) / 2 + np.log(sigma)
        return constant - (df + 1) / 2 * np.log1p((y - eta) ** 2 / (df * sigma**2))

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Any, df: Any) -> Array:
        return eta + sigma * rng.standard_t(df, eta.shape)

    def cdf(self, y: Array, eta: Array, sigma: Any, df: Any) -> Array:
        return special.stdtr(df, (y - eta) / sigma)

    def log_tail(self, y: Any, eta: Any, sigma: Any, df: Any, *, side: Any) -> Any:
        return np.log(special.stdtr(df, side * (eta - y) / sigma))

    def shortfall(self, y: float, eta: Array, sigma: Any, df: Any) -> Array:
        density = np.exp(self.log_density(y, eta, sigma, df))
        spread = (df * sigma**2 + (y - eta) ** 2) / (df - 1)
        return (y - eta) * self.cdf(np.array(y), eta, sigma, df) + spread * density
