"""Binary outcomes, and successes out of a number of trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lvsim.families.contract import Array, Family


@dataclass(frozen=True, repr=False)
class Binomial(Family):
    """Successes that each have the probability expit(eta).

    A binary outcome may have any two values. `low` then counts as a failure, and `low + step` as a
    success.
    """

    low: float = 0.0
    step: float = 1.0

    link, support = "logit", "whole numbers of successes, from 0 up to the number of trials"
    discrete = compiled = True

    def successes(self, y: Any) -> Any:
        return (y - self.low) / self.step

    def log_density(self, y: Any, eta: Any, *, trials: Any) -> Any:
        count = self.successes(y)
        ways = special.gammaln(count + 1) + special.gammaln(trials - count + 1)
        return count * eta - trials * np.logaddexp(0, eta) + (special.gammaln(trials + 1) - ways)

    def mean(self, eta: Array, *shape: Any, **given: Any) -> Array:
        return self.low + self.step * super().mean(eta, **given)

    def draw(self, rng: np.random.Generator, eta: Array, *, trials: Any) -> Array:
        return self.low + self.step * rng.binomial(np.int64(trials), special.expit(eta))

    def cdf(self, y: Array, eta: Array, *, trials: Any) -> Array:
        count = np.floor(self.successes(y) + 1e-9)
        below = special.bdtr(np.clip(count, 0, trials), np.int64(trials), special.expit(eta))
        return np.where(count < 0, 0, below)

    def takes(self, y: Array, **given: Any) -> Array:
        return super().takes(self.successes(y), **given)

    def working(self, y: Array, **given: Any) -> Array:
        return super().working(self.successes(y), **given)
