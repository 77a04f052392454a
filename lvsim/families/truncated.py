"""A discrete family without one of its values, which a spike accounts for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lvsim.families.contract import Array, Family, given_to

_ALL_BUT_NEVER = 1e-7  # Below this, rounding spoils the probability of the other values.


@dataclass(frozen=True, repr=False)
class Without(Family):
    """The distribution of `base`, given that the outcome is not `value`."""

    base: Family
    value: float

    def __post_init__(self) -> None:
        for trait in ("link", "shapes", "discrete", "compiled", "support"):
            object.__setattr__(self, trait, getattr(self.base, trait))

    @property
    def name(self) -> str:
        return self.base.name

    def _rest(self, eta: Any, *shape: Any, **given: Any) -> Any:
        """The probability of all the other values, kept above zero."""
        return 1e-12 - np.expm1(self.base.log_density(self.value, eta, *shape, **given))

    def log_density(self, y: Any, eta: Any, *shape: Any, **given: Any) -> Any:
        plain = self.base.log_density(y, eta, *shape, **given)
        return plain - np.log(self._rest(eta, *shape, **given))

    def mean(self, eta: Array, *shape: Any, **given: Any) -> Array:
        rest = self._rest(eta, *shape, **given)
        mean = self.value + (self.base.mean(eta, *shape, **given) - self.value) / rest
        return np.where(rest < _ALL_BUT_NEVER, self._next, mean)

    @property
    def _next(self) -> float:
        """Where the base all but never leaves the value, this one holds all that is left."""
        return self.value + (-1 if self.value else 1)

    def draw(self, rng: np.random.Generator, eta: Array, *shape: Any, **given: Any) -> Array:
        result = np.full(eta.shape, self.value)
        for _ in range(1000):
            if not (again := result == self.value).any():
                break
            eta_, *shape_ = (np.broadcast_to(each, eta.shape)[again] for each in (eta, *shape))
            given_ = {key: np.broadcast_to(each, eta.shape)[again] for key, each in given.items()}
            result[again] = self.base.draw(rng, eta_, *shape_, **given_)
        return np.where(result == self.value, self._next, result)

    def cdf(self, y: Array, eta: Array, *shape: Any, **given: Any) -> Array:
        rest = self._rest(eta, *shape, **given)
        return (self.base.cdf(y, eta, *shape, **given) - (y >= self.value) * (1 - rest)) / rest

    def working(self, y: Array, **given: Any) -> Array:
        return self.base.working(y, **given)


def beside_spike(family: Family, value: float, size: Array | None) -> Family:
    """The family of the outcomes that are not at a spike. It changes only if it has that value."""
    if family.discrete and np.any(family.takes(np.array([value]), **given_to(family, size))):
        return Without(family, value)
    return family
