"""The normal density in the E-step, the gradient and the information.

Here `experts.shape` holds each version's log σ.
"""

import math

from lvsim.families.normal.least_squares import SIGMA_FLOOR, normal_equations
from lvsim.kernels.compiler.jit import inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import (
    LANES,
    entry,
    fma,
    fold,
    load,
    load_wide,
    splat,
    store,
    total,
)
from lvsim.kernels.experts import Experts
from lvsim.kernels.information import Information, add_gate_moments, collect_gate_gradient
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import STRIP, TILE, add_moments, collect, copy, fetch_ahead, tile
from lvsim.kernels.shrinkage import (
    add_spread_hessian,
    mean_precision,
    spread_penalty,
    subtract_spread_gradient,
    variance_penalty,
)
from lvsim.kernels.softmax import new_log_sum, softmax_strip, value_of
from lvsim.kernels.steps import Model


@inner
def fill_shapes(experts: Experts) -> None:
    """Make each version's log density `constants[0] + constants[1] * residual²`."""
    for k in range(experts.shape.size):
        experts.shape[k] = max(experts.shape[k], math.log(SIGMA_FLOOR))
        experts.constants[0, k] = -experts.shape[k] - math.log(2 * math.pi) / 2
        experts.constants[1, k] = -math.exp(-2 * experts.shape[k]) / 2


@inline
def add_log_densities(experts: Experts, scores: Array, i: int, out: Array) -> None:
    """out = scores + each version's log density of the outcome, in the strip at `i`."""
    for k in range(out.shape[0]):
        value = load_wide(experts.residual, k, i)
        rest = load_wide(scores, k, i) + entry(experts.constants, 0, k)
        store(out, k, i, fma(entry(experts.constants, 1, k) * value, value, rest))


@kernel
def update_responsibilities(model: Model) -> float:
    """The E-step, given current residuals and gate scores. Return the penalised log-likelihood."""
    experts, gate = model.experts, model.gate
    loglik = -gate.state[0].log_norm
    fill_shapes(experts)
    for start in range(0, model.resp.shape[1], TILE):
        log_sum = new_log_sum(model.joint)
        for i in range(start, tile(start, model.resp)[1], STRIP):
            fetch_ahead((experts.residual, gate.scores, model.joint, model.resp), i)
            add_log_densities(experts, gate.scores, i, model.joint)
            log_sum = softmax_strip(model.joint, experts.design, i, model.resp, log_sum)
        loglik += value_of(log_sum, model.joint)
    model.loglik[0] = loglik
    versions, state = model.resp.shape[0], experts.state[0]
    penalty = spread_penalty(gate.coef, gate.ridge, versions)
    if state.shrunk:
        penalty += spread_penalty(experts.coef, experts.precision, versions)
        penalty += variance_penalty(experts.shape, state.prior_rows, state.prior_squares)
    return loglik - penalty


@kernel
def fill_gradient(model: Model, out: Array) -> None:
    """The gradient at the parameters of the last E-step."""
    experts, resp = model.experts, model.resp
    versions, state, by_shape = resp.shape[0], experts.state[0], out[experts.coef.size :]
    pull, excess = experts.pull[:versions], experts.pull[versions : 2 * versions]
    for i in range(0, resp.shape[1], STRIP):
        real = load_wide(experts.design, 0, i)
        for k in range(versions):
            residual, weight = load_wide(experts.residual, k, i), load_wide(resp, k, i)
            slope = -2 * entry(experts.constants, 1, k) * weight * residual
            store(pull, k, 0, slope)
            store(excess, k, 0, fold(slope * residual - weight, real, load(excess, k, 0)))
        add_moments(pull, variable(0), experts.design, i, experts.lane_sums)
        add_gate_moments(model, i)
    collect(experts.lane_sums, len(experts.design), experts.step)
    copy(experts.step, out)
    collect_gate_gradient(model, out)
    for k in range(versions):
        by_shape[k] = total(load(excess, k, 0))
        store(excess, k, 0, splat(excess, 0))
    if state.shrunk:
        subtract_spread_gradient(experts.coef, experts.precision, versions, out)
        squares = state.prior_rows / mean_precision(experts.shape) + state.prior_squares
        for k in range(versions):
            by_shape[k] += squares * math.exp(-2 * experts.shape[k]) - state.prior_rows


@kernel
def fill_expert_information(experts: Experts, resp: Array, out: Information) -> None:
    """The experts' complete-data information, and the log densities' derivatives."""
    normal_equations(experts, resp)
    versions, terms = experts.coef.shape
    rows, squares = experts.state[0].prior_rows, experts.state[0].prior_squares
    mean, matrix = mean_precision(experts.shape), out.matrix
    for k in range(versions):
        precision, at = math.exp(-2 * experts.shape[k]), versions * terms + k
        for a in range(terms):
            matrix[k * terms + a, at] = 2 * precision * experts.step[k, a]
            for b in range(a, terms):
                matrix[k * terms + a, k * terms + b] = precision * experts.grams[k, a, b]
        scaled = splat(resp, 0)
        for i in range(0, resp.shape[1], LANES):
            residual = load(experts.residual, k, i)
            square = precision * residual * residual
            store(out.slopes, k, i, precision * residual)
            store(out.slopes, versions + k, i, square - 1)
            scaled = fma(load(resp, k, i), square, scaled)
        matrix[at, at] = 2 * (total(scaled) + (rows / mean + squares) * precision)
        for other in range(k, versions):
            share = math.exp(-2 * experts.shape[other]) / (mean * versions)
            matrix[at, at + other - k] -= 2 * rows * precision / mean * share
    add_spread_hessian(experts.coef, experts.precision, versions, matrix, variable(0))
