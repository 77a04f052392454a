"""One arm's mixture of experts, and the E- and M-steps that every solver is built from."""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import address_of, call_at, inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, fma, load, splat, store, total
from lvsim.kernels.experts import (
    SIGMA_FLOOR,
    Experts,
    add_log_densities,
    fill_shapes,
    new_experts,
    update_experts,
    update_strip,
)
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import STRIP, TILE, clear, copy, fetch_ahead, predict, tile
from lvsim.kernels.logit import MAX_STEPS, TOLERANCE, Logit, new_logit, set_labels, update_logit
from lvsim.kernels.shrinkage import spread_penalty, variance_penalty
from lvsim.kernels.softmax import new_log_sum, softmax_strip, value_of

# Newton steps on the gate in one M-step.
EXACT = variable(MAX_STEPS)
ONE_STEP = variable(1)

_ADDRESSES: list[int] = []


@bundle
class Model(NamedTuple):
    """The parameters of a mixture with K versions, and all that is derived from them."""

    theta: Array  # expert coefficients, log σ, gate coefficients; the parts hold views of it
    experts: Experts
    gate: Logit
    joint: Array  # (K, n) gate score plus log density
    resp: Array  # (K, n)
    loglik: Array  # (1,) as of the last E-step
    # The addresses of `expectation`, `iteration` and `update_logit`, for `call_at`.
    e_step_at: int
    em_step_at: int
    gate_step_at: int


def new_model(
    design: Array, gram: Array, outcome: Array, gate_design: Array, versions: int
) -> Model:
    """A model that awaits `reset` or `expectation`. `gram` is `design @ design.T`."""
    terms, gate_terms = len(design), len(gate_design)
    first, second = versions * terms, versions * (terms + 1)
    theta = np.zeros(second + (versions - 1) * gate_terms)
    gate = new_logit(gate_design, theta[second:].reshape(versions - 1, gate_terms))
    coef = theta[:first].reshape(versions, terms)
    experts = new_experts(design, gram, outcome, coef, theta[first:second])
    joint, resp = padded_arrays(gate.prob.shape, gate.prob.shape)
    parts = theta, experts, gate, joint, resp, np.array([np.nan])
    if not _ADDRESSES:
        example = Model(*parts, 0, 0, 0)
        _ADDRESSES[:] = (
            address_of(expectation, example),
            address_of(iteration, example, EXACT),
            address_of(update_logit, gate, EXACT, TOLERANCE),
        )
    return Model(*parts, *_ADDRESSES)


@kernel
def reset(model: Model) -> None:
    """Set all parameters to zero, ready for an M-step from new responsibilities."""
    gate, state, versions = model.gate, model.gate.state[0], len(model.resp)
    clear(model.theta)
    clear(gate.scores)
    rows = splat(gate.design, 0)
    for i in range(0, model.resp.shape[1], LANES):
        real = load(gate.design, 0, i)
        rows += real
        for k in range(versions):
            store(model.experts.residual, k, i, load(model.experts.outcome, 0, i))
            store(gate.prob, k, i, real * (1 / versions))
    state.log_norm = total(rows) * math.log(versions)
    state.current = state.factored = state.separated = False


@inner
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
        penalty += variance_penalty(experts.log_sigma, state.prior_rows, state.prior_squares)
    return loglik - penalty


@kernel
def expectation(model: Model) -> float:
    """The E-step after `theta` was set from outside. Return the objective."""
    experts, gate, state = model.experts, model.gate, model.gate.state[0]
    for k in range(experts.log_sigma.size):
        experts.log_sigma[k] = max(experts.log_sigma[k], math.log(SIGMA_FLOOR))
    free_scores = gate.scores[1:]
    state.log_norm, state.current = 0.0, False
    for start in range(0, model.resp.shape[1], TILE):
        log_sum = new_log_sum(gate.scores)
        for i in range(start, tile(start, model.resp)[1], STRIP):
            fetch_ahead((gate.design, gate.scores, gate.prob, experts.outcome, experts.residual), i)
            predict(gate.coef, gate.design, i, free_scores)
            update_strip(experts, i)
            log_sum = softmax_strip(gate.scores, gate.design, i, gate.prob, log_sum)
        state.log_norm += value_of(log_sum, gate.scores)
    state.passes += 1
    return update_responsibilities(model)


@kernel
def iteration(model: Model, gate_steps: int) -> float:
    """An M-step from `resp`, then an E-step. Return the objective, or NaN if a version is empty."""
    experts, gate = model.experts, model.gate
    if not update_experts(experts, model.resp):
        return np.nan
    if gate.design.ctypes.data == experts.design.ctypes.data:
        for k in range(len(gate.coef)):  # The labels' moments are the Gram matrices' first rows.
            copy(experts.grams[k + 1, 0, : len(gate.design)], gate.moments[0, k])
    else:
        set_labels(gate, model.resp)
    call_at(model.gate_step_at, (gate, gate_steps, TOLERANCE), np.bool_)
    return update_responsibilities(model)


@inline
def e_step(model: Model) -> float:
    """`expectation`, as the solvers call it."""
    return call_at(model.e_step_at, (model,), np.float64)


@inline
def em_step(model: Model, gate_steps: int) -> float:
    """`iteration`, as the solvers call it."""
    return call_at(model.em_step_at, (model, variable(gate_steps)), np.float64)


@inner
def expected_complete_loglik(joint: Array, resp: Array, log_norm: float) -> float:
    result = splat(resp, 0)
    for k in range(resp.shape[0]):
        for i in range(0, resp.shape[1], LANES):
            result = fma(load(resp, k, i), load(joint, k, i), result)
    return total(result) - log_norm
