"""EM, then quasi-Newton steps on the observed likelihood (after Lange, 1995).

The steps are limited-memory BFGS, started from the complete-data information that the last M-step
has left behind. So the first is nearly an EM step, later ones learn what hiding the versions
takes from that information, and none needs a Gram matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.linalg.dense import copy
from lvsim.kernels.linalg.inverse import combine, dot
from lvsim.kernels.logit import precondition_logit
from lvsim.kernels.solvers.monitor import Monitor, record, running
from lvsim.kernels.steps import (
    EXACT,
    ONE_STEP,
    Model,
    e_step,
    em_step,
    gradient_at_last_e_step,
    precondition_experts,
)

# The lead-in lasts for this many iterations, and until an EM step gains less than this. More
# versions have more maxima, and the penalised objective has few.
TWO_VERSIONS, MORE, PENALISED = (4.0, 3.0), (24.0, 3.0), (3.0, 3.0)
# Without penalties it also ends once a gain has fallen by this factor, to less than this. That
# happens near a maximum.
FALL, FALLEN = 0.25, 20.0
STRIDE = 1.8
GATE_STEPS = 2
RENEW_AFTER = 20
LEAST_CURVATURE = 0.2  # of what the step expected
MEMORY = 10
# Rows of `Memory.vectors`: the last steps, what each did to the gradient, and four working vectors.
STEPS, CHANGES = 0, MEMORY
GRADIENT, OLD_GRADIENT, DIRECTION, ORIGIN = map(variable, range(2 * MEMORY, 2 * MEMORY + 4))


@bundle
class Memory(NamedTuple):
    vectors: Array
    curvature: Array  # (MEMORY,) each step's product with its change
    weights: Array  # (MEMORY,)
    near: Array  # (1,) 1 while runs start near their maximum, and so need no lead-in


def new_memory(parameters: int) -> Memory:
    return Memory(padded_zeros(ORIGIN + 1, parameters), *map(np.zeros, (MEMORY, MEMORY, 1)))


@inner
def _direction(model: Model, memory: Memory, stored: int) -> float:
    """BFGS's two-loop recursion over the last pairs. Return the slope along the direction."""
    vectors, weights, oldest = memory.vectors, memory.weights, max(stored - MEMORY, 0)
    copy(vectors[GRADIENT], vectors[DIRECTION])
    for pair in range(stored - 1, oldest - 1, -1):
        at = pair % MEMORY
        weights[at] = dot(vectors, STEPS + at, DIRECTION) / memory.curvature[at]
        combine(vectors, DIRECTION, -weights[at], CHANGES + at, 1.0, DIRECTION)
    gate_at = model.theta.size - model.gate.coef.size
    precondition_experts(model, vectors[DIRECTION])
    precondition_logit(model.gate, vectors[DIRECTION, gate_at : model.theta.size])
    for pair in range(oldest, stored):
        at = pair % MEMORY
        excess = dot(vectors, CHANGES + at, DIRECTION) / memory.curvature[at]
        combine(vectors, DIRECTION, weights[at] - excess, STEPS + at, 1.0, DIRECTION)
    return dot(vectors, GRADIENT, DIRECTION)


@inner
def _remember(memory: Memory, at: int, length: float, slope: float) -> None:
    """Store the last step, with Powell's damping where the objective was not concave along it."""
    vectors = memory.vectors
    combine(vectors, STEPS + at, length, DIRECTION, 0.0, DIRECTION)
    combine(vectors, CHANGES + at, 1.0, OLD_GRADIENT, -1.0, GRADIENT)
    expected, seen = length * length * slope, dot(vectors, STEPS + at, CHANGES + at)
    if seen < LEAST_CURVATURE * expected:
        kept = (1 - LEAST_CURVATURE) * expected / (expected - seen)
        combine(vectors, CHANGES + at, kept, CHANGES + at, (1 - kept) * length, OLD_GRADIENT)
    memory.curvature[at] = max(seen, LEAST_CURVATURE * expected)


@inner
def _search_line(
    model: Model, vectors: Array, length: float, to_beat: float
) -> tuple[float, float]:
    """Move along the direction; return the length and the objective. Length 0 if none climbs."""
    theta = model.theta
    origin = vectors[ORIGIN, : theta.size]
    copy(theta, origin)
    for _ in range(3):
        for j in range(theta.size):
            theta[j] = origin[j] + length * vectors[DIRECTION, j]
        objective = e_step(model)
        if objective >= to_beat:
            return length, objective
        length *= 0.3
    copy(origin, theta)
    return 0.0, e_step(model)


@inner
def _lead_in(model: Model, monitor: Monitor, memory: Memory) -> None:
    """Keep to EM's own path until it has chosen among the likelihood's maxima."""
    state, penalised = monitor.state[0], model.experts.state[0].shrunk
    least, small = PENALISED if penalised else TWO_VERSIONS if len(model.resp) == 2 else MORE
    strides = model.experts.state[0].prior_squares > 0 or not penalised
    gain, fell = math.nan, memory.near[0] > 0
    record(monitor, model, em_step(model, EXACT))
    while running(monitor) and not (fell or (gain <= small and state.iterations >= least)):
        before, earlier = state.objective, gain
        record(monitor, model, em_step(model, GATE_STEPS))
        gain = state.objective - before
        if running(monitor) and strides:
            fell = not penalised and gain < FALL * earlier and gain < FALLEN
            # With nothing remembered the direction is EM's, without its Gram matrices.
            gradient_at_last_e_step(model, memory.vectors[GRADIENT])
            _direction(model, memory, variable(0))
            length, objective = _search_line(model, memory.vectors, STRIDE, state.objective)
            if length > 0:
                record(monitor, model, objective)


@kernel
def run_newton(model: Model, monitor: Monitor, memory: Memory) -> None:
    """Now and then, and whenever a step fails to climb, an EM step renews the information."""
    vectors, stored = memory.vectors, variable(0)
    length = slope = 0.0
    _lead_in(model, monitor, memory)
    while running(monitor):
        for step in range(RENEW_AFTER):
            copy(vectors[GRADIENT], vectors[OLD_GRADIENT])
            gradient_at_last_e_step(model, vectors[GRADIENT])
            if step > 0:
                _remember(memory, stored % MEMORY, length, slope)
                stored += 1
            slope = _direction(model, memory, stored)
            length, objective = _search_line(model, vectors, 1.0, monitor.state[0].objective)
            if not (slope > 0 and length > 0):
                stored = 0
                break
            record(monitor, model, objective)
            if not running(monitor):
                return
        model.gate.state[0].factored = False
        record(monitor, model, em_step(model, ONE_STEP))
