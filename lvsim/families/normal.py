"""Normal noise, as in the paper.

Its M-step has a closed form, and `kernels/normal.py` holds its tuned kernels.
"""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import SIGMA, Array, Family


class Normal(Family):
    """A normal linear regression for each version, with its own σ."""

    shapes = (SIGMA,)
    compiled_tail = location_scale = True

    def log_density(self, y: Any, eta: Any, sigma: Any) -> Any:
        return -(((y - eta) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Any) -> Array:
        return rng.normal(eta, sigma)

    def cdf(self, y: Array, eta: Array, sigma: Any) -> Array:
        return special.ndtr((y - eta) / sigma)

    def log_tail(self, y: Any, eta: Any, sigma: Any, *, side: Any) -> Any:
        return special.log_ndtr(side * ((eta - y) / sigma))

    def shortfall(self, y: float, eta: Array, sigma: Any) -> Array:
        z = (y - eta) / sigma
        return sigma * (z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


NORMAL = Normal()
