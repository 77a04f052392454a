"""The gradient of the objective and its observed information (Louis, 1982).

Both are in the order of `Model.theta`. The information is what it would be if the versions were
seen, less the variance that hiding them gives the score.
"""

import math
from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, kernel, variable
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
from lvsim.kernels.experts import Experts, normal_equations
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.linalg.dense import STRIP, TILE, add_moments, clear, collect, copy, tile
from lvsim.kernels.linalg.gram import add_gram
from lvsim.kernels.logit import add_information
from lvsim.kernels.shrinkage import add_spread_hessian, mean_precision, subtract_spread_gradient
from lvsim.kernels.steps import Model


@bundle
class Information(NamedTuple):
    matrix: Array  # only its upper triangle is meaningful
    slopes: Array  # (2 K + 1, n): d log density / d mean, d log density / d log σ, and ones


def new_information(model: Model) -> Information:
    size, (versions, rows) = model.theta.size, model.resp.shape
    slopes = padded_zeros(2 * versions + 1, rows)
    slopes[-1] = 1
    return Information(padded_zeros(size, size), slopes)


@kernel
def fill_gradient(model: Model, out: Array) -> None:
    """The gradient at the parameters of the last E-step."""
    experts, gate, resp = model.experts, model.gate, model.resp
    versions, state = resp.shape[0], experts.state[0]
    sigma_at, gate_at = experts.coef.size, experts.coef.size + versions
    pull, excess = experts.pull[:versions], experts.pull[versions : 2 * versions]
    surprise = experts.pull[2 * versions :]
    for i in range(0, resp.shape[1], STRIP):
        real = load_wide(experts.design, 0, i)
        for k in range(versions):
            residual, weight = load_wide(experts.residual, k, i), load_wide(resp, k, i)
            slope = -2 * entry(experts.shapes, 1, k) * weight * residual
            store(pull, k, 0, slope)
            store(excess, k, 0, fold(slope * residual - weight, real, load(excess, k, 0)))
        for k in range(1, versions):
            store(surprise, k - 1, 0, load_wide(resp, k, i) - load_wide(gate.prob, k, i))
        add_moments(pull, variable(0), experts.design, i, experts.lane_sums)
        add_moments(surprise, variable(0), gate.design, i, gate.lane_sums)
    collect(experts.lane_sums, len(experts.design), experts.step)
    collect(gate.lane_sums, len(gate.design), gate.moments[0])
    copy(experts.step, out)
    copy(gate.moments[0], out[gate_at:])
    for k in range(versions):
        out[sigma_at + k] = total(load(excess, k, 0))
        store(excess, k, 0, splat(excess, 0))
    subtract_spread_gradient(gate.coef, gate.ridge, versions, out[gate_at:])
    if state.shrunk:
        subtract_spread_gradient(experts.coef, experts.precision, versions, out)
        squares = state.prior_rows / mean_precision(experts.log_sigma) + state.prior_squares
        for k in range(versions):
            out[sigma_at + k] += squares * math.exp(-2 * experts.log_sigma[k]) - state.prior_rows
    gate.state[0].passes += 1


@inner
def _expert_information(experts: Experts, resp: Array, out: Information) -> None:
    """The experts' complete-data information, after `normal_equations`."""
    versions, terms = experts.coef.shape
    rows, squares = experts.state[0].prior_rows, experts.state[0].prior_squares
    mean, matrix = mean_precision(experts.log_sigma), out.matrix
    for k in range(versions):
        precision, at = math.exp(-2 * experts.log_sigma[k]), versions * terms + k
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
            share = math.exp(-2 * experts.log_sigma[other]) / (mean * versions)
            matrix[at, at + other - k] -= 2 * rows * precision / mean * share
    add_spread_hessian(experts.coef, experts.precision, versions, matrix, variable(0))


@inner
def _predictor(design: Array, gate: Array, versions: int, index: int) -> tuple[Array, int, int]:
    """The design, version and place in `theta` of linear predictor `index`.

    The predictors are the K means, the K values of log σ, then the K - 1 gate scores.
    """
    terms = design.shape[0]
    if index < versions:
        return design, index, index * terms
    if index < 2 * versions:
        return design[:1], index - versions, versions * (terms - 1) + index
    free = index - 2 * versions
    return gate, free + 1, versions * (terms + 1) + free * gate.shape[0]


@kernel
def fill_information(model: Model, out: Information) -> None:
    """The observed information at the parameters of the last E-step."""
    experts, gate, resp, weights = model.experts, model.gate, model.resp, model.gate.weights
    versions, terms = experts.coef.shape
    clear(out.matrix)
    normal_equations(experts, resp)
    _expert_information(experts, resp, out)
    add_information(gate, out.matrix, versions * (terms + 1))
    for start in range(0, resp.shape[1], TILE):
        span = tile(start, resp)
        for a in range(3 * versions - 1):
            left, k, top = _predictor(experts.design, gate.design, versions, a)
            for b in range(a, 3 * versions - 1):
                right, other, side = _predictor(experts.design, gate.design, versions, b)
                same, u, v = 1.0 * (k == other), min(a, 2 * versions), min(b, 2 * versions)
                for i in range(span[0], span[1], LANES):
                    lost = load(resp, k, i) * (load(resp, other, i) - same)
                    store(weights, 0, i, lost * load(out.slopes, u, i) * load(out.slopes, v, i))
                add_gram(left, right, weights, span, out.matrix, (top, side))
