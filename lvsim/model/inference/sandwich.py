"""Standard errors from the stacked estimating equations: treatment model, mixture, estimand.

Each quantity q solves mean(g(unit; q, θ, ζ)) = 0, where θ is the arm's mixture and ζ the treatment
model. Unit i then moves the estimate by (g_i - q) / n + (dq/dθ) H⁻¹ s_i + (dq/dζ) H⁻¹ s_i, with
each model's information H and score s_i. Variances are sums of squares of these influences.
"""

from typing import NamedTuple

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
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.model.design import Population
from lvsim.model.inference.estimators import Terms, with_spike
from lvsim.model.inference.mean_slopes import means_gradient
from lvsim.model.mixture.curvature import Curvature
from lvsim.model.mixture.fitted import Mixture, Standardized
from lvsim.model.propensity import Propensity

_NO_INVERSE = np.zeros((0, 0))
_CHUNK = 4096  # units whose influences on all arms are held side by side


class Influence(NamedTuple):
    """How Q estimates depend on the units."""

    of_units: Array  # (Q, n)
    shrinkage: Array | None  # (Q, Q) expected square of any penalties' bias, if the prior is right
    unknown: Array  # (Q,) True where a singular information matrix is involved


def _new_scores(curvature: Curvature, density: Array, estimates: int) -> Scores:
    by_theta, rows = (estimates, len(curvature.inverse)), density.shape[1]
    work = padded_arrays(by_theta, by_theta, (estimates, rows), (2, rows))
    return Scores(density, curvature.inverse, curvature.inflation, *work)


def _new_sandwich(fit: Standardized, sums: Sums, propensity: Propensity) -> Sandwich:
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
    return Sandwich(scale, design, propensity.residual, inverse, out, *work)


def _through_scores(
    fitted: Fitted, curvature: Curvature, scores: Scores
) -> tuple[Array | None, Array]:
    """Fill `scores.out`, and return the last two parts of an `Influence`."""
    fill_through_scores(fitted, scores)
    size, shrinkage, unknown = len(curvature.inverse), None, np.zeros(len(scores.out), bool)
    if curvature.penalty is not None:
        lever = scores.lever[:, :size]
        shrinkage = lever @ curvature.penalty @ lever.T
    if np.count_nonzero(curvature.singular):
        unknown = (scores.gradient[:, :size] != 0) @ curvature.singular
    return shrinkage, unknown


def through_mixture(mixture: Mixture, gradient: Array) -> Influence:
    """The influence of the mixture's rows on functions of θ with this (Q, parameters) gradient."""
    fit = mixture.standardized
    assert fit.curvature is not None
    scores = _new_scores(fit.curvature, fit.curvature.density, len(gradient))
    scores.gradient[:, : len(fit.theta)] = gradient
    rest = _through_scores(fit.padded, fit.curvature, scores)
    return Influence(scores.out[:, : fit.arm.rows], *rest)


def arm_influence(
    mixture: Mixture, population: Population, propensity: Propensity, terms: Terms
) -> Influence:
    """The influence of all n units on an arm's estimates."""
    fit, (fitted, sums, finite, calibration) = mixture.standardized, terms
    assert fit.curvature is not None
    size, units = len(fit.theta), len(sums.outcome)
    scores = _new_scores(
        fit.curvature, with_spike(fit, fit.curvature.density, 0.0), len(sums.values)
    )
    work = _new_sandwich(fit, sums, propensity)
    if not finite:  # One estimator's broken weights must not spoil the others.
        sums = sums._replace(weighted=np.nan_to_num(sums.weighted, posinf=0, neginf=0))
    fill_gradients(fitted, sums, scores, work)
    if not fit.linear:
        further = means_gradient(fit, population, terms)
        scores.gradient[:, :size] += further[:, :size]
    shrinkage, unknown = _through_scores(fitted, fit.curvature, scores)
    fill_influence(sums, scores, work)
    influence = work.out[:, :units]
    if fit.spike is not None:
        influence[:, sums.rows] += further[:, size:] @ fit.spike.influence()
    if calibration is not None:
        moved = Quantities.of(influence)
        for part in (moved.psi[2], moved.weighted[2], moved.delivered):
            part += calibration.direct - calibration.shift / units
    if propensity.inverse is None:
        unknown |= work.gradient.any(axis=1)
    return Influence(
        influence, shrinkage, unknown if finite else unknown | ~np.isfinite(sums.values)
    )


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
    unknown, first = np.concatenate([part.unknown for part in parts]), 0
    result = np.zeros((len(unknown), len(unknown)))
    for start in range(0, blocks[0].shape[1], _CHUNK):
        chunk = np.concatenate([block[:, start : start + _CHUNK] for block in blocks])
        result += chunk.dot(chunk.T)
    for part in parts:
        own, first = slice(first, first + len(part.unknown)), first + len(part.unknown)
        if part.shrinkage is not None:
            result[own, own] += part.shrinkage
    if np.count_nonzero(unknown):
        result[unknown] = result[:, unknown] = np.nan
    return result
