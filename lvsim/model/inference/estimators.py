"""An arm's causal quantities and their unit-level terms; `kernels/estimators.py` sums them."""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.estimators import Fitted, Quantities, Sums, fill_estimates, fill_predictions
from lvsim.kernels.linalg.arrays import Array, padded_arrays, padded_copy
from lvsim.model.design import Population
from lvsim.model.inference.calibration import Calibration, calibrate
from lvsim.model.mixture.fitted import ArmFit


class Target(NamedTuple):
    """The population that the means are taken over: a weight for each unit, with a mean of 1."""

    units: Population
    counted: Array  # the units' padded designs, times those weights
    gate_counted: Array
    centre: Array  # the weighted mean of the experts' design

    @property
    def weights(self) -> Array:
        return self.counted[0, : self.units.design.rows]


def target_of(units: Population, tilt: Array | None = None) -> Target:
    """Everyone whom the sample stands for, or the same with each unit's weight times its `tilt`."""
    design, gate, _ = units
    if tilt is None:  # The designs are standardised over this population.
        centre = np.zeros(len(design.kept))
        centre[0] = 1
        return Target(units, design.counted, gate.counted, centre)
    weights = design.weights * tilt / (design.weights @ tilt / design.rows)
    counted = design.counted_by(weights)
    gate_counted = counted if gate is design else gate.counted_by(weights)
    return Target(units, counted, gate_counted, counted.sum(axis=1) / design.rows)


def seen_as(target: Target, units: Population, tilted: bool) -> Target:
    """The same target, with other values of the experts' design."""
    design = units.design
    counted = design.counted_by(target.weights) if tilted else design.counted
    return Target(units, counted, target.gate_counted, counted.sum(axis=1) / design.rows)


class Terms(NamedTuple):
    """The estimates of an arm of m among n units, and their unit-level ingredients."""

    fitted: Fitted  # over all the arm's rows, those at a spike included
    sums: Sums
    finite: bool  # whether all estimates are
    calibration: Calibration | None = None

    @property
    def mean(self) -> Array:
        """(K, n) μ"""
        return self.sums.averaged[: len(self.fitted.coef), : len(self.sums.outcome)]

    @property
    def prob(self) -> Array:
        """(K, n) π"""
        return self.sums.averaged[len(self.fitted.coef) : -1, : len(self.sums.outcome)]

    @property
    def delivered(self) -> Array:
        """(n,) Σ π μ"""
        return self.sums.averaged[-1, : len(self.sums.outcome)]

    @property
    def weight(self) -> Array:
        """(K, m) r / (e π), times each row's weight in the target"""
        return self.sums.weighted[-len(self.fitted.coef) :, : len(self.sums.rows)]

    @property
    def outcome(self) -> Array:
        """(m,)"""
        return self.sums.outcome[self.sums.rows]


def influence_of_covariates(terms: Terms, target: Target) -> Array:
    """(Q, n): what each unit's covariates do to the target's means, with the models fixed."""
    sums, weights, versions = terms.sums, target.weights, len(terms.mean)
    by_means = sums.by_sums[:, 3 * versions : 5 * versions + 1]
    direct = by_means @ sums.averaged[:, : len(weights)] * weights
    return direct - np.outer(direct.sum(axis=1), weights / len(weights))


def influence_of_weights(terms: Terms, target: Target, whole: bool) -> Array:
    """(Q, n): the derivatives by the logarithm of each row's weight in its arm's weighted sums.

    With `whole`, they are by that of each unit's weight in the target.
    """
    sums, weights, count = terms.sums, target.weights, 3 * len(terms.mean)
    direct = np.zeros((len(sums.values), len(weights)))
    direct[:, sums.rows] = sums.by_sums[:, :count] @ sums.weighted[:count, : len(sums.rows)]
    if whole:
        direct -= np.outer(direct.sum(axis=1), weights / len(weights))
        direct += influence_of_covariates(terms, target)
        if terms.calibration is not None:
            add_to_gformula(direct, terms.calibration.direct)
    return direct


def add_to_gformula(influence: Array, more: Array) -> None:
    parts = Quantities.of(influence)
    for part in (parts.psi[2], parts.weighted[2], parts.delivered):
        part += more


def with_spike(fit: ArmFit, padded: Array, at_spike: float) -> Array:
    """A padded array over the mixture's rows, extended to all the arm's."""
    if fit.spike is None:
        return padded
    return padded_copy(fit.outside(padded[:, : fit.arm.rows], at_spike))


def _all_rows(fit: ArmFit) -> Fitted:
    """A row at the spike has no design, and tells nothing of its version: r equals π."""
    if fit.spike is None:
        return fit.padded
    own = fit.padded
    return own._replace(
        design=with_spike(fit, own.design, 0.0),
        gate_design=with_spike(fit, own.gate_design, 0.0),
        weight=with_spike(fit, own.weight[:1], 0.0),
        gate_weight=with_spike(fit, own.gate_weight[:1], 0.0),
        resp=with_spike(fit, own.resp, 1.0),
        prob=with_spike(fit, own.prob, 1.0),
        joint=with_spike(fit, own.joint, 0.0),
        scores=with_spike(fit, own.scores, 0.0),
    )


def unit_terms(
    fit: ArmFit, target: Target, rows: Array, outcome: Array, propensity: Array, unit: float = 1.0
) -> Terms:
    """`rows` are the arm's places among all units' `outcome` and `propensity` for this arm.

    The propensities are multiples of `unit`.
    """
    design, gate, _ = target.units
    fitted, versions, count = _all_rows(fit), fit.versions, Quantities.size(fit.versions)
    work = padded_arrays(
        (4 * versions, fitted.resp.shape[1]),
        (2 * versions + 1, design.rows),
        (count, 5 * versions + 1),
        (2 * versions, max(len(design.kept), len(gate.kept))),
    )
    designs = (
        design.padded,
        gate.padded,
        *target[1:],
        fit.arm.design.to_parent,
        fit.arm.gate.to_parent,
    )
    sums = Sums(rows, outcome, propensity, *designs, np.zeros(count), np.zeros(versions), *work)
    fill_predictions(fitted, sums)
    if fit.linear:
        return Terms(fitted, sums, fill_estimates(fitted, sums, 0.0))
    terms, calibration = Terms(fitted, sums, False), None
    with np.errstate(all="ignore"):
        terms.mean[:] = fit.means(target.units)
        if fit.calibrated:
            left = (terms.prob[:, rows] * (terms.outcome - terms.mean[:, rows])).sum(axis=0)
            calibration = calibrate(design, target.weights, rows, left, propensity[rows] / unit)
    finite = fill_estimates(fitted, sums, calibration.shift if calibration else 0.0)
    return Terms(fitted, sums, finite, calibration)


def reorder_quantities(values: Array, order: Array) -> Array:
    """An arm's estimates with the versions in another order."""
    parts = Quantities.of(values)
    return parts._replace(psi=parts.psi[:, order]).stacked()
