"""What noisy values of a measure say about where it crosses its target.

A value is *surely* below or above the target if it lies three standard errors away. The nearest
sure values on either side bracket the crossing, which assumes only that the measure is monotone.
Within the bracket a smoothing spline gives the crossing, and a narrower interval.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

Z_95 = 1.959963984540054
_SURE = 3.0  # standard errors between a value and the target
_TURN = 4.0  # standard errors between two values; more, because every pair is compared
_GRID = 501
_WINDOW = 1.5  # the spline sees this many widths of the bracket on each side of its middle
# How much the slope may change across the bracket, as a share of itself. The data choose one.
_BENDS = (0.6, 1.2, 2.4, 4.8, 9.6)

Bracket = tuple[int, int]


class Crossing(NamedTuple):
    """Where the measure meets the target, with 95% limits, and the size of its slope there.

    `error` is the standard error of `at`. It is None while no point lies inside the bracket, and
    the limits are then the bracket's own.
    """

    at: float
    lower: float
    upper: float
    slope: float
    error: float | None


@dataclass(frozen=True)
class MeasureCurve:
    """Independent estimates of a measure, from `count` replications at each rising position."""

    at: np.ndarray
    count: np.ndarray
    measure: np.ndarray
    mcse: np.ndarray
    target: float

    @cached_property
    def variance(self) -> float:
        """The variance that one replication has near the target."""
        distance, variances = np.abs(self._excess), self.mcse**2 * self.count
        near = distance <= _SURE * self.mcse
        near[np.argsort(distance)[:2]] = True
        median = np.quantile(variances[near], 0.5, weights=self.count[near], method="inverted_cdf")
        # A measure with a binomial variance is a share, whose variance at the target is known.
        binomial = self.measure * (1 - self.measure)
        is_share = ((0.4 * binomial <= variances) & (variances <= 2.5 * binomial)).all()
        return max(float(median), self.target * (1 - self.target) * bool(is_share))

    @cached_property
    def error(self) -> np.ndarray:
        """The standard errors, from the variance near the target unless a point's is far larger.

        A point's own error would mislead: it moves with the estimate, and is 0 for a share of 0.
        """
        usual = np.sqrt(self.variance / self.count)
        rounding = 1e-12 * np.abs(self.measure)
        return np.where(self.mcse**2 > 2 * usual**2, self.mcse, usual) + rounding

    @cached_property
    def side(self) -> np.ndarray:
        """-1 where the measure is surely below the target, 1 where surely above, and else 0."""
        return np.sign(self._excess) * (np.abs(self._excess) > _SURE * self.error)

    def turns(self) -> bool:
        """Whether the measure surely rises somewhere and surely falls somewhere else."""
        change = np.triu(self.measure - self.measure[:, None])
        noise = _TURN * np.hypot(self.error, self.error[:, None])
        return bool((change > noise).any() and (change < -noise).any())

    def nearest(self) -> np.ndarray:
        """Whether each point may be the one that comes nearest to the target."""
        distance = np.abs(self._excess)
        return distance - _SURE * self.error <= (distance + _SURE * self.error).min()

    def brackets(self) -> list[Bracket]:
        """The pairs of points between which the measure crosses the target.

        If all sure points lie on one side, an end of the range that is not sure closes a bracket.
        """
        sure = np.flatnonzero(self.side).tolist()
        changes = np.flatnonzero(np.diff(self.side[sure]))
        if len(changes) or not sure:
            return [(sure[change], sure[change + 1]) for change in changes]
        ends = [(0, sure[0]), (sure[-1], len(self.at) - 1)]
        open_ends = [(first, last) for first, last in ends if first < last]
        return open_ends if len(open_ends) == 1 else []

    def crossing(self, first: int, last: int) -> Crossing:
        """Where the measure meets the target in a bracket."""
        rising = self._excess * (self.side[last] or -self.side[first])
        rise = max(np.ptp(rising[first : last + 1]), self.error[first : last + 1].min())
        grid = np.linspace(self.at[first], self.at[last], _GRID)
        width = np.ptp(grid)
        if last - first == 1:
            smooth = isotonic_regression(rising, weights=self.count).x
            middle = np.argmin(np.abs(PchipInterpolator(self.at, smooth)(grid)))
            return Crossing(grid[middle], grid[0], grid[-1], rise / width, None)
        at = (self.at - grid.mean()) / width
        near = np.abs(at) <= _WINDOW
        curve, error = _spline(at[near], rising[near] / rise, self.error[near] / rise)
        # The interval reaches out from the estimate until a test would reject the target.
        middle = np.argmin(np.abs(isotonic_regression(curve).x))
        rejected = np.flatnonzero(np.abs(curve) > Z_95 * error)
        lower = rejected[(rejected <= middle) & (curve[rejected] < 0)].max(initial=0)
        upper = rejected[(rejected >= middle) & (curve[rejected] > 0)].min(initial=_GRID - 1)
        return Crossing(grid[middle], grid[lower], grid[upper], rise / width, error[middle] * width)

    @property
    def _excess(self) -> np.ndarray:
        return self.measure - self.target


def _spline(at: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """A cubic smoothing spline from -1/2 to 1/2, and its standard errors.

    It is the posterior of a straight line plus an integrated Brownian motion, so its errors
    include the doubt about how the curve bends between the points.
    """

    def prior(a: np.ndarray, b: np.ndarray, bend: float) -> np.ndarray:
        low, high = np.minimum(a, b) + _WINDOW, np.maximum(a, b) + _WINDOW
        return 100 * (1 + a * b) + bend**2 * low**2 * (3 * high - low) / 6

    def covariance(bend: float) -> np.ndarray:
        return prior(at[:, None], at, bend) + np.diag(errors**2 + 1e-10)

    def deviance(bend: float) -> float:
        matrix = covariance(bend)
        return np.linalg.slogdet(matrix)[1] + values @ np.linalg.solve(matrix, values)

    bend, grid = min(_BENDS, key=deviance), np.linspace(-0.5, 0.5, _GRID)
    across = prior(at[:, None], grid, bend)
    weights = np.linalg.solve(covariance(bend), across)
    variance = prior(grid, grid, bend) - np.sum(weights * across, axis=0)
    return values @ weights, np.sqrt(np.maximum(variance, 0))
