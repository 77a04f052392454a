"""The normal density in the E-step, the gradient and the information.

Here `experts.shape` holds each version's log σ.
"""

import math

from lvsim.kernels.compiler.jit import inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import (
    LANES,
    Vec,
    entry,
    fma,
    fold,
    load,
    load_wide,
    splat,
    splat_wide,
    store,
    total,
)
from lvsim.kernels.experts import Experts
from lvsim.kernels.information import Information, add_gate_moments, collect_gate_gradient
from lvsim.kernels.least_squares import (
    SIGMA_FLOOR,
    fill_shared_information,
    normal_equations,
    precondition,
    update_experts,
)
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
from lvsim.kernels.steps import FamilyKernels, Model


@inner
def fill_shapes(experts: Experts) -> None:
    """Make each version's log density `constants[0] + constants[1] * residual²`."""
    for k in range(experts.shape.size):
        experts.shape[k] = max(experts.shape[k], math.log(SIGMA_FLOOR))
        experts.constants[0, k] = -experts.shape[k] - math.log(2 * math.pi) / 2
        experts.constants[1, k] = -math.exp(-2 * experts.shape[k]) / 2


@inline
def _plus_log_density(experts: Experts, k: int, i: int, rest: Vec) -> Vec:
    value, constants = load_wide(experts.residual, k, i), experts.constants
    return fma(entry(constants, 1, k) * value, value, rest + entry(constants, 0, k))


@inner
def _penalty(experts: Experts, of_gate: float) -> float:
    state = experts.state[0]
    if not state.shrunk:
        return of_gate
    spread = of_gate + spread_penalty(experts.coef, experts.precision, len(experts.coef))
    return spread + variance_penalty(experts.shape, state.prior_rows, state.prior_squares)


@kernel
def fill_densities(experts: Experts, out: Array) -> float:
    """Fill in the (K, n) log densities, from current residuals. Return the experts' penalty."""
    fill_shapes(experts)
    for k in range(len(out)):
        for i in range(0, out.shape[1], STRIP):
            store(out, k, i, _plus_log_density(experts, k, i, splat_wide(out, 0)))
    return _penalty(experts, 0.0)


@kernel
def update_plain_responsibilities(model: Model) -> float:
    """`fill_densities` and `assign` in one pass, for rows that all count alike and alone."""
    experts, gate, joint = model.experts, model.gate, model.joint
    loglik = -gate.state[0].log_norm
    fill_shapes(experts)
    for start in range(0, joint.shape[1], TILE):
        log_sum = new_log_sum(joint)
        for i in range(start, tile(start, joint)[1], STRIP):
            fetch_ahead((experts.residual, gate.scores, joint, model.resp), i)
            for k in range(len(joint)):
                store(joint, k, i, _plus_log_density(experts, k, i, load_wide(gate.scores, k, i)))
            log_sum = softmax_strip(joint, experts.design, i, model.resp, log_sum)
        loglik += value_of(log_sum, joint)
    model.loglik[0] = loglik
    return loglik - _penalty(experts, spread_penalty(gate.coef, gate.ridge, len(joint)))


@kernel
def fill_gradient(model: Model, out: Array) -> None:
    """The gradient at the parameters of the last E-step."""
    experts, resp = model.experts, model.counted
    versions, state, by_shape = resp.shape[0], experts.state[0], out[experts.coef.size :]
    slopes, excess = experts.strip_slopes, experts.strip_sums
    for i in range(0, resp.shape[1], STRIP):
        real = load_wide(experts.design, 0, i)
        for k in range(versions):
            residual, weight = load_wide(experts.residual, k, i), load_wide(resp, k, i)
            slope = -2 * entry(experts.constants, 1, k) * weight * residual
            store(slopes, k, 0, slope)
            store(excess, k, 0, fold(slope * residual - weight, real, load(excess, k, 0)))
        add_moments(slopes, variable(0), experts.design, i, experts.lane_sums)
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


KERNELS = FamilyKernels(
    update_experts,
    fill_densities,
    fill_gradient,
    precondition,
    fill_expert_information,
    fill_shared_information,
    fills_grams=True,
    update_plain_responsibilities=update_plain_responsibilities,
)
