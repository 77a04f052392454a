"""Joint draws of all arms' estimates.

The posterior is that of an arm's mixture, given the sample's covariates and independent rows. What
it leaves out comes from the sandwich: the sampling of the covariates, a spike's logit, the noise
that weights or a calibration add to the g-formula, any arm that was not sampled, and the effect of
clusters and of sampling weights.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array, padded_copy
from lvsim.kernels.linalg.cholesky import factorize
from lvsim.model.inference import coefficients
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.posterior.chains import Effort, Workers, run_chains
from lvsim.model.inference.posterior.draws import ArmDraws, describe_draws
from lvsim.model.inference.variance import Influence, Sampling, assumed_by_likelihood
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.options import ESTIMATORS
from lvsim.model.parallel import cached_property
from lvsim.model.seeds import Rng, Seed, child, generator

_CHAINS, _NOISE, _SHARES = range(3)  # the random streams
_DETERMINED = 1e-10  # of a quantity's variance is left, if earlier ones determine it


class Drawn(NamedTuple):
    """Draws of some estimands, and how much the way of sampling widens each."""

    draws: Array  # (N, E); logarithms if they are ratios
    sampling: Sampling
    widening: Array | None  # (E,)
    ratio: bool = False

    def values(self, further: float = 1.0) -> Array:
        """The draws, moved away from their median as the sampling asks, and by `further`."""
        draws = self.draws
        if self.widening is not None and draws.size:
            middle = np.median(draws, axis=0)
            draws = middle + further * self.widening * (draws - middle)
        with np.errstate(over="ignore"):
            return np.exp(draws) if self.ratio else draws

    def limits(self, level: float) -> Array:
        """(2, E): equal-tailed intervals, which allow for few clusters as Student's t would.

        Among few draws, NumPy's usual quantiles lie too far inside, and Hazen's do not.
        """
        tail, further = (1 + level) / 2, self.sampling.quantile(level) / Sampling().quantile(level)
        with np.errstate(invalid="ignore"):
            ends = np.quantile(self.values(further), (1 - tail, tail), axis=0, method="hazen")
        return ends.reshape(2, -1)


@cache
def _under_gformula(size: int) -> Array:
    """For each of an arm's `size` quantities, the place of the same one under the g-formula."""
    psi, weighted, delivered = Quantities.of(np.arange(size))
    own = [ESTIMATORS.index("gformula")] * len(ESTIMATORS)
    return Quantities(psi[own], weighted[own], delivered).stacked()


def _held_fixed(fit: ArmFit) -> ArmFit:
    """The fit as the sandwich would see it if θ were known."""
    assert fit.curvature is not None
    inverse, singular = map(np.zeros_like, fit.curvature[:2])
    return replace(fit, curvature=fit.curvature._replace(inverse=inverse, singular=singular))


def _normal_draws(spread: Array, count: int, rng: Rng) -> Array:
    """(count, Q) draws about zero. They are NaN for a quantity whose variance is not finite.

    A quantity's draws do not depend on the quantities after it.
    """
    scale = np.sqrt(np.where(np.isfinite(spread.diagonal()), spread.diagonal(), np.nan))
    with np.errstate(all="ignore"):
        correlation = spread / scale / scale[:, None]
    factor = padded_copy(np.where(np.isfinite(correlation), correlation, 0.0))
    factorize(factor, len(scale), _DETERMINED, factor)
    root, inverted = np.triu(factor[:, : len(scale)]), factor.diagonal()
    np.fill_diagonal(root, np.divide(1, inverted, np.zeros(len(scale)), where=inverted > 0))
    return rng.standard_normal((count, len(scale))) @ root * scale


