"""Any family whose outcome may be known only to lie beyond a value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lvsim.families.contract import Array, Family


@dataclass(frozen=True, repr=False)
class Censored(Family):
    """The outcome of `base`, cut off at a `floor` or a `ceiling`, or a time up to a `horizon`.

    The mean is that of the outcome once it is cut off. `cdf` is that of `base`.
    """

    base: Family
    floor: float | None = None
    ceiling: float | None = None
    horizon: float | None = None

    def __post_init__(self) -> None:
        for trait in ("link", "shapes", "discrete", "location_scale", "support"):
            object.__setattr__(self, trait, getattr(self.base, trait))
        object.__setattr__(self, "compiled", self.base.compiled_tail)

    @property
    def name(self) -> str:
        return self.base.name

    def sides(self, y: Array, event: Array | None = None) -> Array:
        """1 where the outcome is `y` or more, -1 where it is `y` or less, and 0 where it is `y`."""
        if event is not None:
            return 1.0 - event
        low = -np.inf if self.floor is None else self.floor
        return 1.0 * (y >= (np.inf if self.ceiling is None else self.ceiling)) - (y <= low)

    def log_density(self, y: Any, eta: Any, *shape: Any, side: Any = None) -> Any:
        """The plain twin of the formula that `model/mixture/likelihood.py` compiles."""
        side = self.sides(y) if side is None else side
        result = self.base.log_density(y, eta, *shape)
        y, eta, side, *shapes = np.broadcast_arrays(y, eta, side, *shape)
        cut = side != 0
        own = (each[cut] for each in (y, eta, *shapes))
        result[cut] = self.base.log_tail(*own, side=side[cut])
        return result

    def mean(self, eta: Array, *shape: Any) -> Array:
        base, top = self.base, self.horizon or self.ceiling
        mean = base.mean(eta, *shape) if top is None else top - base.shortfall(top, eta, *shape)
        return mean if self.floor is None else mean + base.shortfall(self.floor, eta, *shape)

    def draw(self, rng: np.random.Generator, eta: Array, *shape: Any) -> Array:
        """A time is drawn whole, since the end of its follow-up is no part of the family."""
        drawn = self.base.draw(rng, eta, *shape)
        return drawn if self.horizon else np.clip(drawn, self.floor, self.ceiling)

    def cdf(self, y: Array, eta: Array, *shape: Any) -> Array:
        return self.base.cdf(y, eta, *shape)

    def working(self, y: Array, **given: Any) -> Array:
        return self.base.working(y, **given)


def censored(
    family: Family, floor: float | None, ceiling: float | None, horizon: float | None
) -> Family:
    """The family itself, if nothing cuts it off."""
    uncut = floor is None and ceiling is None and horizon is None
    return family if uncut else Censored(family, floor, ceiling, horizon)
