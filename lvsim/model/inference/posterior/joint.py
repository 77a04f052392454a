"""Joint draws of all arms' estimates.

The posterior is that of an arm's mixture, given the sample's covariates and independent rows. What
it leaves out comes from the sandwich: the sampling of the covariates, a spike's logit, the noise
that weights add to the g-formula, any arm that was not sampled, and the effect of clusters.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference import coefficients
from lvsim.model.inference.estimands import check_ratio
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.posterior.chains import Effort, Workers, run_chains
from lvsim.model.inference.posterior.draws import ArmDraws, describe_draws
from lvsim.model.inference.sandwich import Influence, covariance
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.options import ESTIMATORS
from lvsim.model.seeds import Rng, Seed, child, generator

_CHAINS, _NOISE, _SHARES = range(3)  # the random streams


class Drawn(NamedTuple):
    """Draws of some estimands, and how much the clusters widen each."""

    draws: Array  # (N, E); logarithms if they are ratios
    widening: Array  # (E,)
    clusters: int = 0
    ratio: bool = False

    def values(self, further: float = 1.0) -> Array:
        """The draws, moved away from their median as the clusters ask, and by `further`."""
        draws = self.draws
        if self.clusters and draws.size:
            middle = np.median(draws, axis=0)
            draws = middle + further * self.widening * (draws - middle)
        with np.errstate(over="ignore"):
            return np.exp(draws) if self.ratio else draws

    def limits(self, level: float) -> Array:
        """(2, E): equal-tailed intervals, which allow for few clusters as Student's t would."""
        tail = (1 + level) / 2
        further = special.stdtrit(max(self.clusters - 1, 1), tail) / special.ndtri(tail)
        with np.errstate(invalid="ignore"):
            return np.quantile(self.values(further), (1 - tail, tail), axis=0).reshape(2, -1)


def with_fields(fit: Estimation, **changes: Any) -> Estimation:
    """The fit with sandwich intervals alone, and with some fields changed."""
    return Estimation(
        **{each.name: getattr(fit, each.name) for each in fields(Estimation)} | changes
    )


def _under_gformula(size: int) -> Array:
    """For each of an arm's `size` quantities, the place of the same one under the g-formula."""
    psi, weighted, delivered = Quantities.of(np.arange(size))
    own = [ESTIMATORS.index("gformula")] * len(ESTIMATORS)
    return Quantities(psi[own], weighted[own], delivered).stacked()


def _held_fixed(mixture: Mixture) -> Mixture:
    """The mixture as the sandwich would see it if θ were known."""
    fit = mixture.standardized
    assert fit.curvature is not None
    inverse, singular = map(np.zeros_like, fit.curvature[:2])
    curvature = fit.curvature._replace(inverse=inverse, singular=singular)
    return replace(mixture, standardized=fit._replace(curvature=curvature))


def _normal_draws(spread: Array, count: int, rng: Rng) -> Array:
    """(count, Q) draws about zero. They are NaN for a quantity whose variance is not finite."""
    scale = np.sqrt(np.where(np.isfinite(spread.diagonal()), spread.diagonal(), np.nan))
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(spread / scale / scale[:, None], posinf=0, neginf=0)
    values, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
    return rng.standard_normal((count, len(scale))) @ root * scale


