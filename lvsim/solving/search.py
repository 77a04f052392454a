"""The search for one answer: which values to try next, how often, and when to stop.

It knows nothing of studies. It asks for replications at some values, is told the measure there,
and uses no chance of its own, so the same measures always lead it the same way.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from lvsim.solving.curve import Z_95, Bracket, Crossing, MeasureCurve
from lvsim.solving.span import Span

LEAST_BUDGET = 200
_FEWEST = 10  # replications at one value in one round
_MOST_ROUNDS = 40
# A round tries the estimate, and a flank on each side of it that shows the slope.
_FLANK_SHARE = 0.2  # of the round's replications
_FLANK_ERRORS = 4.5  # how many of its own standard errors a flank should lie from the target
# Where to try between a value without the measure and one with it, as shares of the way
_TOWARDS_THE_EDGE = (0.04, 0.2, 0.6)


class Measured(NamedTuple):
    """The measure at one value, over its first `replications` but for those that `failed`."""

    replications: int
    measure: float
    mcse: float
    failed: int = 0


class Answer(NamedTuple):
    """How a search ended. `crossing` is `value` before it is rounded up to a whole number."""

    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    status: str = "failed"
    crossing: float = math.nan


@dataclass
class CrossingSearch:
    """Call `next_round`, put what it asks for into `tried`, and repeat until it asks for nothing.

    It stops when the interval reaches at most `tolerance` times the answer to each side, or when
    it has spent `budget` replications.
    """

    span: Span
    target: float
    tolerance: float
    budget: int
    tried: dict[float, Measured] = field(default_factory=dict)
    rounds: int = 0

    @property
    def spent(self) -> int:
        return sum(each.replications for each in self.tried.values())

    @property
    def usable(self) -> list[float]:
        """The tried values at which the measure and its error exist, in rising order."""
        return sorted(value for value, each in self.tried.items() if np.isfinite(each).all())

    def curve(self) -> MeasureCurve:
        """The measure at the usable values."""
        run, measure, mcse, failed = np.array([self.tried[value] for value in self.usable]).T
        count = run - failed
        return MeasureCurve(self.span.positions(self.usable), count, measure, mcse, self.target)

    def next_round(self) -> dict[float, int]:
        """The values to try, each with the number of replications that it should have in all."""
        self.rounds += 1
        if not self.tried:
            return dict.fromkeys(self.span.scan(9 if self.budget >= 1000 else 5), self._first_count)
        left = self.budget - self.spent
        if left < 3 * _FEWEST or self.rounds > _MOST_ROUNDS:
            return {}
        if unseen := self.unseen():
            values = unseen[: left // _FEWEST]
            return dict.fromkeys(values, min(self._first_count, left // len(values)))
        if len(self.usable) < 2:
            return {}
        curve = self.curve()
        brackets = curve.brackets()
        counts = Counter({value: each.replications for value, each in self.tried.items()})
        if brackets:
            more = self._narrow(curve, brackets[0], left) if len(brackets) == 1 else {}
        else:
            unsure = [self.usable[at] for at in np.flatnonzero(curve.side == 0)]
            more = {value: min(2 * counts[value], left // len(unsure)) for value in unsure}
        return {value: counts[value] + count for value, count in more.items() if count}

    def answer(self) -> Answer:
        """What the values tried so far show."""
        if len(self.usable) < 2:
            return Answer()
        curve, span = self.curve(), self.span
        brackets = curve.brackets()
        if len(brackets) > 1:
            ends = self.usable[brackets[0][0]], self.usable[brackets[-1][1]]
            return Answer(math.nan, *ends, "not monotone")
        if not brackets:
            doubt = "out of range" if curve.side.all() and not self.unseen() else "undecided"
            return Answer(status="not monotone" if curve.turns() else doubt)
        found = curve.crossing(*brackets[0])
        at, lower, upper = map(span.value, found[:3])
        # An end of the span that is not sure sets no limit.
        lower = -math.inf if found.lower == curve.at[0] and not curve.side[0] else lower
        upper = math.inf if found.upper == curve.at[-1] and not curve.side[-1] else upper
        upper = span.passing(upper)
        lower = min(span.passing(lower, strictly=True), upper)
        status = "solved" if self._imprecision(found) <= 1 else "imprecise"
        status = "not monotone" if curve.turns() else status
        return Answer(max(span.passing(at), lower), lower, upper, status, at)

    def unseen(self) -> list[float]:
        """Values to try where a crossing could hide beside a value at which the method fails."""
        promising = usable = self.usable
        if 1 < len(usable) < len(self.tried):
            curve = self.curve()
            if {-1, 1} <= set(curve.side):
                return []
            promising = list(compress(usable, curve.nearest()))
        values, span = set(), self.span
        for pair in pairwise(sorted(self.tried)):
            lost, found = sorted(pair, key=usable.__contains__)
            close = self.tolerance * span.size(found)
            if lost not in usable and found in promising and abs(found - lost) > close:
                start, end = span.positions([lost, found])
                between = (span.value(start + share * (end - start)) for share in _TOWARDS_THE_EDGE)
                values |= {span.rounded(value, abs(value - lost)) for value in between}
        return sorted(values - self.tried.keys())

    @property
    def _first_count(self) -> int:
        return min(max(self.budget // 40, 2 * _FEWEST), 200)

    def _narrow(self, curve: MeasureCurve, bracket: Bracket, left: int) -> dict[float, int]:
        """The further replications that will narrow the interval, by value."""
        found = curve.crossing(*bracket)
        imprecision = self._imprecision(found)
        if imprecision <= 1:
            return {}
        first, last = bracket
        inside = curve.count[first : last + 1][curve.side[first : last + 1] == 0].sum()
        growth = np.clip(1.15 * min(imprecision, 2) ** 2 - 1, 0.4, 3)
        size = max(int(growth * inside), 3 * self._first_count)
        size = left if size > 0.7 * left else size
        flank = max(int(_FLANK_SHARE * size), _FEWEST)

        low, high = curve.at[first], curve.at[last]
        at, width = found.at, high - low
        if found.error is None:
            # The estimate is a rough guess, so the round must shrink the bracket even if it is off.
            at = np.clip(at, low + width / 10, high - width / 10)
        reach = _FLANK_ERRORS * math.sqrt(curve.variance / flank) / found.slope
        reach = np.clip(reach, width / (8 if found.error is None else 50), width / 2)
        below, centre, above = (self.span.value(at + side * reach) for side in (-1, 0, 1))
        if self.span.whole:
            below, above = math.floor(below), math.ceil(above)
        # Beyond the usable values the method fails, and a flank there would show nothing.
        below, above = max(below, self.usable[0]), min(above, self.usable[-1])
        more: dict[float, int] = Counter()
        for value, count in ((below, flank), (centre, size - 2 * flank), (above, flank)):
            more[self.span.rounded(value, (above - below) / 4)] += count
        return more

    def _imprecision(self, found: Crossing) -> float:
        """Half the interval's width, over what the tolerance allows."""
        span = self.span
        at, lower, upper = map(span.value, found[:3])
        allowed = self.tolerance * span.size(at)
        # An end of the span can cut the interval short, so the standard error must be small too.
        reach = Z_95 * (found.error or 0) * span.slope(at)
        if span.whole and span.passing(lower, strictly=True) >= span.passing(upper) and reach < 0.5:
            return 0
        if span.whole and allowed < 1:
            allowed *= 0.6  # a small whole number is out of tolerance if it is off by one
        return max((upper - lower) / 2, reach) / allowed
