"""EM (Dempster, Laird and Rubin, 1977), exact or generalised."""

import math

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.solvers.monitor import Monitor, record, running
from lvsim.kernels.steps import ONE_STEP, Model, em_step


@kernel
def run_em(model: Model, monitor: Monitor, gate_steps: int) -> None:
    """Alternate M- and E-steps, with at most `gate_steps` Newton steps on the gate in each."""
    while running(monitor):
        record(monitor, model, em_step(model, gate_steps))


@kernel
def run_fixed(model: Model, iterations: int) -> float:
    """So many generalised iterations, unwatched. Return the objective, or -inf on failure."""
    objective = -math.inf
    for _ in range(iterations):
        objective = em_step(model, ONE_STEP)
        if not math.isfinite(objective):
            return -math.inf
    return objective
