"""From some means of the arms and their covariance to differences and ratios with intervals."""

from typing import Any

import numpy as np

from lvsim.errors import InputError
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.balancing import Balancing, Precision, freedom_between
from lvsim.model.inference.variance import Sampling
from lvsim.model.parallel import cached_property
from lvsim.model.plan import CausalModel

Columns = dict[str, Array]


class Estimated:
    """`values` holds so many means of each arm as `sizes` says, and then a zero."""

    model: CausalModel
    sampling: Sampling
    values: Array
    sizes: list[int]
    covariance: Any  # of `values`
    precisions: Any  # each arm's `Precision`, or None if the sampling alone sets the freedom

    @cached_property
    def _arm_of(self) -> Array:
        return np.repeat(np.arange(len(self.sizes) + 1), [*self.sizes, 1])

    @cached_property
    def eventless(self) -> dict[int, float]:
        """The arms whose outcomes are all alike, each with how far the other outcomes lie off."""
        y, found = self.model.outcome, {}
        for index, rows in enumerate(self.model.rows.values()):
            value = y[rows[0]]
            if value == y[rows[-1]] and np.all(y[rows] == value) and np.any(y != value):
                found[index] = float(y[y != value].mean() - value)
        return found

    def precision_of(self, index: int, balancing: Balancing) -> Precision:
        """Of an arm's weighted mean. A survey's strata keep the variance of its design."""
        sample, (cluster, _, stratum) = self.model.sample, self.sampling
        if cluster is None or stratum is not None:
            return balancing.by_rows()
        own = sample.arm == index
        elsewhere = np.bincount(cluster[~own], minlength=cluster.max() + 1) > 0
        found = balancing.by_clusters(cluster[own], elsewhere)
        # The sampling makes a correction of its own, which this one replaces.
        return found._replace(scale=found.scale / np.sqrt(1 + 1 / self.sampling.freedom))

    def freedom(self, plus: Array, minus: Array) -> Array | float:
        """The degrees of freedom of each of `errors`."""
        if self.precisions is None or self.sampling.stratum is not None:
            return self.sampling.freedom
        each, shared = [*self.precisions, None], self.sampling.cluster is not None
        pairs = list(zip(self._arm_of[plus].tolist(), self._arm_of[minus].tolist(), strict=True))
        found = {(a, b): freedom_between(each[a], each[b], shared) for a, b in set(pairs)}
        return np.fmin([found[pair] for pair in pairs], self.sampling.freedom)

    def estimate(self, plus: Array, minus: Array, ratio: bool) -> Array:
        """`values[plus]` less `values[minus]`, or their ratio."""
        above, below = self.values[plus], self.values[minus]
        if not ratio:
            return above - below
        places = np.concatenate((plus, minus))
        means = self.values[places][~np.isin(self._arm_of[places], list(self.eventless))]
        if np.any(means <= 0) or np.any(self.values[places] < 0):
            raise InputError(
                "A ratio needs positive means, and one of these is "
                f"{np.nanmin(self.values[places]):.3g}. Use scale='difference'."
            )
        with np.errstate(all="ignore"):
            return above / below

    def errors(self, plus: Array, minus: Array, ratio: bool, spread: Array) -> Array:
        """Of `estimate` under the covariance `spread`; for a ratio, those of its logarithm."""
        a, b = (1 / self.values[plus], 1 / self.values[minus]) if ratio else (1.0, 1.0)
        variance = a * a * spread[plus, plus] + b * b * spread[minus, minus]
        return np.sqrt(np.maximum(variance - 2 * a * b * spread[plus, minus], 0))

    def interval(self, estimate: Array, se: Array, level: float, freedom: Any = None) -> Columns:
        reach = self.sampling.quantile(level, freedom) * se
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - reach,
            "upper": estimate + reach,
        }

    @np.errstate(all="ignore")
    def sandwich(self, plus: Array, minus: Array, level: float, ratio: bool = False) -> Columns:
        """The columns of `estimate` with its interval."""
        estimate, freedom = self.estimate(plus, minus, ratio), self.freedom(plus, minus)
        se = self.errors(plus, minus, ratio, self.covariance)
        # A ratio's interval is made on the log scale, where the delta method holds better.
        columns = self.interval(np.log(estimate) if ratio else estimate, se, level, freedom)
        if ratio:
            columns = {name: np.exp(each) for name, each in columns.items()} | {"se": se * estimate}
        return self.with_unseen_events(columns, plus, minus, level, ratio)

    def with_unseen_events(
        self, columns: Columns, plus: Array, minus: Array, level: float, ratio: bool
    ) -> Columns:
        """The intervals, widened for the events that an arm without any may have missed.

        Such an arm's risk has Clopper and Pearson's limit. It joins the rest of the interval as in
        Newcombe's method for a difference.
        """
        if not self.eventless:
            return columns
        sample, room = self.model.sample, np.zeros(len(self.sizes) + 1)
        for index, step in self.eventless.items():
            weights = self.model.population.design.weights[own := sample.arm == index]
            if sample.cluster is not None:
                weights = np.bincount(sample.cluster[own], weights)
            room[index] = step * (1 - ((1 - level) / 2) ** (weights @ weights / weights.sum() ** 2))
        above, below = room[self._arm_of[plus]], room[self._arm_of[minus]]
        estimate, lower, upper = (columns[name] for name in ("estimate", "lower", "upper"))
        if not ratio:
            down = np.hypot(np.minimum(above, 0), np.maximum(below, 0))
            up = np.hypot(np.maximum(above, 0), np.minimum(below, 0))
            lower, upper = (
                estimate - np.hypot(estimate - lower, down),
                estimate + np.hypot(upper - estimate, up),
            )
            return columns | {"lower": lower, "upper": upper}
        # A mean of 0 has no logarithm, so each mean goes to the end of its own interval.
        reach = self.sampling.quantile(level) * np.sqrt(self.covariance.diagonal())
        with np.errstate(all="ignore"):
            factor, moved = (
                np.exp(np.where(room[self._arm_of], 0, reach / self.values)),
                room[self._arm_of],
            )
            low = self.values / factor + np.minimum(moved, 0)
            high = self.values * factor + np.maximum(moved, 0)
            wide = {"lower": low[plus] / high[minus], "upper": high[plus] / low[minus]}
        touched = (above != 0) | (below != 0)
        return columns | {name: np.where(touched, wide[name], columns[name]) for name in wide}
