"""Noise with a flatter top than the normal's. It serves only as a rival to two close versions."""

from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import SIGMA, Family, Shape


class Flat(Family):
    """The generalised normal distribution, which is normal at power 2 and tends to a uniform."""

    shapes = (SIGMA._replace(start=1.6), Shape("power", start=3, lower=2, upper=24))
    compiled = location_scale = True

    def log_density(self, y: Any, eta: Any, sigma: Any, power: Any) -> Any:
        constant = np.log(2 * sigma) + special.gammaln(1 + 1 / power)
        return -np.exp(power / 2 * np.log(((y - eta) / sigma) ** 2 + 1e-12)) - constant


FLAT = Flat()
