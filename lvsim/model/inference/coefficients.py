"""An arm's coefficients as one vector on the caller's scale: the experts', then the gate's."""

from typing import Any

import numpy as np
import pandas as pd

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Design
from lvsim.model.inference.sandwich import covariance, through_mixture
from lvsim.model.mixture.fitted import Mixture
from lvsim.model.sample import Sample


def describe(sample: Sample, arms: dict[Any, Mixture]) -> pd.DataFrame:
    """What each entry of the arms' vectors is."""
    return pd.DataFrame(
        [
            (label, version, model, term)
            for label, mixture in arms.items()
            for model, first, given in (("expert", 0, sample.covariates), ("gate", 1, sample.gate))
            for version in range(first, mixture.versions)
            for term in ("intercept", *given.names)
        ],
        columns=["treatment", "version", "model", "term"],
    )


def _blank_dropped(coef: Array, design: Design) -> Array:
    return np.where(np.isin(np.arange(coef.shape[1]), design.kept), coef, np.nan).ravel()


def values(mixture: Mixture, order: Array | slice = slice(None)) -> Array:
    """With the versions in `order`, and NaN for covariates that the arm cannot identify."""
    arm, gate = mixture.standardized.arm, mixture.gate[order]
    experts = _blank_dropped(mixture.coef[order], arm.design)
    return np.concatenate((experts, _blank_dropped(gate[1:] - gate[0], arm.gate)))


def gradient(mixture: Mixture) -> Array:
    """The derivatives of `values` by θ, which are constant."""
    arm, layout = mixture.standardized.arm, mixture.standardized.layout
    to_experts = arm.scale * arm.design.to_caller.T[: arm.design.straight]
    of_experts = np.kron(np.eye(mixture.versions), to_experts)
    of_gate = np.kron(np.eye(mixture.versions - 1), arm.gate.to_caller.T[: arm.gate.straight])
    result = np.zeros((len(of_experts) + len(of_gate), layout.size))
    result[: len(of_experts), layout.coef] = of_experts
    result[len(of_experts) :, layout.gate] = of_gate
    return result


def standard_errors(mixture: Mixture, cluster: Array | None, rows: Array) -> Array:
    """Sandwich errors of `values`; `rows` are the arm's places in `cluster`."""
    fit, estimate = mixture.standardized, values(mixture)
    if cluster is not None:
        cluster = np.unique(cluster[fit.inside(rows)], return_inverse=True)[1]
    if fit.curvature is None or (cluster is not None and cluster.max() == 0):
        return np.full_like(estimate, np.nan)
    variance = covariance([through_mixture(mixture, gradient(mixture))], cluster).diagonal()
    return np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
