"""From an arm's fit to its causal quantities: ψ by four estimators, and the treatment means."""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Design
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.mixture.problem import split


class Population(NamedTuple):
    """The designs of all units, over which every mean is taken."""

    design: Design
    gate: Design


class Terms(NamedTuple):
    """The unit-level ingredients of the estimators, for an arm of m among n units."""

    mean: Array  # (K, n) μ
    prob: Array  # (K, n) π
    weight: Array  # (K, m) r / (e π)
    outcome: Array  # (m,)
    residual: Array  # (K, m) Y - μ


def _log_sum_exp(values: Array) -> Array:
    peak = values.max(axis=0)
    return peak + np.log(np.exp(values - peak).sum(axis=0))


def unit_terms(
    mixture: Mixture, population: Population, rows: Array, outcome: Array, propensity: Array
) -> Terms:
    """`rows` are the arm's units, with their `outcome` and their `propensity` for this arm."""
    fit, arm = mixture.standardized, mixture.standardized.arm
    coef, log_sigma, gate = split(fit.theta, arm, mixture.versions)
    mean = (arm.pooled + arm.scale * coef) @ arm.design.to_parent @ population.design.values
    scores = gate @ arm.gate.to_parent @ population.gate.values
    scores -= _log_sum_exp(scores)
    log_prob = scores.take(rows, axis=1)
    if fit.observed:
        log_ratio = np.where(mixture.responsibilities.T > 0, -log_prob, -np.inf)
    else:
        # r / π equals f / Σ π f, which stays finite where the gate underflows.
        density = -0.5 * (fit.residual * np.exp(-log_sigma)[:, None]) ** 2 - log_sigma[:, None]
        log_ratio = density - _log_sum_exp(density + log_prob)
    weight = np.exp(log_ratio) / propensity
    return Terms(mean, np.exp(scores), weight, outcome, arm.scale * fit.residual)


def quantities(terms: Terms) -> Array:
    """The arm's 4 K + 5 numbers.

    They are ψ by `ht`, `hajek`, `gformula` and `aipw` (K each), the share-weighted mean by each
    estimator, and the mean as delivered.
    """
    units = terms.mean.shape[1]
    weighted = terms.weight @ terms.outcome
    gformula = terms.mean.sum(axis=1) / units
    correction = np.vecdot(terms.weight, terms.residual) / units
    hajek = weighted / terms.weight.sum(axis=1)
    psi = np.array([weighted / units, hajek, gformula, gformula + correction])
    delivered = np.vdot(terms.prob, terms.mean) / units
    return np.concatenate((psi.ravel(), psi @ terms.prob.sum(axis=1) / units, [delivered]))


def reorder_quantities(values: Array, order: Array) -> Array:
    """`quantities` with the versions in another order."""
    return np.concatenate((values[:-5].reshape(4, -1)[:, order].ravel(), values[-5:]))
