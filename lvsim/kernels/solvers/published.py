"""EM with the gate fitted as for the published tables."""

import math

import numpy as np

from lvsim.kernels.adam import MAX_EPOCHS, TOLERANCE, Adam
from lvsim.kernels.compiler.jit import call_at, kernel, variable
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.solvers.monitor import Monitor, record, running
from lvsim.kernels.steps import Model, e_step, em_step


@kernel
def run_published(model: Model, monitor: Monitor, adam: Adam, fit_at: int, basis: Array) -> None:
    """`fit_at` is the address of `fit_adam`.

    Adam works on the covariates as given; `coef @ basis` is on the model's standardised ones.
    """
    gate = model.gate
    while running(monitor):
        epochs = call_at(fit_at, (adam, model.resp, MAX_EPOCHS, TOLERANCE), np.intp)
        gate.state[0].passes += epochs
        objective = em_step(model, variable(0))  # The experts alone.
        for k in range(gate.coef.shape[0]):
            for j in range(basis.shape[1]):
                gate.coef[k, j] = 0
                for term in range(basis.shape[0]):
                    gate.coef[k, j] += adam.coef[k, term] * basis[term, j]
        record(monitor, model, objective if math.isnan(objective) else e_step(model))
