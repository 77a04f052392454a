"""From an arm's fit to its causal quantities: ψ by four estimators, and the treatment means."""

from typing import NamedTuple, Self

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.logit import evaluate, new_logit
from lvsim.model.design import Population
from lvsim.model.inference.calibration import Calibration, calibrate
from lvsim.model.mixture.fitted import Mixture, Standardized
from lvsim.model.mixture.means import expert_means, log_gate, log_sum_exp, predictors
from lvsim.model.options import ESTIMATORS

_UNDERFLOWING = 1e-200


class Terms(NamedTuple):
    """The unit-level ingredients of the estimators, for an arm of m among n units."""

    mean: Array  # (K, n) μ
    prob: Array  # (K, n) π
    weight: Array  # (K, m) r / (e π)
    outcome: Array  # (m,)
    residual: Array  # (K, m) Y - μ
    calibration: Calibration | None = None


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


def unit_terms(
    mixture: Mixture, population: Population, rows: Array, outcome: Array, propensity: Array
) -> Terms:
    """`rows` are the arm's units, with their `outcome` and their `propensity` for this arm."""
    fit, arm = mixture.standardized, mixture.standardized.arm
    mean = version_means(fit, fit.theta, population)
    gate = new_logit(population.gate.padded, fit.layout.split(fit.theta).gate @ arm.gate.to_parent)
    evaluate(gate)
    prob = gate.prob[:, : population.gate.rows]
    weight = fit.outside(_ratios(fit, population, rows), 1.0) / propensity
    if fit.linear:
        return Terms(mean, prob, weight, outcome, arm.scale * fit.residual)
    residual, calibration = outcome - mean[:, rows], None
    if fit.calibrated:
        left = (prob[:, rows] * residual).sum(axis=0)
        calibration = calibrate(population.design, rows, left, propensity)
    return Terms(mean, prob, weight, outcome, residual, calibration)


def _ratios(fit: Standardized, population: Population, rows: Array) -> Array:
    """r / π in the mixture's rows."""
    if np.minimum.reduce(fit.prob, axis=None) > _UNDERFLOWING:
        return fit.resp / fit.prob
    log_prob = log_gate(fit.arm, fit.layout.whole_gate(fit.theta), population)[:, fit.inside(rows)]
    if fit.observed:
        return np.exp(np.where(fit.resp > 0, -log_prob, -np.inf))
    # It equals f / Σ π f, which stays finite where the gate underflows.
    density = fit.arm.likelihood.log_densities(fit.residual, fit.layout.split(fit.theta).shape)
    return np.exp(density - log_sum_exp(density + log_prob))


def version_means(fit: Standardized, theta: Array, population: Population) -> Array:
    """Each version's (K, n) mean outcome for the units, at any θ, with the arm's spike included."""
    coef, shape, _ = fit.layout.split(theta)
    mean = expert_means(fit.arm, predictors(fit.arm, coef, population), shape, population.size)
    if fit.spike is None:
        return mean
    return mean + fit.spike.probability(population.design) * (fit.spike.value - mean)


def quantities(terms: Terms) -> Array:
    """The arm's estimates, stacked as `Quantities` lays them out."""
    units, shift = terms.mean.shape[1], terms.calibration.shift if terms.calibration else 0.0
    weighted = terms.weight @ terms.outcome
    gformula = terms.mean.sum(axis=1) / units
    correction = np.vecdot(terms.weight, terms.residual) / units
    hajek = weighted / terms.weight.sum(axis=1)
    psi = np.array([weighted / units, hajek, gformula + shift, gformula + correction])
    delivered = np.vdot(terms.prob, terms.mean) / units + shift
    return Quantities(psi, psi @ terms.prob.sum(axis=1) / units, delivered[None]).stacked()


def reorder_quantities(values: Array, order: Array) -> Array:
    """`quantities` with the versions in another order."""
    parts = Quantities.of(values)
    return parts._replace(psi=parts.psi[:, order]).stacked()
