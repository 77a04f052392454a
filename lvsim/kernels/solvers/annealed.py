"""Deterministic annealing EM (Ueda and Nakano, 1998)."""

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.compiler.simd import LANES, fma, load, store
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import copy
from lvsim.kernels.softmax import softmax
from lvsim.kernels.solvers.monitor import Monitor, record, running
from lvsim.kernels.steps import EXACT, Model, em_step

FIRST_POWER = 0.5
COOLING = 1.15
STEPS_PER_STAGE = 5
# Heat merges the experts, and identical experts never part again. So each stage begins with a
# little of the start mixed back in.
NUDGE = 0.1


@kernel
def run_annealed(model: Model, monitor: Monitor, start: Array) -> None:
    """Use responsibilities proportional to (π f)^β, raise β to 1 in stages, then run EM."""
    resp, joint, state = model.resp, model.joint, monitor.state[0]
    copy(resp, start)
    state.restless = True
    record(monitor, model, em_step(model, EXACT))
    power, steps = FIRST_POWER, 0
    while running(monitor) and power < 1:
        for k in range(resp.shape[0]):
            for i in range(0, resp.shape[1], LANES):
                store(joint, k, i, power * load(joint, k, i))
        softmax(joint, model.experts.design, resp)
        if steps % STEPS_PER_STAGE == 0:
            for k in range(resp.shape[0]):
                for i in range(0, resp.shape[1], LANES):
                    kept = (1 - NUDGE) * load(resp, k, i)
                    store(resp, k, i, fma(NUDGE, load(start, k, i), kept))
        record(monitor, model, em_step(model, EXACT))
        steps += 1
        if steps % STEPS_PER_STAGE == 0:
            power *= COOLING
    state.restless = False
    while running(monitor):
        record(monitor, model, em_step(model, EXACT))
