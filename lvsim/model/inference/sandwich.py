"""Standard errors from the stacked estimating equations: treatment model, mixture, estimand.

Each quantity q solves mean(g(unit; q, θ, ζ)) = 0, where θ is the arm's mixture and ζ the treatment
model. Unit i then moves the estimate by (g_i - q) / n + (dq/dθ) H⁻¹ s_i + (dq/dζ) H⁻¹ s_i, with
each model's information H and score s_i. Variances are sums of squares of these influences.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.estimators import Population, Terms
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.mixture.problem import split
from lvsim.model.propensity import Propensity

CHUNK = 16384  # rows whose scores are held at once


class Influence(NamedTuple):
    """How Q estimates depend on the units."""

    of_units: Array  # (Q, n)
    shrinkage: Array  # (Q, Q) expected square of the penalties' bias, if the prior is right
    unknown: Array  # (Q,) True where a singular information matrix is involved


def _density_slopes(mixture: Mixture) -> tuple[Array, Array]:
    """The (K, m) derivatives of each version's log density by its mean and by its log σ."""
    fit = mixture.standardized
    log_sigma = split(fit.theta, fit.arm, mixture.versions)[1]
    by_mean = fit.residual * np.exp(-2 * log_sigma)[:, None]
    return by_mean, by_mean * fit.residual - 1


def scores(mixture: Mixture) -> Iterator[tuple[slice, Array]]:
    """Each row's gradient of its log-likelihood, (parameters, rows), a chunk at a time."""
    fit, resp = mixture.standardized, mixture.responsibilities.T
    by_mean, by_sigma = _density_slopes(mixture)
    for start in range(0, fit.arm.rows, CHUNK):
        rows = slice(start, start + CHUNK)
        weight = resp[:, rows]
        experts = (weight * by_mean[:, rows])[:, None] * fit.arm.design.values[:, rows]
        gate = (weight - fit.prob[:, rows])[1:, None] * fit.arm.gate.values[:, rows]
        width = weight.shape[1]
        parts = experts.reshape(-1, width), weight * by_sigma[:, rows], gate.reshape(-1, width)
        yield rows, np.concatenate(parts)


def through_mixture(mixture: Mixture, gradient: Array) -> Influence:
    """The influence of the arm's rows on functions of θ with this (Q, parameters) gradient."""
    curvature = mixture.standardized.curvature
    assert curvature is not None
    lever = gradient @ curvature.inverse
    of_rows = np.empty((len(gradient), mixture.standardized.arm.rows))
    for rows, score in scores(mixture):
        of_rows[:, rows] = curvature.inflation * lever @ score
    # Under a penalty the scores do not sum to zero.
    of_rows -= of_rows.mean(axis=1, keepdims=True)
    unknown = np.count_nonzero(gradient[:, curvature.singular], axis=1) > 0
    return Influence(of_rows, lever @ curvature.penalty @ lever.T, unknown)


def _weighted_terms(terms: Terms, psi: Array) -> Array:
    """(4, K, m): the part of each estimator's g / n that is proportional to the weight."""
    weight, units = terms.weight, terms.mean.shape[1]
    hajek = weight * (terms.outcome - psi[1][:, None]) / weight.sum(axis=1, keepdims=True)
    ht, aipw = weight * terms.outcome / units, weight * terms.residual / units
    return np.array([ht, hajek, np.zeros_like(ht), aipw])


def _with_means(
    of_psi: Array, of_shares: Array, delivered: Array, psi: Array, shares: Array
) -> Array:
    """Stack derivatives in the order of `quantities`, with the product rule for Σ share · ψ."""
    weighted = shares @ of_psi + psi @ of_shares
    return np.concatenate((of_psi.reshape(psi.size, -1), weighted, delivered[None]))


