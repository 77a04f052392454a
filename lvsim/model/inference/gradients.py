"""The sandwich's derivatives: each row's score, and how the estimates move with θ and ζ."""

from functools import lru_cache

import numpy as np

from lvsim.kernels.compiler.simd import LANES
from lvsim.kernels.influence import Scores, Sums
from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_copy, padded_zeros
from lvsim.model.design import Population
from lvsim.model.inference.estimators import Quantities, Terms
from lvsim.model.inference.mean_slopes import MeanSlopes
from lvsim.model.mixture.fitted import Mixture, Standardized
from lvsim.model.propensity import Propensity


def new_scores(fit: Standardized, estimates: int) -> Scores:
    """The scores of the arm's rows, ready to carry their influence on this many estimates."""
    arm, layout = fit.arm, fit.layout
    by_mean, *by_shapes = arm.likelihood.slopes(fit.residual, layout.split(fit.theta).shape)
    own = np.concatenate((by_mean, *zip(*by_shapes, strict=True)))
    own, designs = fit.outside(own, 0.0), (arm.design.padded, arm.gate.padded)
    resp, surprise = fit.outside(fit.resp, 0.0), fit.outside(fit.resp[1:] - fit.prob[1:], 0.0)
    if fit.spike is not None:
        design, gate = (fit.outside(each.values, 0.0) for each in (arm.design, arm.gate))
        designs = padded_copy(design), padded_copy(gate)
    (experts, rows), predictors = own.shape, layout.predictors
    density, slopes, out = padded_arrays(own.shape, (len(predictors), rows), (estimates, rows))
    density[:, :rows], slopes[experts:, :rows] = own, surprise
    np.multiply(own, resp[predictors[:experts, 0]], slopes[:experts, :rows])
    return Scores(*designs, predictors, density, slopes, np.zeros((estimates, layout.size)), out)


def new_sums(
    fit: Standardized,
    population: Population,
    propensity: Propensity,
    rows: Array,
    terms: Terms,
    hajek: Array,
) -> Sums:
    """The sums behind the arm's estimates, of which `hajek` are that estimator's ψ."""
    (versions, units), treatment = terms.mean.shape, propensity.design.padded
    widest = max(len(treatment), len(population.design.kept), len(population.gate.kept))
    weighted, averaged, *work = padded_arrays(
        (4 * versions, len(rows)),
        (2 * versions + 1, units),
        (len(treatment), len(rows)),
        (3 * versions, len(rows)),
        (versions + 1, units),
        (3 * versions, widest),
        (3 * versions, widest * LANES),
    )
    of_ht, of_hajek, of_aipw, weight = weighted.reshape(4, versions, -1)[..., : len(rows)]
    np.multiply(terms.weight, 1 / units, weight)
    np.multiply(weight, terms.outcome, of_ht)
    np.multiply(weight, terms.residual, of_aipw)
    shares = terms.weight / np.add.reduce(terms.weight, axis=1, keepdims=True)
    np.multiply(shares, terms.outcome - hajek[:, None], of_hajek)
    averaged[:versions, :units], averaged[versions:-1, :units] = terms.mean, terms.prob
    np.add.reduce(terms.prob * terms.mean, axis=0, out=averaged[-1, :units])
    count, estimates = 5 * versions + 1, Quantities.size(versions)
    return Sums(
        rows,
        weighted,
        averaged,
        units,
        fit.arm.scale if fit.linear else 0.0,
        population.design.padded,
        population.gate.padded,
        fit.arm.design.to_parent,
        fit.arm.gate.to_parent,
        treatment,
        propensity.residual,
        np.zeros((count, fit.layout.size + propensity.coef.size)),
        np.zeros((estimates, count + propensity.coef.size)),
        padded_zeros(estimates, units),
        *work,
    )


@lru_cache(maxsize=64)
def _by_sums(versions: int) -> tuple[Array, Array, Array]:
    """The derivatives of ψ, of the shares and of the as-delivered mean by the sums."""
    each = np.eye(5 * versions + 1)
    ht, hajek, correction, mean, shares = each[:-1].reshape(5, versions, -1)
    return np.array([ht, hajek, mean, mean + correction]), shares, each[-1]


def by_sums(psi: Array, shares: Array) -> Array:
    """The (Q, B) derivatives of an arm's `quantities` by its sums."""
    return with_means(*_by_sums(len(shares)), psi, shares)


def with_means(
    of_psi: Array, of_shares: Array, delivered: Array, psi: Array, shares: Array
) -> Array:
    """Stack derivatives in the order of `quantities`, with the product rule for Σ share · ψ."""
    weighted = shares @ of_psi + psi @ of_shares
    return Quantities(of_psi, weighted, delivered[None]).stacked()


def means_gradient(
    mixture: Mixture, population: Population, rows: Array, terms: Terms, values: Array
) -> Array:
    """What the kernel leaves out if ψ is not linear: the derivatives through μ and through the
    calibration. They are by θ, and then by the coefficients of any spike."""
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
