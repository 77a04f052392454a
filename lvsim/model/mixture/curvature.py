"""The information matrix at a fit: its inverse, and the number of parameters that it implies."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lvsim.families.normal.least_squares import normal_equations
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.logit import FLAT, add_information
from lvsim.model.mixture.problem import Problem, symmetric


class Curvature(NamedTuple):
    """What standard errors need to know of the objective's second derivatives."""

    inverse: Array  # of the penalised observed information; 0 where `singular`
    singular: Array  # which parameters lie in a block that cannot be inverted
    penalty: Array  # the part of the information that comes from the coefficients' penalties
    inflation: float  # of the scores, to make up for the residuals being fitted ones


def invert(information: Array, rows: int) -> Array | None:
    """The inverse, or None unless the standardised `information` is clearly positive definite."""
    if information.size == 0:
        return information
    factor, failed = lapack.dpotrf(information)
    if failed:
        return None
    inverse = symmetric(lapack.dpotri(factor)[0])
    return inverse if inverse.diagonal().max() * FLAT * rows < 1 else None


def spread_matrix(precision: Array, rows: int, versions: int) -> Array:
    """The Hessian of the penalty on the spread of `rows` of the versions' coefficient rows."""
    between = np.eye(rows) - 1 / versions
    size = rows * len(precision)
    return (between[:, None, :, None] * np.diag(precision)[:, None, :]).reshape(size, size)


def expert_information(problem: Problem) -> Array:
    """The coefficients' complete-data information, as of the last `normal_equations`."""
    experts = problem.model.experts
    terms = experts.coef.shape[1]
    information = np.zeros((experts.coef.size, experts.coef.size))
    for k, weight in enumerate(np.exp(-2 * experts.shape)):
        block = slice(k * terms, (k + 1) * terms)
        information[block, block] = weight * experts.grams[k, :, :terms]
    return information


def gate_information(problem: Problem) -> Array:
    """The gate's complete-data information, its penalty included."""
    gate = problem.model.gate
    information = padded_zeros(gate.coef.size, gate.coef.size)
    add_information(gate, information, 0)
    return symmetric(information)


def _unpenalised(information: Array, penalty: Array) -> float:
    """How many of the parameters the data determine, and not the penalty."""
    return len(penalty) - float(np.trace(np.linalg.solve(information, penalty)))


def _expert_parameters(problem: Problem) -> float:
    experts, versions = problem.model.experts, problem.versions
    if not experts.state["shrunk"][0]:
        return experts.coef.size
    normal_equations(experts, problem.model.resp)
    penalty = spread_matrix(experts.precision, versions, versions)
    return _unpenalised(
        expert_information(problem) + penalty + 1e-8 * np.eye(len(penalty)), penalty
    )


def effective_parameters(problem: Problem) -> float:
    """The number of parameters, each counted by the share of its precision that is the data's."""
    model, versions = problem.model, problem.versions
    if not model.experts.state["shrunk"][0]:
        return model.theta.size
    counts = model.resp.sum(axis=1)
    variances = 1 + (versions - 1) * np.mean(counts / (counts + problem.prior.variance_rows))
    ridge = spread_matrix(model.gate.ridge, versions - 1, versions)
    gate = _unpenalised(gate_information(problem), ridge)
    return float(_expert_parameters(problem) + variances + gate)


def measure_curvature(problem: Problem, observed: bool) -> Curvature:
    """At the problem's current point; `observed` says that the versions are known."""
    model, versions, rows = problem.model, problem.versions, problem.rows
    information = problem.current_information()
    layout = problem.layout
    size, coef, experts, gate = layout.size, layout.coef, layout.experts, layout.gate
    inverse, penalty = np.zeros((2, size, size))
    singular = np.zeros(size, bool)
    # Known versions decouple the experts from the gate, which may then be singular by itself.
    for block in (experts, gate) if observed else (slice(0, size),):
        part = invert(information[block, block], rows)
        if part is None or (block.start == 0 and model.experts.shape.min() < -11):
            singular[block] = True
        else:
            inverse[block, block] = part
    if model.experts.state["shrunk"][0]:
        penalty[coef, coef] = spread_matrix(model.experts.precision, versions, versions)
        penalty[gate, gate] = spread_matrix(model.gate.ridge, versions - 1, versions)
    return Curvature(
        inverse, singular, penalty, np.sqrt(rows / (rows - _expert_parameters(problem)))
    )
