"""Fitted models with their estimates and sandwich intervals, computed when first asked for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.algorithm import Models
from lvsim.model.cached import cached_property
from lvsim.model.inference.estimands import Layout, Tables, check_ratio, layout
from lvsim.model.inference.estimators import Terms, unit_terms
from lvsim.model.inference.sandwich import Influence, arm_influence, covariance
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.threads import each_arm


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
        arms = list(zip(self.arms.values(), self.rows.values(), prob, strict=True))

        def of_arm(arm: tuple[Mixture, Array, Array]) -> Terms:
            return unit_terms(arm[0], self.population, arm[1], outcome, arm[2])

        return each_arm(of_arm, arms, len(outcome), self.options)

    @cached_property
    def quantities(self) -> list[Array]:
        """Per arm, its estimates as `Quantities` lays them out."""
        return [terms.sums.values for terms in self.terms]

    @cached_property
    def doubts(self) -> dict[Any, str]:
        """The arms whose intervals rest on the posterior, each with the reason."""
        return {}

    def has_errors(self, label: Any) -> bool:
        """Whether the arm's fit has what standard errors need."""
        return self.arms[label].standardized.curvature is not None and self.clusters(label) > 1

    def _influence(self, label: Any, mixture: Mixture | None = None) -> Influence:
        mixture, terms = mixture or self.arms[label], self.terms[self.labels.index(label)]
        with np.errstate(all="ignore"):
            return arm_influence(mixture, self.population, self.treatment_model, terms)

    @cached_property
    def _influences(self) -> dict[Any, Influence]:
        known, rows = list(filter(self.has_errors, self.labels)), len(self.sample.arm)
        _ = self.terms  # once, before the threads all ask for them
        found = each_arm(self._influence, known, rows, self.options)
        return dict(zip(known, found, strict=True))

    def _covariance_of(self, parts: dict[Any, Influence], cluster: Array | None) -> Array:
        """Of all arms' quantities and the zero that follows them; NaN for arms without a part."""
        sizes = [len(values) for values in self.quantities]
        result = np.full((sum(sizes) + 1,) * 2, np.nan)
        result[-1] = result[:, -1] = 0
        places: Any = np.s_[:-1, :-1]
        if len(parts) < len(sizes):
            known = np.flatnonzero(np.repeat([label in parts for label in self.labels], sizes))
            places = np.ix_(known, known)
        if parts:
            with np.errstate(all="ignore"):
                result[places] = covariance(list(parts.values()), cluster)
        return result

    @cached_property
    def _covariance(self) -> Array:
        return self._covariance_of(self._influences, self.sample.cluster)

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
        return self._sandwich(plus, minus, level, ratio)

    def _sandwich(self, plus: Array, minus: Array, level: float, ratio: bool) -> dict[str, Array]:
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

    @cached_property
    def _known_columns(self) -> dict[tuple[str, float], dict[str, Array]]:
        return {}

    def _all_columns(self, which: str, level: float) -> dict[str, Array]:
        """A study asks twice, for the estimates and for their limits."""
        _, plus, minus = self._layout(which)
        if (which, level) not in self._known_columns:
            self._known_columns[which, level] = self._columns(plus, minus, level)
        return self._known_columns[which, level]

    def estimates(self, which: str = "consecutive") -> Estimates:
        """Every estimand under every estimator, with "all" contrasts or "consecutive" ones."""
        columns = self._all_columns(which, 0.95)
        return Estimates(self._layout(which).keys, columns["estimate"].copy(), columns["se"].copy())

    def limits(self, which: str = "consecutive", level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper limits of the intervals of `estimates(which)`."""
        columns = self._all_columns(which, level)
        return columns["lower"].copy(), columns["upper"].copy()
