"""The information matrix at a fit: its inverse, and the number of parameters that it implies."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from lvsim.families.normal.least_squares import fill_joint_information, normal_equations
from lvsim.kernels.experts import PRECISION
from lvsim.kernels.linalg.arrays import Array, padded_squares
from lvsim.kernels.linalg.inverse import inverse_with_root
from lvsim.kernels.logit import FLAT
from lvsim.kernels.scoring.m_step import factor_damped
from lvsim.kernels.scoring.terms import CURVATURES, measure
from lvsim.model.mixture.logits import logit_information
from lvsim.model.mixture.problem import Problem, symmetric

_COLLAPSED = 0.5  # A log spread this near its floor stands for an exact fit.


class Curvature(NamedTuple):
    """What standard errors need to know of the objective's second derivatives."""

    inverse: Array  # of the penalised observed information; 0 where `singular`
    singular: Array  # which parameters lie in a block that cannot be inverted
    penalty: Array  # the part of the information that comes from the coefficients' penalties
    inflation: float  # of the scores, to make up for the residuals being fitted ones


def invert(information: Array, rows: int) -> Array | None:
    """The inverse, or None unless the standardised `information` is clearly positive definite."""
    if (found := inverse_with_root(information)) is None:
        return None
    inverse = found[0][:, : len(information)]
    return inverse if max(inverse.diagonal().tolist(), default=0) * FLAT * rows < 1 else None


def spread_matrix(precision: Array, rows: int, versions: int) -> Array:
    """The Hessian of the penalty on the spread of `rows` of the versions' coefficient rows."""
    pattern = _spread_pattern(rows, versions, len(precision))
    return (pattern * precision).reshape((rows * len(precision),) * 2)


@lru_cache(maxsize=32)
def _spread_pattern(rows: int, versions: int, terms: int) -> Array:
    return (np.eye(rows) - 1 / versions)[:, None, :, None] * np.eye(terms)[:, None, :]


def expert_information(problem: Problem) -> Array:
    """The upper triangle of the normal experts' penalised information on their coefficients."""
    experts = problem.model.experts
    information = padded_squares(1, experts.coef.size)[0]
    normal_equations(experts, problem.model.resp)
    fill_joint_information(experts, information)
    return information[:, : len(information)]


def gate_information(problem: Problem) -> Array:
    """The gate's complete-data information, its penalty included."""
    return logit_information(problem.model.gate)


def _unpenalised(information: Array, penalty: Array) -> float:
    """How many of the parameters the data determine, and not the penalty."""
    if (found := inverse_with_root(information)) is None:
        return np.nan  # The fit has run to the edge of the floating-point numbers.
    return len(penalty) - float(np.vdot(found[0][:, : len(penalty)], penalty))


def _determined(information: Array, penalty: Array) -> float:
    """Likewise where the likelihood need not be concave, or a shape is held at a limit.

    The penalty can then exceed the whole information, and no direction may count for less than 0.
    """
    try:
        shares = eigh(penalty, information, eigvals_only=True)
    except (np.linalg.LinAlgError, ValueError):
        return float(len(penalty))
    return float(np.sum(1 - np.clip(shares, 0, 1)))


def scored_information(problem: Problem) -> Array:
    """For a family without a closed form: the experts' complete-data information, with their
    shapes and penalties and made positive definite."""
    experts = problem.model.experts
    measure(experts, problem.model.resp, CURVATURES)
    factor_damped(experts)
    return symmetric(experts.scoring.matrix.copy())


def expert_penalty(problem: Problem) -> Array:
    """The Hessian of the penalty on the experts' spread."""
    experts, layout, versions = problem.model.experts, problem.layout, problem.versions
    penalty = np.zeros((layout.experts.stop,) * 2)
    penalty[layout.coef, layout.coef] = spread_matrix(experts.precision, versions, versions)
    if not problem.arm.likelihood.least_squares:
        spread = spread_matrix(experts.scoring.bounds[PRECISION], versions, versions)
        penalty[layout.shape, layout.shape] = spread
    return penalty