class Joint:
    """The draws of the arms in `labels`, whose chains it runs, and normal draws for the others."""

    def __init__(
        self,
        estimation: Estimation,
        labels: Iterable[Any],
        effort: Effort,
        seed: Seed,
        workers: Workers,
    ) -> None:
        self.estimation, self.model, self.seed = estimation, estimation.model, seed
        self.count, self._assumed = (
            effort.chains * effort.draws,
            assumed_by_likelihood(self.model.sample),
        )
        self.arms: dict[Any, ArmDraws] = {}
        for label in labels:
            fit, stream = (
                self.model.arms[label],
                child(seed, _CHAINS, self.model.sample.labels.index(label)),
            )
            theta = run_chains(fit, effort, stream, workers).reshape(self.count, -1)
            self.arms[label] = describe_draws(
                fit, theta, estimation.targets[label], estimation.terms[label]
            )

    def _drawn(
        self, draws: Array, errors: Callable[[Sampling], Array], ratio: bool = False
    ) -> Drawn:
        """Widened by the sandwich's `errors` as the units were drawn, over those as assumed."""
        sampling, widening = self.estimation.sampling, None
        if sampling.cluster is not None or self._assumed.scale is not None:
            with np.errstate(all="ignore"):
                assumed = errors(self._assumed)
                widening = np.where(assumed == 0, 1.0, np.maximum(errors(sampling) / assumed, 1))
        return Drawn(draws, sampling, widening, ratio)

    def _left_out(self, label: Any, whole: Influence) -> Influence:
        """The arm's influence without that of θ on the g-formula, before any calibration.

        A right model's estimate is efficient, so the calibration's noise is independent of it.
        """
        estimation, fit = self.estimation, self.model.arms[label]
        direct = estimation.influence(label, _held_fixed(fit), calibrated=False)
        plain = estimation.influence(label, calibrated=False) if fit.calibrated else whole
        twin = _under_gformula(len(whole.unknown))
        of_units = whole.of_units - plain.of_units[twin] + direct.of_units[twin]
        unknown = np.where(twin == np.arange(len(twin)), direct.unknown, whole.unknown)
        return Influence(of_units, unknown)

    @cached_property
    def _values(self) -> Array:
        """(N, ·): draws of the estimation's `values`."""
        estimation, blocks = self.estimation, []
        parts = {
            label: self._left_out(label, whole) if label in self.arms else whole
            for label, whole in estimation.influences.items()
        }
        for label, values in zip(self.model.arms, estimation.quantities, strict=True):
            if label in self.arms:
                own = values - values[_under_gformula(len(values))]
                blocks.append(self.arms[label].quantities + own)
            else:
                blocks.append(np.tile(values, (self.count, 1)))
        spread = estimation.covariance_of(parts, self._assumed)
        # The g-formula comes first, for the outcome's origin does not affect its errors.
        first = [_under_gformula(len(each)) == range(len(each)) for each in estimation.quantities]
        order = np.argsort(~np.concatenate((*first, [False])), kind="stable")
        noise = _normal_draws(spread[order][:, order], self.count, generator(self.seed, _NOISE))
        noise = noise[:, order.argsort()]
        return np.hstack((*blocks, np.zeros((self.count, 1)))) + noise

    def estimands(self, plus: Array, minus: Array, ratio: bool = False) -> Drawn:
        """As `Estimation.estimate` describes them."""
        estimation = self.estimation
        values = np.log(np.maximum(self._values, 1e-100)) if ratio else self._values

        def errors(sampling: Sampling) -> Array:
            spread = estimation.covariance_of(estimation.influences, sampling)
            return estimation.errors(plus, minus, ratio, spread)

        return self._drawn(values[:, plus] - values[:, minus], errors, ratio)

    def coefficients(self) -> Drawn:
        """In the order of `Fit.coefficients`, and NaN for the arms that were not sampled."""
        draws = []
        for label, fit in self.model.arms.items():
            drawn = self.arms[label].theta if label in self.arms else np.nan
            change = np.broadcast_to(drawn - fit.theta, (self.count, fit.theta.size))
            draws.append(coefficients.values(fit) + change @ coefficients.gradient(fit).T)
        return self._drawn(np.hstack(draws), partial(coefficients.standard_errors, self.model))

    def shares(self) -> Drawn:
        """Each version's mean probability in the population, arm after arm."""
        rng, draws, weights = generator(self.seed, _SHARES), [], self.estimation.target.weights
        for label, terms in self.estimation.terms.items():
            spread = self._assumed.covariance([_influence_on_mean(terms.prob, weights)])
            drawn = self.arms[label].shares if label in self.arms else np.nan
            draws.append(drawn + _normal_draws(spread, self.count, rng))

        def errors(sampling: Sampling) -> Array:
            """Those of the responsibilities' mean over each arm."""
            variances = []
            for label, rows in self.model.rows.items():
                own = _influence_on_mean(self.model.arms[label].responsibilities.T, weights[rows])
                variances.append(sampling.take(rows).covariance([own]).diagonal())
            return np.sqrt(np.concatenate(variances))

        return self._drawn(np.hstack(draws), errors)


def _influence_on_mean(values: Array, weights: Array) -> Influence:
    """On the weighted mean of each row of `values`."""
    share = weights / weights.sum()
    centred = values - (values @ share)[:, None] if len(values) > 1 else 0 * values
    return Influence(centred * share, np.zeros(len(values), bool))
