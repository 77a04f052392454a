"""What all solvers share: counting iterations, the stop rules and the trace."""

import math
from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.clock import clock
from lvsim.kernels.compiler.jit import inline, inner, kernel
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import copy
from lvsim.kernels.steps import EXACT, Model, e_step, em_step, expected_complete_loglik

OBSERVED, COMPLETE, PER_ROW, RESIDUAL = range(4)
RUNNING, CONVERGED, MAX_ITER, FAILED = range(4)

_STATE = np.dtype(
    [
        ("iterations", "i8"),
        ("status", "i8"),
        ("objective", "f8"),
        ("watched", "f8"),  # what the stop rule compares
        ("restless", "?"),  # set by a solver while a small change does not mean convergence
        ("unpaid", "i8"),  # the clock's ticks that went into measuring residuals
    ],
    align=True,
)


@bundle
class Monitor(NamedTuple):
    """A stop rule, and how far one run has come."""

    rule: int
    tol: float
    max_iter: int
    rows: int
    offset: float  # takes the log-likelihood to the outcome's own units
    trace: Array  # (max_iter or 0, 5): passes, CPU clock ticks, objective, maps, objectives
    state: Array
    judge: Model  # a second model, on which residuals are measured; unused under other rules


_FIRST_STATE = np.array([(0, RUNNING, -np.inf, -np.inf, False, 0)], _STATE).tobytes()


def new_state() -> Array:
    return np.ndarray(1, _STATE, bytearray(_FIRST_STATE))


@inner
def rewind(monitor: Monitor) -> None:
    """Make the monitor as new, for a further run under the same rule."""
    state = monitor.state[0]
    state.iterations, state.status = 0, RUNNING
    state.objective = state.watched = -math.inf


@inline
def running(monitor: Monitor) -> bool:
    return monitor.state[0].status == RUNNING


@inner
def _residual(monitor: Monitor, theta: Array) -> float:
    """How far the exact EM map moves `theta`. The solver's model, counts and clock are spared."""
    judge, began, squares = monitor.judge, np.int64(clock()), 0.0
    copy(theta, judge.theta)
    judge.experts.state[0].pace = 0.0
    e_step(judge)
    sound = math.isfinite(em_step(judge, EXACT))
    for j in range(theta.size):
        squares += (judge.theta[j] - theta[j]) * (judge.theta[j] - theta[j])
    monitor.state[0].unpaid += (np.int64(clock()) - began) & 0xFFFFFFFF
    return math.sqrt(squares) if sound else math.inf


@kernel
def record(monitor: Monitor, model: Model, objective: float) -> None:
    """Count an iteration that ended at `objective`, and decide whether the run is over."""
    state = monitor.state[0]
    if state.iterations < monitor.trace.shape[0]:
        row = monitor.trace[state.iterations]
        row[0] = model.experts.state[0].passes + model.gate.state[0].passes
        row[1] = np.int64(clock()) - state.unpaid
        row[2] = objective + monitor.offset
        row[3], row[4] = model.experts.state[0].maps, model.experts.state[0].objectives
    watched, unit = objective + monitor.offset, 1.0
    if monitor.rule == OBSERVED:
        unit = abs(state.watched)
    elif monitor.rule == COMPLETE:
        watched = expected_complete_loglik(model)
    elif monitor.rule == PER_ROW:
        unit = monitor.rows
    else:
        state.watched, watched = 0.0, math.inf
        if math.isfinite(objective) and not state.restless:
            watched = _residual(monitor, model.theta)
    state.iterations += 1
    if not math.isfinite(objective):
        state.status = FAILED
    elif not state.restless and abs(watched - state.watched) < monitor.tol * unit:
        state.status = CONVERGED
    elif state.iterations >= monitor.max_iter:
        state.status = MAX_ITER
    state.objective, state.watched = objective, watched
