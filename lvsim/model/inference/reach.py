"""How far an arm's model is carried to units that lie beyond the arm's own rows.

A curve is held level a little past the range of its covariate in the arm. A unit whose mean would
still run away is drawn toward the arm's centre, until that mean is one that the data make credible.
"""

from typing import Any, NamedTuple

import numpy as np

from lvsim.kernels.linalg.arrays import Array, padded_copy
from lvsim.model.curves import with_curves
from lvsim.model.design import Design, Population
from lvsim.model.plan import CausalModel
from lvsim.model.sample import Covariates

PAST_THE_RANGE = 0.5  # interquartile ranges of the covariate, for which a curve still goes on
PAST_THE_OUTCOMES = 0.25  # of the outcomes' range, by which a mean may lie outside it
PAST_THE_RATES = 0.7  # by which a log link's predictor may exceed the arm's highest: twice the mean
_NONE = np.zeros(0, np.intp)


class Reach(NamedTuple):
    units: Population  # as the arm's model is to see them
    levelled: Array = _NONE  # the units for which a curve is held level
    drawn_in: Array = _NONE  # those whose mean would run away, the farthest first


def reach_of(
    model: CausalModel, label: Any, new: tuple[Covariates, Population] | None = None
) -> Reach:
    """For the sample's units, or for `new` ones.

    A straight line is taken at its word if the user asked for it, or for its value at new units.
    So is any model that the user gave to a method other than `stable`.
    """
    given, units = new or (model.sample.covariates, model.population)
    structure, link, design = model.structure, model.arms[label].arm.family.link, units.design
    if not (structure.chosen or model.options.method.penalised):
        return Reach(units)
    if not (structure.curves or link == "log" or (structure.chosen and not new)):
        return Reach(units)
    levelled, near = _levelled(model, label, given, design)
    drawn_in, within = _NONE, near[:, :0]
    if link != "logit":
        drawn_in, within = _drawn_in(model, label, design.values, levelled, near)
    if not (levelled.size or drawn_in.size):
        return Reach(units)
    padded = padded_copy(design.values)
    padded[:, levelled], padded[:, drawn_in] = near, within
    held = design._replace(padded=padded, counted=padded)
    if design.counted is not design.padded:
        held = held._replace(counted=held.counted_by(design.weights))
    return Reach(units._replace(design=held), levelled, drawn_in)


def _levelled(
    model: CausalModel, label: Any, given: Covariates, design: Design
) -> tuple[Array, Array]:
    """The units beyond some curve's reach, and their values of the design once it is held."""
    curves = model.structure.curves
    curved, beyond, limits = {name for each in curves for name in each.names}, False, {}
    for index in (j for j, name in enumerate(given.names) if name in curved):
        column = given.values[index]
        own = model.sample.covariates.values[index, model.rows[label]]
        margin = PAST_THE_RANGE * np.ptp(np.quantile(own, (0.25, 0.75)))
        limits[index] = low, high = own.min() - margin, own.max() + margin
        beyond = beyond | (column < low) | (column > high)
    if not (units := np.flatnonzero(beyond)).size:
        return units, design.values[:, :0]
    far = given.values[:, units]
    near = np.array([x.clip(*limits[j]) if j in limits else x for j, x in enumerate(far)])
    terms = with_curves(Covariates(near, given.names), curves)
    terms[: len(far)] = far
    return units, design.at(terms).values


def _drawn_in(
    model: CausalModel, label: Any, values: Array, levelled: Array, near: Array
) -> tuple[Array, Array]:
    """The units whose mean would run away, and their `values` of the design once drawn in.

    The `levelled` units start from the values `near`.
    """
    fit, y, rows = model.arms[label], model.sample.outcome, model.rows[label]
    coef = (fit.arm.pooled + fit.arm.scale * fit.parts.coef) @ fit.arm.design.to_parent
    seen = model.population.design.values
    eta, own = coef @ values, (coef @ seen).take(rows, axis=1)
    eta[:, levelled] = coef @ near
    low, high = -np.inf, own.max() + PAST_THE_RATES
    if fit.arm.family.link != "log":
        margin = PAST_THE_OUTCOMES * np.ptp(y)
        low, high = min(own.min(), y.min() - margin), max(own.max(), y.max() + margin)
    if cut := fit.censored:  # A mean that is cut off cannot run away on that side.
        low = low if cut.floor is None else -np.inf
        high = high if cut.ceiling is None and cut.horizon is None else np.inf
    if not (units := np.flatnonzero(((eta < low) | (eta > high)).any(axis=0))).size:
        return units, values[:, :0]
    centre, far = np.array([[term[rows].mean()] for term in seen]), values[:, units]
    far[:, np.isin(units, levelled)] = near[:, np.isin(levelled, units)]
    eta, start = eta[:, units], coef @ centre
    kept = np.fmin.reduce((eta.clip(low, high) - start) / (eta - start), axis=0)
    order = kept.argsort()
    return units[order], (centre + kept * (far - centre))[:, order]
