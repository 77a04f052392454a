"""From an arm's fit to its causal quantities: ψ by four estimators, and the treatment means."""

from typing import NamedTuple, Self

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.options import ESTIMATORS


class Terms(NamedTuple):
    """The unit-level ingredients of the estimators, for an arm of m among n units."""

    mean: Array  # (K, n) μ
    prob: Array  # (K, n) π
    weight: Array  # (K, m) r / (e π)
    outcome: Array  # (m,)
    residual: Array  # (K, m) Y - μ


class Quantities(NamedTuple):
    """The layout of an arm's 4 K + 5 estimates. Each may carry a further axis, as a gradient does.

    The four estimators are in the order of `ESTIMATORS`.
    """

    psi: Array  # (4, K, ...)
    weighted: Array  # (4, ...) the share-weighted mean
    delivered: Array  # (1, ...) the mean as delivered

    @staticmethod
    def size(versions: int) -> int:
        return len(ESTIMATORS) * (versions + 1) + 1

    @classmethod
    def of(cls, values: Array) -> Self:
        """Views of the parts of what `stacked` gave."""
        means = len(ESTIMATORS) + 1
        psi = values[:-means].reshape(len(ESTIMATORS), -1, *values.shape[1:])
        return cls(psi, values[-means:-1], values[-1:])

    def stacked(self) -> Array:
        return np.concatenate((self.psi.reshape(-1, *self.psi.shape[2:]), *self[1:]))


def _log_sum_exp(values: Array) -> Array:
    peak = values.max(axis=0)
    return peak + np.log(np.exp(values - peak).sum(axis=0))


def unit_terms(
    mixture: Mixture, population: Population, rows: Array, outcome: Array, propensity: Array
) -> Terms:
    """`rows` are the arm's units, with their `outcome` and their `propensity` for this arm."""
    fit, arm = mixture.standardized, mixture.standardized.arm
    (coef, shape, _), gate = fit.layout.split(fit.theta), fit.layout.whole_gate(fit.theta)
    mean = (arm.pooled + arm.scale * coef) @ arm.design.to_parent @ population.design.values
    scores = gate @ arm.gate.to_parent @ population.gate.values
    scores -= _log_sum_exp(scores)
    log_prob = scores.take(rows, axis=1)
    if fit.observed:
        log_ratio = np.where(mixture.responsibilities.T > 0, -log_prob, -np.inf)
    else:
        # r / π equals f / Σ π f, which stays finite where the gate underflows.
        density = arm.family.log_densities(fit.residual, shape)
        log_ratio = density - _log_sum_exp(density + log_prob)
    weight = np.exp(log_ratio) / propensity
    return Terms(mean, np.exp(scores), weight, outcome, arm.scale * fit.residual)


def quantities(terms: Terms) -> Array:
    """The arm's estimates, stacked as `Quantities` lays them out."""
    units = terms.mean.shape[1]
    weighted = terms.weight @ terms.outcome
    gformula = terms.mean.sum(axis=1) / units
    correction = np.vecdot(terms.weight, terms.residual) / units
    hajek = weighted / terms.weight.sum(axis=1)
    psi = np.array([weighted / units, hajek, gformula, gformula + correction])
    delivered = np.vdot(terms.prob, terms.mean) / units
    return Quantities(psi, psi @ terms.prob.sum(axis=1) / units, delivered[None]).stacked()


def reorder_quantities(values: Array, order: Array) -> Array:
    """`quantities` with the versions in another order."""
    parts = Quantities.of(values)
    return parts._replace(psi=parts.psi[:, order]).stacked()