def mixture_gradient(
    mixture: Mixture, population: Population, terms: Terms, values: Array
) -> Array:
    """The derivatives of the arm's `quantities`, which are `values`, by θ."""
    fit, versions = mixture.standardized, mixture.versions
    arm, units, psi = fit.arm, terms.mean.shape[1], values[:-5].reshape(4, -1)
    size, width = fit.theta.size, len(arm.design.kept)
    gate = slice(versions * (width + 1), size)

    # The derivative of log w is the version's own density's, less the mixture's score.
    weighted = _weighted_terms(terms, psi)
    of_psi = -sum(weighted[..., rows] @ score.T for rows, score in scores(mixture))
    of_psi = np.asarray(of_psi)
    by_mean, by_sigma = _density_slopes(mixture)
    if fit.observed:
        of_psi[..., : gate.start] = 0
        by_mean = by_sigma = np.zeros_like(by_mean)
    own = (weighted * by_mean) @ arm.design.values.T
    own[2:] += arm.scale * arm.design.to_parent[:, 0]  # the population's mean of the arm's design
    own[3] -= arm.scale * terms.weight @ arm.design.values.T / units
    own_sigma = np.vecdot(weighted, by_sigma)
    for k in range(versions):
        of_psi[:, k, k * width : (k + 1) * width] += own[:, k]
        of_psi[:, k, versions * width + k] += own_sigma[:, k]

    def gate_moments(slopes: Array) -> Array:
        return (slopes @ population.gate.values.T @ arm.gate.to_parent.T).ravel() / units

    prob = terms.prob
    of_shares, delivered = np.zeros((versions, size)), np.zeros(size)
    for k, unit in enumerate(np.eye(versions)):
        of_shares[k, gate] = gate_moments(prob[k] * (unit[1:, None] - prob[1:]))
    moments = prob @ population.design.values.T @ arm.design.to_parent.T
    delivered[: versions * width] = arm.scale * moments.ravel() / units
    delivered[gate] = gate_moments(prob[1:] * (terms.mean[1:] - (prob * terms.mean).sum(axis=0)))
    return _with_means(of_psi, of_shares, delivered, psi, prob.sum(axis=1) / units)


def treatment_gradient(
    propensity: Propensity, arm: int, rows: Array, terms: Terms, values: Array
) -> Array:
    """The derivatives of the arm's `quantities` by ζ, as (Q, J - 1, d)."""
    weighted = _weighted_terms(terms, values[:-5].reshape(4, -1))
    weighted = np.concatenate(
        (
            weighted.reshape(-1, len(rows)),
            terms.prob.mean(axis=1) @ weighted,
            np.zeros((1, len(rows))),
        )
    )
    design = propensity.design.padded.take(rows, axis=1).T
    gradient = np.empty((len(values), *propensity.coef.shape))
    for other in range(1, len(propensity.prob)):
        gradient[:, other - 1] = weighted * (propensity.prob[other, rows] - (other == arm)) @ design
    return gradient


def arm_influence(
    mixture: Mixture,
    population: Population,
    propensity: Propensity,
    arm: int,
    rows: Array,
    terms: Terms,
    values: Array,
) -> Influence:
    """The influence of all n units on the `quantities` of arm number `arm`."""
    units, psi = terms.mean.shape[1], values[:-5].reshape(4, -1)
    shares = terms.prob.mean(axis=1)
    of_psi = np.zeros((4, mixture.versions, units))
    of_psi[..., rows] = _weighted_terms(terms, psi)
    of_psi[2:] += terms.mean / units
    of_psi[[0, 2, 3]] -= psi[[0, 2, 3], :, None] / units
    delivered = ((terms.prob * terms.mean).sum(axis=0) - values[-1]) / units
    influence = _with_means(of_psi, (terms.prob - shares[:, None]) / units, delivered, psi, shares)
    del of_psi

    fitted = through_mixture(mixture, mixture_gradient(mixture, population, terms, values))
    influence[:, rows] += fitted.of_units
    gradient = treatment_gradient(propensity, arm, rows, terms, values).reshape(len(values), -1)
    if propensity.inverse is None:
        return Influence(influence, fitted.shrinkage, fitted.unknown | gradient.any(axis=1))
    lever = (gradient @ propensity.inverse).reshape(len(values), *propensity.coef.shape)
    for other in range(1, len(propensity.prob)):
        change = lever[:, other - 1] @ propensity.design.values
        change *= (propensity.arm == other) - propensity.prob[other]
        influence += change
    return Influence(influence, fitted.shrinkage, fitted.unknown)


def covariance(parts: list[Influence], cluster: Array | None) -> Array:
    """The joint covariance of all the parts' estimates; NaN for those that are unknown."""
    blocks = [part.of_units for part in parts]
    if cluster is not None:
        count = cluster.max() + 1
        correction = np.sqrt(count / (count - 1))
        blocks = [
            correction * np.array([np.bincount(cluster, row, count) for row in block])
            for block in blocks
        ]
    rows = [[left @ right.T for right in blocks] for left in blocks]
    for index, part in enumerate(parts):
        rows[index][index] += part.shrinkage
    result = np.concatenate([np.concatenate(row, axis=1) for row in rows])
    unknown = np.concatenate([part.unknown for part in parts])
    result[unknown] = result[:, unknown] = np.nan
    return result
