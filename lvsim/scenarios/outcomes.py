"""From a scenario's noiseless signal to an outcome of each family."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lvsim.families import FAMILIES, Family
from lvsim.families.contract import given_to
from lvsim.scenarios.sampling import Array

Rng = np.random.Generator
DF, TAILS, SKEW = 4, 0.6, 1.5
# The SD of sinh(TAILS · z + SKEW), over its slope in z at the median.
_SKEWED_SD = np.sqrt(np.expm1(TAILS**2) * (np.exp(TAILS**2) * np.cosh(2 * SKEW) + 1) / 2) / (
    TAILS * np.cosh(SKEW)
)
# Each gives n draws with mean 0 and the SD that is asked for.
NOISE: dict[str, Callable[[Rng, float, int], Array]] = {
    "normal": lambda rng, sd, n: rng.normal(scale=sd, size=n),
    "student": lambda rng, sd, n: sd * np.sqrt(1 - 2 / DF) * rng.standard_t(DF, n),
    "skewed": lambda rng, sd, n: FAMILIES["skewed"].draw(
        rng, np.zeros(n), sd / _SKEWED_SD, TAILS, SKEW
    ),
}


class Linked(NamedTuple):
    """A family whose linear predictor is `origin + slope * signal`."""

    family: Family
    origin: float
    slope: float
    shape: tuple[float, ...] = ()
    trials: int = 1

    def mean(self, signal: Array) -> Array:
        given = given_to(self.family, np.array(self.trials))
        return self.family.mean(self.origin + self.slope * signal, *self.shape, **given)

    def draw(self, rng: Rng, signal: Array) -> Array:
        given = given_to(self.family, np.array(self.trials))
        return self.family.draw(rng, self.origin + self.slope * signal, *self.shape, **given)


def linked(family: str, centre: float, noise: float, trials: int) -> Linked:
    """At the signal `centre`, the outcome is about as noisy as a normal one with the SD `noise`.

    A binomial outcome has the probability one half there, and its trials set its noise.
    """
    if family == "binomial":
        return Linked(FAMILIES[family], -centre, 1.0, trials=trials)
    slope = 0.4  # Much more, and a few units with huge means would dominate ψ.
    variation = slope * noise  # the outcome's SD over its mean
    mean, shape = {
        "gamma": (10.0, (variation,)),
        "lognormal": (10.0, (variation,)),
        "weibull": (10.0, (variation * np.sqrt(6) / np.pi,)),
        "poisson": (1 / variation**2, ()),
        "negative_binomial": (2 / variation**2, (variation**2 / 2,)),
    }[family]
    return Linked(FAMILIES[family], float(np.log(mean)) - slope * centre, slope, shape)
