"""Standard errors from the stacked estimating equations: treatment model, mixture, estimand.

Each quantity q solves mean(g(unit; q, θ, ζ)) = 0, where θ is the arm's mixture and ζ the treatment
model. Unit i then moves the estimate by h_i (g_i - q) / n + (dq/dθ) H⁻¹ s_i + (dq/dζ) H⁻¹ s_i, with
its weight h_i in the target, and each model's information H and weighted score s_i. `variance.py`
turns these influences into variances.
"""

import numpy as np

from lvsim.kernels.compiler.simd import LANES
from lvsim.kernels.estimators import Fitted, Quantities, Sums
from lvsim.kernels.influence import (
    Sandwich,
    Scores,
    fill_gradients,
    fill_influence,
    fill_through_scores,
)
from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_copy
from lvsim.model.design import Population
from lvsim.model.inference.estimators import Target, Terms, add_to_gformula, with_spike
from lvsim.model.inference.variance import Influence
from lvsim.model.logits import Propensity
from lvsim.model.mixture.arm import expert_means, predictors
from lvsim.model.mixture.assignment import PLAIN
from lvsim.model.mixture.curvature import Curvature
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.mixture.likelihood import differences

_NO_INVERSE = np.zeros((0, 0))


def _new_scores(curvature: Curvature, density: Array, estimates: int) -> Scores:
    by_theta, rows = (estimates, len(curvature.inverse)), density.shape[1]
    work = padded_arrays(by_theta, by_theta, (estimates, rows), (2, rows))
    return Scores(density, curvature.inverse, curvature.inflation, *work)


def _new_sandwich(fit: ArmFit, sums: Sums, propensity: Propensity) -> Sandwich:
    design, size, estimates = propensity.design.padded, propensity.coef.size, len(sums.values)
    versions, rows, units = len(sums.effective), sums.weighted.shape[1], design.shape[1]
    widest = max(len(design), len(sums.design), len(sums.gate_design))
    work = padded_arrays(
        (5 * versions + 1, len(fit.theta)),
        (3 * versions, size),
        (estimates, size),
        (estimates, size),
        (len(design), rows),
        (3 * versions, rows),
        (versions + 1, units),
        (3 * versions, widest),
        (3 * versions, widest * LANES),
    )
    inverse = _NO_INVERSE if propensity.inverse is None else propensity.inverse
    scale, out = fit.arm.scale if fit.linear else 0.0, np.zeros((estimates, units))
    by_site = sums.weighted[: 3 * versions]
    if fit.arm.assignment is not PLAIN:
        own = fit.inside(by_site[:, : len(sums.rows)])
        by_site = padded_copy(fit.outside(fit.arm.assignment.per_site_weight(own), 0.0))
    of_treatment = design, propensity.design.counted, propensity.residual, inverse
    return Sandwich(scale, *of_treatment, by_site, out, *work)


def _through_scores(
    fitted: Fitted, curvature: Curvature, scores: Scores
) -> tuple[Array, Array | None]:
    """Fill `scores.out`, and return the last two parts of an `Influence`."""
    fill_through_scores(fitted, scores)
    size, shrinkage, unknown = len(curvature.inverse), None, np.zeros(len(scores.out), bool)
    if curvature.penalty is not None:
        lever = scores.lever[:, :size]
        shrinkage = lever @ curvature.penalty @ lever.T
    if True in curvature.singular:
        unknown = (scores.gradient[:, :size] != 0) @ curvature.singular
    return unknown, shrinkage


def through_mixture(fit: ArmFit, gradient: Array) -> Influence:
    """The influence of the mixture's rows on functions of θ with this (Q, parameters) gradient."""
    assert fit.curvature is not None
    scores = _new_scores(fit.curvature, fit.curvature.density, len(gradient))
    scores.gradient[:, : len(fit.theta)] = gradient
    rest = _through_scores(fit.padded, fit.curvature, scores)
    return Influence(scores.out[:, : fit.arm.rows], *rest)


