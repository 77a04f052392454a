"""Classification EM (Celeux and Govaert, 1992) and stochastic EM (Celeux and Diebolt, 1985).

Both give each row wholly to one version before the M-step.
"""

import math

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import copy
from lvsim.kernels.logit import SEPARATED_TOLERANCE
from lvsim.kernels.random import uniform
from lvsim.kernels.solvers.monitor import CONVERGED, RESIDUAL, Monitor, record, running
from lvsim.kernels.steps import EXACT, Model, e_step, em_step

PATIENCE = 50


@kernel
def run_cem(model: Model, monitor: Monitor) -> None:
    """Assign each row to its likeliest version. The usual rule fires once no row moves.

    That is no fixed point of EM, so the rule on the residual would never fire.
    """
    resp, state = model.resp, monitor.state[0]
    while running(monitor):
        for i in range(monitor.rows):
            chosen = 0
            for k in range(1, resp.shape[0]):
                if resp[k, i] > resp[chosen, i]:
                    chosen = k
            for k in range(resp.shape[0]):
                resp[k, i] = k == chosen
        before = state.objective
        record(monitor, model, em_step(model, EXACT))
        at_rest = abs(state.objective - before) < min(monitor.tol, SEPARATED_TOLERANCE)
        if at_rest and monitor.rule == RESIDUAL:
            state.status = CONVERGED


@kernel
def run_sem(model: Model, monitor: Monitor, best_theta: Array, stream: Array) -> None:
    """Draw each row's version, and return the chain's best point.

    A chain never settles, so it stops after `PATIENCE` iterations without a clear gain. A
    separated gate creeps up for ever, by less than its M-step is exact to, and that does not count.
    """
    resp, leader, state = model.resp, model.rows.leader, monitor.state[0]
    state.restless = True
    best, mark, marked_at = -math.inf, -math.inf, 0
    while running(monitor):
        for i in range(monitor.rows):
            draw, chosen = uniform(stream), 0
            while chosen < resp.shape[0] - 1 and draw >= resp[chosen, i]:
                draw -= resp[chosen, i]
                chosen += 1
            first = leader[i] if len(leader) else i  # A site's first row draws for all its rows.
            for k in range(resp.shape[0]):
                resp[k, i] = k == chosen if first == i else resp[k, first]
        objective = em_step(model, EXACT)
        record(monitor, model, objective)
        if objective > best:
            best = objective
            copy(model.theta, best_theta)
        if objective > mark + SEPARATED_TOLERANCE:
            mark, marked_at = objective, state.iterations
        elif running(monitor) and monitor.tol > 0 and state.iterations - marked_at >= PATIENCE:
            state.status = CONVERGED
    if math.isfinite(state.objective):
        copy(best_theta, model.theta)
        state.objective = e_step(model)
