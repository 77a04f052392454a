"""The loops of `stable`'s search: screening its guesses, and settling a start."""

import math
from typing import NamedTuple

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import call_at, inner, kernel
from lvsim.kernels.experts import PRECISION
from lvsim.kernels.groups import fill_groups
from lvsim.kernels.learning import Learning, Priors, learn_prior, weigh_gate
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import copy
from lvsim.kernels.logit import precondition_logit
from lvsim.kernels.sharing import average_priors
from lvsim.kernels.shrinkage import spread_penalty
from lvsim.kernels.solvers.monitor import FAILED, Monitor, record, rewind
from lvsim.kernels.solvers.newton import Memory
from lvsim.kernels.steps import (
    ONE_STEP,
    Model,
    e_step,
    em_step,
    gradient_at_last_e_step,
    precondition_experts,
    reset,
)

ROUNDS = 2


@bundle
class Race(NamedTuple):
    """Brief runs from G guesses, of which the `keep` highest are wanted."""

    scores: Array  # (G, n); see `fill_groups` for these four
    ordered: Array
    cuts: Array
    softness: float
    keep: int
    # A run is given up if it would stay behind its rival even by gaining, in each iteration left,
    # `own_pace` times its last gain, and on top `rivals_pace` times what the rival went on to gain.
    own_pace: float
    rivals_pace: float
    strides: Array  # for each iteration: 0 for an EM step, or else the length of a `_stride`
    direction: Array  # work, of θ's size
    reached: Array  # (G, size of θ)
    paths: Array  # (G, iterations) the objectives; -inf from where a run failed or was given up


@inner
def _rival(paths: Array, keep: int) -> int:
    """The run that a new one must beat to be among the `keep` highest; -1 if there are too few."""
    for index in range(len(paths)):
        ahead, end = 0, paths[index, -1]
        for other in range(len(paths)):
            ahead += paths[other, -1] > end or (paths[other, -1] == end and other < index)
        if ahead == keep - 1:
            return index
    return -1


@inner
def _stride(model: Model, length: float, to_beat: float, direction: Array) -> float:
    """A longer step in about EM's direction. It reuses the Gram matrices of the last M-step."""
    theta = model.theta
    gradient_at_last_e_step(model, direction)
    precondition_experts(model, direction)
    precondition_logit(model.gate, direction[theta.size - model.gate.coef.size : theta.size])
    for j in range(theta.size):
        theta[j] += length * direction[j]
    objective = e_step(model)
    if objective >= to_beat:
        return objective
    for j in range(theta.size):
        theta[j] -= length * direction[j]
    e_step(model)
    return em_step(model, ONE_STEP)


@kernel
def run_race(model: Model, race: Race) -> None:
    """Fill in `reached`, and `paths`, which must arrive as -inf."""
    paths, last = race.paths, race.paths.shape[1] - 1
    for index in range(len(paths)):
        path, rival = paths[index], _rival(paths[:index], race.keep)
        reset(model)
        score, ordered = race.scores[index], race.ordered[index]
        fill_groups(score, ordered, race.cuts[index], race.softness, model.resp)
        for step in range(last + 1):
            if race.strides[step]:
                objective = _stride(model, race.strides[step], path[step - 1], race.direction)
            else:
                objective = em_step(model, ONE_STEP)
            if not math.isfinite(objective):
                break
            path[step] = objective
            if step > 0 and rival >= 0:
                hope = race.own_pace * (objective - path[step - 1]) * (last - step)
                hope += race.rivals_pace * (paths[rival, last] - paths[rival, step])
                if objective + hope < paths[rival, last]:
                    break
        copy(model.theta, race.reached[index])


@kernel
def run_rounds(
    model: Model, monitor: Monitor, memory: Memory, newton_at: int, work: Learning, priors: Priors
) -> tuple[float, float]:
    """Alternate between learning the prior and fitting under it, with the solver at `newton_at`.

    Return the log evidence up to a constant, and what it gains if the gate may be sparse. Under the
    ridge alone, a gate that fits noise with many covariates scores as well as one that is steep in
    a few. The model is left with the prior that the last fit suggests.
    """
    experts, gate, versions = model.experts, model.gate, len(model.resp)
    record(monitor, model, em_step(model, ONE_STEP))
    for done in range(ROUNDS):
        if monitor.state[0].status != FAILED:
            learn_prior(model, work, priors)
            experts.state[0].equations_ready = True
            rewind(monitor)
            memory.near[0] = done
            call_at(newton_at, (model, monitor, memory), None)
            memory.near[0] = 0
    if monitor.state[0].status == FAILED:
        return -math.inf, 0.0
    evidence, sparsity = weigh_gate(model, work)[0], 0.0
    if evidence > -math.inf:
        sparsity = average_priors(work.differences[1 : len(gate.ridge)], versions - 1, priors.gate)
    evidence += model.loglik[0] - spread_penalty(gate.coef, gate.ridge, versions)
    evidence -= spread_penalty(experts.coef, experts.precision, versions)
    if experts.scoring.shape.size:
        shapes = experts.scoring
        evidence -= spread_penalty(shapes.shape, shapes.bounds[PRECISION], versions)
    return evidence + learn_prior(model, work, priors), sparsity
