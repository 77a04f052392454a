"""Joining a family's experts and a gate into the model that the kernels work on."""

from typing import Any

import numpy as np

from lvsim.families.likelihood import Likelihood
from lvsim.families.normal import NORMAL
from lvsim.families.normal.likelihood import NormalLikelihood
from lvsim.kernels import steps
from lvsim.kernels.experts import new_experts
from lvsim.kernels.information import Information, complete_information
from lvsim.kernels.linalg.arrays import Array
from lvsim.kernels.logit import NO_GRAM, new_logit
from lvsim.kernels.parameters import ThetaLayout, layout_of

_NORMAL = NormalLikelihood(NORMAL, 1.0)


def assemble_model(
    design: Array,
    gram: Array,
    outcome: Array,
    gate: tuple[Array, Array],
    layout: ThetaLayout,
    likelihood: Likelihood,
) -> tuple[steps.Model, Any]:
    """The model, and any callback that must outlive it. `gate` is a design and its Gram matrix."""
    theta = np.zeros(layout.size)
    coef, _, gate_coef = layout.split(theta)
    experts = new_experts(design, gram, outcome, coef, theta[layout.shape])
    experts, callback = likelihood.equip(experts, theta[layout.experts])
    logit = new_logit(gate[0], gate_coef, gate[1])
    return steps.assemble(theta, experts, logit, likelihood.kernels), callback


def new_model(
    design: Array, gram: Array, outcome: Array, gate_design: Array, versions: int
) -> steps.Model:
    """Normal experts around a θ of zeros. `gram` is `design @ design.T`."""
    layout = layout_of(versions, len(design), 1, len(gate_design))
    return assemble_model(design, gram, outcome, (gate_design, NO_GRAM), layout, _NORMAL)[0]


def fill_information(
    model: steps.Model, out: Information, likelihood: Likelihood = _NORMAL
) -> None:
    """Add the observed information at the parameters of the last E-step to `out`."""
    likelihood.kernels.fill_information(model.experts, model.resp, out)
    complete_information(model, out)