def _ratio_of(clustered: Array, plain: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(plain == 0, 1.0, np.maximum(clustered / plain, 1))


@dataclass(frozen=True, repr=False, eq=False)
class Joint:
    """The posterior's draws for some of the arms of `fit`."""

    fit: Estimation
    arms: dict[Any, ArmDraws]
    count: int  # of draws
    seed: Seed

    @cached_property
    def _clusters(self) -> int:
        cluster = self.fit.sample.cluster
        return 0 if cluster is None else int(cluster.max()) + 1

    @cached_property
    def _unclustered(self) -> Estimation:
        return with_fields(self.fit, sample=replace(self.fit.sample, cluster=None))

    def _left_out(self, label: Any, whole: Influence) -> Influence:
        """The arm's influence without that of θ on the g-formula."""
        direct = self.fit._influence(label, _held_fixed(self.fit.arms[label]))
        twin = _under_gformula(len(whole.unknown))
        of_units = whole.of_units - whole.of_units[twin] + direct.of_units[twin]
        unknown = np.where(twin == np.arange(len(twin)), direct.unknown, whole.unknown)
        return Influence(of_units, None, unknown)

    @cached_property
    def _values(self) -> Array:
        """(N, ·): all arms' quantities, and the zero that follows them."""
        fit, blocks = self.fit, []
        parts = {
            label: self._left_out(label, whole) if label in self.arms else whole
            for label, whole in fit._influences.items()
        }
        for label, values in zip(fit.labels, fit.quantities, strict=True):
            if label in self.arms:
                own = values - values[_under_gformula(len(values))]
                blocks.append(self.arms[label].quantities + own)
            else:
                blocks.append(np.tile(values, (self.count, 1)))
        noise = _normal_draws(
            fit._covariance_of(parts, None), self.count, generator(self.seed, _NOISE)
        )
        return np.hstack((*blocks, np.zeros((self.count, 1)))) + noise

    def estimands(self, plus: Array, minus: Array, ratio: bool = False) -> Drawn:
        """As `Tables._columns` describes them."""
        values, widening = self._values, np.ones(len(plus))
        if ratio:
            check_ratio(np.concatenate(self.fit.quantities)[np.append(plus, minus)])
            values = np.log(np.maximum(values, 1e-100))
        if self._clusters:
            fits = self.fit, self._unclustered
            widening = _ratio_of(*(each._sandwich(plus, minus, 0.95, ratio)["se"] for each in fits))
        return Drawn(values[:, plus] - values[:, minus], widening, self._clusters, ratio)

    def coefficients(self) -> Drawn:
        """In the order of `Fit.coefficients`, and NaN for the arms that were not sampled."""
        draws, widening, cluster = [], [], self.fit.sample.cluster
        for label, mixture in self.fit.arms.items():
            fit, estimate = mixture.standardized, coefficients.values(mixture)
            drawn = self.arms[label].theta if label in self.arms else np.nan
            change = np.broadcast_to(drawn - fit.theta, (self.count, fit.theta.size))
            draws.append(estimate + change @ coefficients.gradient(mixture).T)
            widening.append(np.ones(len(estimate)))
            if cluster is not None:
                rows = self.fit.rows[label]
                errors = (coefficients.standard_errors(mixture, by, rows) for by in (cluster, None))
                widening[-1] = _ratio_of(*errors)
        return Drawn(np.hstack(draws), np.concatenate(widening), self._clusters)

    def shares(self) -> Drawn:
        """Each version's mean probability in the population, arm after arm."""
        fit, rng, draws, widening = self.fit, generator(self.seed, _SHARES), [], []
        for label, terms in zip(fit.labels, fit.terms, strict=True):
            spread = np.atleast_2d(np.cov(terms.prob)) / terms.prob.shape[1]
            drawn = self.arms[label].shares if label in self.arms else np.nan
            draws.append(drawn + _normal_draws(spread, self.count, rng))
            widening.append(self._widening_of_shares(label))
        return Drawn(np.hstack(draws), np.concatenate(widening), self._clusters)

    def _widening_of_shares(self, label: Any) -> Array:
        """That of the responsibilities' mean over the arm."""
        resp, cluster = self.fit.arms[label].responsibilities.T, self.fit.sample.cluster
        if cluster is None:
            return np.ones(len(resp))
        if self.fit.clusters(label) == 1:
            return np.full(len(resp), np.nan)
        centred, none = resp - resp.mean(axis=1, keepdims=True), np.zeros(len(resp), bool)
        part = Influence(centred, None, none)
        own = np.unique(cluster[self.fit.rows[label]], return_inverse=True)[1]
        return _ratio_of(*(np.sqrt(covariance([part], by).diagonal()) for by in (own, None)))


def sample_arms(
    fit: Estimation, labels: Iterable[Any], effort: Effort, seed: Seed, workers: Workers
) -> Joint:
    """Run the chains of the arms in `labels`."""
    arms, count = {}, effort.chains * effort.draws
    for label in labels:
        index, inner = fit.labels.index(label), fit.arms[label].standardized
        theta = run_chains(inner, effort, child(seed, _CHAINS, index), workers).reshape(count, -1)
        arms[label] = describe_draws(
            inner, theta, fit.population, fit.rows[label], fit.terms[index]
        )
    return Joint(fit, arms, count, seed)
