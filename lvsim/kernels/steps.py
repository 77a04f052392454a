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
from lvsim.kernels.logit import MAX_STEPS, PRECISE, TOLERANCE, Logit, set_labels, update_logit
from lvsim.kernels.responsibilities import Rows, assign, weigh
from lvsim.kernels.shrinkage import spread_penalty
from lvsim.kernels.softmax import new_log_sum, softmax_strip, value_of, weighted_log_sum

# Newton steps on the gate in one M-step.
EXACT = variable(MAX_STEPS)
ONE_STEP = variable(1)


class FamilyKernels(NamedTuple):
    """The compiled steps that depend on the outcome's family. The families share all else.

    Where a step takes `resp`, that is what each row counts for in each version.
    """

    update_experts: Callable[..., bool]  # (experts, resp): the M-step; False if a version is empty
    fill_densities: Callable[..., float]  # (experts, out): it returns the experts' penalty
    fill_gradient: Callable[..., None]  # (model, out): as of the last E-step
    precondition: Callable[..., None]  # (experts, vector): divide by the M-step's information
    fill_information: Callable[..., None]  # (experts, resp, information): were the versions seen
    # (experts, resp, out): the same for the parameters that the versions share, positive definite
    fill_shared_information: Callable[..., None]
    fills_grams: bool  # whether the M-step leaves the Gram matrices under `resp`
    # (model): a faster `update_responsibilities`, for rows without weights, sites or records
    update_plain_responsibilities: Callable[..., float] | None = None


@bundle
class Model(NamedTuple):
    """The parameters of a mixture with K versions, and all that is derived from them."""

    theta: Array  # see `ThetaLayout`; the parts hold views of it
    experts: Experts
    gate: Logit
    rows: Rows
    joint: Array  # (K, n) gate score plus log density
    resp: Array  # (K, n) probabilities
    counted: Array  # `resp` times each row's weight
    weighted: bool  # whether those are two arrays
    loglik: Array  # (1,) as of the last E-step
    moments_in_grams: bool  # whether the experts' M-step also leaves what the gate's needs
    # Addresses for `call_at`. Through them one compiled solver serves every family.
    update_experts_at: int = 0
    update_responsibilities_at: int = 0
    fill_densities_at: int = 0
    fill_gradient_at: int = 0
    precondition_at: int = 0
    update_logit_at: int = 0
    iteration_at: int = 0
    expectation_at: int = 0


_linked: dict[tuple[FamilyKernels, bool], tuple[int, ...]] = {}


def assemble(
    theta: Array, experts: Experts, gate: Logit, rows: Rows, family: FamilyKernels
) -> Model:
    """A model that awaits `reset` or `expectation`. The first of a family compiles its kernels."""
    weighted = rows.weight is not experts.design
    joint, resp, *counted = padded_arrays(*[gate.prob.shape] * (2 + weighted))
    in_grams = family.fills_grams and gate.design is experts.design
    by_row = joint, resp, counted[0] if weighted else resp, weighted
    parts = theta, experts, gate, rows, *by_row, np.array([np.nan]), in_grams
    plain = not (weighted or len(rows.leader) or len(rows.known))
    if (family, plain) not in _linked:
        example, fused = Model(*parts), family.update_plain_responsibilities if plain else None
        _linked[family, plain] = (
            address_of(family.update_experts, experts, resp),
            address_of(fused or update_responsibilities, example),
            0 if fused else address_of(family.fill_densities, experts, resp),
            address_of(family.fill_gradient, example, theta),
            address_of(family.precondition, experts, theta),
            address_of(update_logit, gate, EXACT, TOLERANCE),
            address_of(iteration, example, EXACT),
            address_of(expectation, example),
        )
    return Model(*parts, *_linked[family, plain])


@kernel
def iteration(model: Model, gate_steps: int) -> float:
    """An M-step from `resp`, then an E-step. Return the objective, or NaN if a version is empty."""
    model.experts.state[0].maps += 1
    if model.weighted:  # A start or a solver may have changed `resp` since the last E-step.
        weigh(model.rows, model.resp, model.counted)
    if not call_at(model.update_experts_at, (model.experts, model.counted), np.bool_):
        return np.nan
    _update_gate(model, gate_steps)
    return _update_responsibilities(model)


@kernel
def update_responsibilities(model: Model) -> float:
    """The E-step, given current residuals and gate scores. Return the penalised log-likelihood."""
    gate, joint = model.gate, model.joint
    penalty = call_at(model.fill_densities_at, (model.experts, joint), np.float64)
    model.loglik[0] = assign(model.rows, gate, joint, model.resp)
    if model.weighted:
        weigh(model.rows, model.resp, model.counted)
    return model.loglik[0] - penalty - spread_penalty(gate.coef, gate.ridge, len(joint))


@inline
def _update_gate(model: Model, steps: int) -> None:
    gate = model.gate
    if model.moments_in_grams:
        for k in range(len(gate.coef)):  # The labels' moments are the Gram matrices' first rows.
            copy(model.experts.grams[k + 1, 0, : len(gate.design)], gate.moments[0, k])
    else:
        set_labels(gate, model.resp)
    tolerance = PRECISE if gate.state[0].precise else TOLERANCE
    call_at(model.update_logit_at, (gate, steps, tolerance), np.bool_)


@inline
def _update_responsibilities(model: Model) -> float:
    model.experts.state[0].objectives += 1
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
        rows += load(gate.counted, 0, i)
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
            predict(gate.coef, gate.design, i, free_scores, i)
            update_strip(experts, i)
            log_sum = softmax_strip(gate.scores, gate.design, i, gate.prob, log_sum)
        state.log_norm += value_of(log_sum, gate.scores)
    if gate.weighted:
        state.log_norm = weighted_log_sum(gate.scores, gate.prob, gate.counted)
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
def expected_complete_loglik(model: Model) -> float:
    resp, gate = model.resp, model.gate
    result = splat(resp, 0)
    for k in range(resp.shape[0]):
        for i in range(0, resp.shape[1], LANES):
            counted = load(resp, k, i) * load(gate.counted, 0, i)
            result = fma(counted, load(model.joint, k, i), result)
    return total(result) - gate.state[0].log_norm
