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

    def log_density(self, y: Any, eta: Any, sigma: Any) -> Any:
        return -(((y - eta) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Any) -> Array:
        return rng.normal(eta, sigma)

    def cdf(self, y: Array, eta: Array, sigma: Any) -> Array:
        return special.ndtr((y - eta) / sigma)


NORMAL = Normal()
