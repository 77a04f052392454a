"""Standard errors from the stacked estimating equations: treatment model, mixture, estimand.

Each quantity q solves mean(g(unit; q, θ, ζ)) = 0, where θ is the arm's mixture and ζ the treatment
model. Unit i then moves the estimate by (g_i - q) / n + (dq/dθ) H⁻¹ s_i + (dq/dζ) H⁻¹ s_i, with
each model's information H and score s_i. Variances are sums of squares of these influences.
"""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.inference.estimators import Quantities, Terms
from lvsim.model.inference.gradients import (
    CHUNK,
    Scores,
    means_gradient,
    mixture_gradient,
    scores,
    treatment_gradient,
    weighted_terms,
    with_means,
)
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.propensity import Propensity


class Influence(NamedTuple):
    """How Q estimates depend on the units."""

    of_units: Array  # (Q, n)
    shrinkage: Array  # (Q, Q) expected square of the penalties' bias, if the prior is right
    unknown: Array  # (Q,) True where a singular information matrix is involved


def through_mixture(mixture: Mixture, gradient: Array, held: Scores | None = None) -> Influence:
    """The influence of the arm's rows on functions of θ with this (Q, parameters) gradient."""
    curvature = mixture.standardized.curvature
    assert curvature is not None
    lever = gradient @ curvature.inverse
    of_rows = np.empty((len(gradient), mixture.standardized.arm.rows))
    for rows, score in held or scores(mixture):
        of_rows[:, rows] = curvature.inflation * lever @ score
    # Under a penalty the scores do not sum to zero.
    of_rows -= of_rows.mean(axis=1, keepdims=True)
    unknown = np.count_nonzero(gradient[:, curvature.singular], axis=1) > 0
    return Influence(of_rows, lever @ curvature.penalty @ lever.T, unknown)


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
    units, psi = terms.mean.shape[1], Quantities.of(values).psi
    shares = terms.prob.mean(axis=1)
    of_psi = np.zeros((4, mixture.versions, units))
    of_psi[..., rows] = weighted_terms(terms, psi)
    of_psi[2:] += terms.mean / units
    of_psi[0] -= psi[0, :, None] / units
    of_psi[2:] -= psi[2:, :, None] / units
    delivered = ((terms.prob * terms.mean).sum(axis=0) - Quantities.of(values).delivered) / units
    if terms.calibration is not None:
        of_psi[2] += terms.calibration.direct
        delivered += terms.calibration.direct
    influence = with_means(of_psi, (terms.prob - shares[:, None]) / units, delivered, psi, shares)
    del of_psi

    fit = mixture.standardized
    held = list(scores(mixture)) if fit.arm.rows <= CHUNK else None
    gradient = mixture_gradient(mixture, population, terms, values, held)
    if not fit.linear:
        further = means_gradient(mixture, population, rows, terms, values)
        gradient += further[:, : fit.layout.size]
        if fit.spike is not None:
            influence[:, rows] += further[:, fit.layout.size :] @ fit.spike.influence()
    fitted = through_mixture(mixture, gradient, held)
    influence[:, fit.inside(rows)] += fitted.of_units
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
