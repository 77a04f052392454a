"""What an arm's θ predicts for any units: each version's mean and its probability."""

import numpy as np

from lvsim.families.response import given_to, offset_of
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.design import Population
from lvsim.model.mixture.arm import Arm


def log_sum_exp(values: Array) -> Array:
    peak = values.max(axis=0)
    return peak + np.log(np.exp(values - peak).sum(axis=0))


def predictors(arm: Arm, coef: Array, population: Population) -> Array:
    """The (K, n) linear predictors for the (K, d) part of θ, with any exposure included."""
    eta = (arm.pooled + arm.scale * coef) @ arm.design.to_parent @ population.design.values
    return eta if population.size is None else eta + offset_of(arm.family, population.size)


def expert_means(arm: Arm, eta: Array, shape: Array, size: Array | None) -> Array:
    """The means at the (K, n) predictors `eta`, for the (K, S) part of θ. A spike is left out."""
    family = arm.family
    if family.linear:
        return eta
    return family.mean(eta, *arm.likelihood.natural(shape), **given_to(family, size))


def log_gate(arm: Arm, gate: Array, population: Population) -> Array:
    """The (K, n) log probabilities of the versions, for the whole (K, g) gate."""
    scores = gate @ arm.gate.to_parent @ population.gate.values
    scores -= log_sum_exp(scores)
    return scores
