"""Standard errors from the stacked estimating equations: treatment model, mixture, estimand.

Each quantity q solves mean(g(unit; q, θ, ζ)) = 0, where θ is the arm's mixture and ζ the treatment
model. Unit i then moves the estimate by (g_i - q) / n + (dq/dθ) H⁻¹ s_i + (dq/dζ) H⁻¹ s_i, with
each model's information H and score s_i. Variances are sums of squares of these influences.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from lvsim.kernels.influence import Scores, fill_gradient, fill_influence, fill_through_scores
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.inference.estimators import Quantities, Terms
from lvsim.model.inference.gradients import by_sums, means_gradient, new_scores, new_sums
from lvsim.model.mixture.fitted import Mixture, Standardized
from lvsim.model.propensity import Propensity


class Influence(NamedTuple):
    """How Q estimates depend on the units."""

    of_units: Array  # (Q, n)
    shrinkage: Array  # (Q, Q) expected square of the penalties' bias, if the prior is right
    unknown: Array  # (Q,) True where a singular information matrix is involved


def _through_scores(fit: Standardized, scores: Scores, gradient: Array) -> tuple[Array, Array]:
    """Fill `scores.out`, and return the last two parts of an `Influence`."""
    assert fit.curvature is not None
    inverse, singular, penalty, inflation = fit.curvature
    lever = gradient @ inverse
    np.multiply(lever, inflation, scores.lever)
    fill_through_scores(scores)
    return lever @ penalty @ lever.T, (gradient != 0) @ singular


def through_mixture(mixture: Mixture, gradient: Array) -> Influence:
    """The influence of the mixture's rows on functions of θ with this (Q, parameters) gradient."""
    fit = mixture.standardized
    scores = new_scores(fit, len(gradient))
    rest = _through_scores(fit, scores, gradient)
    return Influence(fit.inside(scores.out[:, : len(mixture.responsibilities)]), *rest)


def arm_influence(
    mixture: Mixture,
    population: Population,
    propensity: Propensity,
    rows: Array,
    terms: Terms,
    values: Array,
) -> Influence:
    """The influence of all n units on an arm's `quantities`, which are `values`."""
    fit, (versions, units), psi = mixture.standardized, terms.mean.shape, Quantities.of(values).psi
    size, undefined = fit.theta.size, ~np.isfinite(values)
    scores = new_scores(fit, len(values))
    sums = new_sums(fit, population, propensity, rows, terms, psi[1])
    if np.count_nonzero(undefined):  # One estimator's broken weights must not spoil the others.
        np.nan_to_num(sums.weighted, copy=False, posinf=0, neginf=0)
    fill_gradient(scores, sums)
    shares = np.add.reduce(terms.prob, axis=1) / units
    direct = by_sums(psi, shares)
    gradient = direct @ sums.gradient
    by_theta, by_zeta = gradient[:, :size], gradient[:, size:]
    if not fit.linear:
        further = means_gradient(mixture, population, rows, terms, values)
        by_theta += further[:, :size]
    shrinkage, unknown = _through_scores(fit, scores, by_theta)
    direct[:, 3 * versions :] /= units
    sums.lever[:, : len(sums.gradient)] = direct
    if propensity.inverse is None:
        unknown |= by_zeta.any(axis=1)
    else:
        sums.lever[:, len(sums.gradient) :] = by_zeta @ propensity.inverse
    fill_influence(scores, sums)
    influence = sums.out[:, :units]
    if fit.spike is not None:
        influence[:, rows] += further[:, size:] @ fit.spike.influence()
    if terms.calibration is not None:
        moved, shift = Quantities.of(influence), terms.calibration.direct
        for part in (moved.psi[2], moved.weighted[2], moved.delivered):
            part += shift - terms.calibration.shift / units
    return Influence(influence, shrinkage, unknown | undefined)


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
    ends = list(accumulate(map(len, blocks), initial=0))
    places, result = [slice(*span) for span in pairwise(ends)], np.empty((ends[-1],) * 2)
    for index, (own, block) in enumerate(zip(places, blocks, strict=True)):
        result[own, own] = block @ block.T + parts[index].shrinkage
        for other, earlier in zip(places[:index], blocks, strict=False):
            result[own, other] = product = block @ earlier.T
            result[other, own] = product.T
    unknown = np.concatenate([part.unknown for part in parts])
    result[unknown] = result[:, unknown] = np.nan
    return result
