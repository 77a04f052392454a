"""The sandwich's derivatives: each row's score, and how the estimates move with θ and ζ."""

from collections.abc import Iterator

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.inference.estimators import Quantities, Terms
from lvsim.model.inference.mean_slopes import MeanSlopes
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.propensity import Propensity

CHUNK = 16384  # rows whose scores are held at once
Scores = list[tuple[slice, Array]]


def _density_slopes(mixture: Mixture) -> Array:
    """The (1 + S, K, m) derivatives of the log densities, by the predictor and by each shape."""
    fit = mixture.standardized
    return fit.arm.likelihood.slopes(fit.residual, fit.layout.split(fit.theta).shape)


def scores(mixture: Mixture) -> Iterator[tuple[slice, Array]]:
    """Each row's gradient of its log-likelihood, (parameters, rows), a chunk at a time."""
    fit, slopes = mixture.standardized, _density_slopes(mixture)
    layout, design, gate_design = fit.layout, fit.arm.design.values, fit.arm.gate.values
    for start in range(0, fit.arm.rows, CHUNK):
        rows = slice(start, start + CHUNK)
        weight = fit.resp[:, rows]
        score = np.empty((layout.size, weight.shape[1]))
        coef, shape, gate = (part.transpose(1, 2, 0) for part in layout.split(score.T))
        np.multiply((weight * slopes[0, :, rows])[:, None], design[:, rows], coef)
        np.multiply(weight, slopes[1:, :, rows], shape.swapaxes(0, 1))
        np.multiply((weight - fit.prob[:, rows])[1:, None], gate_design[:, rows], gate)
        yield rows, score


def weighted_terms(terms: Terms, psi: Array) -> Array:
    """(4, K, m): the part of each estimator's g / n that is proportional to the weight."""
    weight, units = terms.weight, terms.mean.shape[1]
    hajek = weight * (terms.outcome - psi[1][:, None]) / weight.sum(axis=1, keepdims=True)
    ht, aipw = weight * terms.outcome / units, weight * terms.residual / units
    return np.array([ht, hajek, np.zeros_like(ht), aipw])


def with_means(
    of_psi: Array, of_shares: Array, delivered: Array, psi: Array, shares: Array
) -> Array:
    """Stack derivatives in the order of `quantities`, with the product rule for Σ share · ψ."""
    weighted = shares @ of_psi + psi @ of_shares
    return Quantities(of_psi, weighted, delivered[None]).stacked()


def mixture_gradient(
    mixture: Mixture,
    population: Population,
    terms: Terms,
    values: Array,
    held: Scores | None = None,
) -> Array:
    """The derivatives of the arm's `quantities`, which are `values`, by θ.

    `held` are the mixture's `scores`, if the caller has them.
    """
    fit, versions = mixture.standardized, mixture.versions
    arm, units, psi = fit.arm, terms.mean.shape[1], Quantities.of(values).psi
    layout, size, gate = fit.layout, fit.layout.size, fit.layout.gate

    # The derivative of log w is the version's own density's, less the mixture's score.
    weighted = fit.inside(weighted_terms(terms, psi))
    of_psi = -sum(weighted[..., rows] @ score.T for rows, score in held or scores(mixture))
    of_psi = np.asarray(of_psi)
    slopes = _density_slopes(mixture)
    if fit.observed:
        of_psi[..., layout.experts] = 0
        slopes = np.zeros_like(slopes)
    own = (weighted * slopes[0]) @ arm.design.values.T
    if fit.linear:  # Otherwise `means_gradient` has the derivatives of μ.
        own[2:] += arm.scale * arm.design.to_parent[:, 0]  # the population's mean of the design
        own[3] -= arm.scale * terms.weight @ arm.design.values.T / units
    by_coef, by_shape, _ = layout.split(of_psi)
    each = np.arange(versions)
    by_coef[:, each, each] += own
    by_shape[:, each, each] += np.vecdot(weighted[:, :, None], slopes[1:].swapaxes(0, 1))

    def gate_moments(slopes: Array) -> Array:
        return (slopes @ population.gate.values.T @ arm.gate.to_parent.T).ravel() / units

    prob = terms.prob
    of_shares, delivered = np.zeros((versions, size)), np.zeros(size)
    for k, unit in enumerate(np.eye(versions)):
        of_shares[k, gate] = gate_moments(prob[k] * (unit[1:, None] - prob[1:]))
    if fit.linear:
        moments = prob @ population.design.values.T @ arm.design.to_parent.T
        delivered[layout.coef] = arm.scale * moments.ravel() / units
    delivered[gate] = gate_moments(prob[1:] * (terms.mean[1:] - (prob * terms.mean).sum(axis=0)))
    return with_means(of_psi, of_shares, delivered, psi, prob.sum(axis=1) / units)


def means_gradient(
    mixture: Mixture, population: Population, rows: Array, terms: Terms, values: Array
) -> Array:
    """What `mixture_gradient` leaves out if ψ is not linear: the derivatives through μ and through
    the calibration. They are by θ, and then by the coefficients of any spike."""
    fit, (versions, units), psi = mixture.standardized, terms.mean.shape, Quantities.of(values).psi
    through = MeanSlopes(fit, population)
    everyone, weighted = np.full((versions, units), 1 / units), np.zeros((versions, units))
    weighted[:, rows] = terms.weight / units
    gformula, delivered = through(everyone), through(terms.prob / units).sum(axis=0)
    of_psi = np.array([0 * gformula, 0 * gformula, gformula, gformula - through(weighted)])
    if terms.calibration is not None:
        prob, mean = terms.prob[:, rows], terms.mean[:, rows]
        weighted[:, rows] = terms.calibration.weights * prob
        shift = -through(weighted).sum(axis=0)
        by_score = (weighted[:, rows] * (mean - (prob * mean).sum(axis=0)))[1:]
        moments = by_score @ population.gate.padded.take(rows, axis=1).T @ fit.arm.gate.to_parent.T
        shift[fit.layout.gate] -= moments.ravel()
        of_psi[2] += shift
        delivered += shift
    return with_means(of_psi, 0 * gformula, delivered, psi, terms.prob.mean(axis=1))


def treatment_gradient(
    propensity: Propensity, arm: int, rows: Array, terms: Terms, values: Array
) -> Array:
    """The derivatives of the arm's `quantities` by ζ, as (Q, J - 1, d)."""
    weighted = weighted_terms(terms, Quantities.of(values).psi)
    of_means = terms.prob.mean(axis=1) @ weighted, np.zeros((1, len(rows)))
    weighted = Quantities(weighted, *of_means).stacked()
    design = propensity.design.padded.take(rows, axis=1).T
    gradient = np.empty((len(values), *propensity.coef.shape))
    for other in range(1, len(propensity.prob)):
        gradient[:, other - 1] = weighted * (propensity.prob[other, rows] - (other == arm)) @ design
    return gradient
