"""How the versions' means move with the parameters, where they are not linear in them."""

import numpy as np

from lvsim.families.scored import differences
from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.inference.estimators import Terms
from lvsim.model.mixture.fitted import Standardized
from lvsim.model.mixture.means import expert_means, predictors


class MeanSlopes:
    """Called with (K, n) weights, it gives the gradient of each version's weighted sum of means.

    That is a row for each version, which runs over θ and then over the spike's coefficients.
    """

    def __init__(self, fit: Standardized, population: Population) -> None:
        arm, (coef, shape, _) = fit.arm, fit.layout.split(fit.theta)
        eta, count = predictors(arm, coef, population), 1 + fit.layout.shapes

        def moved(move: Array) -> Array:
            return expert_means(arm, eta + arm.scale * move[0], shape + move[1:], population.size)

        self._fit, self._design = fit, population.design.values
        if arm.family.linear:
            self._slopes = [np.full(eta.shape[1], arm.scale)]
        else:
            self._slopes = [differences(moved, count, (j,)) for j in range(count)]
        if fit.spike is not None:
            share = fit.spike.probability(population.design)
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
        of_spike = (weights * self._by_spike) @ self._design.T @ fit.spike.design.to_parent.T
        return np.hstack((gradient, of_spike))


def means_gradient(fit: Standardized, population: Population, terms: Terms) -> Array:
    """What the kernel leaves out if ψ is not linear: the derivatives through μ and through the
    calibration. They are by θ, and then by the coefficients of any spike."""
    (versions, units), rows = terms.mean.shape, terms.sums.rows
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
    return Quantities(of_psi, terms.prob.mean(axis=1) @ of_psi, delivered[None]).stacked()
