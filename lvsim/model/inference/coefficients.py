"""The arms' coefficients as one vector on the caller's scale: the experts', then the gate's."""

from typing import Any

import numpy as np
import pandas as pd

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Design
from lvsim.model.inference.sandwich import through_mixture
from lvsim.model.inference.variance import Sampling
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.plan import CausalModel


def describe(model: CausalModel) -> pd.DataFrame:
    """What each entry is."""
    parts = ("expert", 0, model.sample.covariates), ("gate", 1, model.sample.gate)
    return pd.DataFrame(
        [
            (label, version, part, term)
            for label, fit in model.arms.items()
            for part, first, given in parts
            for version in range(first, fit.versions)
            for term in ("intercept", *given.names)
        ],
        columns=["treatment", "version", "model", "term"],
    )


def _blank_dropped(coef: Array, design: Design) -> Array:
    return np.where(np.isin(np.arange(coef.shape[1]), design.kept), coef, np.nan).ravel()


def values(fit: ArmFit, order: Array | slice = slice(None)) -> Array:
    """With the versions in `order`, and NaN for covariates that the arm cannot identify."""
    arm, gate = fit.arm, fit.unpacked.gate[order]
    experts = _blank_dropped(fit.unpacked.coef[order], arm.design)
    return np.concatenate((experts, _blank_dropped(gate[1:] - gate[0], arm.gate)))


def gradient(fit: ArmFit) -> Array:
    """The derivatives of `values` by θ, which are constant."""
    arm, layout = fit.arm, fit.layout
    to_experts = arm.scale * arm.design.to_caller.T[: arm.design.straight]
    of_experts = np.kron(np.eye(fit.versions), to_experts)
    of_gate = np.kron(np.eye(fit.versions - 1), arm.gate.to_caller.T[: arm.gate.straight])
    result = np.zeros((len(of_experts) + len(of_gate), layout.size))
    result[: len(of_experts), layout.coef] = of_experts
    result[len(of_experts) :, layout.gate] = of_gate
    return result


def estimates(model: CausalModel) -> Array:
    return np.concatenate([values(fit) for fit in model.arms.values()])


def standard_errors(model: CausalModel, sampling: Sampling) -> Array:
    """The sandwich's, for `estimates`."""

    def of_arm(label: Any, fit: ArmFit) -> Array:
        if fit.curvature is None:
            return values(fit) + np.nan
        own = sampling.take(fit.inside(model.rows[label]))
        variance = own.covariance([through_mixture(fit, gradient(fit))]).diagonal()
        return np.where(np.isnan(values(fit)), np.nan, np.sqrt(variance))

    return np.concatenate([of_arm(label, fit) for label, fit in model.arms.items()])