def effective_coefficients(problem: Problem) -> float:
    """The effective number of the experts' coefficients."""
    experts, versions = problem.model.experts, problem.versions
    if not problem.prior.variance_squares:
        return experts.coef.size - (versions - 1) * problem.arm.tied
    if not problem.arm.likelihood.least_squares:
        block = problem.layout.coef, problem.layout.coef
        return _determined(scored_information(problem)[block], expert_penalty(problem)[block])
    information = expert_information(problem)
    np.einsum("ii->i", information)[:] += 1e-8
    return _unpenalised(information, spread_matrix(experts.precision, versions, versions))


def effective_parameters(problem: Problem, coefficients: float | None = None) -> float:
    """The number of parameters, each counted by the share of its precision that is the data's.

    `coefficients` is `effective_coefficients`, if the caller has it.
    """
    model, versions = problem.model, problem.versions
    if not problem.prior.variance_squares:
        return model.theta.size - (versions - 1) * problem.arm.tied
    ridge = spread_matrix(model.gate.ridge, versions - 1, versions)
    gate = _unpenalised(gate_information(problem), ridge)
    if not problem.arm.likelihood.least_squares:
        return _determined(scored_information(problem), expert_penalty(problem)) + gate
    own = [count / (count + problem.prior.variance_rows) for count in model.resp.sum(axis=1)]
    variances = 1 + (versions - 1) * sum(own) / versions
    return float((coefficients or effective_coefficients(problem)) + variances + gate)


def _invert_free(problem: Problem, information: Array, block: slice) -> Array | None:
    """A block's inverse, with the shapes that the data leave undetermined taken as known.

    Those are the shapes at a limit, and failing that all but each version's spread. Degrees of
    freedom near infinity, or the skew of nearly normal noise, say nothing about the means.
    """
    arm, layout, part = problem.arm, problem.layout, information[block, block]
    if block.start > 0:
        return invert(part, problem.rows)
    shape, (lower, upper, _) = layout.split(problem.model.theta).shape, arm.shape_bounds
    if arm.likelihood.least_squares:
        return None if min(shape.flat) < lower[0] + _COLLAPSED else invert(part, problem.rows)
    spreads = np.array([each.scaled for each in arm.family.shapes], bool)
    if (spreads & (shape < lower + _COLLAPSED)).any():
        return None
    at_limit = (shape <= lower) | (shape >= upper)
    for held in (at_limit, at_limit | ~spreads):
        free = np.ones(len(part), bool)
        free[layout.shape] = ~held.ravel()
        if (inverse := invert(part[np.ix_(free, free)], problem.rows)) is not None:
            whole = np.zeros_like(part)
            whole[np.ix_(free, free)] = inverse
            return whole
    return None


def measure_curvature(problem: Problem, observed: bool, coefficients: float) -> Curvature:
    """At the problem's current point, where there are so many `effective_coefficients`.

    `observed` says that the versions are known.
    """
    model, versions, rows = problem.model, problem.versions, problem.rows
    information = problem.current_information(observed)
    layout = problem.layout
    size, experts, gate = layout.size, layout.experts, layout.gate
    inverse, penalty = np.zeros((2, size, size))
    singular = np.zeros(size, bool)
    # Known versions decouple the experts from the gate, which may then be singular by itself.
    for block in (experts, gate) if observed else (slice(0, size),):
        if (part := _invert_free(problem, information, block)) is None:
            singular[block] = True
        else:
            inverse[block, block] = part
    if problem.prior.variance_squares:
        penalty[experts, experts] = expert_penalty(problem)
        penalty[gate, gate] = spread_matrix(model.gate.ridge, versions - 1, versions)
    return Curvature(inverse, singular, penalty, np.sqrt(rows / (rows - coefficients)))
