"""Fitted models with their estimates and sandwich intervals, computed when first asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.algorithm import Models
from lvsim.model.inference.estimands import Layout, Tables, check_ratio, layout
from lvsim.model.inference.estimators import Terms, quantities, unit_terms
from lvsim.model.inference.sandwich import arm_influence, covariance


class Estimates(NamedTuple):
    """Every estimand under every estimator, without the cost of a frame."""

    keys: tuple[tuple[Any, ...], ...]
    estimate: Array
    se: Array


@dataclass(frozen=True, repr=False, eq=False)
class Estimation(Models, Tables):
    """The part of a `Fit` that its diagnostics and its resamples need."""

    @cached_property
    def terms(self) -> list[Terms]:
        """Per arm, the means, gate probabilities and weights that the estimators average."""
        outcome, prob = self.sample.outcome, self.treatment_model.prob
        with np.errstate(all="ignore"):
            return [
                unit_terms(self.arms[label], self.population, rows, outcome[rows], prob[arm, rows])
                for arm, (label, rows) in enumerate(self.rows.items())
            ]

    @cached_property
    def quantities(self) -> list[Array]:
        with np.errstate(all="ignore"):
            return [quantities(terms) for terms in self.terms]

    @cached_property
    def _covariance(self) -> Array:
        """Of all arms' quantities and the zero that follows them."""
        sizes = [len(values) for values in self.quantities]
        result = np.full((sum(sizes) + 1,) * 2, np.nan)
        result[-1] = result[:, -1] = 0
        known = [
            mixture.standardized.curvature is not None and self.clusters(label) > 1
            for label, mixture in self.arms.items()
        ]
        with np.errstate(all="ignore"):
            parts = [
                arm_influence(
                    self.arms[label],
                    self.population,
                    self.treatment_model,
                    arm,
                    self.rows[label],
                    self.terms[arm],
                    self.quantities[arm],
                )
                for arm, label in enumerate(self.labels)
                if known[arm]
            ]
            if parts:
                places = np.flatnonzero(np.repeat(known, sizes))
                result[np.ix_(places, places)] = covariance(parts, self.sample.cluster)
        return result

    def _layout(self, which: str) -> Layout:
        fitted = tuple(mixture.versions for mixture in self.arms.values())
        return layout(self.labels, fitted, self.shown, which)

    def _estimate(self, plus: Array, minus: Array) -> tuple[Array, Array]:
        values, spread = np.concatenate((*self.quantities, [0.0])), self._covariance
        with np.errstate(all="ignore"):
            variance = spread[plus, plus] + spread[minus, minus] - 2 * spread[plus, minus]
            return values[plus] - values[minus], np.sqrt(np.maximum(variance, 0))

    def _interval(self, estimate: Array, se: Array, level: float) -> dict[str, Array]:
        tail, cluster = (1 + level) / 2, self.sample.cluster
        width = special.ndtri(tail) if cluster is None else special.stdtrit(cluster.max(), tail)
        lower, upper = estimate - width * se, estimate + width * se
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def _columns(
        self, plus: Array, minus: Array, level: float, ratio: bool = False
    ) -> dict[str, Array]:
        if not ratio:
            return self._interval(*self._estimate(plus, minus), level)
        # The interval is made on the log scale, where the delta method holds better.
        values, spread = np.concatenate((*self.quantities, [0.0])), self._covariance
        above, below = values[plus], values[minus]
        check_ratio(np.concatenate((above, below)))
        variance = spread[plus, plus] / above**2 + spread[minus, minus] / below**2
        error = np.sqrt(np.maximum(variance - 2 * spread[plus, minus] / (above * below), 0))
        logs = self._interval(np.log(above / below), error, level)
        return {name: np.exp(column) for name, column in logs.items()} | {
            "se": error * above / below
        }

    def estimates(self, which: str = "consecutive") -> Estimates:
        """Every estimand under every estimator, with "all" contrasts or "consecutive" ones."""
        keys, plus, minus = self._layout(which)
        return Estimates(keys, *self._estimate(plus, minus))

    def limits(self, which: str = "consecutive", level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper limits of the intervals of `estimates(which)`."""
        columns = self._columns(*self._layout(which)[1:], level)
        return columns["lower"], columns["upper"]
