"""The information matrix at a fit: its inverse, and the number of parameters that it implies."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from lvsim.kernels.learning import add_penalty, count_coefficients, weigh_gate
from lvsim.kernels.linalg.arrays import Array, padded_squares
from lvsim.model.logits import invert, symmetric
from lvsim.model.mixture.workspace import Workspace

_COLLAPSED = 0.5  # A log spread this near its floor stands for an exact fit.


class Curvature(NamedTuple):
    """What standard errors need to know of the objective's derivatives."""

    inverse: Array  # padded, of the penalised observed information; 0 where `singular`
    singular: Array  # which parameters lie in a block that cannot be inverted
    penalty: Array | None  # the part of the information that comes from the penalties, if any
    inflation: float  # of the scores, to make up for the residuals being fitted ones
    density: Array  # see `Scores`


def _penalty(work: Workspace) -> Array:
    penalty = np.zeros((work.layout.size,) * 2)
    add_penalty(work.model, penalty)
    return penalty


def _determined(work: Workspace, block: slice) -> float:
    """How many of these parameters of the experts the data determine, and not the penalty.

    Outside the normal family the likelihood need not be concave, and a shape may be held at a
    limit. The penalty can then exceed the whole information, and no direction may count below 0.
    """
    model, information = work.model, padded_squares(1, work.layout.experts.stop)[0]
    work.arm.likelihood.kernels.fill_shared_information(model.experts, model.counted, information)
    penalty = _penalty(work)[block, block]
    try:
        shares = eigh(penalty, symmetric(information)[block, block], eigvals_only=True)
    except (np.linalg.LinAlgError, ValueError):
        return float(len(penalty))
    return float(np.sum(1 - np.clip(shares, 0, 1)))


def effective_coefficients(work: Workspace) -> float:
    """The effective number of the experts' coefficients."""
    if not work.prior.variance_squares:
        return work.layout.coef.stop - (work.versions - 1) * work.arm.tied
    if work.arm.likelihood.least_squares:
        return count_coefficients(work.model, work.learning)
    return _determined(work, work.layout.coef)


def effective_parameters(work: Workspace, coefficients: float | None = None) -> float:
    """The number of parameters, each counted by the share of its precision that is the data's.

    `coefficients` is `effective_coefficients`, if the caller has it.
    """
    model, versions, rows = work.model, work.versions, work.prior.variance_rows
    if not work.prior.variance_squares:
        return work.layout.size - (versions - 1) * work.arm.tied
    gate = weigh_gate(model, work.learning)[1]
    if not work.arm.likelihood.least_squares:
        return _determined(work, work.layout.experts) + gate
    own = [count / (count + rows) for count in np.add.reduce(model.counted, axis=1).tolist()]
    variances = 1 + (versions - 1) * sum(own) / versions
    return (coefficients or effective_coefficients(work)) + variances + gate


def _invert_free(work: Workspace, information: Array, block: slice) -> Array | None:
    """A block's inverse, with the shapes that the data leave undetermined taken as known.

    Those are the shapes at a limit, and failing that all but each version's spread. Degrees of
    freedom near infinity, or the skew of nearly normal noise, say nothing about the means.
    """
    arm, layout, experts = work.arm, work.layout, work.model.experts
    if block.start > 0:
        return invert(information, work.rows, block)
    if arm.likelihood.least_squares:
        collapsed = min(experts.shape.tolist()) < arm.shape_bounds.item(0) + _COLLAPSED
        return None if collapsed else invert(information, work.rows, block)
    shape, (lower, upper, _) = experts.scoring.shape, arm.shape_bounds
    spreads = np.array([each.scaled for each in arm.family.shapes], bool)
    if (spreads & (shape < lower + _COLLAPSED)).any():
        return None
    at_limit = (shape <= lower) | (shape >= upper)
    for held in (at_limit, at_limit | ~spreads):
        free = np.delete(np.arange(block.stop), layout.shape.start + np.flatnonzero(held))
        if (inverse := invert(information[np.ix_(free, free)], work.rows)) is not None:
            whole = padded_squares(1, block.stop)[0]
            whole[np.ix_(free, free)] = inverse[:, : len(free)]
            return whole
    return None


def measure_curvature(work: Workspace, observed: bool, coefficients: float) -> Curvature:
    """At the work's current point, where there are so many `effective_coefficients`.

    `observed` says that the versions are known.
    """
    layout, (information, slopes, _) = work.layout, work.information(observed)
    inverse, singular = padded_squares(1, layout.size)[0], np.zeros(layout.size, bool)
    # Known versions decouple the experts from the gate, which may then be singular by itself.
    for block in (layout.experts, layout.gate) if observed else (slice(0, layout.size),):
        if (part := _invert_free(work, information, block)) is None:
            singular[block] = True
        else:
            inverse[block, block] = part[:, : len(part)]
    penalty = _penalty(work) if work.prior.variance_squares else None
    spare = work.rows - coefficients
    inflation = math.sqrt(work.rows / spare) if spare > 0 else math.nan
    return Curvature(inverse, singular, penalty, inflation, slopes[:-1])
