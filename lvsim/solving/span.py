"""The values that the varied parameter may take."""

import math
from dataclasses import dataclass

import numpy as np

_WIDE_COUNT = 50  # a span of whole numbers from 0 to this or more is wide


@dataclass(frozen=True)
class Span:
    """The numbers from `low` to `high`, or only the `whole` ones.

    The search works on *positions*, which are the values' logarithms if the span is wide and
    positive, and else the values themselves. A wide count from 0 has log(1 + value).
    """

    low: float
    high: float
    whole: bool

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high >= 4 * self.low

    @property
    def _from_zero(self) -> bool:
        return self.whole and self.low == 0 and self.high >= _WIDE_COUNT

    def positions(self, values: list[float]) -> np.ndarray:
        if self._from_zero:
            return np.log1p(values)
        return np.log(values) if self.logarithmic else np.array(values, float)

    def value(self, position: float) -> float:
        if self._from_zero:
            position = np.expm1(position)
        value = np.exp(position) if self.logarithmic else position
        return float(np.clip(value, self.low, self.high))

    def slope(self, value: float) -> float:
        """How fast the value grows with its position."""
        return 1 + value if self._from_zero else value if self.logarithmic else 1

    def rounded(self, value: float, step: float) -> float:
        """A value near `value` that can be tried, with no more digits than `step` calls for."""
        if self.whole:
            return round(value)
        digits = 1 - math.floor(math.log10(step)) if step > 0 else 300
        return min(max(round(value, digits), self.low), self.high) + 0.0

    def scan(self, points: int) -> list[float]:
        """Evenly spread values, the two ends among them."""
        ends = self.positions([self.low, self.high])
        values = [self.value(at) for at in np.linspace(ends[0], ends[1], points)]
        return sorted({self.low, *map(self.rounded, values[1:-1], np.diff(values)), self.high})

    def size(self, value: float) -> float:
        """What a tolerance is a share of: `value`, unless it is near 0 or dwarfs the span."""
        width = self.high - self.low
        least = max(min(-self.low, self.high) / 5, width / 1e6 if 0 in (self.low, self.high) else 0)
        return min(max(abs(value), least), 5 * width)

    def passing(self, value: float, *, strictly: bool = False) -> float:
        """The least allowed value that is at least `value`, or strictly above it."""
        if not self.whole or math.isinf(value):
            return value
        # A whole number need not come back from its logarithm exactly.
        slack = 1e-9 * max(abs(value), 1)
        return math.ceil(value + (slack if strictly else -slack))
