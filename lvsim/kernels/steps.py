"""One arm's mixture of experts, and the E- and M-steps that every solver is built from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import address_of, call_at, inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, fma, load, splat, store, total
from lvsim.kernels.experts import Experts, update_strip
from lvsim.kernels.linalg.arrays import Array, padded_arrays
from lvsim.kernels.linalg.dense import STRIP, TILE, clear, copy, fetch_ahead, predict, tile
from lvsim.kernels.logit import MAX_STEPS, TOLERANCE, Logit, set_labels, update_logit
from lvsim.kernels.softmax import new_log_sum, softmax_strip, value_of

# Newton steps on the gate in one M-step.
EXACT = variable(MAX_STEPS)
ONE_STEP = variable(1)


class FamilyKernels(NamedTuple):
    """The compiled steps that depend on the outcome's family. The families share all else."""

    update_experts: Callable[..., bool]  # (experts, resp): the M-step; False if a version is empty
    update_responsibilities: Callable[..., float]  # (model): the E-step, from current residuals
    fill_gradient: Callable[..., None]  # (model, out): as of the last E-step
    precondition: Callable[..., None]  # (experts, vector): divide by the M-step's information
    fill_information: Callable[..., None]  # (experts, resp, information): were the versions seen
    # (experts, resp, out): the same for the parameters that the versions share, positive definite
    fill_shared_information: Callable[..., None]
    fills_grams: bool  # whether the M-step leaves the Gram matrices under the weights `resp`


@bundle
class Model(NamedTuple):
    """The parameters of a mixture with K versions, and all that is derived from them."""

    theta: Array  # see `ThetaLayout`; the parts hold views of it
    experts: Experts
    gate: Logit
    joint: Array  # (K, n) gate score plus log density
    resp: Array  # (K, n)
    loglik: Array  # (1,) as of the last E-step
    moments_in_grams: bool  # whether the experts' M-step also leaves what the gate's needs
    # Addresses for `call_at`. Through them one compiled solver serves every family.
    update_experts_at: int = 0
    update_responsibilities_at: int = 0
    fill_gradient_at: int = 0
    precondition_at: int = 0
    update_logit_at: int = 0
    iteration_at: int = 0
    expectation_at: int = 0


_linked: dict[FamilyKernels, tuple[int, ...]] = {}


def assemble(theta: Array, experts: Experts, gate: Logit, family: FamilyKernels) -> Model:
    """A model that awaits `reset` or `expectation`. The first of a family compiles its kernels."""
    joint, resp = padded_arrays(gate.prob.shape, gate.prob.shape)
    in_grams = family.fills_grams and gate.design is experts.design
    parts = theta, experts, gate, joint, resp, np.array([np.nan]), in_grams
    if family not in _linked:
        example = Model(*parts)
        _linked[family] = (
            address_of(family.update_experts, experts, resp),
            address_of(family.update_responsibilities, example),
            address_of(family.fill_gradient, example, theta),
            address_of(family.precondition, experts, theta),
            address_of(update_logit, gate, EXACT, TOLERANCE),
            address_of(iteration, example, EXACT),
            address_of(expectation, example),
        )
    return Model(*parts, *_linked[family])


@kernel
def iteration(model: Model, gate_steps: int) -> float:
    """An M-step from `resp`, then an E-step. Return the objective, or NaN if a version is empty."""
    if not _update_experts(model):
        return np.nan
    _update_gate(model, gate_steps)
    return _update_responsibilities(model)


@inline
def _update_experts(model: Model) -> bool:
    return call_at(model.update_experts_at, (model.experts, model.resp), np.bool_)


@inline
def _update_gate(model: Model, steps: int) -> None:
    gate = model.gate
    if model.moments_in_grams:
        for k in range(len(gate.coef)):  # The labels' moments are the Gram matrices' first rows.
            copy(model.experts.grams[k + 1, 0, : len(gate.design)], gate.moments[0, k])
    else:
        set_labels(gate, model.resp)
    call_at(model.update_logit_at, (gate, steps, TOLERANCE), np.bool_)


@inline
def _update_responsibilities(model: Model) -> float:
    return call_at(model.update_responsibilities_at, (model,), np.float64)


@kernel
def reset(model: Model) -> None:
    """Set all parameters to zero, ready for an M-step from new responsibilities."""
    gate, state, versions = model.gate, model.gate.state[0], len(model.resp)
    clear(model.theta)
    clear(model.experts.scoring.vectors)
    model.experts.state[0].pace = 0.0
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


@kernel
def expectation(model: Model) -> float:
    """The E-step after `theta` was set from outside. Return the objective."""
    experts, gate, state = model.experts, model.gate, model.gate.state[0]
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
    return _update_responsibilities(model)


@inline
def e_step(model: Model) -> float:
    """`expectation`, as the solvers call it."""
    return call_at(model.expectation_at, (model,), np.float64)


@inline
def em_step(model: Model, gate_steps: int) -> float:
    """`iteration`, as the solvers call it."""
    return call_at(model.iteration_at, (model, variable(gate_steps)), np.float64)


@inline
def gradient_at_last_e_step(model: Model, out: Array) -> None:
    """The family's `fill_gradient`, as the solvers call it."""
    call_at(model.fill_gradient_at, (model, out), None)


@inline
def precondition_experts(model: Model, vector: Array) -> None:
    """The family's `precondition`, as the solvers call it."""
    call_at(model.precondition_at, (model.experts, vector), None)


@inner
def expected_complete_loglik(joint: Array, resp: Array, log_norm: float) -> float:
    result = splat(resp, 0)
    for k in range(resp.shape[0]):
        for i in range(0, resp.shape[1], LANES):
            result = fma(load(resp, k, i), load(joint, k, i), result)
    return total(result) - log_norm
