"""A fitted data set: its estimates with their intervals, and the ways to examine it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.choice import criteria as selection
from lvsim.model.inference import coefficients, diagnostics
from lvsim.model.inference.estimands import Layout, Tables, check_level, layout
from lvsim.model.inference.estimators import Population, Terms, quantities, unit_terms
from lvsim.model.inference.sandwich import arm_influence, covariance
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.options import Options
from lvsim.model.propensity import Propensity
from lvsim.model.sample import Sample

if TYPE_CHECKING:
    from lvsim.model.inference.bootstrap import Bootstrap


class Estimates(NamedTuple):
    """Every estimand under every estimator, without the cost of a frame."""

    keys: tuple[tuple[Any, ...], ...]
    estimate: Array
    se: Array


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Tables):
    """The treatment model and one mixture per arm. Estimates are computed when first asked for."""

    options: Options
    sample: Sample
    population: Population
    treatment_model: Propensity
    arms: dict[Any, Mixture]
    rows: dict[Any, Array]  # each arm's row numbers
    shown: tuple[int, ...]  # versions reported per arm; more than are fitted only under `pooled`
    criteria: dict[Any, list[selection.Criteria]]  # per arm, when its versions were chosen

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.sample.labels

    @property
    def propensity(self) -> Array:
        """(n, J): each unit's probability of each treatment."""
        return self.treatment_model.prob.T

    def clusters(self, treatment: Any) -> int:
        """How many clusters the arm's rows lie in; without clusters, how many rows it has."""
        cluster, rows = self.sample.cluster, self.rows[treatment]
        return len(rows if cluster is None else np.unique(cluster[rows]))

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

    def _columns(self, plus: Array, minus: Array, level: float) -> dict[str, Array]:
        return self._interval(*self._estimate(plus, minus), level)

    def estimates(self, which: str = "consecutive") -> Estimates:
        keys, plus, minus = self._layout(which)
        return Estimates(keys, *self._estimate(plus, minus))

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The experts' coefficients, and the gate's for versions 1 and up, with intervals."""
        estimate = np.concatenate([coefficients.values(arm) for arm in self.arms.values()])
        se = np.concatenate(
            [
                coefficients.standard_errors(self.arms[label], self.sample.cluster, rows)
                for label, rows in self.rows.items()
            ]
        )
        columns = self._interval(estimate, se, check_level(level))
        return coefficients.describe(self.sample, self.arms).assign(**columns)

    def selection(self) -> pd.DataFrame:
        """AIC, BIC and ICL (lower is better) for each number of versions that was fitted."""
        return pd.DataFrame(
            {"treatment": label, **each._asdict(), "chosen": each.versions == mixture.versions}
            for label, mixture in self.arms.items()
            for each in self.criteria.get(label, [selection.criteria(mixture)])
        )

    def diagnostics(self) -> pd.DataFrame:
        """Per version: its share, how cleanly it separates, and how even its weights are."""
        return diagnostics.per_version(self)

    def balance(self) -> pd.DataFrame:
        """Each version's covariate means less the sample's, in SDs, before and after weighting."""
        return diagnostics.balance(self)

    @cached_property
    def warnings(self) -> list[str]:
        """In plain words, what a reader of the estimates should know."""
        return diagnostics.warnings(self)

    def bootstrap(
        self, resamples: int, *, seed: int = 0, workers: int | None = None, progress: bool = False
    ) -> "Bootstrap":
        """Refit on resamples of the rows, or of the clusters if there are any."""
        from lvsim.model.inference.bootstrap import bootstrap

        return bootstrap(self, resamples, seed, workers, progress)

    def test_versions(
        self,
        resamples: int = 99,
        *,
        seed: int = 0,
        workers: int | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Parametric-bootstrap likelihood-ratio tests of k versions against k + 1, per arm."""
        from lvsim.model.inference.likelihood_ratio import compare_versions

        return compare_versions(self, resamples, seed, workers, progress)

    def __repr__(self) -> str:
        versions = {label: mixture.versions for label, mixture in self.arms.items()}
        return f"<Fit {self.options.base}: {len(self.sample.outcome)} rows, versions {versions}>"

    def __str__(self) -> str:
        return diagnostics.summary(self)
