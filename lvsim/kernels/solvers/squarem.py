"""SQUAREM with step length S3 (Varadhan and Roland, 2008), in its monotone form."""

import math

from lvsim.kernels.compiler.jit import kernel
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.linalg.dense import copy
from lvsim.kernels.solvers.monitor import Monitor, record, running
from lvsim.kernels.steps import Model, e_step, em_step

GROWTH = 4.0


@kernel
def run_squarem(model: Model, monitor: Monitor, gate_steps: int, path: Array) -> None:
    """One iteration is two EM steps, a jump along their parabola, and an EM step to settle.

    `path` is (3, parameters). A jump that ends below the two plain steps is taken back.
    """
    theta, longest = model.theta, 1.0
    record(monitor, model, em_step(model, gate_steps))
    while running(monitor):
        copy(theta, path[0])
        em_step(model, gate_steps)
        copy(theta, path[1])
        plain = em_step(model, gate_steps)
        copy(theta, path[2])
        speed = bend = 0.0
        for j in range(theta.size):
            first, second = path[1, j] - path[0, j], path[2, j] - path[1, j]
            speed += first * first
            bend += (second - first) * (second - first)
        length = min(math.sqrt(speed / bend), longest) if bend > 0 else 1.0
        objective, grow = plain, length == longest
        if length > 1 and math.isfinite(plain):
            for j in range(theta.size):
                first, second = path[1, j] - path[0, j], path[2, j] - path[1, j]
                theta[j] = path[0, j] + 2 * length * first + length * length * (second - first)
            objective = e_step(model)
            if math.isfinite(objective):
                objective = em_step(model, gate_steps)
            if not objective >= plain:
                copy(path[2], theta)
                objective, grow = e_step(model), False
                if length == longest:
                    longest = max(longest / GROWTH, 1.0)
        if grow:
            longest *= GROWTH
        record(monitor, model, objective)
