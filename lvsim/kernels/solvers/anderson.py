"""Damped Anderson acceleration with restarts (Henderson and Varadhan, 2019), kept monotone."""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inner, kernel, variable
from lvsim.kernels.linalg.arrays import Array, padded_zeros
from lvsim.kernels.linalg.cholesky import factorize, solve
from lvsim.kernels.linalg.dense import copy
from lvsim.kernels.solvers.monitor import Monitor, record, running
from lvsim.kernels.steps import Model, e_step, em_step

MEMORY = 10
# After s accepted jumps the squared weights are 1 / (1 + BASE^(HALFWAY - s)) of the undamped ones.
BASE, HALFWAY = 1.2, 25


@bundle
class History(NamedTuple):
    """The last few EM steps since the restart."""

    images: Array  # (m + 1, parameters): where each EM step ended
    moves: Array  # (m + 1, parameters): each step's end less its start
    system: Array  # (m + 1, m): Gram matrix of the moves' differences, then the right-hand side
    factor: Array
    weights: Array  # (m,)


def new_history(parameters: int) -> History:
    memory = max(min(MEMORY, parameters // 2), 1)
    images, moves = np.zeros((2, memory + 1, parameters))
    system, factor = padded_zeros(memory + 1, memory), padded_zeros(memory, memory)
    return History(images, moves, system, factor, np.zeros(memory))


@inner
def _ridge_weights(history: History, count: int, ridge: float) -> float:
    """Solve the least-squares problem under `ridge`; return the weights' squared norm."""
    weights, factor = history.weights[:count], history.factor
    for a in range(count):
        weights[a] = history.system[-1, a]
        for b in range(a, count):
            factor[a, b] = history.system[a, b]
        factor[a, a] += ridge
    factorize(factor, count, 0.0, factor)
    solve(factor, weights)
    result = 0.0
    for a in range(count):
        result += weights[a] * weights[a]
    return result


@inner
def _damped_weights(history: History, count: int, share: float) -> None:
    """Find the ridge that shrinks the weights' squared norm to about `share` of the undamped."""
    moves, system, newest = history.moves, history.system, count - 1
    scale = 0.0
    for a in range(count):
        cross = target = 0.0
        for j in range(moves.shape[1]):
            difference = moves[a + 1, j] - moves[a, j]
            cross += difference * (moves[count, j] - moves[newest, j])
            target += difference * moves[count, j]
        system[a, newest], system[-1, a] = cross, target
        scale += system[a, a]
    low, high = 1e-12 * scale, 1e3 * scale
    wanted = share * _ridge_weights(history, count, low)
    for _ in range(7):
        ridge = math.sqrt(low * high)
        if _ridge_weights(history, count, ridge) > wanted:
            low = ridge
        else:
            high = ridge


@kernel
def run_anderson(model: Model, monitor: Monitor, gate_steps: int, history: History) -> None:
    """One iteration is an EM step and a jump from it, kept only if it ends no lower."""
    theta, images, moves = model.theta, history.images, history.moves
    memory, count, accepted = history.weights.size, variable(0), 0
    record(monitor, model, em_step(model, gate_steps))
    while running(monitor):
        copy(theta, moves[count])
        objective = plain = em_step(model, gate_steps)
        for j in range(theta.size):
            images[count, j], moves[count, j] = theta[j], theta[j] - moves[count, j]
        if count > 0 and math.isfinite(plain):
            _damped_weights(history, count, 1 / (1 + BASE ** (HALFWAY - accepted)))
            for a in range(count):
                for j in range(theta.size):
                    theta[j] -= history.weights[a] * (images[a + 1, j] - images[a, j])
            objective = e_step(model)
            if objective >= plain:
                accepted = min(accepted + 1, 2 * HALFWAY)
            else:
                copy(images[count], theta)
                objective = e_step(model)
        record(monitor, model, objective)
        if count == memory:
            copy(images[count], images[0])
            copy(moves[count], moves[0])
            count = 0
        count += 1
