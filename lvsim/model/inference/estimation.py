"""A model's estimates for one target population, each with its influence and its sandwich."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.estimands import check_ratio
from lvsim.model.inference.estimators import Terms, target_of, unit_terms
from lvsim.model.inference.sandwich import arm_influence
from lvsim.model.inference.variance import Influence, Sampling
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.parallel import cached_property, each_arm
from lvsim.model.plan import CausalModel

Columns = dict[str, Array]


class Estimation:
    """The target is everyone whom the sample stands for, each counted by any `tilt` of theirs.

    `values` holds all arms' quantities in a row, and then a zero. The dicts go by the arm's label.
    """

    def __init__(self, model: CausalModel, tilt: Array | None = None) -> None:
        self.model, self.target = model, target_of(model.population, tilt)
        sample, self.sampling = model.sample, Sampling(model.sample.cluster)

        def of_arm(index: int) -> Terms:
            label, chance = sample.labels[index], model.treatment_model.prob[index]
            fit, rows = model.arms[label], model.rows[label]
            return unit_terms(fit, self.target, rows, sample.outcome, chance)

        terms = each_arm(of_arm, range(len(model.arms)), len(sample.arm), model.options)
        self.terms = dict(zip(model.arms, terms, strict=True))
        self.quantities = [each.sums.values for each in terms]
        self.values = np.concatenate((*self.quantities, (0.0,)))

    def influence(self, label: Any, fit: ArmFit | None = None) -> Influence:
        """On one arm's quantities, under its own fit or under one with another curvature."""
        fit = fit or self.model.arms[label]
        with np.errstate(all="ignore"):
            return arm_influence(fit, self.target, self.model.treatment_model, self.terms[label])

    @cached_property
    def influences(self) -> dict[Any, Influence]:
        """For the arms that have what standard errors need."""
        model = self.model
        found = each_arm(self.influence, model.with_errors, len(model.sample.arm), model.options)
        return dict(zip(model.with_errors, found, strict=True))

    def covariance_of(self, parts: Mapping[Any, Influence], sampling: Sampling) -> Array:
        """Of `values`, from some arms' influences. It is NaN for the other arms."""
        result = np.zeros((len(self.values),) * 2)
        result[:-1, :-1] = np.nan
        places: Any = np.s_[:-1, :-1]
        if len(parts) < len(self.terms):
            sizes = list(map(len, self.quantities))
            known = np.flatnonzero(np.repeat([label in parts for label in self.terms], sizes))
            places = np.ix_(known, known)
        if parts:
            with np.errstate(all="ignore"):
                result[places] = sampling.covariance(list(parts.values()))
        return result

    @cached_property
    def covariance(self) -> Array:
        return self.covariance_of(self.influences, self.sampling)

    def estimate(self, plus: Array, minus: Array, ratio: bool) -> Array:
        """`values[plus]` less `values[minus]`, or their ratio."""
        above, below = self.values[plus], self.values[minus]
        if ratio:
            check_ratio(np.concatenate((above, below)))
        return above / below if ratio else above - below

    def errors(self, plus: Array, minus: Array, ratio: bool, spread: Array) -> Array:
        """Of `estimate` under the covariance `spread`; for a ratio, those of its logarithm."""
        a, b = (1 / self.values[plus], 1 / self.values[minus]) if ratio else (1.0, 1.0)
        variance = a * a * spread[plus, plus] + b * b * spread[minus, minus]
        return np.sqrt(np.maximum(variance - 2 * a * b * spread[plus, minus], 0))

    def interval(self, estimate: Array, se: Array, level: float) -> Columns:
        reach = self.sampling.quantile(level) * se
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - reach,
            "upper": estimate + reach,
        }

    @np.errstate(all="ignore")
    def sandwich(self, plus: Array, minus: Array, level: float, ratio: bool = False) -> Columns:
        """The columns of `estimate` with its interval."""
        estimate = self.estimate(plus, minus, ratio)
        se = self.errors(plus, minus, ratio, self.covariance)
        if not ratio:
            return self.interval(estimate, se, level)
        # The interval is made on the log scale, where the delta method holds better.
        logs = self.interval(np.log(estimate), se, level)
        return {name: np.exp(column) for name, column in logs.items()} | {"se": se * estimate}
