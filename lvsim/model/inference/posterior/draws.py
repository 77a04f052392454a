"""From draws of an arm's θ to draws of its ψ, shares and means, with the versions labelled."""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.simd import LANES
from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import STRIP
from lvsim.kernels.sampler.means import Means, add_means
from lvsim.model.inference.estimators import Target, Terms
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.options import ESTIMATORS

# A draw's version is clearly one of the fit's if it is under half as far from it as from any other.
# The fit's labels are kept if that holds for nearly all draws.
CLEAR, NEARLY_ALL = 0.5, 0.99


class ArmDraws(NamedTuple):
    """N draws, chain after chain. The means are the g-formula's, over the sample's own units."""

    theta: Array  # (N, size of θ)
    psi: Array  # (N, K)
    shares: Array  # (N, K)
    delivered: Array  # (N,)

    @property
    def quantities(self) -> Array:
        """(N, Q) as `Quantities` lays them out, with the g-formula in every estimator's place."""
        weighted, count = np.vecdot(self.psi, self.shares), len(ESTIMATORS)
        parts = np.tile(self.psi.T, (count, 1, 1)), np.tile(weighted, (count, 1))
        return Quantities(*parts, self.delivered[None]).stacked().T


def _linear_means(fit: ArmFit, theta: Array, target: Target) -> ArmDraws:
    """`_means` in one pass over the units, where the means are linear."""
    arm, (coef, _, gate), (design, gate_design, _) = fit.arm, fit.layout.split(theta), target.units
    coef, strip = (arm.pooled + arm.scale * coef) @ arm.design.to_parent, (fit.versions, STRIP)
    work = padded_arrays(strip, strip, (len(theta), fit.versions * LANES))
    relative = coef[:, 1:] - coef[:, :1], gate @ arm.gate.to_parent
    add_means(Means(*relative, design.padded, gate_design.padded, target.counted, *work))
    sums = work[-1][:, : fit.versions * LANES].reshape(len(theta), -1, LANES)
    psi, shares = coef @ target.centre, sums.sum(axis=2) / design.rows
    delivered = psi[:, 0] + shares[:, 0]
    shares[:, 0] = 1 - shares[:, 1:].sum(axis=1)
    return ArmDraws(theta, psi, shares, delivered)


def _means(fit: ArmFit, theta: Array, target: Target, terms: Terms) -> ArmDraws:
    share = target.weights / len(target.weights)
    shift = terms.calibration.shift if terms.calibration else 0.0
    (psi, shares), delivered = np.empty((2, len(theta), len(fit.resp))), np.empty(len(theta))
    for index, each in enumerate(theta):
        mean = fit.means(target.units, each)
        prob = np.exp(fit.log_gate(target.units, each))
        psi[index], shares[index] = mean @ share + shift, prob @ share
        delivered[index] = np.vecdot(prob.T, mean.T) @ share + shift
    return ArmDraws(theta, psi, shares, delivered)


def _orders(fit: ArmFit, draws: ArmDraws) -> Array:
    """Each draw's versions by rising ψ, unless they can be recognised as the fit's own.

    Versions with one ψ and clearly different slopes would otherwise swap their coefficients.
    """
    orders = draws.psi.argsort(axis=1)
    if orders.shape[1] == 1:
        return orders
    if recorded := fit.arm.assignment.recorded_versions:  # These keep their numbers.
        free = np.setdiff1d(range(fit.versions), recorded)
        orders[:, recorded], orders[:, free] = recorded, free[draws.psi[:, free].argsort(axis=1)]
        return orders
    drawn, fitted = fit.layout.split(draws.theta), fit.parts
    coef = drawn.coef[:, None] - fitted.coef[:, None]  # (N, the fit's version, the draw's, d)
    shape = drawn.shape[:, None] - fitted.shape[:, None]
    squares = np.vecdot(coef @ fit.arm.design.gram, coef) / fit.arm.design.total + np.vecdot(
        shape, shape
    )
    nearest, ranked = squares.argmin(axis=2), np.sort(squares, axis=2)
    clear = (ranked[..., 0] < CLEAR**2 * ranked[..., 1]).all(axis=1)
    clear &= (np.sort(nearest, axis=1) == np.arange(orders.shape[1])).all(axis=1)
    return np.where(clear[:, None], nearest, orders) if clear.mean() >= NEARLY_ALL else orders


def describe_draws(fit: ArmFit, theta: Array, target: Target, terms: Terms) -> ArmDraws:
    """What the (N, size) draws `theta` imply. `terms` are the fitted arm's."""
    with np.errstate(all="ignore"):
        if fit.linear:
            draws = _linear_means(fit, theta, target)
        else:
            draws = _means(fit, theta, target, terms)
    each = np.arange(len(theta))[:, None], _orders(fit, draws)
    coef, shape, gate = fit.layout.split(theta)
    gate = np.concatenate((np.zeros((len(theta), 1, gate.shape[2])), gate), axis=1)[each]
    parts = coef[each], shape[each], gate[:, 1:] - gate[:, :1]
    theta = np.hstack([part.reshape(len(theta), -1) for part in parts])
    return ArmDraws(theta, draws.psi[each], draws.shares[each], draws.delivered)