def arm_influence(fit: ArmFit, target: Target, propensity: Propensity, terms: Terms) -> Influence:
    """The influence of all n units on an arm's estimates."""
    fitted, sums, finite, calibration = terms
    assert fit.curvature is not None
    size, units = len(fit.theta), len(sums.outcome)
    scores = _new_scores(
        fit.curvature, with_spike(fit, fit.curvature.density, 0.0), len(sums.values)
    )
    if not finite:  # One estimator's broken weights must not spoil the others.
        sums = sums._replace(weighted=np.nan_to_num(sums.weighted, posinf=0, neginf=0))
    work = _new_sandwich(fit, sums, propensity)
    fill_gradients(fitted, sums, scores, work)
    if not fit.linear:
        further = _means_gradient(fit, target, terms)
        scores.gradient[:, :size] += further[:, :size]
    unknown, shrinkage = _through_scores(fitted, fit.curvature, scores)
    fill_influence(sums, scores, work)
    influence = work.out[:, :units]
    if fit.spike is not None:
        influence[:, sums.rows] += further[:, size:] @ fit.spike.influence()
    if calibration is not None:
        add_to_gformula(influence, calibration.direct)
    if propensity.inverse is None:
        unknown |= work.gradient.any(axis=1)
    return Influence(
        influence, unknown if finite else unknown | ~np.isfinite(sums.values), shrinkage
    )


class _MeanSlopes:
    """Called with (K, n) weights, it gives the gradient of each version's weighted sum of means.

    That is a row for each version, which runs over θ and then over the spike's coefficients.
    """

    def __init__(self, fit: ArmFit, population: Population) -> None:
        arm, (coef, shape, _) = fit.arm, fit.parts
        eta, count = predictors(arm, coef, population), 1 + fit.layout.shapes

        def moved(move: Array) -> Array:
            return expert_means(arm, eta + arm.scale * move[0], shape + move[1:], population.size)

        self._fit, self._design = fit, population.design.values
        if arm.family.linear:
            self._slopes = [np.full(eta.shape[1], arm.scale)]
        else:
            self._slopes = [differences(moved, count, (j,)) for j in range(count)]
        if fit.spike is not None:
            share, self._of_spike = (
                fit.spike.probability(population),
                fit.spike.terms_of(population),
            )
            self._slopes = [slope * (1 - share) for slope in self._slopes]
            self._by_spike = share * (1 - share) * (fit.spike.value - moved(np.zeros(count)))

    def __call__(self, weights: Array) -> Array:
        fit, each = self._fit, np.arange(len(weights))
        gradient = np.zeros((len(weights), fit.layout.size))
        by_coef, by_shape, _ = fit.layout.split(gradient)
        by_predictor, *by_shapes = (weights * slope for slope in self._slopes)
        by_coef[each, each] = by_predictor @ self._design.T @ fit.arm.design.to_parent.T
        for j, slope in enumerate(by_shapes):
            by_shape[each, each, j] = slope.sum(axis=1)
        if fit.spike is None:
            return gradient
        of_spike = (weights * self._by_spike) @ self._of_spike.T
        return np.hstack((gradient, of_spike))


def _means_gradient(fit: ArmFit, target: Target, terms: Terms) -> Array:
    """What the kernel leaves out if ψ is not linear: the derivatives through μ and through the
    calibration. They are by θ, and then by the coefficients of any spike."""
    (versions, units), rows = terms.mean.shape, terms.sums.rows
    population, share = target.units, target.weights / units
    through = _MeanSlopes(fit, population)
    everyone, weighted = np.tile(share, (versions, 1)), np.zeros((versions, units))
    weighted[:, rows] = terms.weight / units
    gformula, delivered = through(everyone), through(terms.prob * share).sum(axis=0)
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
    return Quantities(of_psi, terms.prob @ share @ of_psi, delivered[None]).stacked()
